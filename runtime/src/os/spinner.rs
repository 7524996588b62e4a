//! Whether a worker without work looks for more before it parks.
//!
//! Under load the next request comes sooner than a parked worker would wake. At a low rate it does not,
//! and looking only burns CPU time that a container's quota may lack. So a worker spins while that pays.

use std::{cell::Cell, time::Duration};

/// The longest spin. Parking and waking cost about as much.
const SPIN: Duration = Duration::from_micros(20);
/// After this many spins in vain, only one pause in `RETRY_EVERY` has one.
const FAILURES_ALLOWED: u32 = 2;
const RETRY_EVERY: u32 = 16;

#[derive(Default)]
pub(super) struct Spinner {
    /// The times that the worker has parked since a spin last found work.
    parks: Cell<u32>,
}

impl Spinner {
    pub(super) fn found_work(&self) {
        self.parks.set(0);
    }

    /// Whether to look once more after this time without work. On `false` the worker parks.
    pub(super) fn goes_on(&self, idle: Duration) -> bool {
        let parks = self.parks.get();
        let goes_on =
            idle < SPIN && (parks < FAILURES_ALLOWED || parks.is_multiple_of(RETRY_EVERY));
        self.parks.set(parks.wrapping_add(u32::from(!goes_on)));
        goes_on
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spins_become_rare_while_they_find_nothing() {
        let spinner = Spinner::default();
        let spins = |_: &u32| spinner.goes_on(Duration::ZERO) && !spinner.goes_on(SPIN);
        assert_eq!(Vec::from_iter((0..40).filter(spins)), [0, 1, 16, 32]);
        spinner.found_work();
        assert!(spinner.goes_on(SPIN / 2));
    }
}

//! How one thread wakes a parked worker (*wake by doorbell*).

use std::{
    os::fd::OwnedFd,
    sync::{Arc, Weak, atomic::Ordering::*},
};

use super::atomics::{AtomicBool, fence};

/// The ringing side. The worker owns the descriptor, which closes when it exits.
pub(super) struct Doorbell {
    parked: AtomicBool,
    event: Weak<OwnedFd>,
}

impl Doorbell {
    pub(super) fn new(event: &Arc<OwnedFd>) -> Self {
        Self { parked: AtomicBool::new(false), event: Arc::downgrade(event) }
    }

    /// Announces that the worker is about to park. It must then look for work once more: the two
    /// fences ensure that either it sees the work, or the ringer sees the announcement.
    pub(super) fn arm(&self) {
        self.parked.store(true, Relaxed);
        fence(SeqCst);
    }

    /// Withdraws the announcement, and says whether somebody rang meanwhile.
    pub(super) fn disarm(&self) -> bool {
        !self.parked.swap(false, AcqRel)
    }

    /// Wakes the worker if it is parked, and says whether it was. Call it after publishing work.
    pub(super) fn ring(&self) -> bool {
        fence(SeqCst);
        let parked = self.parked.load(Relaxed) && self.parked.swap(false, AcqRel);
        if parked && let Some(event) = self.event.upgrade() {
            // The write fails only when the counter is full, and then the worker wakes anyway.
            let _ = rustix::io::write(&*event, &1u64.to_ne_bytes());
        }
        parked
    }
}

//! Brent's cycle detection, so that damage cannot make a walk along links endless.

/// Remembers one place of a walk, which it renews at ever longer intervals.
pub(crate) struct LoopDetector<T> {
    landmark: Option<T>,
    steps: u64,
}

impl<T: Copy + Eq> LoopDetector<T> {
    pub(crate) fn new() -> Self {
        Self { landmark: None, steps: 0 }
    }

    /// Takes the next step, and says whether the walk is found to have been here before.
    pub(crate) fn returns_to(&mut self, place: T) -> bool {
        let has_returned = self.landmark == Some(place);
        self.steps += 1;
        if self.steps.is_power_of_two() {
            self.landmark = Some(place);
        }
        has_returned
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_after_a_tail_is_found_and_a_straight_walk_is_not_one() {
        let (mut looping, mut straight) = (LoopDetector::new(), LoopDetector::new());
        assert!((0..100).chain((100..137).cycle().take(200)).any(|at| looping.returns_to(at)));
        assert!(!(0..1000).any(|at| straight.returns_to(at)));
    }
}

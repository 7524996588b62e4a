//! Waiting for a condition that another task makes true.

use event_listener::{Event, EventListener};

/// A condition variable for tasks. It always wakes every waiter, because a future that was woken
/// alone may never be polled again.
#[derive(Debug, Default)]
pub struct Signal(Event);

impl Signal {
    /// Makes every waiter look at its condition again.
    pub fn notify(&self) {
        self.0.notify(usize::MAX);
    }

    /// A future that completes at the first `notify` after this call.
    pub fn listen(&self) -> EventListener {
        self.0.listen()
    }

    /// Waits until `check` gives a value.
    pub async fn until_some<T>(&self, mut check: impl FnMut() -> Option<T>) -> T {
        loop {
            if let Some(value) = check() {
                return value;
            }
            // A notification between the check above and `listen` would be missed, so the condition
            // is checked once more before waiting.
            let listener = self.0.listen();
            if let Some(value) = check() {
                return value;
            }
            listener.await;
        }
    }

    /// Waits until `condition` holds.
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        self.until_some(|| condition().then_some(())).await;
    }
}

//! Two ways for tasks to tell each other that something happened.

use std::sync::OnceLock;

use event_listener::{Event, EventListener};

use crate::{Error, ErrorKind, Result};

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

/// The first error after which a database refuses writes. It never resets.
#[derive(Debug, Default)]
pub struct Poison {
    error: OnceLock<Error>,
    was_set: Signal,
}

impl Poison {
    /// Records `error` unless an earlier one stands.
    pub fn set(&self, error: Error) {
        if self.error.set(error.clone()).is_ok() {
            if !matches!(error.kind(), ErrorKind::Closed | ErrorKind::ReadOnly) {
                tracing::error!("yieldstore refuses writes until it is reopened: {error}");
            }
            self.was_set.notify();
        }
    }

    /// The recorded error, if any.
    #[inline]
    pub fn check(&self) -> Result<()> {
        self.error.get().map_or(Ok(()), |error| Err(error.clone()))
    }

    /// Whether an error is recorded.
    #[inline]
    pub fn is_set(&self) -> bool {
        self.error.get().is_some()
    }

    /// Waits until an error is recorded.
    pub async fn wait(&self) -> Error {
        self.was_set.until_some(|| self.error.get().cloned()).await
    }

    /// Waits on `signal` until `condition` holds, or until the poison is set first.
    pub async fn until(&self, signal: &Signal, mut condition: impl FnMut() -> bool) -> Result<()> {
        while !condition() {
            let either = futures_util::future::select(signal.listen(), self.was_set.listen());
            if condition() {
                break;
            }
            self.check()?;
            either.await;
        }
        Ok(())
    }
}

//! The failure that stops a database from writing.

use std::sync::OnceLock;

use super::Signal;
use crate::{Error, ErrorKind, Result};

/// The first error after which a database refuses writes. It never resets.
///
/// After a failed write or sync nobody knows what the disk holds, so only recovery may go on from
/// there. Closing and opening read-only set the poison too, since they also end all writing.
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

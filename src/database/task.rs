//! The handle of a task on a worker.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use yieldstore_runtime::ProcessBound;

use crate::{Error, Result};

/// A future for the result of a task from [`Database::spawn`](crate::Database::spawn). If you drop it, the
/// task keeps running.
///
/// It gives [`Panicked`](crate::ErrorKind::Panicked) if the task panics, and
/// [`Closed`](crate::ErrorKind::Closed) if the database closes before the task ends.
pub struct JoinHandle<T>(ProcessBound<yieldstore_runtime::JoinHandle<T>>);

impl<T> JoinHandle<T> {
    pub(crate) fn new(inner: ProcessBound<yieldstore_runtime::JoinHandle<T>>) -> Self {
        Self(inner)
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        Pin::new(self.0.get_mut().map_err(Error::from_inner)?)
            .poll(context)
            .map_err(Error::from_inner)
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").finish_non_exhaustive()
    }
}

//! Waiting for a task's result.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use async_task::FallibleTask;
use futures_channel::oneshot;

use crate::{Error, Result};

/// The result of a spawned task. Dropping the handle lets the task run on.
pub struct JoinHandle<T>(Source<T>);

enum Source<T> {
    /// The runtime had stopped, so the task never ran.
    Refused,
    Task(FallibleTask<Result<T>>),
    LocalTask(oneshot::Receiver<Result<T>>),
}

impl<T> JoinHandle<T> {
    pub(super) fn of_task(task: Option<FallibleTask<Result<T>>>) -> Self {
        Self(task.map_or(Source::Refused, Source::Task))
    }

    pub(super) fn of_local_task(result: oneshot::Receiver<Result<T>>) -> Self {
        Self(Source::LocalTask(result))
    }

    pub(super) fn failed(error: Error) -> Self {
        let (sender, result) = oneshot::channel();
        drop(sender.send(Err(error)));
        Self::of_local_task(result)
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let outcome = match &mut self.0 {
            Source::Refused => None,
            Source::Task(task) => ready!(Pin::new(task).poll(context)),
            Source::LocalTask(result) => ready!(Pin::new(result).poll(context)).ok(),
        };
        Poll::Ready(outcome.unwrap_or_else(|| Err(Error::closed())))
    }
}

impl<T> Drop for JoinHandle<T> {
    fn drop(&mut self) {
        if let Source::Task(task) = std::mem::replace(&mut self.0, Source::Refused) {
            task.detach();
        }
    }
}

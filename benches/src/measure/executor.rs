//! Where clients run.

use std::thread;

use anyhow::{Context, Result};
use futures::{FutureExt, channel::oneshot, executor::block_on, future::BoxFuture};
use yieldstore::Database;

use super::Counters;

/// Where yieldstore's clients run. A peer's clients are always threads.
#[derive(Clone, Copy, Debug, Eq, PartialEq, clap::ValueEnum)]
pub enum Host {
    /// As `db.spawn` tasks
    Workers,
    /// As tokio tasks
    Tokio,
    /// Each on a plain thread of its own
    Threads,
    /// The same, in an executor that knows nothing of yieldstore
    ForeignThreads,
}

/// Starts clients.
pub struct Executor {
    place: Place,
    /// The database whose counters a round reports, if the engine is yieldstore.
    db: Option<Database>,
}

enum Place {
    Threads { is_foreign: bool },
    Workers(Database),
    Tokio(tokio::runtime::Runtime),
}

impl Executor {
    /// One thread for each client.
    pub fn threads() -> Self {
        Self { place: Place::Threads { is_foreign: true }, db: None }
    }

    pub(crate) fn for_database(db: &Database, host: Host, tokio_threads: usize) -> Result<Self> {
        let place = match host {
            Host::Workers => Place::Workers(db.clone()),
            Host::Threads => Place::Threads { is_foreign: false },
            Host::ForeignThreads => Place::Threads { is_foreign: true },
            Host::Tokio => Place::Tokio(
                tokio::runtime::Builder::new_multi_thread()
                    .worker_threads(tokio_threads)
                    .build()?,
            ),
        };
        Ok(Self { place, db: Some(db.clone()) })
    }

    /// Starts `task` at once, and returns its outcome.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: BoxFuture<'static, Result<T>>,
    ) -> BoxFuture<'static, Result<T>> {
        match &self.place {
            Place::Workers(db) => db.spawn(task).map(|outcome| outcome?).boxed(),
            Place::Tokio(runtime) => runtime.spawn(task).map(|outcome| outcome?).boxed(),
            &Place::Threads { is_foreign } => {
                let (sender, outcome) = oneshot::channel();
                let run =
                    move || if is_foreign { block_on(task) } else { yieldstore::block_on(task) };
                let thread = thread::Builder::new().spawn(|| drop(sender.send(run())));
                Box::pin(async {
                    let thread = thread.context("cannot start a thread; give fewer clients")?;
                    let outcome = outcome.await.context("a client panicked")?;
                    // An engine's thread-local state must be gone before the engine closes.
                    thread.join().ok().context("a client panicked")?;
                    outcome
                })
            }
        }
    }

    /// Runs `task` to its end.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        task: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        block_on(self.spawn(Box::pin(task)))
    }

    /// Whether a client may block, because it shares its thread with no other.
    pub(super) fn clients_may_block(&self) -> bool {
        matches!(self.place, Place::Threads { .. })
    }

    pub(crate) fn counters(&self) -> Option<Counters> {
        self.db.as_ref().map(Counters::of)
    }

    /// What the engine has counted since it gave `before`.
    pub(crate) fn counters_since(&self, before: Option<Counters>) -> Option<Counters> {
        Some(self.counters()?.since(before?))
    }
}

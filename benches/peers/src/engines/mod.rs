//! The peers behind [`bench::Engine`].

mod canopydb;
mod fjall;
mod lmdb;
mod redb;
mod rocksdb;

use std::thread;

use bench::{Adapter, Key};
use futures::{FutureExt, channel::oneshot, executor::block_on, future::BoxFuture};

/// An engine.
#[derive(Clone, Copy, Debug, Eq, PartialEq, clap::ValueEnum)]
pub enum Name {
    Yieldstore,
    Rocksdb,
    Lmdb,
    Redb,
    Fjall,
    Canopydb,
}

impl Name {
    pub const PEERS: [Self; 5] =
        [Self::Rocksdb, Self::Lmdb, Self::Redb, Self::Fjall, Self::Canopydb];

    pub fn adapter(self) -> Adapter {
        match self {
            Self::Yieldstore => Adapter::YIELDSTORE,
            Self::Rocksdb => rocksdb::ADAPTER,
            Self::Lmdb => lmdb::ADAPTER,
            Self::Redb => Adapter::of::<redb::Redb>(),
            Self::Fjall => Adapter::of::<fjall::Fjall>(),
            Self::Canopydb => Adapter::of::<canopydb::Canopydb>(),
        }
    }
}

/// Pairs each key with its share of `values`.
fn rows<'a>(keys: &'a [Key], values: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    keys.iter().map(|key| &**key).zip(values.chunks(values.len() / keys.len()))
}

/// Gives a TPC-C task a thread of its own, since a peer's calls block.
fn spawn_thread<T: Send + 'static>(
    task: impl Future<Output = T> + Send + 'static,
) -> BoxFuture<'static, tpcc::Result<T>> {
    let (sender, outcome) = oneshot::channel();
    let thread = thread::spawn(|| drop(sender.send(block_on(task))));
    let joined = outcome.map(|outcome| {
        // An engine's thread-local state must be gone before the engine closes.
        drop(thread.join());
        outcome.map_err(store_error)
    });
    joined.boxed()
}

fn store_error(error: impl std::error::Error + Send + Sync + 'static) -> tpcc::Error {
    tpcc::Error::Store(Box::new(error))
}

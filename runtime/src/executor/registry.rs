//! The wakers of all live tasks, so that a shutdown can reach them.

use std::{
    sync::{Arc, Weak},
    task::Waker,
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use slab::Slab;

use crate::local;

/// Each thread registers its tasks in one shard, so that spawning writes nothing that all share.
pub(super) struct Registry<Owner> {
    shards: Box<[CachePadded<Mutex<Shard<Owner>>>]>,
}

struct Shard<Owner> {
    wakers: Slab<Waker>,
    anchor: Weak<Anchor<Owner>>,
    is_closed: bool,
}

/// What the tasks of one shard hold in place of the registry's owner, whose reference count is shared.
pub(super) type Anchor<Owner> = CachePadded<Arc<Owner>>;

/// Where a task's waker is.
#[derive(Clone, Copy)]
pub(super) struct Key {
    shard: usize,
    slot: usize,
}

impl<Owner> Registry<Owner> {
    pub(super) fn new(shards: usize) -> Self {
        let shard = || Shard { wakers: Slab::new(), anchor: Weak::new(), is_closed: false };
        Self { shards: (0..shards).map(|_| Mutex::new(shard()).into()).collect() }
    }

    /// Adds the task that `make` builds and gives the waker of. Once the registry is closed, it drops
    /// `make` instead.
    pub(super) fn add<T>(
        &self,
        owner: &Arc<Owner>,
        make: impl FnOnce(Arc<Anchor<Owner>>, Key) -> (Waker, T),
    ) -> Option<T> {
        let index = local::thread_index() % self.shards.len();
        let mut shard = self.shards[index].lock();
        if shard.is_closed {
            drop(shard);
            return None;
        }
        let anchor = shard.anchor.upgrade().unwrap_or_else(|| {
            let anchor = Arc::new(CachePadded::new(owner.clone()));
            shard.anchor = Arc::downgrade(&anchor);
            anchor
        });
        let (waker, task) = make(anchor, Key { shard: index, slot: shard.wakers.vacant_key() });
        shard.wakers.insert(waker);
        Some(task)
    }

    /// Removes a task, and says whether the registry is closed and empty now.
    pub(super) fn remove(&self, key: Key) -> bool {
        let mut shard = self.shards[key.shard].lock();
        let waker = shard.wakers.remove(key.slot);
        let is_closed = shard.is_closed;
        drop((shard, waker));
        is_closed
            && self.shards.iter().map(|it| it.lock()).all(|it| it.is_closed && it.wakers.is_empty())
    }

    /// Refuses further tasks.
    pub(super) fn close(&self) {
        self.shards.iter().for_each(|shard| shard.lock().is_closed = true);
    }

    /// Wakes every task, and says whether there were any.
    pub(super) fn wake_all(&self) -> bool {
        let mut wakers = Vec::new();
        for shard in &self.shards {
            wakers.extend(shard.lock().wakers.iter().map(|(_, waker)| waker.clone()));
        }
        wakers.iter().for_each(Waker::wake_by_ref);
        !wakers.is_empty()
    }
}

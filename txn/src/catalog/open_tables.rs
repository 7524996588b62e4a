//! What the catalog keeps in memory.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use futures_util::lock::{Mutex as AsyncMutex, MutexGuard as AsyncMutexGuard};
use parking_lot::Mutex;
use yieldstore_bufpool::PageId;
use yieldstore_index::Tree;

/// The tables that have been opened.
#[derive(Default)]
pub(crate) struct Catalog {
    /// The root of a dropped table is not used again until the database closes, so a root names
    /// one table.
    open: Mutex<HashMap<PageId, Arc<TableState>>>,
    dropping: AsyncMutex<()>,
}

/// What all handles of one table share.
pub struct TableState {
    tree: Tree,
    is_dropped: AtomicBool,
}

impl Catalog {
    /// The shared state of the table whose root is `tree`.
    pub(crate) fn open(&self, tree: Tree) -> Arc<TableState> {
        let new = || Arc::new(TableState { tree, is_dropped: AtomicBool::new(false) });
        self.open.lock().entry(tree.0).or_insert_with(new).clone()
    }

    /// Waits until no other drop is under way. A drop that fails takes back its mark on the table,
    /// and must not take back another's.
    pub(crate) async fn lock_for_drop(&self) -> AsyncMutexGuard<'_, ()> {
        self.dropping.lock().await
    }
}

impl TableState {
    /// The table's tree, unless the table has been dropped. Its pages stay for as long as any
    /// transaction that was open at this call.
    #[inline]
    pub fn tree(&self) -> Option<Tree> {
        (!self.is_dropped.load(SeqCst)).then_some(self.tree)
    }

    pub(crate) fn set_dropped(&self, is_dropped: bool) {
        self.is_dropped.store(is_dropped, SeqCst);
    }
}

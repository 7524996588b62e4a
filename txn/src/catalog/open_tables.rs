//! What the catalog keeps in memory: the identity and the present root of each table in use.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::SeqCst},
    },
};

use futures_util::lock::{Mutex as AsyncMutex, MutexGuard as AsyncMutexGuard};
use parking_lot::Mutex;
use yieldstore_bufpool::PageId;
use yieldstore_index::Tree;

use super::CATALOG;
use crate::compression::Compression;

const DROPPED: u64 = 1 << 63;
/// Set once a table's compression has been read from the catalog.
const KNOWN: u32 = 1 << 31;

/// Names a table until the database closes. A root cannot do that, since compaction moves roots and
/// the root of a dropped table is used again.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct TableId(pub(crate) u64);

/// A table, and a root that leads to its rows for as long as the transaction that got it is open.
#[derive(Clone, Copy, Debug)]
pub struct TableRef {
    id: TableId,
    tree: Tree,
    compression: Compression,
}

impl TableRef {
    pub(crate) const CATALOG: Self =
        Self { id: TableId(0), tree: CATALOG, compression: Compression::NEVER };

    #[inline(always)]
    pub(crate) fn id(self) -> TableId {
        self.id
    }

    #[inline(always)]
    pub(crate) fn tree(self) -> Tree {
        self.tree
    }

    #[inline(always)]
    pub(crate) fn compression(self) -> Compression {
        self.compression
    }
}

/// What all handles of one table share.
pub struct TableState {
    id: TableId,
    /// The number of the root page, and [`DROPPED`].
    root: AtomicU64,
    compression: AtomicU32,
}

impl TableState {
    /// The table, unless it has been dropped. Ask after the transaction has begun.
    #[inline]
    pub fn get(&self) -> Option<TableRef> {
        let root = self.root.load(SeqCst);
        let compression = Compression::from_bits(self.compression.load(SeqCst));
        (root & DROPPED == 0).then(|| TableRef {
            id: self.id,
            tree: Tree(PageId::data(root)),
            compression,
        })
    }

    pub(crate) fn id(&self) -> TableId {
        self.id
    }

    /// Whether new values are compressed.
    pub fn is_compressed(&self) -> bool {
        Compression::from_bits(self.compression.load(SeqCst)).is_on()
    }

    /// Takes what some snapshot of the catalog says, unless something at least as recent is known.
    pub(crate) fn learn_compression(&self, compression: Compression) {
        let _ = self.compression.compare_exchange(0, compression.to_bits() | KNOWN, SeqCst, SeqCst);
    }

    /// Call this under [`Catalog::lock_roots`], once the change is durable.
    pub(crate) fn set_compression(&self, compression: Compression) {
        self.compression.store(compression.to_bits() | KNOWN, SeqCst);
    }

    /// Sends the table's handles to a new root, under [`Catalog::lock_roots`]. The move must be
    /// durable, or a crash could keep undo records that name a root which it has lost.
    pub(crate) fn set_root(&self, tree: Tree) {
        self.root.store(tree.0.number(), SeqCst);
    }

    pub(crate) fn set_dropped(&self, is_dropped: bool) {
        if is_dropped {
            self.root.fetch_or(DROPPED, SeqCst);
        } else {
            self.root.fetch_and(!DROPPED, SeqCst);
        }
    }
}

/// The tables that have been used since the open.
pub(crate) struct Catalog {
    open: Mutex<OpenTables>,
    roots: AsyncMutex<()>,
}

struct OpenTables {
    /// While a root is moving, a table is listed under both its old root and its new one.
    by_root: HashMap<PageId, Arc<TableState>>,
    last_id: u64,
}

impl Default for Catalog {
    fn default() -> Self {
        let itself = TableState {
            id: TableRef::CATALOG.id,
            root: CATALOG.0.number().into(),
            compression: KNOWN.into(),
        };
        let by_root = HashMap::from([(CATALOG.0, Arc::new(itself))]);
        Self { open: Mutex::new(OpenTables { by_root, last_id: 0 }), roots: AsyncMutex::default() }
    }
}

impl Catalog {
    /// The shared state of the table whose root is `tree`. The caller's transaction must have found
    /// that root in the catalog, and still be open.
    pub(crate) fn open(&self, tree: Tree) -> Arc<TableState> {
        let OpenTables { by_root, last_id } = &mut *self.open.lock();
        let new = || {
            *last_id += 1;
            Arc::new(TableState {
                id: TableId(*last_id),
                root: tree.0.number().into(),
                compression: 0.into(),
            })
        };
        by_root.entry(tree.0).or_insert_with(new).clone()
    }

    /// The table that has, or until lately had, the root `tree`. Writes through the result do not compress.
    pub(crate) fn table_at(&self, tree: Tree) -> TableRef {
        TableRef { id: self.open(tree).id, tree, compression: Compression::NEVER }
    }

    /// Lists the table at `old` under `new` too. Call this before the catalog's new entry is visible.
    pub(crate) fn move_root(&self, old: Tree, new: Tree) {
        let state = self.open(old);
        self.open.lock().by_root.insert(new.0, state);
    }

    /// Forgets a root that nobody can reach any more. Returns its table, if that ends with it.
    pub(crate) fn remove_root(&self, tree: Tree) -> Option<TableId> {
        let state = self.open.lock().by_root.remove(&tree.0)?;
        (state.root.load(SeqCst) == tree.0.number() | DROPPED).then_some(state.id)
    }

    /// Waits until no table is being dropped and no root moved. Both change a [`TableState`] as well
    /// as the catalog, and two at once could do that in different orders.
    pub(crate) async fn lock_roots(&self) -> AsyncMutexGuard<'_, ()> {
        self.roots.lock().await
    }
}

//! Which roots the catalog lists.
//!
//! Recovery reads undo records again that the collector had passed. The roots that they name may
//! have been freed since, and their pages used for something else.

use std::collections::BTreeSet;

use yieldstore_bufpool::PageId;
use yieldstore_index::Tree;
use yieldstore_runtime::Result;

use crate::{
    catalog::{CATALOG, Entry, is_data_row, readable_rows},
    mvcc::VersionStore,
};

pub(crate) struct LiveRoots(BTreeSet<PageId>);

impl LiveRoots {
    /// Reads the catalog, as far as it is intact. No transaction may be open.
    pub(crate) async fn read(store: &VersionStore) -> Result<Self> {
        let pool = store.pool();
        let (rows, damage) = readable_rows(pool).await;
        damage.map_or(Ok(()), |error| store.leaks().forgive_catalog(pool, error))?;
        let mut roots = BTreeSet::from([CATALOG.0]);
        for (.., entry) in rows.iter().filter(|(name, ..)| !is_data_row(name)) {
            roots.insert(Entry::decode(pool, entry)?.tree.0);
        }
        Ok(Self(roots))
    }

    pub(crate) fn contains(&self, tree: Tree) -> bool {
        self.0.contains(&tree.0)
    }
}

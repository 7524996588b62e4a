//! Which roots the catalog lists.
//!
//! Recovery reads undo records again that the collector had passed. The roots that they name may
//! have been freed since, and their pages used for something else.

use std::collections::BTreeSet;

use yieldstore_bufpool::PageId;
use yieldstore_index::Tree;
use yieldstore_runtime::Result;

use crate::{
    catalog::{CATALOG, Entry, is_data_row},
    mvcc::VersionStore,
    row::{Content, RawScan},
};

pub(crate) struct LiveRoots(BTreeSet<PageId>);

impl LiveRoots {
    /// Reads the catalog, as far as it is intact. No transaction may be open.
    pub(crate) async fn read(store: &VersionStore) -> Result<Self> {
        let pool = store.pool();
        let mut roots = BTreeSet::from([CATALOG.0]);
        let mut rows = RawScan::new(CATALOG, &[], None);
        let all = async {
            while let Some((name, row)) =
                rows.next(pool, |it| it.content == Content::Inline).await?
            {
                if !is_data_row(&name) {
                    roots.insert(Entry::decode(pool, &row.body)?.tree.0);
                }
            }
            Ok(())
        };
        all.await.or_else(|error| store.leaks().forgive_catalog(pool, error))?;
        Ok(Self(roots))
    }

    pub(crate) fn contains(&self, tree: Tree) -> bool {
        self.0.contains(&tree.0)
    }
}

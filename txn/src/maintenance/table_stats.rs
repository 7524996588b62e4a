//! The size of a table.

use yieldstore_bufpool::PAGE_SIZE;
use yieldstore_index::{LargeValue, Leaves, Tree};
use yieldstore_runtime::Result;

use crate::{
    mvcc::VersionStore,
    row::{Content, Version, malformed_row},
};

/// The public `yieldstore::TableStats` documents each field.
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs)]
pub struct TableStats {
    pub rows: u64,
    pub leaf_bytes: u64,
    pub leaf_fill: f64,
    pub large_value_bytes: u64,
}

impl TableStats {
    /// Reads every leaf of `tree` as it stands, without a snapshot.
    pub(crate) async fn measure(store: &VersionStore, tree: Tree) -> Result<Self> {
        let pool = store.pool();
        let mut stats = Self::default();
        let mut leaves = Leaves::new(pool, tree);
        while leaves.next().await?.is_some() {
            store.ensure_open()?;
            let copy = &leaves.copy;
            let node = copy.node();
            let malformed = || malformed_row(pool, copy.id());
            for index in 0..node.count() {
                let version =
                    Version::read(copy.page(), node.payload(index)).ok_or_else(malformed)?;
                stats.rows += u64::from(version.is_live());
                if version.header.content == Content::Large {
                    let value = LargeValue::decode(&version.body).ok_or_else(malformed)?;
                    stats.large_value_bytes += value.footprint() as u64;
                }
            }
            stats.leaf_bytes += PAGE_SIZE as u64;
            stats.leaf_fill += node.fill();
        }
        let leaves = stats.leaf_bytes / PAGE_SIZE as u64;
        Ok(Self { leaf_fill: stats.leaf_fill / leaves as f64, ..stats })
    }
}

//! The size of a table.

use futures_util::future::try_join_all;
use yieldstore_bufpool::PAGE_SIZE;
use yieldstore_index::{LargeValue, Leaves, Tree};
use yieldstore_runtime::Result;

use crate::{
    mvcc::VersionStore,
    row::{Content, Header, Version, long_key::is_marker_len, malformed_row},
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
                stats.rows += u64::from(version.is_live() && !is_marker_len(node.key_len(index)));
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

/// Estimates the rows of `tree` from a fixed number of its leaves, which lie evenly apart.
pub(crate) async fn estimate_rows(store: &VersionStore, tree: Tree) -> Result<u64> {
    const SAMPLES: u32 = 128;
    let pool = store.pool();
    let sample = |number: u32| {
        pool.run(move || {
            // A second sequence moves each sample within its share, so that no pattern in the tree
            // is met in step.
            let within = (f64::from(number) * std::f64::consts::SQRT_2 + 0.5).fract();
            let (leaf, leaves) =
                tree.sample(pool, (f64::from(number) + within) / f64::from(SAMPLES))?;
            let is_row = |&index: &usize| {
                Header::read(&leaf.guard, leaf.node.payload(index).offset).content
                    != Content::Tombstone
                    && !is_marker_len(leaf.node.key_len(index))
            };
            let rows = (0..leaf.node.count()).filter(is_row).count();
            leaf.guard.validate().map(|()| rows as f64 * leaves)
        })
    };
    let estimates = try_join_all((0..SAMPLES).map(sample)).await;
    let sum: f64 = store.ensure_open().and(estimates)?.into_iter().sum();
    Ok((sum / f64::from(SAMPLES)).round() as u64)
}

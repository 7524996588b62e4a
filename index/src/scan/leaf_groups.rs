//! Going through sorted keys leaf by leaf, with the leaves that come next already being read.

use std::{collections::VecDeque, ops::Range};

use yieldstore_bufpool::{Load, Pool, Purpose};
use yieldstore_runtime::Result;

use super::Seek;
use crate::tree::Tree;

/// Cuts sorted keys into groups that shared a leaf a moment ago.
pub struct LeafGroups<'a, K> {
    pool: &'a Pool,
    tree: Tree,
    keys: &'a [K],
    /// How many of the keys have been put into groups.
    grouped: usize,
    /// The groups that have not been handed out, each with the read of its leaf.
    ahead: VecDeque<(Range<usize>, Option<Load<'a>>)>,
    /// The read for the group that was handed out last, which keeps its leaf in the cache.
    current: Option<Load<'a>>,
}

impl<'a, K: AsRef<[u8]>> LeafGroups<'a, K> {
    /// `keys` are in ascending order.
    pub fn new(pool: &'a Pool, tree: Tree, keys: &'a [K]) -> Self {
        Self { pool, tree, keys, grouped: 0, ahead: VecDeque::new(), current: None }
    }

    /// The positions of the next group's keys, once a read of its leaf that had begun has ended. A failed
    /// read is left for whoever needs the leaf.
    pub async fn next(&mut self) -> Result<Option<Range<usize>>> {
        self.current = None;
        let window = self.pool.fetch_limit();
        // The window is refilled when a quarter of it is used, so that reads are submitted in groups.
        if self.ahead.len() <= window * 3 / 4 {
            while self.ahead.len() < window && self.grouped < self.keys.len() {
                self.add_group().await?;
            }
        }
        let Some((group, load)) = self.ahead.pop_front() else { return Ok(None) };
        self.current = load;
        if let Some(load) = &mut self.current {
            let _ = load.await;
        }
        Ok(Some(group))
    }

    async fn add_group(&mut self) -> Result<()> {
        let Self { pool, tree, keys, grouped: start, .. } = *self;
        let first = keys[start].as_ref();
        let run = pool.run(|| tree.leaf_run(pool, Seek::From(first), None, 1)).await?;
        let is_inside = |key: &K| run.fence.as_deref().is_none_or(|fence| key.as_ref() < fence);
        self.grouped += 1 + keys[start + 1..].partition_point(is_inside);
        let mut load = None;
        pool.read_ahead(run.leaves.into_iter(), Purpose::Early, |_, read| load = Some(read));
        self.ahead.push_back((start..self.grouped, load));
        Ok(())
    }
}

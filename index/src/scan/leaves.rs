//! Walking the leaves of a tree that may be changing.

use yieldstore_bufpool::Pool;
use yieldstore_runtime::Result;

use super::{LeafCopy, ReadAhead, Seek};
use crate::tree::Tree;

/// The leaves in key order, whoever wrote their entries.
pub struct Leaves<'a> {
    pool: &'a Pool,
    ahead: ReadAhead<'a>,
    /// The current leaf.
    pub copy: LeafCopy,
    next: Option<Vec<u8>>,
}

impl<'a> Leaves<'a> {
    /// A walk that is about to copy the first leaf.
    pub fn new(pool: &'a Pool, tree: Tree) -> Self {
        Self::starting_at(pool, tree, Vec::new())
    }

    /// A walk that is about to copy the leaf that covers `key`.
    pub(crate) fn starting_at(pool: &'a Pool, tree: Tree, key: Vec<u8>) -> Self {
        Self { pool, ahead: ReadAhead::new(pool, tree), copy: LeafCopy::default(), next: Some(key) }
    }

    /// Copies the next leaf, and returns a key that leads to it.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let Some(key) = self.next.take() else { return Ok(None) };
        self.pool.run(|| self.ahead.copy_leaf(Seek::From(&key), None, &mut self.copy)).await?;
        self.next = self.copy.fence().map(<[u8]>::to_vec);
        Ok(Some(key))
    }
}

//! Building a tree bottom-up from sorted entries.
//!
//! Each level fills one node at a time, and collects the full ones in a run of pages. Only when a run gets
//! its place in the file do its nodes have ids, and become children of the level above. So the memory is
//! one run for each level, however large the tree.

mod level;

use yieldstore_bufpool::{Attempt, Edit, Pool};
use yieldstore_runtime::Result;

use self::level::{Child, Level};
use crate::{
    extent::{Ledger, Supply},
    node::{Image, WORTH_FILLING},
    structure::shortest_between,
    tree::{Descent, Tree},
};

/// A tree that nothing points to yet.
pub struct TreeBuilder {
    /// The leaves come first.
    levels: Vec<Level>,
}

/// The root of a finished tree. All its other nodes are written, or on their way.
pub struct Built(Image);

impl Default for TreeBuilder {
    fn default() -> Self {
        Self { levels: vec![Level::new(0)] }
    }
}

impl TreeBuilder {
    /// Adds an entry if the present leaf has room for it. The payload is the concatenation of its parts,
    /// and the key is above all before it.
    #[inline]
    pub fn try_push(&mut self, key: &[u8], payload: [&[u8]; 2]) -> bool {
        self.levels[0].try_push(key, payload)
    }

    /// For an entry that does not fit: a length of payload that would, if the leaf has much room left.
    pub fn room_to_fill(&self, key: &[u8]) -> Option<usize> {
        self.levels[0].room_for(key).filter(|&room| room >= WORTH_FILLING)
    }

    /// Adds an entry, to a new leaf if need be. After a failure, or if the future is dropped, the builder
    /// is of no more use.
    pub async fn push<'a>(
        &mut self,
        supply: &mut Supply<'a, impl Ledger<'a>>,
        key: &[u8],
        payload: [&[u8]; 2],
    ) -> Result<()> {
        if self.try_push(key, payload) {
            return Ok(());
        }
        let leaves = &mut self.levels[0];
        let separator = shortest_between(leaves.last_key(), key);
        let placed = leaves.end_node(supply, separator).await?;
        assert!(leaves.try_push(key, payload), "any entry fits into an empty node");
        self.add_children(supply, 1, placed).await
    }

    /// Writes all that is left but the root.
    pub async fn finish<'a>(mut self, supply: &mut Supply<'a, impl Ledger<'a>>) -> Result<Built> {
        let mut height = 0;
        while self.levels[height].has_ended_nodes() {
            let level = &mut self.levels[height];
            let mut placed = level.end_node(supply, Vec::new()).await?;
            placed.extend(level.place_run(supply).await?);
            height += 1;
            self.add_children(supply, height, placed).await?;
        }
        Ok(Built(self.levels[height].image()))
    }

    /// Gives the level at `height` these children, and each level above it the nodes that this places.
    async fn add_children<'a>(
        &mut self,
        supply: &mut Supply<'a, impl Ledger<'a>>,
        mut height: usize,
        mut children: Vec<Child>,
    ) -> Result<()> {
        while !children.is_empty() {
            if height == self.levels.len() {
                self.levels.push(Level::new(height as u8));
            }
            let level = &mut self.levels[height];
            for child in std::mem::take(&mut children) {
                if !level.try_adopt(&child) {
                    children.extend(level.end_node(supply, child.low.clone()).await?);
                    assert!(level.try_adopt(&child), "a first child takes no room");
                }
            }
            height += 1;
        }
        Ok(())
    }
}

impl Tree {
    /// Whether it has no entry, and so nothing but a root.
    pub fn is_bare(self, pool: &Pool) -> Attempt<bool> {
        let root = Descent::new(self).visit(pool)?;
        let is_bare = root.node.level() == 0 && root.node.count() == 0;
        root.guard.validate().map(|()| is_bare)
    }

    /// Has `edit` make the built tree this one, and says whether it could because this one is bare. The
    /// built nodes must be durable.
    pub fn attach<'a>(
        self,
        pool: &'a Pool,
        edit: &mut Edit<'a>,
        built: &mut Built,
    ) -> Attempt<bool> {
        let root = Descent::new(self).visit(pool)?;
        let page = root.guard.upgrade()?;
        let is_bare = root.node.level() == 0 && root.node.count() == 0;
        if is_bare {
            built.0.log(edit, page);
            // A change to a built node must not outlive this edit, and no stamp on the node says so.
            edit.make_barrier();
        }
        Ok(is_bare)
    }
}

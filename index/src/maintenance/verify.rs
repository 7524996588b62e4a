//! Checks the structure of a tree.

use yieldstore_bufpool::{Census, Page, PageId, Pool, Purpose};
use yieldstore_runtime::Result;

use crate::{
    node::Node,
    tree::{Tree, forward::forward_target},
};

const READ_AHEAD: usize = 64;

/// A node to visit, with the level and the key range that its parent gives it.
struct Pending {
    id: PageId,
    level: Option<u8>,
    low: Vec<u8>,
    high: Option<Vec<u8>>,
    /// Whether its read has been started.
    requested: bool,
}

/// Visits every node of a tree that is not changing.
pub struct Walk {
    stack: Vec<Pending>,
    page: Box<Page>,
}

impl Walk {
    /// A walk that is about to visit the root.
    pub fn new(tree: Tree) -> Self {
        let root =
            Pending { id: tree.0, level: None, low: Vec::new(), high: None, requested: true };
        Self { stack: vec![root], page: Box::new(Page::zeroed()) }
    }

    /// Checks and claims nodes up to the next leaf. Returns its id, and its keys with their payloads.
    pub async fn next_leaf(
        &mut self,
        pool: &Pool,
        census: &mut Census<'_>,
    ) -> Result<Option<(PageId, Vec<(Vec<u8>, &[u8])>)>> {
        while let Some(pending) = self.stack.pop() {
            // The window of reads is refilled when half of it is used, so that they go in groups.
            if self.stack.iter().rev().take(READ_AHEAD / 2).any(|ahead| !ahead.requested) {
                let ahead = self.stack.iter_mut().rev().take(READ_AHEAD);
                let new = ahead.filter_map(|ahead| {
                    (!std::mem::replace(&mut ahead.requested, true)).then_some(ahead.id)
                });
                pool.read_ahead(new, Purpose::Lookup, |_, _| ());
            }
            census.claim(pending.id)?;
            pool.run(|| {
                pool.optimistic(pending.id)?
                    .share()
                    .map(|page| self.page.private().copy_from(&page))
            })
            .await?;
            // The root that a forward leads to is listed as a tree of its own.
            if pending.level.is_none() && forward_target(pending.id, &self.page).is_some() {
                continue;
            }
            let node = Node::new(&self.page);
            let keys = node
                .verify(pending.level, &pending.low, pending.high.as_deref())
                .map_err(|flaw| pool.damaged(pending.id, flaw))?;
            if node.level() == 0 {
                let spans: Vec<_> = (0..node.count()).map(|index| node.payload(index)).collect();
                let bytes = self.page.private_bytes();
                return Ok(Some((
                    pending.id,
                    keys.into_iter()
                        .zip(spans.iter().map(|span| &bytes[span.offset..][..span.len]))
                        .collect(),
                )));
            }
            self.stack.extend((0..=node.count()).rev().map(|child| Pending {
                id: node.child(child),
                level: Some(node.level() - 1),
                low:
                    child.checked_sub(1).map_or(&pending.low, |separator| &keys[separator]).clone(),
                high: keys.get(child).or(pending.high.as_ref()).cloned(),
                requested: false,
            }));
        }
        Ok(None)
    }
}

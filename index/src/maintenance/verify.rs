//! Checks the structure of a tree.

use yieldstore_bufpool::{Census, PAGE_SIZE, Page, PageId, Pool, Purpose};
use yieldstore_runtime::Result;

use crate::{
    MAX_ENTRY_LEN, MAX_KEY_LEN, Node, Tree,
    node::{CHILD_LEN, HINTS_WORD, NODE, head},
};

const READ_AHEAD: usize = 64;

/// A node to visit, and what its parent promises of it.
struct Pending {
    id: PageId,
    level: Option<u8>,
    low: Vec<u8>,
    high: Option<Vec<u8>>,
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

    /// Checks and claims nodes up to the next leaf. Returns its id and its payloads.
    pub async fn next_leaf(
        &mut self,
        pool: &Pool,
        census: &mut Census<'_>,
    ) -> Result<Option<(PageId, Vec<&[u8]>)>> {
        while let Some(pending) = self.stack.pop() {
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
            let node = Node::new(&self.page);
            let keys =
                verify_node(node, &pending).map_err(|flaw| pool.damaged(pending.id, flaw))?;
            if node.level() == 0 {
                let spans: Vec<_> = (0..node.count()).map(|index| node.payload(index)).collect();
                let bytes = self.page.private_bytes();
                return Ok(Some((
                    pending.id,
                    spans.iter().map(|span| &bytes[span.offset..][..span.len]).collect(),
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

/// Returns the node's keys, or says what is wrong with it.
fn verify_node(
    node: Node<'_>,
    promised: &Pending,
) -> std::result::Result<Vec<Vec<u8>>, &'static str> {
    let require = |holds: bool, flaw| if holds { Ok(()) } else { Err(flaw) };
    let counts = node.counts();
    require(node.page.kind() == NODE, "is not a node")?;
    require(promised.level.is_none_or(|level| level == node.level()), "is at the wrong level")?;
    require(
        counts.slots_end() <= counts.heap_start && counts.heap_start <= PAGE_SIZE,
        "has slots among its entries",
    )?;

    let slots: Vec<_> = (0..node.count()).map(|index| node.slot(index)).collect();
    let mut places: Vec<_> = slots
        .iter()
        .map(|slot| (slot.rest().offset, slot.heap_len()))
        .filter(|place| place.1 > 0)
        .collect();
    places.sort_unstable();
    let end = places
        .iter()
        .try_fold(counts.heap_start, |end, &(offset, len)| (offset >= end).then_some(offset + len));
    require(end.is_some_and(|end| end <= PAGE_SIZE), "has entries that overlap")?;
    let live: usize = places.iter().map(|place| place.1).sum();
    require(counts.heap_start + live + counts.dead == PAGE_SIZE, "miscounts its free space")?;
    require(
        (HINTS_WORD..)
            .zip(node.due_hints().into_iter().flatten())
            .all(|(at, word)| node.page.word(at) == word),
        "has wrong hints",
    )?;

    let keys: Vec<_> = (0..node.count()).map(|index| node.key(index)).collect();
    for (key, slot) in keys.iter().zip(slots) {
        let payload_len = slot.payload().len;
        require(
            key.len() <= MAX_KEY_LEN && key.len() + payload_len <= MAX_ENTRY_LEN,
            "has an oversized entry",
        )?;
        require(slot.head() == head(&key[counts.prefix_len..]), "has a wrong head")?;
        require(node.level() == 0 || payload_len == CHILD_LEN, "has a malformed child pointer")?;
        require(
            *key >= promised.low && promised.high.as_ref().is_none_or(|high| key < high),
            "has a key outside its range",
        )?;
    }
    require(keys.is_sorted_by(|a, b| a < b), "has its keys out of order")?;
    Ok(keys)
}

//! Changing one entry of a leaf.

use yieldstore_bufpool::{Attempt, Claim, Edit, Exclusive, Pool, Stall};
use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_wal::{Gsn, LogId};

use crate::{
    node::{CAPACITY, MAX_ENTRY_LEN, MAX_KEY_LEN, Node, Room, WORTH_FILLING, step},
    structure::{self, SplitReason},
    tree::{NodeMark, Tree, Visit},
};

/// A key's place in its exclusively latched leaf.
pub struct Row<'a, 'k> {
    tree: Tree,
    leaf: Exclusive<'a>,
    key: &'k [u8],
    /// The key's index, or the index at which it would be inserted.
    position: Result<usize, usize>,
}

/// A leaf of the tree in which a lookup has ended.
#[derive(Clone, Copy)]
pub enum KnownLeaf {
    /// The lookup was for the same key.
    Certain(NodeMark),
    /// It may have been for another.
    Likely(NodeMark),
}

impl KnownLeaf {
    /// The leaf and the key's position in it, if the leaf has not changed and is sure to cover the key. A
    /// node does not store its range of keys, but that takes in all from its first entry to its last.
    #[inline]
    fn search<'a>(self, pool: &'a Pool, key: &[u8]) -> Option<(Visit<'a>, Result<usize, usize>)> {
        let (Self::Certain(mark) | Self::Likely(mark)) = self;
        let leaf = mark.follow(pool)?;
        let position = leaf.node.search(key);
        if let Self::Likely(_) = self {
            if position.is_err_and(|at| at == 0 || at >= leaf.node.count()) {
                return None;
            }
            test_hooks::reached(Rare::RecentLeafWritten);
        }
        Some((leaf, position))
    }
}

impl Tree {
    /// Latches the leaf that covers `key`.
    #[inline]
    pub fn row<'a, 'k>(self, pool: &'a Pool, key: &'k [u8]) -> Attempt<Row<'a, 'k>> {
        self.row_near(pool, key, None)
    }

    /// The same, without a descent if `known` is the leaf of this key and has not changed.
    #[inline]
    pub(super) fn row_near<'a, 'k>(
        self,
        pool: &'a Pool,
        key: &'k [u8],
        known: Option<KnownLeaf>,
    ) -> Attempt<Row<'a, 'k>> {
        let (leaf, position) = match known.and_then(|known| known.search(pool, key)) {
            Some(found) => found,
            None => self.leaf(pool, key).map(|leaf| (leaf, leaf.node.search(key)))?,
        };
        if let Ok(payload) = position.map(|index| leaf.node.payload(index)) {
            leaf.guard.prefetch(payload.offset, payload.len);
            if payload.offset + payload.len > yieldstore_bufpool::PAGE_SIZE
                || key.len() + payload.len > MAX_ENTRY_LEN
            {
                leaf.guard.validate()?;
                return Err(pool.damaged(leaf.id, "has an entry that overruns it").into());
            }
        }
        Ok(Row { tree: self, leaf: leaf.guard.upgrade()?, key, position })
    }
}

impl<'a> Row<'a, '_> {
    /// The key's payload, if it is present.
    #[inline]
    pub fn payload(&self) -> Option<&[u8]> {
        let span = Node::new(&self.leaf).payload(self.position.ok()?);
        Some(&self.leaf.bytes()[span.offset..][..span.len])
    }

    pub(super) fn index(&self) -> Option<usize> {
        self.position.ok()
    }

    /// The leaf's id.
    pub fn leaf(&self) -> yieldstore_bufpool::PageId {
        self.leaf.id()
    }

    /// The record that last changed the leaf.
    pub fn gsn(&self) -> Gsn {
        self.leaf.gsn()
    }

    /// Whether the leaf has room for a payload of this length.
    #[inline]
    pub fn fits(&self, payload_len: usize) -> bool {
        assert!(self.key.len() <= MAX_KEY_LEN && self.key.len() + payload_len <= MAX_ENTRY_LEN);
        Node::new(&self.leaf).fits(self.position, self.key, payload_len)
    }

    /// For a payload that does not fit: a length that would, if a split would waste much of the leaf. That
    /// is so where an ascending load is about to leave it behind, and for a key that it already has.
    pub fn room_to_fill(&self) -> Option<usize> {
        let node = Node::new(&self.leaf);
        let free = CAPACITY - node.used();
        let room = match self.position {
            Ok(index) => free + node.payload(index).len,
            Err(_) if free < WORTH_FILLING => return None,
            Err(at) if structure::ascending_at(node, self.position, false) == Some(at) => {
                Room::of(node).for_payload(self.key).filter(|_| at == node.count())?
            }
            Err(_) => return None,
        };
        (room >= WORTH_FILLING / 2).then_some(room)
    }

    /// Lets go of the leaf, splits it to make room for a payload of this length, and says to try again.
    #[cold]
    pub fn split(self, pool: &Pool, log: LogId, payload_len: usize, claim: Claim) -> Stall {
        drop(self.leaf);
        self.tree
            .split(pool, log, self.key, SplitReason::Room(payload_len, claim))
            .err()
            .unwrap_or(Stall::Retry)
    }

    /// Sets the payload to the concatenation of `parts`, which must fit.
    #[inline]
    pub fn put(self, edit: &mut Edit<'a>, parts: &[&[u8]]) {
        match self.position {
            Ok(index) => step::replace(&mut edit.change(self.leaf), index, parts),
            Err(index) => step::insert(&mut edit.change(self.leaf), index, self.key, parts),
        }
    }

    /// Overwrites parts of the present payload, each given with its offset in it.
    #[inline]
    pub fn patch<'p>(
        self,
        edit: &mut Edit<'a>,
        patches: impl IntoIterator<Item = (usize, &'p [u8])>,
    ) {
        let span = Node::new(&self.leaf).payload(self.position.expect("the key is present"));
        let mut change = edit.change(self.leaf);
        for (offset, bytes) in patches {
            assert!(offset + bytes.len() <= span.len);
            change.patch(span.offset + offset, bytes);
        }
    }

    /// Removes the present key. Says whether [`Tree::merge`] is then worth a try.
    pub fn remove(self, edit: &mut Edit<'a>) -> bool {
        let (node, index) = (Node::new(&self.leaf), self.position.expect("the key is present"));
        let worth_merging = structure::is_worth_merging(
            node.count() - 1,
            node.used().saturating_sub(node.entry_size(index)),
            1,
        );
        step::remove(&mut edit.change(self.leaf), index);
        worth_merging
    }

    /// Removes every entry of the leaf.
    pub(crate) fn empty_leaf(self, edit: &mut Edit<'a>) {
        step::truncate(&mut edit.change(self.leaf), 0);
    }
}

//! Changing several entries of one leaf in one edit.

use std::cell::RefCell;

use yieldstore_bufpool::{Attempt, Edit, Exclusive, Page, Pool};

use crate::{
    node::{MAX_ENTRY_LEN, Node, Room, Span, step},
    tree::Tree,
};

/// An exclusively latched leaf, and the changes that are planned for it, in ascending order of their keys.
pub struct LeafBatch<'a> {
    leaf: Exclusive<'a>,
    /// The lowest key of the next leaf.
    fence: Option<Vec<u8>>,
    room: RefCell<Room>,
}

/// A key's index in the leaf as it was latched, or the index at which it would be inserted.
#[derive(Clone, Copy)]
pub struct Place(Result<usize, usize>);

impl Tree {
    /// Latches the leaf that covers `key`.
    pub fn leaf_batch<'a>(self, pool: &'a Pool, key: &[u8]) -> Attempt<LeafBatch<'a>> {
        let mut path = self.path(pool, key)?;
        let leaf = path.pop().expect("a path ends in a leaf").at.guard.upgrade()?;
        // The leaf's range cannot change while it is latched (*structure changes are atomic*).
        let exit = path.iter().rfind(|way| way.child < way.at.node.count());
        let fence = exit.map(|way| way.at.node.key(way.child));
        exit.map_or(Ok(()), |way| way.at.guard.validate())?;
        Ok(LeafBatch { room: Room::of(Node::new(&leaf)).into(), leaf, fence })
    }
}

impl<'a> LeafBatch<'a> {
    /// The place of `key`, and its payload if it has one. It is `None` if the key lies beyond the leaf, or
    /// its entry is malformed.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<(Place, Option<&[u8]>)> {
        self.fence.as_deref().is_none_or(|fence| key < fence).then_some(())?;
        let node = Node::new(&self.leaf);
        let position = node.search(key);
        let Ok(span) = position.map(|index| node.payload(index)) else {
            return Some((Place(position), None));
        };
        let payload = self.leaf.bytes().get(span.offset..span.offset + span.len)?;
        (key.len() + span.len <= MAX_ENTRY_LEN).then_some((Place(position), Some(payload)))
    }

    /// Says whether the key can have a payload of this length, on top of those reserved so far. After a
    /// refusal, nothing more may be reserved.
    #[inline]
    pub fn reserve(&self, Place(position): Place, key: &[u8], payload_len: usize) -> bool {
        match position {
            Ok(index) => self.room.borrow_mut().replace(index, payload_len),
            Err(_) => self.room.borrow_mut().add(key, payload_len),
        }
    }

    /// The lowest key of the next leaf, unless this is the last.
    pub fn fence(&self) -> Option<&[u8]> {
        self.fence.as_deref()
    }

    /// Removes the entries whose payloads are `unwanted`.
    pub fn remove_where(self, edit: &mut Edit<'a>, unwanted: impl Fn(&Page, Span) -> bool) {
        let node = Node::new(&self.leaf);
        let removed: Vec<_> =
            (0..node.count()).filter(|&at| unwanted(&self.leaf, node.payload(at))).collect();
        let is_all = removed.len() == node.count();
        let mut change = edit.change(self.leaf);
        if is_all {
            step::truncate(&mut change, 0);
        } else {
            removed.into_iter().rev().for_each(|index| step::remove(&mut change, index));
        }
    }

    /// Gives the reserved keys their payloads, each the concatenation of its two parts.
    pub fn write<'w>(
        self,
        edit: &mut Edit<'a>,
        rows: impl Iterator<Item = (Place, &'w [u8], [&'w [u8]; 2])>,
    ) {
        let mut change = edit.change(self.leaf);
        let mut inserted = 0;
        for (Place(position), key, parts) in rows {
            match position {
                Ok(index) => step::replace(&mut change, index + inserted, &parts),
                Err(index) => {
                    step::insert(&mut change, index + inserted, key, &parts);
                    inserted += 1;
                }
            }
        }
    }
}

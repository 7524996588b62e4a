//! Changing several entries of one leaf in one edit.

use std::cell::{Cell, RefCell};

use smallvec::SmallVec;
use yieldstore_bufpool::{Attempt, Edit, Exclusive, Page, PageId, Pool};
use yieldstore_wal::Gsn;

use crate::{
    node::{MAX_ENTRY_LEN, Node, Room, Span, child_at, step},
    structure,
    tree::Tree,
};

/// An exclusively latched leaf, and the changes that are planned for it, in ascending order of their keys.
pub struct LeafBatch<'a> {
    leaf: Exclusive<'a>,
    /// The lowest key of the next leaf.
    fence: Option<Vec<u8>>,
    /// Present from the first reservation on.
    room: RefCell<Option<Room>>,
    /// The entry after the last that was found, which is often the next to be asked for.
    likely_next: Cell<usize>,
}

/// A key's index in the leaf as it was latched, or the index at which it would be inserted.
#[derive(Clone, Copy, Eq, PartialEq, PartialOrd)]
pub struct Place(Result<usize, usize>);

/// New bytes for a part of a present key's payload.
#[derive(Clone, Copy)]
pub struct Patch<'w> {
    /// The key's place.
    pub place: Place,
    /// Where the part begins in the payload.
    pub offset: usize,
    /// What it is to hold.
    pub bytes: &'w [u8],
}

impl Place {
    fn index(self) -> usize {
        self.0.expect("the key is present")
    }
}

impl Tree {
    /// Latches the leaf that covers `key`.
    pub fn leaf_batch<'a>(self, pool: &'a Pool, key: &[u8]) -> Attempt<LeafBatch<'a>> {
        let mut path = self.path(pool, key)?;
        let leaf = path.pop().expect("a path ends in a leaf").at.guard.upgrade()?;
        // The leaf's range cannot change while it is latched (*structure changes are atomic*).
        let exit = path.iter().rfind(|way| way.child < way.at.node.count());
        let fence = exit.map(|way| way.at.node.key(way.child));
        exit.map_or(Ok(()), |way| way.at.guard.validate())?;
        Ok(LeafBatch { room: RefCell::default(), likely_next: Cell::new(0), leaf, fence })
    }
}

impl<'a> LeafBatch<'a> {
    /// The place of `key`, and its payload if it has one. It is `None` if the key lies beyond the leaf, or
    /// its entry is malformed.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<(Place, Option<&[u8]>)> {
        let node = Node::new(&self.leaf);
        let position = if node.has_key_at(self.likely_next.get(), key) {
            Ok(self.likely_next.get())
        } else {
            self.fence.as_deref().is_none_or(|fence| key < fence).then(|| node.search(key))?
        };
        self.likely_next.set(child_at(position));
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
        let mut room = self.room.borrow_mut();
        let room = room.get_or_insert_with(|| Room::of(Node::new(&self.leaf)));
        match position {
            Ok(index) => room.replace(index, payload_len),
            Err(_) => room.add(key, payload_len),
        }
    }

    /// The leaf's id.
    pub fn id(&self) -> PageId {
        self.leaf.id()
    }

    /// The record that last changed the leaf.
    pub fn gsn(&self) -> Gsn {
        self.leaf.gsn()
    }

    /// The lowest key of the next leaf, unless this is the last.
    pub fn fence(&self) -> Option<&[u8]> {
        self.fence.as_deref()
    }

    /// Removes the entries whose payloads are `unwanted`.
    pub fn remove_where(self, edit: &mut Edit<'a>, unwanted: impl Fn(&Page, Span) -> bool) {
        let node = Node::new(&self.leaf);
        let removed = (0..node.count()).filter(|&at| unwanted(&self.leaf, node.payload(at)));
        let removed: Vec<_> = removed.map(|at| Place(Ok(at))).collect();
        self.remove(edit, &removed);
    }

    /// Removes the present keys at `places`, which ascend. Says whether [`Tree::merge`] is then worth a try.
    pub fn remove(self, edit: &mut Edit<'a>, places: &[Place]) -> bool {
        let node = Node::new(&self.leaf);
        let left = node.count() - places.len();
        let freed = places.iter().map(|place| node.entry_size(place.index())).sum();
        let used = node.used().saturating_sub(freed);
        let mut change = edit.change(self.leaf);
        if left == 0 {
            step::truncate(&mut change, 0);
        } else {
            places.iter().rev().for_each(|place| step::remove(&mut change, place.index()));
        }
        structure::is_worth_merging(left, used, places.len())
    }

    /// Overwrites parts of the payloads of present keys. Then it gives the reserved keys their payloads, each
    /// the concatenation of its two parts.
    pub fn write<'w>(
        self,
        edit: &mut Edit<'a>,
        patches: impl Iterator<Item = Patch<'w>>,
        rows: impl Iterator<Item = (Place, &'w [u8], [&'w [u8]; 2])>,
    ) {
        let node = Node::new(&self.leaf);
        let in_page = |Patch { place, offset, bytes }| {
            let span = node.payload(place.index());
            assert!(offset + bytes.len() <= span.len);
            (span.offset + offset, bytes)
        };
        let patches: SmallVec<[_; 64]> = patches.map(in_page).collect();
        let mut change = edit.change(self.leaf);
        // The patches go first, since the other steps can move payloads.
        for (offset, bytes) in patches {
            change.patch(offset, bytes);
        }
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

//! Making room in a full leaf by moving entries into a neighbour.
//!
//! A split leaves two half-empty leaves. Random inserts fill both again, but a load that is nearly
//! in order moves on and never comes back to one of them. So a leaf that such a load has filled offers
//! entries to the leaves nearby before it is split. That needs no guess about the direction of the
//! load, how much it jitters or how many runs it has.

use std::ops::Range;

use yieldstore_bufpool::{Attempt, Edit, PAGE_SIZE, Pool};
use yieldstore_runtime::local;

use super::nodes::shortest_between;
use crate::{
    node::{CAPACITY, CHILD_LEN, MAX_ENTRY_LEN, MAX_KEY_LEN, Room, Shape, child_bytes, step},
    tree::{Descent, Visit, Waypoint},
};

/// The free bytes that make a leaf worth shifting towards, by its distance from the full one. The
/// entries have to move once for each leaf on the way, so a further leaf must offer more.
const WORTHWHILE_ROOM: [usize; 4] = [CAPACITY / 16, CAPACITY / 16, CAPACITY / 8, CAPACITY / 4];

/// The log holds each moved key whole, which with a long prefix is far more than its leaf holds.
const MAX_LOGGED_BYTES: usize = 2 * PAGE_SIZE;

/// One overflow in this many splits without looking for a shift. In a damaged tree whose keys are out
/// of order, shifts could pass the same entries to and fro for ever, and a split ends that.
const FORCED_SPLIT_ODDS: u64 = 1024;

const _: () = assert!(2 * MAX_LOGGED_BYTES < yieldstore_wal::MAX_RECORD_LEN);

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Left,
    Right,
}

/// A write that does not fit into its leaf.
#[derive(Clone, Copy)]
pub(super) struct Overflow<'a, 'k> {
    pub(super) parent: Waypoint<'a>,
    pub(super) leaf: Visit<'a>,
    pub(super) key: &'k [u8],
    pub(super) payload_len: usize,
    /// The result of searching the leaf for the key.
    pub(super) position: Result<usize, usize>,
    /// Whether the write continues an ascending run.
    pub(super) is_ascending: bool,
}

/// A move of the boundary between two leaves that are next to each other.
pub(super) struct Shift<'a> {
    parent: Visit<'a>,
    source: Visit<'a>,
    target: Visit<'a>,
    /// The side of the source on which the target lies.
    side: Side,
    /// The entries of the source that move.
    moved: Range<usize>,
    /// The index in the parent of the separator between the two, and its new key.
    separator_index: usize,
    separator: Vec<u8>,
}

impl<'a> Overflow<'a, '_> {
    /// Finds the nearest leaf with room, and plans to move entries into it from the leaf next to it.
    ///
    /// If that source is not the full leaf, the room has come one leaf closer, and the writer's next
    /// attempt goes on from there. Entries only ever move away from the key, so the attempts end.
    /// Leaves that are not in the cache are left alone, since a read costs more than a split.
    pub(super) fn plan_shift(self, pool: &'a Pool) -> Attempt<Option<Shift<'a>>> {
        if local::random().is_multiple_of(FORCED_SPLIT_ODDS) {
            return Ok(None);
        }
        // For each side, the furthest leaf that has been looked at.
        let mut reached = [Some(self.leaf), Some(self.leaf).filter(|_| !self.is_ascending)];
        for (distance, worthwhile) in (1..).zip(WORTHWHILE_ROOM) {
            let mut best: Option<Shift<'a>> = None;
            for (side, reached) in [Side::Left, Side::Right].into_iter().zip(&mut reached) {
                let Some(source) = reached.take() else { continue };
                let Some(target) = self.neighbour(pool, side, distance)? else { continue };
                *reached = Some(target);
                let used = target.node.used();
                if CAPACITY - used >= worthwhile
                    && best.as_ref().is_none_or(|best| used < best.target.node.used())
                {
                    best = self.plan(source, target, side, distance).or(best);
                }
            }
            if best.is_some() {
                return Ok(best);
            }
        }
        Ok(None)
    }

    fn neighbour(self, pool: &'a Pool, side: Side, distance: usize) -> Attempt<Option<Visit<'a>>> {
        let Waypoint { at: parent, child } = self.parent;
        let child = match side {
            Side::Left => child.checked_sub(distance),
            Side::Right => Some(child + distance).filter(|&child| child <= parent.node.count()),
        };
        let child = child.filter(|&child| pool.is_resident(parent.node.child(child)));
        child.map(|child| Descent::into_child(parent, child)?.visit_in_passing(pool)).transpose()
    }

    /// The shift from `source` into `target`, which lies at `distance` from the full leaf, unless
    /// nothing fits. The nodes may be changing, which [`Shift::apply`] finds out.
    fn plan(
        self,
        source: Visit<'a>,
        target: Visit<'a>,
        side: Side,
        distance: usize,
    ) -> Option<Shift<'a>> {
        let node = source.node;
        let count = node.count();
        let new_at = self.position.err().filter(|_| distance == 1);
        // The source keeps at least one entry, and the key's place stays in it.
        let beyond_key = match (side, self.position) {
            _ if distance > 1 => count,
            (Side::Left, Ok(at) | Err(at)) => at,
            (Side::Right, Ok(at)) => count.saturating_sub(at + 1),
            (Side::Right, Err(at)) => count.saturating_sub(at),
        };
        let movable = beyond_key.min(count.checked_sub(1)?);
        let len = self.entries_to_move(source, target, side, movable, distance);
        // The boundary comes to lie before this entry.
        let boundary = if side == Side::Left { len } else { count - len };
        let (low, high) = match (len, side) {
            // A new key at the very edge goes to the neighbour itself, and no entry moves.
            (0, _) if new_at != Some(boundary) => return None,
            (0, _) if !target.node.fits_new(self.key, self.payload_len) => return None,
            (0, Side::Left) => (self.key.to_vec(), node.key(0)),
            (0, Side::Right) => (node.key(count - 1), self.key.to_vec()),
            (_, Side::Left) if new_at == Some(boundary) => {
                (node.key(boundary - 1), self.key.to_vec())
            }
            (_, Side::Right) if new_at == Some(boundary) => (self.key.to_vec(), node.key(boundary)),
            _ => (node.key(boundary - 1), node.key(boundary)),
        };
        let separator = shortest_between(&low, &high);
        let Waypoint { at: parent, child } = self.parent;
        let (moved, separator_index) = match side {
            Side::Left => (0..boundary, child - distance),
            Side::Right => (boundary..count, child + distance - 1),
        };
        (separator.len() <= MAX_KEY_LEN && parent.node.fits_new(&separator, CHILD_LEN))
            .then_some(Shift { parent, source, target, side, moved, separator_index, separator })
    }

    /// How many of the `movable` entries at the source's edge go into the target.
    ///
    /// An ascending run does not come back, so it fills the target. Otherwise the room is shared evenly
    /// among the leaves from the full one to the target.
    fn entries_to_move(
        self,
        source: Visit<'a>,
        target: Visit<'a>,
        side: Side,
        movable: usize,
        distance: usize,
    ) -> usize {
        let node = source.node;
        let free = CAPACITY - target.node.used();
        let share = if self.is_ascending { free } else { free * distance / (distance + 1) };
        let mut room = Room::of(target.node);
        let mut key = Vec::new();
        let (mut moved_bytes, mut logged_bytes) = (0, 0);
        let takes = |&taken: &usize| {
            let index = if side == Side::Left { taken } else { node.count() - 1 - taken };
            let payload_len = node.payload(index).len;
            node.key_into(index, &mut key);
            let is_wanted = moved_bytes < share && logged_bytes < MAX_LOGGED_BYTES;
            moved_bytes += node.entry_size(index);
            logged_bytes += key.len() + payload_len;
            let is_sound = key.len() <= MAX_KEY_LEN && key.len() + payload_len <= MAX_ENTRY_LEN;
            is_wanted && is_sound && room.add(&key, payload_len)
        };
        (0..movable).take_while(takes).count()
    }
}

impl<'a> Shift<'a> {
    /// Latches the three nodes if they are as the plan saw them, and logs the move as one edit. The
    /// log gets only the entries that move.
    pub(super) fn apply(self, pool: &'a Pool, mut edit: Edit<'a>) -> Attempt<()> {
        let Self { parent, source, target, side, moved, separator_index, separator } = self;
        let parent_page = parent.guard.upgrade()?;
        if source.id == target.id {
            return Err(pool.damaged(parent.id, "points to a child twice").into());
        }
        let source_page = source.guard.upgrade()?;
        let target_page = target.guard.upgrade()?;

        // Both leaves are stamped even if no entry moves (*structure changes are atomic*).
        let mut change = edit.change(target_page);
        let first = if side == Side::Left { target.node.count() } else { 0 };
        let mut key = Vec::new();
        for (at, index) in (first..).zip(moved.clone()) {
            let span = source.node.payload(index);
            let payload = source_page.bytes().get(span.offset..span.offset + span.len);
            let payload =
                payload.ok_or_else(|| pool.damaged(source.id, "has an entry that overruns it"))?;
            source.node.key_into(index, &mut key);
            step::insert(&mut change, at, &key, &[payload]);
        }
        // These inserts, and the one into the parent, are no part of a run. They must not be taken for an
        // ascending one, which splits a node at its edge.
        let mut shape = target.node.shape();
        if side == Side::Right {
            shape.expected = shape.expected.saturating_add(moved.len() as u16);
        }
        step::reshape(&mut change, shape);
        drop(change);
        let mut change = edit.change(source_page);
        moved.clone().rev().for_each(|index| step::remove(&mut change, index));
        if side == Side::Right {
            // Otherwise inserts that keep replacing the last entry would add up to a streak.
            let shape = source.node.shape();
            let expected = shape.expected.min(moved.start as u16 + 1);
            step::reshape(&mut change, Shape { streak: 0, expected, ..shape });
        }
        drop(change);

        let right = if side == Side::Left { source.id } else { target.id };
        let mut change = edit.change(parent_page);
        step::remove(&mut change, separator_index);
        step::insert(&mut change, separator_index, &separator, &[&child_bytes(right)]);
        step::reshape(&mut change, parent.node.shape());
        drop(change);
        edit.commit()?;
        Ok(())
    }
}

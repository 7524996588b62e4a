//! Making room in a full leaf.

use yieldstore_bufpool::{Attempt, Claim, Edit, EditClass, Pool};
use yieldstore_wal::LogId;

use super::{
    nodes::{copy_of, overfull, shortest_between},
    ordered::{ASCENDING_STREAK, ascending_at, credit_after_split, is_at_front},
    shift::Overflow,
};
use crate::{
    node::{CHILD_LEN, Image, Node, ORDER_CREDIT_OFFSET, Part, Shape, child_bytes, step},
    tree::{Tree, Visit, Waypoint},
};

/// Why a leaf is split.
#[derive(Clone, Copy)]
pub(crate) enum SplitReason {
    /// The key is to have a payload of this length.
    Room(usize, Claim),
    /// The entries from this one on are to have a latch of their own.
    Boundary(usize),
}

/// Where to divide a node.
struct SplitPoint {
    /// The number of entries that stay.
    keep: usize,
    /// The lowest key of the new node's range.
    separator: Vec<u8>,
    /// Whether the new node is expected to take the next inserts of an ascending load.
    ascending: bool,
}

impl Tree {
    /// Makes one split on the way to the leaf of `key`. The caller then tries again, so a leaf under
    /// full ancestors takes several calls.
    ///
    /// 1. Find the path to the leaf, and return if it no longer needs to split.
    /// 2. If an ordered load has filled the leaf, and a leaf nearby has room, shift entries instead.
    /// 3. Choose where to divide the node. If its parent has room for the separator, divide it.
    /// 4. Otherwise the parent has to split first, so repeat step 3 one level up.
    /// 5. If even the root is full, give the tree another level.
    pub(crate) fn split(
        self,
        pool: &Pool,
        log: LogId,
        key: &[u8],
        reason: SplitReason,
    ) -> Attempt<()> {
        let edit = pool.edit(log, EditClass::Maintenance)?;
        let mut path = self.path(pool, key)?;
        let mut full = path.pop().expect("a path ends in a leaf").at;
        let mut position = full.node.search(key);
        let mut forced = match reason {
            SplitReason::Room(payload_len, _) if !full.node.fits(position, key, payload_len) => {
                None
            }
            SplitReason::Boundary(keep) if (1..full.node.count()).contains(&keep) => Some(keep),
            _ => return Ok(()),
        };
        let last = |way: &Waypoint<'_>| way.child == way.at.node.count();
        let mut credit = None;
        if let (SplitReason::Room(payload_len, _), Some(&parent)) = (reason, path.last()) {
            let is_ascending = ascending_at(full.node, position, path.iter().all(last)).is_some();
            let is_at_front = is_ascending || is_at_front(pool, log, full, position);
            let overflow =
                Overflow { parent, leaf: full, key, payload_len, position, is_ascending };
            if (is_at_front || parent.at.node.shape().order_credit > 0)
                && let Some(shift) = overflow.plan_shift(pool)?
            {
                return shift.apply(pool, edit);
            }
            credit = Some(credit_after_split(parent.at.node, is_at_front));
        }
        let claim = match reason {
            SplitReason::Room(_, claim) => claim,
            SplitReason::Boundary(_) => Claim::Spare,
        };
        while let Some(parent) = path.pop() {
            let point = match forced.take() {
                Some(keep) => Some(SplitPoint::at(full.node, keep)),
                None => SplitPoint::new(
                    full.node,
                    position,
                    key,
                    last(&parent) && path.iter().all(last),
                ),
            };
            full.guard.validate()?;
            let point =
                point.ok_or_else(|| pool.damaged(full.id, "is full without having entries"))?;
            if parent.at.node.fits_new(&point.separator, CHILD_LEN) {
                return divide(pool, edit, parent, full, &point, credit, claim);
            }
            (full, position) = (parent.at, Err(parent.child));
            credit = None;
        }
        push_down(pool, edit, full, claim)
    }
}

impl SplitPoint {
    /// The point after the first `keep` entries of a leaf.
    fn at(leaf: Node<'_>, keep: usize) -> Self {
        let separator = shortest_between(&leaf.key(keep - 1), &leaf.key(keep));
        Self { keep, separator, ascending: false }
    }

    /// Chooses the point for a node that has no room at `position`. In a leaf, `key` is the key
    /// that does not fit. `rightmost` says that the node is the last of its level. Returns `None`
    /// if the node has too few entries to divide.
    fn new(
        node: Node<'_>,
        position: Result<usize, usize>,
        key: &[u8],
        rightmost: bool,
    ) -> Option<Self> {
        let (count, shape) = (node.count(), node.shape());
        let ascending_at = ascending_at(node, position, rightmost);
        (count >= 2).then_some(())?;
        // An ascending load never returns to the keys behind it. Dividing the node at the insert
        // leaves those in a full node, where dividing it in the middle would leave it half empty.
        let keep = ascending_at.unwrap_or_else(|| middle(node));
        let (keep, separator) = match ascending_at {
            _ if shape.level > 0 => (keep.min(count - 1), node.key(keep.min(count - 1))),
            Some(at) if at == count => (keep, shortest_between(&node.key(at - 1), key)),
            Some(at) => (keep, shortest_between(key, &node.key(at))),
            None => return Some(Self::at(node, keep)),
        };
        Some(Self { keep, separator, ascending: ascending_at == Some(count) })
    }
}

/// The position that halves the node's bytes and leaves an entry on each side.
fn middle(node: Node<'_>) -> usize {
    let size = |index| node.entry_size(index);
    let mut left = (0..node.count()).map(size).sum::<usize>() / 2;
    let within_half = (0..node.count())
        .take_while(|&index| left.checked_sub(size(index)).map(|rest| left = rest).is_some());
    within_half.count().clamp(1, node.count() - 1)
}

/// Moves the entries of `full` from `point` on into a new right sibling, and adds that to `parent`,
/// which gets the order credit if one is given.
fn divide<'a>(
    pool: &'a Pool,
    mut edit: Edit<'a>,
    parent: Waypoint<'a>,
    full: Visit<'a>,
    point: &SplitPoint,
    credit: Option<u8>,
    claim: Claim,
) -> Attempt<()> {
    let parent_page = parent.at.guard.upgrade()?;
    let left_page = full.guard.upgrade()?;
    let node = full.node;
    let allocation = pool.find_node_page(edit.log())?;
    pool.ensure_room(allocation.first, claim)?;
    let right_page = pool.create(allocation.first, allocation.fresh)?;

    let mut shape = Shape {
        level: node.level(),
        streak: if point.ascending { ASCENDING_STREAK } else { 0 },
        order_credit: node.shape().order_credit,
        ..Shape::default()
    };
    let mut first = point.keep;
    if node.level() > 0 {
        // The separator moves up, and its child becomes the new node's first.
        first += 1;
        shape.first_child = node.child(first).number();
    }
    let right = Image::new(shape, &[Part::Entries(node, first..node.count())], node.prefix_len());
    let mut right = right.ok_or_else(|| overfull(pool, full))?;

    let mut above = edit.change(parent_page);
    step::insert(&mut above, parent.child, &point.separator, &[&child_bytes(allocation.first)]);
    if let Some(credit) = credit.filter(|&credit| credit != parent.at.node.shape().order_credit) {
        above.patch(ORDER_CREDIT_OFFSET, &[credit]);
    }
    drop(above);
    // The left node is stamped even if it keeps every entry, because its key range shrinks.
    let mut left = edit.change(left_page);
    if point.keep < node.count() {
        step::truncate(&mut left, point.keep);
    } else {
        // The run goes on in the new node. A later key at this one's end belongs to some other load.
        step::reshape(&mut left, Shape { streak: 0, ..node.shape() });
    }
    drop(left);
    right.log(&mut edit, right_page);
    edit.allocate(allocation);
    edit.commit().map(drop)
}

/// Moves the root's contents into a new only child, which the next split divides (*the root stays
/// put*).
fn push_down<'a>(pool: &'a Pool, mut edit: Edit<'a>, root: Visit<'a>, claim: Claim) -> Attempt<()> {
    let root_page = root.guard.upgrade()?;
    let node = root.node;
    let allocation = pool.find_node_page(edit.log())?;
    pool.ensure_room(allocation.first, claim)?;
    let child_page = pool.create(allocation.first, allocation.fresh)?;
    let level = node.level().checked_add(1).ok_or_else(|| overfull(pool, root))?;
    copy_of(pool, root)?.log(&mut edit, child_page);
    Image::empty(Shape { level, first_child: allocation.first.number(), ..Shape::default() })
        .log(&mut edit, root_page);
    edit.allocate(allocation);
    edit.commit().map(drop)
}

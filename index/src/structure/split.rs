//! Making room in a full leaf.

use yieldstore_bufpool::{Attempt, Edit, EditClass, Pool, Stall};
use yieldstore_wal::LogId;

use crate::{
    Node, Tree, Visit,
    builder::{Image, Part},
    node::{CHILD_LEN, Shape, child_bytes, common_prefix_len},
    step,
    tree::Waypoint,
};

/// After this many inserts in a row, each right after the last, more are expected to follow.
const STREAK: u8 = 3;

/// Why a leaf is split.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// The key is to have a payload of this length.
    Room(usize),
    /// The entries from this one on are to have a latch of their own.
    Boundary(usize),
}

/// Where to divide a node.
struct Plan {
    /// The number of entries that stay.
    keep: usize,
    /// The lowest key of the new node's range.
    separator: Vec<u8>,
    ascending: bool,
}

impl Tree {
    /// Makes one split on the way to a leaf in which `key` can have a payload of this length. The
    /// caller then tries again.
    pub(crate) fn split(
        self,
        pool: &Pool,
        log: LogId,
        key: &[u8],
        payload_len: usize,
    ) -> Attempt<()> {
        self.split_for(pool, log, key, Need::Room(payload_len))
    }

    pub(crate) fn split_for(self, pool: &Pool, log: LogId, key: &[u8], need: Need) -> Attempt<()> {
        let edit = pool.edit(log, EditClass::Maintenance)?;
        let mut path = self.path(pool, key)?;
        let mut full = path.pop().expect("a path ends in a leaf").at;
        let mut position = full.node.search(key);
        let mut forced = match need {
            Need::Room(payload_len) if !full.node.fits(position, key, payload_len) => None,
            Need::Boundary(keep) if (1..full.node.count()).contains(&keep) => Some(keep),
            _ => return Ok(()),
        };
        while let Some(parent) = path.pop() {
            let last = |way: &Waypoint<'_>| way.child == way.at.node.count();
            let plan = match forced.take() {
                Some(keep) => Some(Plan::at(full.node, keep)),
                None => Plan::new(full.node, position, key, last(&parent) && path.iter().all(last)),
            };
            full.guard.validate()?;
            let plan =
                plan.ok_or_else(|| pool.damaged(full.id, "is full without having entries"))?;
            if parent.at.node.fits_new(&plan.separator, CHILD_LEN) {
                return divide(pool, edit, parent, full, &plan);
            }
            (full, position) = (parent.at, Err(parent.child));
        }
        push_down(pool, edit, full)
    }
}

impl Plan {
    fn at(leaf: Node<'_>, keep: usize) -> Self {
        let separator = shortest_between(&leaf.key(keep - 1), &leaf.key(keep));
        Self { keep, separator, ascending: false }
    }

    /// `position` is that of the entry which does not fit, and in a leaf `key` is its key.
    fn new(
        node: Node<'_>,
        position: Result<usize, usize>,
        key: &[u8],
        rightmost: bool,
    ) -> Option<Self> {
        let (count, shape) = (node.count(), node.shape());
        let next = position.err().filter(|&at| {
            at > 0
                && (rightmost && at == count
                    || shape.streak >= STREAK && usize::from(shape.expected) == at)
        });
        (count >= 2).then_some(())?;
        // Ascending inserts never come back, so the node divides right where they are.
        let keep = next.unwrap_or_else(|| middle(node));
        let (keep, separator) = match next {
            _ if shape.level > 0 => (keep.min(count - 1), node.key(keep.min(count - 1))),
            Some(at) if at == count => (keep, shortest_between(&node.key(at - 1), key)),
            Some(at) => (keep, shortest_between(key, &node.key(at))),
            None => return Some(Self::at(node, keep)),
        };
        Some(Self { keep, separator, ascending: next == Some(count) })
    }
}

/// The position that halves the node's bytes and leaves an entry on each side.
fn middle(node: Node<'_>) -> usize {
    let size = |index| 8 + node.slot(index).heap_len();
    let mut left = (0..node.count()).map(size).sum::<usize>() / 2;
    let within_half = (0..node.count())
        .take_while(|&index| left.checked_sub(size(index)).map(|rest| left = rest).is_some());
    within_half.count().clamp(1, node.count() - 1)
}

/// The shortest key above `low` that is not above `high`.
pub(crate) fn shortest_between(low: &[u8], high: &[u8]) -> Vec<u8> {
    high[..high.len().min(common_prefix_len(low, high) + 1)].to_vec()
}

fn divide<'a>(
    pool: &'a Pool,
    mut edit: Edit<'a>,
    parent: Waypoint<'a>,
    full: Visit<'a>,
    plan: &Plan,
) -> Attempt<()> {
    let (parent_page, left_page, node) =
        (parent.at.guard.upgrade()?, full.guard.upgrade()?, full.node);
    let allocation = pool.find_pages(edit.log(), 1)?;
    let right_page = pool.create(allocation.first, allocation.fresh)?;

    let mut shape = Shape {
        level: node.level(),
        streak: if plan.ascending { STREAK } else { 0 },
        ..Shape::default()
    };
    let mut first = plan.keep;
    if node.level() > 0 {
        // The separator moves up, and its child becomes the new node's first.
        first += 1;
        shape.first_child = node.child(first).number();
    }
    let right =
        Image::new(shape, &[Part::Entries(node, first..node.count())], node.counts().prefix_len);
    let right = right.ok_or_else(|| overfull(pool, full))?;

    step::insert(
        &mut edit.change(parent_page),
        parent.child,
        &plan.separator,
        &[&child_bytes(allocation.first)],
    );
    let mut left = edit.change(left_page);
    if plan.keep < node.count() {
        step::truncate(&mut left, plan.keep);
    }
    drop(left);
    right.log(&mut edit, right_page);
    edit.allocate(allocation);
    Ok(edit.commit().map(drop)?)
}

/// Moves the root's contents into a new only child, which the next split divides (rule 3).
fn push_down<'a>(pool: &'a Pool, mut edit: Edit<'a>, root: Visit<'a>) -> Attempt<()> {
    let (root_page, node) = (root.guard.upgrade()?, root.node);
    let allocation = pool.find_pages(edit.log(), 1)?;
    let child_page = pool.create(allocation.first, allocation.fresh)?;
    let level = node.level().checked_add(1).ok_or_else(|| overfull(pool, root))?;
    copy_of(pool, root)?.log(&mut edit, child_page);
    Image::empty(Shape { level, first_child: allocation.first.number(), ..Shape::default() })
        .log(&mut edit, root_page);
    edit.allocate(allocation);
    Ok(edit.commit().map(drop)?)
}

/// The image of a latched node.
pub(crate) fn copy_of(pool: &Pool, original: Visit<'_>) -> Attempt<Image> {
    let node = original.node;
    Image::new(node.shape(), &[Part::Entries(node, 0..node.count())], node.counts().prefix_len)
        .ok_or_else(|| overfull(pool, original))
}

fn overfull(pool: &Pool, node: Visit<'_>) -> Stall {
    pool.damaged(node.id, "holds more than a node can").into()
}

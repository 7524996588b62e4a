//! What the inner nodes say about the way ahead of a scan.

use yieldstore_bufpool::{Attempt, PageId, Pool};

use super::seek::{Seek, read_fence};
use crate::{
    node::CAPACITY,
    tree::{Descent, Tree},
};

const PARENTS_AHEAD: usize = 2;

/// Leaves that follow each other in a scan.
#[derive(Default)]
pub(super) struct LeafRun {
    pub(super) leaves: Vec<PageId>,
    /// The next few parents that the scan needs after theirs.
    pub(super) parents: Vec<PageId>,
    /// Where the next run begins, unless the scan ends with this one.
    pub(super) fence: Option<Vec<u8>>,
}

/// How far through the tree a leaf lies.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    /// Out of `u64::MAX`.
    fraction: u64,
    /// The distance between the leaves of its parent.
    span: u64,
}

impl Position {
    /// As a fraction of `u32::MAX`.
    pub(super) fn value(self) -> u32 {
        (self.fraction >> 32) as u32
    }

    /// Moves on to the next leaf of the same parent.
    pub(super) fn advance(&mut self, direction: Seek<'_>) {
        self.fraction = match direction {
            Seek::From(_) => self.fraction.saturating_add(self.span),
            Seek::Below(_) => self.fraction.saturating_sub(self.span),
        };
    }
}

impl Tree {
    /// Lists up to `count` leaves from the one that `seek` names, as far as they have the same parent
    /// and can hold keys on this side of `end`.
    pub(super) fn leaf_run(
        self,
        pool: &Pool,
        seek: Seek<'_>,
        end: Option<&[u8]>,
        count: usize,
    ) -> Attempt<LeafRun> {
        let (mut descent, mut exit, mut run) = (Descent::new(self), None, LeafRun::default());
        loop {
            let at = descent.visit(pool)?;
            let (node, mut child) = (at.node, seek.child_in(at.node));
            // The children of a node at level 1 are leaves, and those at level 2 their parents.
            if let level @ (1 | 2) = node.level() {
                let (first, last) = (child, seek.last(end).child_in(node));
                let children = (0..=first.abs_diff(last))
                    .map(|step| if first < last { first + step } else { first - step });
                if level == 2 {
                    let parents = children.skip(1).take(PARENTS_AHEAD);
                    run.parents.extend(parents.map(|parent| node.child(parent)));
                } else {
                    for leaf in children.take(count) {
                        run.leaves.push(node.child(leaf));
                        child = leaf;
                    }
                }
            }
            if node.level() > 0 {
                exit = seek.exit(node, child).map(|separator| (at, separator)).or(exit);
            }
            if node.level() <= 1 {
                at.guard.validate()?;
                break;
            }
            descent.advance(pool, at, child)?;
        }
        if let Some(exit) = exit {
            let mut fence = Vec::new();
            read_fence(pool, seek, exit, &mut fence)?;
            run.fence = Some(fence).filter(|fence| seek.passes(fence, end));
        }
        Ok(run)
    }

    /// Estimates how far through the tree the leaf that `seek` names lies.
    /// The pool uses it to predict when a scan will reach a page.
    ///
    /// Each node divides its span among as many children as it could hold, not as many as it has.
    /// So appending to a node does not shift the positions of its other children.
    pub(super) fn position(self, pool: &Pool, seek: Seek<'_>) -> Attempt<Position> {
        let (mut descent, mut position, mut span) = (Descent::new(self), 0, u64::MAX);
        loop {
            let at = descent.visit(pool)?;
            let (node, child) = (at.node, seek.child_in(at.node));
            if node.level() > 0 {
                span /= (CAPACITY / node.entry_size(0)).max(node.count() + 1) as u64;
                position += span * child as u64;
            }
            if node.level() <= 1 {
                return at.guard.validate().map(|()| Position { fraction: position, span });
            }
            descent.advance(pool, at, child)?;
        }
    }
}

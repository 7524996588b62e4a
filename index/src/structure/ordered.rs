//! Telling a load that is nearly in order from a random one.
//!
//! Shifting entries before a split costs a random load more than the room that it gains, since such a
//! load fills the half-empty leaves again by itself. So only ordered loads shift.
//!
//! An ordered load has a *front*: a few leaves that take one insert after another. Its stragglers
//! land far behind that, and look random. So the parent of the leaves keeps an *order credit*, which
//! splits at a front earn and other splits spend. While it lasts, stragglers shift too.

use yieldstore_bufpool::Pool;
use yieldstore_wal::LogId;

use crate::{node::Node, tree::Visit};

/// After this many inserts in a row, each right after the last, more are expected to follow.
pub(super) const ASCENDING_STREAK: u8 = 3;

/// A leaf is at a front if its last change is among this many of the writer's latest log records.
const RECENT_RECORDS: u64 = 256;

/// The most credit. It is well below the number of children of a node, so that a random load soon
/// spends what it earned while its tree was small.
const MAX_CREDIT: u8 = 48;
const CREDIT_PER_SPLIT: u8 = 2;

/// The position of an insert, if it continues an ascending run. `rightmost` says that the node is the
/// last of its level.
pub(crate) fn ascending_at(
    node: Node<'_>,
    position: Result<usize, usize>,
    rightmost: bool,
) -> Option<usize> {
    let shape = node.shape();
    position.err().filter(|&at| {
        let continues_streak =
            shape.streak >= ASCENDING_STREAK && usize::from(shape.expected) == at;
        at > 0 && (rightmost && at == node.count() || continues_streak)
    })
}

/// Whether a leaf is at a front: it has been changed lately, or the write at `position` comes right
/// before its last insert, as in a descending run of any speed.
pub(super) fn is_at_front(
    pool: &Pool,
    log: LogId,
    leaf: Visit<'_>,
    position: Result<usize, usize>,
) -> bool {
    let descends = position.is_err_and(|at| usize::from(leaf.node.shape().expected) == at + 1);
    descends || !pool.wal().has_issued(leaf.guard.page().gsn().later_in(log, RECENT_RECORDS))
}

/// The credit of `parent` after one of its leaves has split.
pub(super) fn credit_after_split(parent: Node<'_>, is_at_front: bool) -> u8 {
    let credit = parent.shape().order_credit;
    match is_at_front {
        true => credit.saturating_add(CREDIT_PER_SPLIT).min(MAX_CREDIT),
        false => credit.saturating_sub(1),
    }
}

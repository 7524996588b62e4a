//! The direction of a scan, and where it leaves each node.

use yieldstore_bufpool::{Attempt, Pool};

use crate::{node::Node, tree::Visit};

/// Which leaf to read.
#[derive(Clone, Copy, Debug)]
pub enum Seek<'k> {
    /// The one that covers this key, going forwards.
    From(&'k [u8]),
    /// The one that covers the keys just below this one, or the last one, going backwards.
    Below(Option<&'k [u8]>),
}

impl<'k> Seek<'k> {
    /// The child of an inner node that leads to the leaf.
    pub(super) fn child_in(self, node: Node<'_>) -> usize {
        match self {
            Self::From(key) => node.child_index(key),
            Self::Below(Some(key)) => node.search(key).unwrap_or_else(|above| above),
            Self::Below(None) => node.count(),
        }
    }

    /// The separator at which a scan in this direction leaves `child`, if it is in this node.
    pub(super) fn exit(self, node: Node<'_>, child: usize) -> Option<usize> {
        match self {
            Self::From(_) => Some(child).filter(|&child| child < node.count()),
            Self::Below(_) => child.checked_sub(1),
        }
    }

    /// Goes on in the same direction from a fence.
    pub(super) fn resume(self, fence: &'k [u8]) -> Self {
        match self {
            Self::From(_) => Self::From(fence),
            Self::Below(_) => Self::Below(Some(fence)),
        }
    }

    /// The last leaf of a scan in this direction that stops at `end`.
    pub(super) fn last(self, end: Option<&'k [u8]>) -> Self {
        match self {
            Self::From(_) => Self::Below(end),
            Self::Below(_) => Self::From(end.unwrap_or_default()),
        }
    }

    /// Whether a scan in this direction that stops at `end` has keys beyond `fence`.
    pub fn passes(self, fence: &[u8], end: Option<&[u8]>) -> bool {
        end.is_none_or(|end| if let Self::From(_) = self { fence < end } else { fence > end })
    }
}

/// Copies a separator of `ancestor` into `fence`. It must lie beyond the key that was sought, or a
/// damaged node could make a scan go round for ever.
pub(super) fn read_fence(
    pool: &Pool,
    seek: Seek<'_>,
    (ancestor, separator): (Visit<'_>, usize),
    fence: &mut Vec<u8>,
) -> Attempt<()> {
    ancestor.node.key_into(separator, fence);
    ancestor.guard.validate()?;
    let advances = match seek {
        Seek::From(key) => &fence[..] > key,
        Seek::Below(key) => key.is_none_or(|key| &fence[..] < key),
    };
    if advances {
        Ok(())
    } else {
        Err(pool.damaged(ancestor.id, "has its keys out of order").into())
    }
}

//! Reading a tree leaf by leaf, in either direction, with no latch held in between.

use yieldstore_bufpool::{Attempt, Page, PageId, Pool};

use crate::{Descent, Node, Tree, Visit, node::CAPACITY};

const PARENTS_AHEAD: usize = 2;

/// Which leaf to read.
#[derive(Clone, Copy, Debug)]
pub enum Seek<'k> {
    /// The one that covers this key, going forwards.
    From(&'k [u8]),
    /// The one that covers the keys just below this one, or the last one, going backwards.
    Below(Option<&'k [u8]>),
}

impl<'k> Seek<'k> {
    fn child_in(self, node: Node<'_>) -> usize {
        match self {
            Self::From(key) => node.child_index(key),
            Self::Below(Some(key)) => node.search(key).unwrap_or_else(|above| above),
            Self::Below(None) => node.count(),
        }
    }

    /// The separator at which a scan in this direction leaves `child`, if it is in this node.
    fn exit(self, node: Node<'_>, child: usize) -> Option<usize> {
        match self {
            Self::From(_) => Some(child).filter(|&child| child < node.count()),
            Self::Below(_) => child.checked_sub(1),
        }
    }

    /// Goes on in the same direction from a fence.
    pub(crate) fn resume(self, fence: &'k [u8]) -> Self {
        match self {
            Self::From(_) => Self::From(fence),
            Self::Below(_) => Self::Below(Some(fence)),
        }
    }

    /// The last leaf of a scan in this direction that stops at `end`.
    pub(crate) fn last(self, end: Option<&'k [u8]>) -> Self {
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

/// Leaves that follow each other in a scan.
#[derive(Default)]
pub(crate) struct Run {
    pub(crate) leaves: Vec<PageId>,
    /// The next few parents that the scan needs after theirs.
    pub(crate) parents: Vec<PageId>,
    /// Where the next run begins, unless the scan ends with this one.
    pub(crate) fence: Option<Vec<u8>>,
}

/// A private copy of a leaf, and where the next one begins.
pub struct LeafCopy {
    page: Box<Page>,
    id: PageId,
    fence: Vec<u8>,
    is_last: bool,
}

impl Default for LeafCopy {
    fn default() -> Self {
        Self {
            page: Box::new(Page::zeroed()),
            id: PageId::data(0),
            fence: Vec::new(),
            is_last: true,
        }
    }
}

impl LeafCopy {
    /// The entries.
    #[inline]
    pub fn node(&self) -> Node<'_> {
        Node::new(&self.page)
    }

    /// The page that the entries lie in.
    #[inline]
    pub fn page(&self) -> &Page {
        &self.page
    }

    /// The positions of the keys from `low` and below `high`.
    #[inline]
    pub fn entries_between(&self, low: &[u8], high: Option<&[u8]>) -> std::ops::Range<usize> {
        let position = |key: &[u8]| self.node().search(key).unwrap_or_else(|above| above);
        position(low)..high.map_or(self.node().count(), position)
    }

    /// The id of the original.
    pub fn id(&self) -> PageId {
        self.id
    }

    /// The key to seek next, in the same direction, unless the tree ends here.
    pub fn fence(&self) -> Option<&[u8]> {
        (!self.is_last).then_some(&self.fence)
    }
}

impl Tree {
    /// Copies the leaf that `seek` names.
    pub fn copy_leaf(self, pool: &Pool, seek: Seek<'_>, copy: &mut LeafCopy) -> Attempt<()> {
        self.copy_with(pool, seek, copy, Descent::visit)
    }

    #[inline]
    pub(crate) fn copy_with<'a>(
        self,
        pool: &'a Pool,
        seek: Seek<'_>,
        copy: &mut LeafCopy,
        visit: impl Fn(&Descent<'a>, &'a Pool) -> Attempt<Visit<'a>>,
    ) -> Attempt<()> {
        let (mut descent, mut exit) = (Descent::new(self), None);
        loop {
            let at = visit(&descent, pool)?;
            if at.node.level() == 0 {
                copy.page.private().copy_from(&at.guard);
                copy.id = at.id;
                at.guard.validate()?;
                break;
            }
            let child = seek.child_in(at.node);
            exit = seek.exit(at.node, child).map(|separator| (at, separator)).or(exit);
            descent.advance(pool, at, child)?;
        }
        copy.is_last = exit.is_none();
        exit.map_or(Ok(()), |exit| read_fence(pool, seek, exit, &mut copy.fence))
    }

    /// Sets `fence` to the end of the range of the last node that a descent to `key` reaches or asks
    /// for. So after a failure it says where the keys beyond the damage begin, if there are any.
    pub fn probe(self, pool: &Pool, key: &[u8], fence: &mut Option<Vec<u8>>) -> Attempt<()> {
        let (mut descent, seek) = (Descent::new(self), Seek::From(key));
        *fence = None;
        loop {
            let at = descent.visit(pool)?;
            if at.node.level() == 0 {
                return Ok(());
            }
            let child = seek.child_in(at.node);
            if let Some(separator) = seek.exit(at.node, child) {
                let mut nearer = Vec::new();
                read_fence(pool, seek, (at, separator), &mut nearer)?;
                *fence = Some(nearer);
            }
            descent.advance(pool, at, child)?;
        }
    }

    /// Lists up to `count` leaves from the one that `seek` names, as far as they have the same parent
    /// and can hold keys on this side of `end`.
    pub(crate) fn run(
        self,
        pool: &Pool,
        seek: Seek<'_>,
        end: Option<&[u8]>,
        count: usize,
    ) -> Attempt<Run> {
        let (mut descent, mut exit, mut run) = (Descent::new(self), None, Run::default());
        loop {
            let at = descent.visit(pool)?;
            let (node, mut child) = (at.node, seek.child_in(at.node));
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

    /// A number that rises with the keys, about in step with the leaves, for the one that `seek`
    /// names. Each node deals out its span as if it were full, so its growth moves nobody.
    pub(crate) fn position(self, pool: &Pool, seek: Seek<'_>) -> Attempt<u32> {
        let (mut descent, mut position, mut span) = (Descent::new(self), 0, u64::MAX);
        loop {
            let at = descent.visit(pool)?;
            let (node, child) = (at.node, seek.child_in(at.node));
            if node.level() > 0 {
                span /= (CAPACITY / (8 + node.slot(0).heap_len())).max(node.count() + 1) as u64;
                position += span * child as u64;
            }
            if node.level() <= 1 {
                return at.guard.validate().map(|()| (position >> 32) as u32);
            }
            descent.advance(pool, at, child)?;
        }
    }
}

fn read_fence(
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

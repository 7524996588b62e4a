//! Copying one leaf out of the pool.

use yieldstore_bufpool::{Attempt, Page, PageId, Pool};

use super::seek::{Seek, read_fence};
use crate::{
    node::Node,
    tree::{Descent, Tree, Visit},
};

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

    /// The bytes of an entry's payload. Damage may cut them short.
    #[inline]
    pub fn payload(&mut self, index: usize) -> &[u8] {
        let span = self.node().payload(index);
        self.page.private_bytes().get(span.offset..span.offset + span.len).unwrap_or_default()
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

    /// Descends with `visit` and copies the leaf. Its fence is the exit separator of the lowest
    /// ancestor that has one.
    #[inline]
    pub(super) fn copy_with<'a>(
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

    /// Finds where a scan can resume after damage. It descends to `key`, and keeps in `fence` the
    /// end of the key range of the node that it is about to visit. If the descent fails, the keys
    /// from `fence` on lie beyond the damaged node, and `None` means that there are none.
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
}

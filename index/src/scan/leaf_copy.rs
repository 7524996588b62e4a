//! Copying one leaf out of the pool.

use std::cell::Cell;

use yieldstore_bufpool::{Attempt, PAGE_SIZE, Page, PageId, Pool};

use super::seek::{Seek, read_fence};
use crate::{
    node::Node,
    tree::{Descent, NodeMark, Tree, Visit},
};

thread_local! {
    /// The memory of this thread's last copy, kept so that the next one allocates and clears nothing.
    static SPARE: Cell<Option<(Box<Page>, Vec<u8>)>> = const { Cell::new(None) };
}

/// A private copy of a leaf, and where the next one begins.
pub struct LeafCopy {
    /// Only the drop takes it.
    page: Option<Box<Page>>,
    id: PageId,
    fence: Vec<u8>,
    is_last: bool,
    is_forward: bool,
    /// The leaf's parent and the place of the next leaf there, unless that has another parent.
    parent: Option<(NodeMark, usize)>,
}

impl Default for LeafCopy {
    fn default() -> Self {
        let spare = SPARE.try_with(Cell::take).ok().flatten();
        let (page, fence) = spare.unwrap_or_else(|| (Box::new(Page::zeroed()), Vec::new()));
        Self {
            page: Some(page),
            id: PageId::data(0),
            fence,
            is_last: true,
            is_forward: true,
            parent: None,
        }
    }
}

impl Drop for LeafCopy {
    fn drop(&mut self) {
        let memory = self.page.take().map(|page| (page, std::mem::take(&mut self.fence)));
        let _ = SPARE.try_with(|spare| spare.set(memory));
    }
}

impl LeafCopy {
    /// The entries.
    #[inline]
    pub fn node(&self) -> Node<'_> {
        Node::new(self.page())
    }

    /// The page that the entries lie in.
    #[inline]
    pub fn page(&self) -> &Page {
        self.page.as_deref().expect("it has not been dropped")
    }

    #[inline]
    fn page_mut(&mut self) -> &mut Page {
        self.page.as_deref_mut().expect("it has not been dropped")
    }

    /// The entries, and the bytes that their spans refer to.
    #[inline]
    pub fn entries(&mut self) -> (Node<'_>, &[u8; PAGE_SIZE]) {
        let (page, bytes) = self.page_mut().private_parts();
        (Node::new(page), bytes)
    }

    /// The bytes of an entry's payload. Damage may cut them short.
    #[inline]
    pub fn payload(&mut self, index: usize) -> &[u8] {
        let span = self.node().payload(index);
        self.page_mut().private_bytes().get(span.offset..span.offset + span.len).unwrap_or_default()
    }

    /// The positions of the keys from `low` and below `high`.
    #[inline]
    pub fn entries_between(&self, low: &[u8], high: Option<&[u8]>) -> std::ops::Range<usize> {
        let position = |key: &[u8]| self.node().search(key).unwrap_or_else(|above| above);
        // A leaf has no key from its upper fence on.
        let end = high.filter(|&high| !(self.is_forward && self.fence() == Some(high)));
        position(low)..end.map_or(self.node().count(), position)
    }

    /// The id of the original.
    pub fn id(&self) -> PageId {
        self.id
    }

    /// The key to seek next, in the same direction, unless the tree ends here.
    pub fn fence(&self) -> Option<&[u8]> {
        (!self.is_last).then_some(&self.fence)
    }

    /// Whether the next leaf has the same parent as this one.
    pub(super) fn knows_parent(&self) -> bool {
        self.parent.is_some()
    }

    /// Copies `leaf`. `exit` is the separator at which the scan leaves it.
    #[inline]
    fn fill(
        &mut self,
        pool: &Pool,
        seek: Seek<'_>,
        leaf: Visit<'_>,
        exit: Option<(Visit<'_>, usize)>,
    ) -> Attempt<()> {
        let shared = leaf.guard.share_if_starved()?;
        self.page_mut().private().copy_from(&leaf.guard);
        self.id = leaf.id;
        leaf.guard.validate()?;
        drop(shared);
        self.is_last = exit.is_none();
        self.is_forward = matches!(seek, Seek::From(_));
        let Some((ancestor, separator)) = exit else { return Ok(()) };
        read_fence(pool, seek, (ancestor, separator), &mut self.fence)?;
        if ancestor.node.level() == 1 {
            self.parent = Some((ancestor.mark(pool), separator + usize::from(self.is_forward)));
        }
        Ok(())
    }

    /// Copies the next leaf without a descent, if `seek` names it and their parent has not changed. It
    /// says whether it did, and starts fetching the leaf after that.
    #[inline]
    pub(super) fn step<'a>(
        &mut self,
        pool: &'a Pool,
        seek: Seek<'_>,
        visit: impl Fn(&Descent<'a>, &'a Pool) -> Attempt<Visit<'a>>,
    ) -> Attempt<bool> {
        let goes_on = match seek {
            Seek::From(key) => self.is_forward && key == self.fence,
            Seek::Below(key) => !self.is_forward && key == Some(&self.fence),
        };
        let known = self.parent.take().filter(|_| goes_on);
        let Some((parent, child)) = known.and_then(|(it, child)| Some((it.follow(pool)?, child)))
        else {
            return Ok(false);
        };
        let Some(separator) = seek.exit(parent.node, child) else { return Ok(false) };
        let leaf = visit(&Descent::into_child(parent, child)?, pool)?;
        self.fill(pool, seek, leaf, Some((parent, separator)))?;
        let next = parent.node.child(separator + usize::from(self.is_forward));
        pool.prefetch(next, PAGE_SIZE);
        Ok(true)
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
        let mut descent = Descent::new(self);
        let mut exit = None;
        copy.parent = None;
        loop {
            let at = visit(&descent, pool)?;
            if at.node.level() == 0 {
                return copy.fill(pool, seek, at, exit);
            }
            let child = seek.child_in(at.node);
            exit = seek.exit(at.node, child).map(|separator| (at, separator)).or(exit);
            descent.advance(pool, at, child)?;
        }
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

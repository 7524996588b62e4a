//! Finding a leaf by optimistic lock coupling (*validate around the step*).

use smallvec::SmallVec;
use yieldstore_bufpool::{Attempt, Bookmark, Edit, Exclusive, Optimistic, PageId, Pool};

use crate::node::{Image, NODE, Node, Shape};

/// The header, the hints and the slots of a typical leaf.
const LEAF_PREFETCH_LEN: usize = 384;
const INNER_PREFETCH_LEN: usize = 128;

/// A tree, named by its root (*the root stays put*).
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Tree(pub PageId);

/// A node that was the right one for a key when its guard was taken.
#[derive(Clone, Copy)]
pub struct Visit<'a> {
    /// The page's id.
    pub id: PageId,
    /// The guard to validate after reading.
    pub guard: Optimistic<'a>,
    /// The view to read through.
    pub node: Node<'a>,
}

/// A [`Visit`] that can be kept across an await. While the node is unchanged, so is its range of keys
/// (*structure changes are atomic*), and a descent to it can be spared.
#[derive(Clone, Copy)]
pub struct NodeMark {
    id: PageId,
    bookmark: Bookmark,
}

impl Visit<'_> {
    /// A way back to this node.
    #[inline]
    pub fn mark(&self, pool: &Pool) -> NodeMark {
        NodeMark { id: self.id, bookmark: pool.bookmark(&self.guard) }
    }
}

impl NodeMark {
    /// The node, unless it has changed.
    #[inline]
    pub(crate) fn follow(self, pool: &Pool) -> Option<Visit<'_>> {
        let guard = pool.resume(self.bookmark)?;
        Some(Visit { id: self.id, guard, node: Node::new(guard.page()) })
    }
}

/// A descent that pauses before each node, so that a caller can overlap the cache misses of many.
#[derive(Clone, Copy)]
pub(crate) struct Descent<'a> {
    next: PageId,
    /// The guard and the level of the node that points to `next`.
    parent: Option<(Optimistic<'a>, u8)>,
}

/// A node on the way to a key, and the child that the way continues in.
#[derive(Clone, Copy)]
pub(crate) struct Waypoint<'a> {
    pub(crate) at: Visit<'a>,
    pub(crate) child: usize,
}

impl<'a> Descent<'a> {
    /// A descent that is about to visit the root.
    #[inline(always)]
    pub(crate) fn new(tree: Tree) -> Self {
        Self { next: tree.0, parent: None }
    }

    /// A descent that is about to visit child `index` of `parent`.
    #[inline(always)]
    pub(crate) fn into_child(parent: Visit<'a>, index: usize) -> Attempt<Self> {
        let descent = Self {
            next: parent.node.child(index),
            parent: Some((parent.guard, parent.node.level())),
        };
        parent.guard.validate().map(|()| descent)
    }

    /// Visits one node. Returns it if it is the leaf, and otherwise starts fetching the next.
    #[inline(always)]
    fn step(&mut self, pool: &'a Pool, key: &[u8]) -> Attempt<Option<Visit<'a>>> {
        let at = self.visit(pool)?;
        if at.node.level() == 0 {
            return Ok(Some(at));
        }
        self.advance(pool, at, at.node.child_index(key)).map(|()| None)
    }

    /// Takes the next node, or stalls if it is absent or its parent has changed.
    #[inline(always)]
    pub(crate) fn visit(&self, pool: &'a Pool) -> Attempt<Visit<'a>> {
        self.arrive(pool, pool.optimistic(self.next)?)
    }

    /// Like [`visit`](Self::visit), but a leaf does not count as accessed, so that a long scan does
    /// not make its pages look hot.
    pub(crate) fn visit_in_passing(&self, pool: &'a Pool) -> Attempt<Visit<'a>> {
        match self.parent {
            Some((_, 1)) => self.arrive(pool, pool.glance(self.next)?),
            _ => self.visit(pool),
        }
    }

    #[inline(always)]
    fn arrive(&self, pool: &'a Pool, guard: Optimistic<'a>) -> Attempt<Visit<'a>> {
        let node = Node::new(guard.page());
        let mut plausible = guard.kind() == NODE;
        if let Some((parent, level)) = self.parent {
            parent.validate()?;
            // Levels fall by one, so no damage can make a descent loop.
            plausible &= node.level() == level.wrapping_sub(1);
        }
        if plausible {
            Ok(Visit { id: self.next, guard, node })
        } else {
            arrive_elsewhere(pool, self.next, guard, self.parent.is_none())
        }
    }

    /// Moves on to a child of the node just visited, and starts fetching it.
    #[inline(always)]
    pub(crate) fn advance(&mut self, pool: &'a Pool, from: Visit<'a>, child: usize) -> Attempt<()> {
        *self = Self::into_child(from, child)?;
        self.prefetch(pool);
        Ok(())
    }

    /// Starts fetching what the next visit reads first.
    #[inline(always)]
    pub(crate) fn prefetch(&self, pool: &Pool) {
        match self.parent {
            Some((_, 1)) => pool.prefetch(self.next, LEAF_PREFETCH_LEN),
            _ => pool.prefetch(self.next, INNER_PREFETCH_LEN),
        }
    }
}

/// A page that is not the expected node is damaged, unless it changed while it was being read, or
/// is the place that the root has moved from.
#[cold]
fn arrive_elsewhere<'a>(
    pool: &'a Pool,
    mut id: PageId,
    mut guard: Optimistic<'a>,
    is_root: bool,
) -> Attempt<Visit<'a>> {
    if is_root {
        (id, guard) = super::forward::follow(pool, id, guard)?;
        if guard.kind() == NODE {
            return Ok(Visit { id, guard, node: Node::new(guard.page()) });
        }
    }
    guard.validate()?;
    Err(pool.damaged(id, "is not the node that its parent expects").into())
}

impl Tree {
    /// Makes a newly allocated page the root of an empty tree.
    pub fn create<'a>(edit: &mut Edit<'a>, root: Exclusive<'a>) -> Self {
        let tree = Self(root.id());
        Image::empty(Shape::default()).log(edit, root);
        tree
    }

    /// The leaf that covers `key`.
    #[inline]
    pub fn leaf<'a>(self, pool: &'a Pool, key: &[u8]) -> Attempt<Visit<'a>> {
        let mut descent = Descent::new(self);
        loop {
            if let Some(leaf) = descent.step(pool, key)? {
                return Ok(leaf);
            }
        }
    }

    /// The leaf that lies at `fraction` of the way through the tree if each node shares its span evenly
    /// among its children, and the number of leaves that would fill the tree at that leaf's span.
    pub fn sample(self, pool: &Pool, mut fraction: f64) -> Attempt<(Visit<'_>, f64)> {
        let mut descent = Descent::new(self);
        let mut leaves = 1.0;
        loop {
            let at = descent.visit_in_passing(pool)?;
            if at.node.level() == 0 {
                return Ok((at, leaves));
            }
            let children = (at.node.count() + 1) as f64;
            let child = ((fraction * children) as usize).min(at.node.count());
            fraction = (fraction * children).fract();
            leaves *= children;
            descent.advance(pool, at, child)?;
        }
    }

    /// The nodes from the root to the leaf that covers `key`.
    pub(crate) fn path<'a>(
        self,
        pool: &'a Pool,
        key: &[u8],
    ) -> Attempt<SmallVec<[Waypoint<'a>; 8]>> {
        let (mut descent, mut path) = (Descent::new(self), SmallVec::new());
        loop {
            let at = descent.visit(pool)?;
            let child = at.node.child_index(key);
            path.push(Waypoint { at, child });
            if at.node.level() == 0 {
                return Ok(path);
            }
            descent.advance(pool, at, child)?;
        }
    }
}

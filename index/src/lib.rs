//! The B+-tree of yieldstore and its large values. This crate is internal: use `yieldstore`.
//!
//! A tree maps keys to opaque payloads of bounded size.
//!
//! # Folders
//!
//! Each uses only those above it.
//!
//! | Folder | Job |
//! |---|---|
//! | `node` | One node: its layout, searching it, building it, and the logged steps that change it. |
//! | `tree` | Descending from the root to a leaf, for one key or many at once. |
//! | `structure` | Splits, shifts between neighbours, and merges. |
//! | `write` | Changing one row, or several of one leaf, under the leaf's latch. |
//! | `scan` | Reading leaf after leaf, with read-ahead. |
//! | `maintenance` | Work on a whole tree: verifying it, moving its nodes, and freeing it. |
//! | `extent` | Values too large for a leaf. It uses none of the others. |
//! | `build` | Building a tree bottom-up from sorted entries. |
//!
//! # Rules
//!
//! - **Validate around the step.** A descent validates the parent before it follows a child pointer,
//!   and again after it has the child's version. So it never asks for a page that was not the right
//!   child at that moment.
//! - **Structure changes are atomic.** A split, shift or merge is one edit, and is never undone. It stamps
//!   every node whose key range changes, so that later changes to that node rest on it.
//! - **The root stays put.** Its page id is the tree's name, and no split or merge changes that. Only
//!   compaction moves a root, and it leaves a forward under the old name.
//! - **Two entries always fit.** Any two entries fit into one node, so splitting always makes room.
//! - **Any bytes are safe to read.** No contents of a page make a [`Node`] method panic or loop,
//!   since an optimistic reader sees pages while they change.
//!
//! # Departures
//!
//! LeanStore stores fence keys in each node and takes the prefix from them. Here the prefix is that
//! of the keys present, and a scan takes its fences from the parents. Nodes at the edges of the
//! tree, the root above all, then have useful prefixes and heads, and long keys cost no space in
//! nodes that do not hold them. The four bytes of a key's head are stored in its slot alone.
//!
//! LeanStore splits a full leaf at once. Here a load that is nearly in order first shifts entries into
//! cached neighbours, as a B*-tree does, so that it leaves full nodes behind.
//!
//! LeanStore runs XMerge when it needs a frame. Here a removal starts it, so a tree that fits in
//! memory shrinks too, and the pool need not know of trees.

mod build;
mod extent;
mod maintenance;
mod node;
mod scan;
mod structure;
mod tree;
mod write;

pub use build::{Built, TreeBuilder};
pub use extent::{
    Extent, ExtentWriter, Fragment, FragmentCensus, LargeValue, Ledger, MAX_VALUE_LEN, OpenValue,
    PAGE_PAYLOAD, Piece, RoomyPages, Supply,
};
pub use maintenance::{Cleared, Walk};
pub use node::{MAX_ENTRY_LEN, MAX_KEY_LEN, Node, Span, is_inner};
pub use scan::{LeafCopy, LeafGroups, Leaves, ReadAhead, Seek};
pub use tree::{INTERLEAVED, Located, NodeMark, Tree, Visit};
pub use write::{Contention, KnownLeaf, LeafBatch, Patch, Place, Row};

/// Applies one logged step to a node or to a page of fragments, or returns `None` if either is malformed.
pub fn redo(page: &mut yieldstore_bufpool::PageMut<'_>, step: &[u8]) -> Option<()> {
    match page.kind() {
        extent::FRAGMENTS => extent::redo_fragment(page, step),
        _ => node::redo(page, step),
    }
}

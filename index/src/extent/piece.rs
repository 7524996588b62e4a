//! The units in which space is taken and given back.

use yieldstore_bufpool::{Attempt, Edit, PageId, Pool};

use super::{Fragment, PAGE_PAYLOAD, RoomyPages};

/// Consecutive pages that were allocated as one.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Extent {
    /// The first page.
    pub first: PageId,
    /// The number of pages.
    pub pages: usize,
}

impl Extent {
    pub(super) fn holding(first: PageId, len: usize) -> Self {
        Self { first, pages: len.div_ceil(PAGE_PAYLOAD) }
    }

    /// The pages in order.
    pub fn ids(self) -> impl Iterator<Item = PageId> {
        (0..self.pages).map(move |at| self.first.plus(at))
    }
}

/// What one edit allocates, and one edit frees.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Piece {
    /// Pages of a large value, or the root of a new tree.
    Pages(Extent),
    /// Nodes of a tree that is being built. Once that is attached, they are freed one by one.
    Nodes(Extent),
    /// Part of a shared page.
    Fragment(Fragment),
}

impl Piece {
    /// Has `edit` free it.
    pub fn release<'a>(
        self,
        pool: &'a Pool,
        edit: &mut Edit<'a>,
        roomy: &RoomyPages,
    ) -> Attempt<()> {
        match self {
            Self::Pages(extent) | Self::Nodes(extent) => {
                edit.release(pool.prepare_release(extent.first, extent.pages)?);
                Ok(())
            }
            Self::Fragment(fragment) => fragment.release(pool, edit, roomy),
        }
    }

    /// Its pages, if it has any of its own.
    pub fn extent(self) -> Option<Extent> {
        match self {
            Self::Pages(extent) | Self::Nodes(extent) => Some(extent),
            Self::Fragment(_) => None,
        }
    }
}

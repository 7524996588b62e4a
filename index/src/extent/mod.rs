//! Values too large for a leaf. They lie in extents, and never change once they are written.
//!
//! A value of one extent is found through that extent's first page. A longer one is cut into
//! extents of the largest size, and is found through one more extent that lists their first pages.

mod large_value;
mod read;
mod write;

use yieldstore_bufpool::{HEADER_LEN, MAX_RUN, PAGE_SIZE, PageId, PageKind};

pub use large_value::LargeValue;
pub use read::read_extents;
pub use write::ExtentWriter;

/// The longest value.
pub const MAX_VALUE_LEN: usize = 1 << 30;

const EXTENT: PageKind = PageKind(3);
const PAGE_PAYLOAD: usize = PAGE_SIZE - HEADER_LEN;
const EXTENT_PAYLOAD: usize = MAX_RUN * PAGE_PAYLOAD;

const _: () = assert!(MAX_VALUE_LEN.div_ceil(EXTENT_PAYLOAD) * 8 <= EXTENT_PAYLOAD);

/// Consecutive pages that were allocated as one.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Extent {
    /// The first page.
    pub first: PageId,
    /// The number of pages.
    pub pages: usize,
}

impl Extent {
    fn holding(first: PageId, len: usize) -> Self {
        Self { first, pages: len.div_ceil(PAGE_PAYLOAD) }
    }

    /// The pages in order.
    pub fn ids(self) -> impl Iterator<Item = PageId> {
        (0..self.pages).map(move |at| self.first.plus(at))
    }
}

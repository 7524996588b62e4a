//! Values too large for a leaf. They never change once they are written.
//!
//! A value has up to three parts, in this order:
//!
//! 1. Whole pages, in *extents*. A value of one extent is found through that extent's first page. A
//!    longer one is cut into extents of the largest size, and one more extent lists their first pages.
//! 2. One or two *fragments*, in pages that it shares with other values of its table. They take what
//!    would leave too much of a last page empty.
//! 3. A *tail* in the row itself, behind the pointer.

mod fragment;
mod large_value;
mod piece;
mod read;
mod roomy_pages;
mod supply;
mod write;

use yieldstore_bufpool::{HEADER_LEN, MAX_RUN, PAGE_SIZE, PageKind};

pub(crate) use fragment::{FRAGMENTS, redo as redo_fragment};
pub use fragment::{Fragment, FragmentCensus};
pub use large_value::LargeValue;
pub use piece::{Extent, Piece};
pub use read::OpenValue;
pub use roomy_pages::RoomyPages;
pub use supply::{Ledger, Supply};
pub use write::ExtentWriter;

/// The longest value.
pub const MAX_VALUE_LEN: usize = 1 << 30;

pub(crate) const EXTENT: PageKind = PageKind(3);
/// The bytes of a large value that one page holds.
pub const PAGE_PAYLOAD: usize = PAGE_SIZE - HEADER_LEN;
const EXTENT_PAYLOAD: usize = MAX_RUN * PAGE_PAYLOAD;

const _: () = assert!(MAX_VALUE_LEN.div_ceil(EXTENT_PAYLOAD) * 8 <= EXTENT_PAYLOAD);

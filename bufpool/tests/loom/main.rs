//! Loom models of the latch and the page table.
//!
//! The engine's own source files are compiled here, where their `sync` module is built on loom.

#[path = "../../src/page/id.rs"]
#[expect(dead_code, reason = "the table only compares and hashes ids")]
mod id;
#[path = "../../src/cache/latch.rs"]
mod latch;
#[path = "../../src/page/places.rs"]
mod places;
#[path = "../../src/cache/state.rs"]
#[expect(dead_code, reason = "the flags play no part in translation")]
mod state;
#[path = "../../src/cache/table.rs"]
#[expect(dead_code, reason = "the flags and the history play no part in translation")]
mod table;

mod latch_models;
mod sync;
mod table_models;

mod page {
    pub(crate) use crate::{id::PageId, places::Places};
}

mod watt {
    /// The table stores a history and never looks at it.
    #[derive(zerocopy::FromZeros)]
    pub(crate) struct History;
}

use yieldstore_bufpool::PAGE_SIZE;

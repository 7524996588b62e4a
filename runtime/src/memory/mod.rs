//! Memory that the allocator cannot provide: aligned for direct I/O, on huge pages, or on a chosen
//! NUMA node.

mod buffer;
mod mapping;
mod numa;

pub use buffer::{BLOCK_SIZE, Buffer};
pub use mapping::{HUGE_PAGE_SIZE, Mapping, prefetch};
pub use numa::check_node;

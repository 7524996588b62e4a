//! How a version of a row is stored in a leaf, and how to read it with no regard to who wrote it.

pub(crate) mod bytes;
mod header;
pub(crate) mod long_key;
mod raw_scan;
mod version;

pub use bytes::{Bytes, successor};
pub(crate) use header::{Address, Content, HEADER_LEN, Header, SlotId, Timestamp, WriterId};
pub(crate) use raw_scan::{RawScan, first_row};
pub(crate) use version::{Version, body, malformed_row};

//! The text format of LMDB's `mdb_dump` and `mdb_load`.
//!
//! A dump has one section for each table. A section begins with `name=value` lines, up to
//! `HEADER=END`. Then each key and each value has a line that starts with a space, up to `DATA=END`.

mod lmdb_record;
mod read;
mod write;

pub use lmdb_record::is_database_record;
pub use read::{Reader, Section};
pub use write::Writer;

/// How a data line spells its bytes.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Form {
    /// Two hex digits for each.
    Hex,
    /// Printable ones as they are, and others as a backslash and two hex digits.
    Printable,
}

//! Tables of typed keys and values, on top of the byte API.
//!
//! Three rules keep them from losing data:
//!
//! - **Read back first.** `put` decodes the bytes of the key and the value, and stores them only if
//!   both come back the same.
//! - **Values go by name.** The default codec finds fields and variants by their names, and converts
//!   nothing that loses information.
//! - **Keys go by position, so their shape is recorded.** A table opens only with a key type that
//!   reads the stored keys as they were written.

mod bulk_load;
mod cursor;
mod fingerprint;
mod key;
mod open;
mod order;
mod prefix;
mod problem;
mod ranges;
mod rows;
mod scan;
mod table;
mod value;

pub use self::{
    bulk_load::TypedBulkLoader,
    cursor::TypedCursor,
    prefix::StartsWith,
    scan::{TypedKeys, TypedScan},
    table::TypedTable,
    value::{Codec, CodecError, Postcard, SelfDescribing, encode_checked},
};

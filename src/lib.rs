#![doc = include_str!("../README.md")]

// This crate is the public API. It checks arguments, documents behaviour and hides the types of the
// inner crates, which do the work. `database` opens a folder and names its tables, `transaction`
// reads and writes rows of bytes, `stats` reports, and `typed` stores serde types in those rows.
mod block_on;
mod database;
mod error;
mod stats;
mod transaction;
#[cfg(feature = "typed")]
mod typed;

pub use block_on::block_on;
pub use database::{
    Database, Durability, FarMemory, JoinHandle, Options, Runtime, Table, Warning, WarningKind,
};
pub use error::{Error, ErrorKind, Result};
pub use stats::{Latency, Stats, TableStats};
pub use transaction::{
    BulkLoader, Isolation, KeyRange, RetryLimit, Salvaged, Savepoint, Scan, Transaction,
    TransactionGuard, Value, ValueReader, ValueWriter,
};
#[cfg(feature = "typed")]
pub use typed::{
    Codec, CodecError, Postcard, SelfDescribing, StartsWith, TypedScan, TypedTable, encode_checked,
};
/// The release of glommio that the workers run, for [`Database::spawn_local`]. It needs the crate's
/// `glommio` feature.
#[cfg(feature = "glommio")]
pub use yieldstore_runtime::glommio;

/// The samples of the guide are tests too.
#[cfg(doctest)]
#[doc = include_str!("../docs/guide.md")]
struct Guide;

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = yieldstore_txn::MAX_KEY_LEN;

/// The longest value, in bytes: 1 GiB.
pub const MAX_VALUE_LEN: usize = yieldstore_txn::MAX_VALUE_LEN;

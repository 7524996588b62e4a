#![doc = include_str!("../README.md")]

// This crate is the public API. It checks arguments, documents behaviour and hides the types of the
// inner crates, which do the work. `database` opens a folder and names its tables, `transaction`
// reads and writes rows of bytes, `stats` reports, and `typed` stores serde types in those rows. `blocking`
// wraps all that for programs without an executor, and `inspect` lets the tool into a running process.
mod block_on;
pub mod blocking;
mod database;
mod error;
#[cfg(feature = "inspect")]
mod inspect;
mod stats;
mod transaction;
#[cfg(feature = "typed")]
mod typed;

pub use block_on::block_on;
pub use database::{
    Change, Database, Durability, Event, FarMemory, JoinHandle, Options, Runtime, Table, Warning,
    WarningKind, Watcher,
};
pub use error::{Error, ErrorKind, Result};
#[cfg(feature = "inspect")]
pub use inspect::{Inspector, RowQuery};
pub use stats::{Latency, Stats, TableStats};
pub use transaction::{
    AsyncValueWriter, BulkLoader, Cursor, Isolation, KeyRange, Keys, RetryLimit, Salvaged,
    Savepoint, Scan, Transaction, TransactionGuard, Value, ValueReader, ValueWriter,
};
#[cfg(feature = "typed")]
pub use typed::{
    Codec, CodecError, Postcard, SelfDescribing, StartsWith, TypedBulkLoader, TypedCursor,
    TypedKeys, TypedScan, TypedTable, encode_checked,
};
/// The release of glommio that the workers run, for [`Database::spawn_local`]. It needs the crate's
/// `glommio` feature.
#[cfg(all(feature = "glommio", target_os = "linux"))]
pub use yieldstore_runtime::glommio;

/// The samples of the guide are tests too.
#[cfg(doctest)]
#[doc = include_str!("../docs/guide.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../docs/recipes.md")]
struct Recipes;

/// The longest key and the longest name of a table, in bytes: 8 KiB. Keys of up to 1,000 bytes are the fastest.
pub const MAX_KEY_LEN: usize = yieldstore_txn::MAX_KEY_LEN;

/// The longest value, in bytes: 1 GiB.
pub const MAX_VALUE_LEN: usize = yieldstore_txn::MAX_VALUE_LEN;

//! A blocking API, for programs without an async runtime.
//!
//! Each call here runs the async call of the same name in [`block_on`](crate::block_on), so it must not be
//! made from an async task. Scans are iterators. Tables, options, values and errors are those of the async
//! API. For a call that is missing here, get the async handle with `as_async`.
//!
//! ```
//! use yieldstore::{Options, blocking::Database};
//!
//! let db = Database::temporary(Options::new())?;
//! let stock = db.table("stock")?;
//! db.transact(|tx| {
//!     tx.put(&stock, "apples", "12")?;
//!     tx.put(&stock, "pears", "3")
//! })?;
//!
//! let tx = db.begin();
//! for row in tx.scan(&stock).prefix("app") {
//!     let (fruit, count) = row?;
//!     assert_eq!((&*fruit, &*count), (&b"apples"[..], &b"12"[..]));
//! }
//! # db.close()?;
//! # Ok::<_, yieldstore::Error>(())
//! ```

mod database;
mod rows;
mod transaction;
#[cfg(feature = "typed")]
mod typed;
mod value;

#[cfg(feature = "typed")]
pub use self::typed::{TypedCursor, TypedTable};
pub use self::{
    database::Database,
    rows::{Cursor, Iter},
    transaction::Transaction,
    value::{ValueReader, ValueWriter},
};

//! The same database for programs without an async runtime.
//!
//! Each call here runs its async twin in [`block_on`](crate::block_on), and scans are iterators. So the calls
//! must not be made from an async task. Tables, options, values and errors are those of the async API, and
//! `as_async` leads from a handle to anything that has no twin here.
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

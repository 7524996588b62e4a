//! TPC-C, revision 5.11, over any transactional, ordered key-value [`Store`].
//!
//! [`load`] populates a store, [`run`] drives the five transactions against it, and [`check`] tests
//! the consistency conditions. All three block the calling thread while their tasks run on the store.
//!
//! # Where things are
//!
//! Each folder uses only those above it.
//!
//! | Folder | Job |
//! |---|---|
//! | `store` | The traits that an engine implements, and yieldstore's implementation |
//! | `schema` | The keys and rows of the tables |
//! | `population` | The initial rows |
//! | `transactions` | The five transactions |
//! | `terminals` | The emulated users, who draw transactions and count the results |
//! | `check` | The consistency conditions |
//!
//! # Rules
//!
//! - **Write what you depend on.** A transaction writes every changing row that its other writes
//!   depend on. Two that would break a condition together therefore conflict, and snapshot
//!   isolation is enough.
//! - **Wait first, then claim.** A transaction does whatever may wait for the disk before it writes
//!   a contended row, so that nobody waits for another's page read.
//! - **One order of locks.** Contended rows are changed with [`Transaction::update`], which may wait
//!   for them. Stock and customers come first, by their keys, then the district, then the warehouse.
//!   So nobody deadlocks, and the most contended row is held the shortest.
//! - **Fixed lengths.** A row keeps its length for life, so an update changes only the bytes of its
//!   changed fields.
//!
//! # Departures from the specification
//!
//! - There are no keying times, think times or screens, so the number of terminals is free and the
//!   results are not comparable with audited ones.
//! - Delivery runs in its terminal, as one transaction, instead of being queued.
//! - The terminals remember the newest order that they have delivered in each district, and Delivery
//!   searches from there. The specification has it search from the district's first row.

mod check;
mod population;
mod schema;
mod size;
mod store;
mod terminals;
mod transactions;

pub use check::{Condition, Violation, check};
pub use population::{load, stored_warehouses};
pub use schema::{keys, rows};
pub use size::{parse_size, peak_rss_bytes};
pub use store::{Direction, Error, Result, Store, Table, Transaction, Work, Yieldstore};
pub use terminals::{Kind, KindTally, RunState, Tally, Terminal, Workload, run};
pub use transactions::Receipt;

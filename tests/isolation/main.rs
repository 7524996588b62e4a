//! Transactions get snapshot isolation: no less, and no more.

#[path = "../common/mod.rs"]
pub mod common;
#[path = "../support/mod.rs"]
pub mod support;

mod hermitage;
mod list_append;
mod locking;
mod serializable;
mod turns;
mod validation;

//! Concurrency control: who goes next when transactions want the same rows, and what has been
//! written since a serializable transaction began.
//!
//! A row's lock is its uncommitted version, and nothing here takes the place of that. The
//! [`Arbiter`] only decides in which order transactions try, and the [`Journal`] only says which of
//! a transaction's reads are worth looking at again. A transaction that meets nobody uses neither.
//!
//! # Rules
//!
//! - **Turns are advice.** A turn or the priority can be taken from its holder at any moment. That
//!   may cost the holder an attempt, and never costs isolation.
//! - **Oldest first.** A contender keeps its ticket through all its attempts. Every queue is served
//!   in the order of tickets, and a deadlock costs the youngest member of its cycle.
//! - **Nobody waits for the absent.** A future may never be polled again. So a waiter that does not
//!   answer a call leaves its queue until it does, and a holder that stops working loses its turns.
//! - **No I/O under a lock.** Both types keep their state behind a plain mutex, which no await can
//!   hold.

mod arbiter;
mod hints;
mod journal;
mod key_set;
mod queues;
mod request;

pub(crate) use arbiter::{Arbiter, Contender};
pub(crate) use journal::{Journal, Position};
pub(crate) use key_set::{Interval, KeySet};
pub(crate) use request::{Admission, Goal, Request, RowId, Scope, Verdict};

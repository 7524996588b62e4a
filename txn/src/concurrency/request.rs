//! What a transaction can ask of the arbiter, and the answers.

use std::{collections::BTreeSet, fmt, time::Duration};

use crate::{
    catalog::{TableId, TableRef},
    row::{Bytes, WriterId},
};

/// A row, present or not.
#[derive(Clone, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct RowId {
    pub(crate) table: TableId,
    pub(crate) key: Bytes,
}

impl RowId {
    pub(crate) fn new(table: TableId, key: &[u8]) -> Self {
        Self { table, key: Bytes::from_slice(key) }
    }
}

impl fmt::Display for RowId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 64;
        let rest = if self.key.len() > SHOWN { "..." } else { "" };
        write!(f, "the key \"{}{rest}\"", self.key[..self.key.len().min(SHOWN)].escape_ascii())
    }
}

/// What a contender waits for.
#[derive(Clone, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Goal {
    /// Its turn to write a row that no open transaction has written.
    Row(RowId),
    /// Its turn to have the priority, which one transaction has at a time.
    Priority,
    /// The end of the present priority.
    EndOfPriority,
}

/// One wait.
pub(crate) struct Request {
    pub(crate) goal: Goal,
    /// The writer that was found on the row, which may have finished since.
    pub(crate) rival: Option<WriterId>,
    /// The contender's own writer, for which others may be waiting.
    pub(crate) writer: Option<WriterId>,
    /// Whether its transaction stays open. If not, each turn that it is granted costs an attempt.
    pub(crate) is_within_attempt: bool,
    /// Whether newcomers have to queue behind it. If not, they may take the row while it is being
    /// woken, which keeps a hot row busy and costs the waiter no attempt.
    pub(crate) insists: bool,
    pub(crate) deadline: Option<Duration>,
    /// Whether the wait may end as [`Verdict::Stuck`].
    pub(crate) is_impatient: bool,
}

/// How a wait has ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Verdict {
    Granted,
    /// It waited in a cycle, and has to roll back so that the others can go on.
    Deadlock,
    /// Its deadline has passed.
    Late,
    /// One writer has held the row for another second.
    Stuck,
}

/// Whether a write may go ahead.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Admission {
    Granted,
    /// It is another transaction's turn to write the row.
    OutOfTurn,
    /// Another transaction has priority in the table.
    HeldBack,
}

/// The tables in which a transaction has priority.
pub(crate) enum Scope {
    Tables(BTreeSet<TableId>),
    /// All but the catalog.
    AllTables,
}

impl Scope {
    pub(super) fn covers(&self, table: TableId) -> bool {
        match self {
            Self::Tables(tables) => tables.contains(&table),
            Self::AllTables => table != TableRef::CATALOG.id(),
        }
    }
}

//! Errors.

use std::fmt;

use super::{Key, Table};

/// The result of a fallible call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a transaction, a load or a check did not finish.
#[derive(Debug)]
pub enum Error {
    /// The store failed, or met a conflict that its [`transact`](crate::Store::transact) handles.
    Store(Box<dyn std::error::Error + Send + Sync>),
    /// A New-Order named an unused item, as one in a hundred does, and must roll back.
    UnusedItem,
    /// A row that must exist does not.
    MissingRow(Table, Key),
    /// A key or row has the wrong length.
    MalformedRow(Table),
    /// The database was populated for another number of warehouses.
    WarehouseCount {
        /// The number that the database holds.
        stored: u16,
        /// The number asked for.
        requested: u16,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Store(error) => error.fmt(f),
            Self::UnusedItem => f.write_str("the item number is not valid"),
            Self::MissingRow(table, key) => write!(f, "table {} lacks key {key:?}", table.name()),
            Self::MalformedRow(table) => {
                write!(f, "table {} holds a row of the wrong length", table.name())
            }
            Self::WarehouseCount { stored, requested } => write!(
                f,
                "the database's warehouse count is {stored}, not {requested}; leave the count out \
                 to use the stored one, or choose another folder"
            ),
        }
    }
}

impl std::error::Error for Error {}

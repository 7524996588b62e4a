//! What an open found wrong, and got past.

use std::fmt;

use yieldstore_runtime as inner;

/// A problem that was found while opening a database and did not stop the open, from
/// [`Database::warnings`](crate::Database::warnings). Its message says what was found and what follows from
/// it.
#[derive(Clone)]
pub struct Warning(inner::Warning);

/// The class of a [`Warning`].
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum WarningKind {
    /// Recovery left out the end of a log. That is normal after a crash, and loses no durable commit.
    /// But damage to the very last write looks the same, and then the last commits are lost.
    LogTailDiscarded,
    /// A file was missing or damaged, but held nothing that the database needs. It has been created again,
    /// or a read-only open does without it.
    FileRemade,
    /// Data that the database needs is damaged. After an ordinary open, the calls that need it fail with
    /// [`Corruption`](crate::ErrorKind::Corruption). After a [salvage](crate::Options::salvage), rows may
    /// be missing or wrong in the way that the message says.
    Damage,
}

impl Warning {
    pub(crate) fn new(inner: inner::Warning) -> Self {
        Self(inner)
    }

    /// Returns the class of this warning.
    pub fn kind(&self) -> WarningKind {
        match self.0.kind {
            inner::WarningKind::LogTailDiscarded => WarningKind::LogTailDiscarded,
            inner::WarningKind::FileRemade => WarningKind::FileRemade,
            inner::WarningKind::Damage => WarningKind::Damage,
        }
    }
}

impl fmt::Debug for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

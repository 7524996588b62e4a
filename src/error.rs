//! Errors.

use std::{fmt, io};

use yieldstore_runtime as inner;

/// The result of a fallible call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An error. Its message names the cause, the path if there is one, and the fix.
#[derive(Clone)]
pub struct Error(inner::Error);

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Another transaction wrote the key first, or changed what a serializable transaction has read. The
    /// transaction that gets this error can only roll back, and may then be run again from its beginning.
    Conflict,
    /// The key is longer than [`MAX_KEY_LEN`](crate::MAX_KEY_LEN).
    KeyTooLarge,
    /// The value is longer than [`MAX_VALUE_LEN`](crate::MAX_VALUE_LEN).
    ValueTooLarge,
    /// The database is open already, in this process or another.
    Locked,
    /// The database has been closed.
    Closed,
    /// Stored bytes are damaged, or a file is missing or belongs to another database.
    Corruption,
    /// The disk has no room for this write, and the database goes on. Roll the transaction back, and
    /// then delete rows, drop tables or free some space.
    ///
    /// On a file system that cannot reserve space, a write to the disk may fail with this too. Writes are
    /// then refused until the database is reopened.
    DiskFull,
    /// The operating system failed a call. After a failed write or sync, writes are refused until the
    /// database is reopened.
    Io,
    /// An option or argument makes no sense.
    InvalidInput,
    /// The path is a file, or a folder that holds something else.
    NotADatabase,
    /// The files have a format version that this release does not read.
    UnsupportedVersion,
    /// Too many transactions have written and are still open, or the file that keeps earlier versions of
    /// rows for open transactions is full. Try again once some of them have ended.
    LimitReached,
    /// A task that was started on the database's workers, as by
    /// [`Database::spawn`](crate::Database::spawn), panicked.
    Panicked,
    /// There is no such database or table.
    NotFound,
    /// The name of a table is taken, or the folder for a backup holds a database.
    AlreadyExists,
    /// The database was opened read-only.
    ReadOnly,
    /// A read-only open found a database that was not closed. Open it once for writing, which recovers it.
    NeedsRecovery,
    /// A table, or one of its rows, does not match the types or the codec that it was opened with.
    TypeMismatch,
}

impl Error {
    // This is not a `From` impl, because that would make the inner type part of the public API.
    pub(crate) fn from_inner(error: inner::Error) -> Self {
        Self(error)
    }

    pub(crate) fn into_inner(self) -> inner::Error {
        self.0
    }

    #[cold]
    pub(crate) fn invalid_input(message: impl Into<String>) -> Self {
        Self::new(inner::ErrorKind::InvalidInput, message)
    }

    #[cold]
    pub(crate) fn new(kind: inner::ErrorKind, message: impl Into<String>) -> Self {
        Self(inner::Error::new(kind, message))
    }

    #[cold]
    pub(crate) fn io(action: &str, path: &std::path::Path, cause: io::Error) -> Self {
        Self(inner::Error::io(action, path, cause))
    }

    /// Returns the class of this error.
    pub fn kind(&self) -> ErrorKind {
        match self.0.kind() {
            inner::ErrorKind::Conflict => ErrorKind::Conflict,
            inner::ErrorKind::KeyTooLarge => ErrorKind::KeyTooLarge,
            inner::ErrorKind::ValueTooLarge => ErrorKind::ValueTooLarge,
            inner::ErrorKind::Locked => ErrorKind::Locked,
            inner::ErrorKind::Closed => ErrorKind::Closed,
            inner::ErrorKind::Corruption => ErrorKind::Corruption,
            inner::ErrorKind::DiskFull => ErrorKind::DiskFull,
            inner::ErrorKind::Io => ErrorKind::Io,
            inner::ErrorKind::InvalidInput => ErrorKind::InvalidInput,
            inner::ErrorKind::NotADatabase => ErrorKind::NotADatabase,
            inner::ErrorKind::UnsupportedVersion => ErrorKind::UnsupportedVersion,
            inner::ErrorKind::LimitReached => ErrorKind::LimitReached,
            inner::ErrorKind::Panicked => ErrorKind::Panicked,
            inner::ErrorKind::NotFound => ErrorKind::NotFound,
            inner::ErrorKind::AlreadyExists => ErrorKind::AlreadyExists,
            inner::ErrorKind::ReadOnly => ErrorKind::ReadOnly,
            inner::ErrorKind::NeedsRecovery => ErrorKind::NeedsRecovery,
            inner::ErrorKind::TypeMismatch => ErrorKind::TypeMismatch,
        }
    }

    /// Returns the operating system's error that caused this one, if there is one. The message already
    /// includes it.
    pub fn io_error(&self) -> Option<&std::io::Error> {
        self.0.io_error()
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind(), self.0)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

/// Wraps the error in an `io::Error`, from which `downcast` gets it back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        use io::ErrorKind as Io;
        let kind = match error.kind() {
            ErrorKind::Conflict | ErrorKind::Locked => Io::ResourceBusy,
            ErrorKind::KeyTooLarge | ErrorKind::InvalidInput => Io::InvalidInput,
            ErrorKind::ValueTooLarge => Io::FileTooLarge,
            ErrorKind::Corruption
            | ErrorKind::NotADatabase
            | ErrorKind::NeedsRecovery
            | ErrorKind::TypeMismatch => Io::InvalidData,
            ErrorKind::DiskFull => Io::StorageFull,
            ErrorKind::UnsupportedVersion => Io::Unsupported,
            ErrorKind::NotFound => Io::NotFound,
            ErrorKind::AlreadyExists => Io::AlreadyExists,
            ErrorKind::ReadOnly => Io::PermissionDenied,
            // Callers take these two kinds as a reason to try again, which would not help.
            ErrorKind::Io => (error.io_error().map(io::Error::kind))
                .filter(|kind| !matches!(kind, Io::Interrupted | Io::WouldBlock))
                .unwrap_or(Io::Other),
            ErrorKind::Closed | ErrorKind::LimitReached | ErrorKind::Panicked => Io::Other,
        };
        Self::new(kind, error)
    }
}

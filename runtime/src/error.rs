//! The error type that every layer of the engine shares.

use std::{fmt, io, path::Path, sync::Arc};

/// What a failing disk or a damaged file system gives.
const DEVICE_ERRORS: &[i32] = &[
    libc::EIO,
    libc::ENXIO,
    libc::ENODEV,
    libc::EBADMSG,
    #[cfg(target_os = "linux")]
    libc::EUCLEAN,
    #[cfg(target_os = "linux")]
    libc::ENODATA,
];

/// The result of a fallible engine call.
pub type Result<T> = std::result::Result<T, Error>;

/// What went wrong. The public `yieldstore::ErrorKind` documents each kind.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[expect(missing_docs)]
pub enum ErrorKind {
    Conflict,
    KeyTooLarge,
    ValueTooLarge,
    Locked,
    Closed,
    Corruption,
    DiskFull,
    Io,
    InvalidInput,
    NotADatabase,
    UnsupportedVersion,
    LimitReached,
    Panicked,
    NotFound,
    AlreadyExists,
    ReadOnly,
    NeedsRecovery,
    TypeMismatch,
}

/// An error, cheap to clone so that one failure can answer many waiters.
#[derive(Clone, Debug)]
pub struct Error(Arc<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    source: Option<io::Error>,
}

impl Error {
    /// An error whose message names the cause and the fix.
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Arc::new(Details { kind, message: message.into(), source: None }))
    }

    /// The database has been closed.
    #[cold]
    pub fn closed() -> Self {
        Self::new(ErrorKind::Closed, "the database is closed; open it again to use it")
    }

    /// There is nothing at `path`, and the open may not create it.
    #[cold]
    pub fn no_database(path: &Path) -> Self {
        Self::new(
            ErrorKind::NotFound,
            format!("there is no database at {}; check the path", path.display()),
        )
    }

    /// Stored bytes at `path` are not what the engine wrote.
    #[cold]
    pub fn corruption(path: &Path, what: impl fmt::Display) -> Self {
        let path = path.display();
        let message = format!(
            "{path} is damaged: {what}; restore the database from a backup, or save what is \
             readable with `yieldstore dump --salvage`"
        );
        Self::new(ErrorKind::Corruption, message)
    }

    /// The operating system refused to `action` the file at `path`.
    #[cold]
    pub fn io(action: &str, path: &Path, source: io::Error) -> Self {
        use io::ErrorKind as Os;
        let kind = match source.kind() {
            Os::UnexpectedEof => return Self::corruption(path, "it is shorter than it should be"),
            Os::StorageFull | Os::QuotaExceeded | Os::FileTooLarge => ErrorKind::DiskFull,
            Os::NotADirectory | Os::AlreadyExists => ErrorKind::NotADatabase,
            _ => ErrorKind::Io,
        };
        let fix = advice(&source);
        let message = format!("cannot {action} {}: {source}; {fix}", path.display());
        Self(Arc::new(Details { kind, message, source: Some(source) }))
    }

    /// A write was refused because the file at `path` has no room to grow, and the database goes on.
    /// `cause` is the failed call, unless the engine has kept the volume's last room for itself.
    #[cold]
    pub fn no_room(path: &Path, cause: Option<&io::Error>) -> Self {
        let errno = cause.and_then(io::Error::raw_os_error).unwrap_or(libc::ENOSPC);
        let source = io::Error::from_raw_os_error(errno);
        let kept =
            if cause.is_none() { " but what is kept for deleting and recovering" } else { "" };
        let limit = match errno {
            libc::EDQUOT => " or raise this user's disk quota",
            libc::EFBIG => " or raise the limit on file size (ulimit -f)",
            _ => "",
        };
        let message = format!(
            "cannot grow {}: {source}{kept}; this write was refused and the database goes on, so \
             free some space{limit}, drop tables, or delete rows in smaller transactions",
            path.display()
        );
        Self(Arc::new(Details { kind: ErrorKind::DiskFull, message, source: Some(source) }))
    }

    /// The operating system refused a resource other than a file.
    #[cold]
    pub fn resource(what: impl fmt::Display, fix: &str, source: io::Error) -> Self {
        let message = format!("cannot {what}: {source}; {fix}");
        Self(Arc::new(Details { kind: ErrorKind::Io, message, source: Some(source) }))
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// What the operating system said, if it was the cause.
    pub fn io_error(&self) -> Option<&io::Error> {
        self.0.source.as_ref()
    }
}

/// What a user can do about a failed call on a file.
pub(crate) fn advice(cause: &io::Error) -> &'static str {
    match cause.raw_os_error().unwrap_or(0) {
        libc::ENOSPC => "free some space or inodes on that volume, then reopen the database",
        libc::EDQUOT => "raise this user's disk quota or use less of it, then reopen the database",
        libc::EFBIG => {
            "raise the limit on file size (ulimit -f), or free some space in the database by deleting rows"
        }
        libc::EMFILE => {
            "raise this process's limit on open files (ulimit -n), or use fewer workers or databases"
        }
        libc::ENFILE => "raise the system's limit on open files (fs.file-max), or close some",
        libc::ENOMEM | libc::ENOBUFS => {
            "free some memory or lower cache_size, then reopen the database"
        }
        libc::EACCES => {
            "give this user access to it and to the folders above it, or open the database read-only if it lacks only write access"
        }
        libc::EPERM => {
            "lift the attribute (lsattr) or security policy that forbids this, or open the database read-only"
        }
        libc::EROFS => "mount the volume for writing, or open the database read-only",
        libc::ENOTDIR | libc::EEXIST => "a database is a folder, so give the path of one",
        libc::EISDIR => "a folder has the name of one of the database's files, so move it away",
        libc::ENOENT => "check that the path exists, and that its symbolic links lead somewhere",
        libc::ELOOP => "remove the loop of symbolic links in the path",
        libc::ENAMETOOLONG => "give a shorter path",
        libc::EINVAL => {
            "give a path without special characters, on a file system for ordinary files"
        }
        libc::ENOLCK | libc::EOPNOTSUPP | libc::ENOSYS => {
            "use a local file system that supports this call"
        }
        libc::ESTALE | libc::ENOTCONN | libc::ETIMEDOUT | libc::EHOSTDOWN => {
            "restore the connection to that file system, then reopen the database"
        }
        libc::EBADF => "find the code in this process that closes descriptors it does not own",
        code if DEVICE_ERRORS.contains(&code) => {
            "check the disk and the kernel's log, then reopen the database"
        }
        _ => "remove that cause, then reopen the database",
    }
}

/// Whether a call failed because the process or the system may open no more files.
pub(crate) fn is_out_of_descriptors(cause: &io::Error) -> bool {
    matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_fits_the_cause_and_only_a_failing_disk_is_blamed() {
        for (errno, kind, word) in [
            (libc::EMFILE, ErrorKind::Io, "ulimit -n"),
            (libc::ENFILE, ErrorKind::Io, "fs.file-max"),
            (libc::ENOMEM, ErrorKind::Io, "cache_size"),
            (libc::EACCES, ErrorKind::Io, "give this user access"),
            (libc::EROFS, ErrorKind::Io, "mount"),
            (libc::EDQUOT, ErrorKind::DiskFull, "raise this user's disk quota"),
            (libc::EFBIG, ErrorKind::DiskFull, "ulimit -f"),
            (libc::ENOSPC, ErrorKind::DiskFull, "free some space"),
            (libc::ENAMETOOLONG, ErrorKind::Io, "shorter path"),
            (libc::EBUSY, ErrorKind::Io, "that cause"),
            (libc::EIO, ErrorKind::Io, "check the disk"),
        ] {
            let error = Error::io("open", Path::new("db"), io::Error::from_raw_os_error(errno));
            let message = error.to_string();
            assert!(error.kind() == kind && message.contains(word), "{error:?}");
            assert_eq!(message.contains("check the disk"), errno == libc::EIO, "{message}");
        }
    }
}

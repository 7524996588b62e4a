//! The socket's file.

use std::{
    fs::{self, DirBuilder, File, Permissions},
    io,
    os::{
        fd::AsRawFd,
        unix::{
            fs::{DirBuilderExt, PermissionsExt},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
};

const NAME: &str = "socket";
/// Where the socket is made. That path is no longer than the final one, so it fits whenever that does.
const STAGING: &str = "sock";
const STAGED_NAME: &str = "s";

/// A database's folder, which stays the same when the process changes its directory.
pub(super) struct SocketFolder {
    path: PathBuf,
    _open: File,
}

impl SocketFolder {
    pub(super) fn open(folder: &Path) -> io::Result<Self> {
        let open = File::open(folder)?;
        // A socket's path has about 100 bytes at most, so Linux's short name for the folder is better.
        let short = PathBuf::from(format!("/proc/self/fd/{}", open.as_raw_fd()));
        let path = if short.is_dir() { short } else { std::path::absolute(folder)? };
        Ok(Self { path, _open: open })
    }

    /// The socket is made in a private folder, so that nobody else can connect before its mode is set. The
    /// caller has the database's lock, so whatever is in the way has been left by a dead process.
    pub(super) fn listen(&self) -> io::Result<UnixListener> {
        let staging = self.path.join(STAGING);
        let _ = fs::remove_file(staging.join(STAGED_NAME));
        let _ = fs::remove_dir(&staging);
        DirBuilder::new().mode(0o700).create(&staging)?;
        let listener = UnixListener::bind(staging.join(STAGED_NAME)).and_then(|listener| {
            fs::set_permissions(staging.join(STAGED_NAME), Permissions::from_mode(0o600))?;
            fs::rename(staging.join(STAGED_NAME), self.path.join(NAME)).map(|()| listener)
        });
        fs::remove_dir(staging).and(listener)
    }

    pub(super) fn connect(&self) -> io::Result<UnixStream> {
        UnixStream::connect(self.path.join(NAME))
    }

    pub(super) fn remove_socket(&self) {
        let _ = fs::remove_file(self.path.join(NAME));
    }
}

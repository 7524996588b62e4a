//! Folders and files on a real file system.

use std::{
    ffi::{OsStr, OsString},
    fs, io,
    ops::Range,
    os::{
        fd::{AsFd, AsRawFd, RawFd},
        unix::{
            ffi::OsStrExt,
            fs::{FileExt, MetadataExt},
        },
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::{
    fs::{AtFlags, FlockOperation, Mode, OFlags},
    io::Errno,
};

use super::system;
use crate::{
    BLOCK_SIZE,
    backend::{Access, Device, Directory, FileSystem, Identity, Region},
    fork::Uninherited,
};

pub(super) struct OsFileSystem;

struct OsDirectory {
    folder: Uninherited<std::fs::File>,
    /// Where it was when it was opened, with symbolic links resolved.
    path: Option<PathBuf>,
    identity: Identity,
    read_only: bool,
}

struct OsFile {
    file: Uninherited<std::fs::File>,
    /// Whether it grows without reserving space.
    is_sparse: bool,
}

fn identity_of(metadata: fs::Metadata) -> Identity {
    (metadata.dev(), metadata.ino())
}

/// The identity of an entry of `folder`.
#[allow(clippy::unnecessary_cast, reason = "the fields' types differ between targets")]
fn identity_at(folder: &fs::File, name: &str) -> io::Result<Identity> {
    let status = rustix::fs::statat(folder, name, AtFlags::empty())?;
    Ok((status.st_dev as u64, status.st_ino as u64))
}

impl FileSystem for OsFileSystem {
    fn open_folder(&self, path: &Path, access: Access) -> io::Result<Arc<dyn Directory>> {
        if access == Access::Create {
            create_durably(path)?;
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = Uninherited::<std::fs::File>::open(|| {
            Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
        })?;
        Ok(Arc::new(OsDirectory {
            identity: identity_of(folder.get()?.metadata()?),
            folder,
            path: path.canonicalize().ok(),
            read_only: access.is_read_only(),
        }))
    }

    fn temporary_file(&self) -> io::Result<Arc<dyn Device>> {
        let file = Uninherited::open(system::nameless_file)?;
        Ok(Arc::new(OsFile { file, is_sparse: true }))
    }
}

/// Creates the missing folders of `path`, and syncs the parents that list them.
fn create_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    fs::create_dir_all(&path)?;
    // The nearest parent is synced in any case, since whoever made the folder may not have.
    for parent in path.ancestors().skip(1).take(missing.max(1)) {
        match fs::File::open(parent) {
            // A folder on a read-only mount has no new entry.
            Ok(parent) => match sync_folder(&parent) {
                Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => {}
                outcome => outcome?,
            },
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn sync_folder(folder: &fs::File) -> io::Result<()> {
    match system::sync_folder(folder) {
        // The error means that the file system has no folder to sync.
        Ok(()) | Err(Errno::INVAL) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

fn try_flock(file: impl AsFd, operation: FlockOperation) -> io::Result<bool> {
    match rustix::fs::flock(file, operation) {
        Ok(()) => Ok(true),
        Err(Errno::WOULDBLOCK) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

fn unlock(file: &Uninherited<std::fs::File>) {
    let _ = file.get().and_then(|file| try_flock(file, FlockOperation::NonBlockingUnlock));
}

impl Directory for OsDirectory {
    fn identity(&self) -> Identity {
        self.identity
    }

    fn is_replaced(&self) -> bool {
        let there = self.path.as_ref().and_then(|path| path.metadata().ok());
        let own = self.folder.get().and_then(fs::File::metadata).ok();
        there.zip(own).is_some_and(|(there, own)| identity_of(there) != identity_of(own))
    }

    fn identify(&self, name: &str) -> io::Result<Identity> {
        identity_at(self.folder.get()?, name)
    }

    fn try_lock(&self) -> io::Result<bool> {
        use FlockOperation::{NonBlockingLockExclusive, NonBlockingLockShared};
        try_flock(
            self.folder.get()?,
            if self.read_only { NonBlockingLockShared } else { NonBlockingLockExclusive },
        )
    }

    fn unlock(&self) {
        unlock(&self.folder);
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::read_from(self.folder.get()?)? {
            names.push(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn Device>> {
        let mut flags =
            if self.read_only { OFlags::RDONLY } else { OFlags::RDWR } | OFlags::CLOEXEC;
        flags.set(OFlags::CREATE, create);
        let opened = Uninherited::<std::fs::File>::open(|| {
            Ok(rustix::fs::openat(self.folder.get()?, name, flags, Mode::from_raw_mode(0o666))?
                .into())
        })?;
        let file = opened.get()?;
        if create && file.metadata()?.len() == 0 {
            // The test for direct I/O below needs a block to read.
            file.set_len(BLOCK_SIZE as u64)?;
        }
        if !system::bypass_cache(file)? {
            tracing::info!("{name} has no direct I/O, so the OS caches its pages a second time");
        }
        Ok(Arc::new(OsFile { file: opened, is_sparse: false }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(rustix::fs::renameat(self.folder.get()?, from, self.folder.get()?, to)?)
    }

    fn sync(&self) -> io::Result<()> {
        sync_folder(self.folder.get()?)
    }
}

impl Device for OsFile {
    fn descriptor(&self) -> Option<RawFd> {
        self.file.get().ok().map(AsRawFd::as_raw_fd)
    }

    fn identity(&self) -> io::Result<Identity> {
        self.file.get()?.metadata().map(identity_of)
    }

    fn try_lock(&self, alone: bool) -> io::Result<bool> {
        Ok((!alone || try_flock(self.file.get()?, FlockOperation::NonBlockingLockExclusive)?)
            && try_flock(self.file.get()?, FlockOperation::NonBlockingLockShared)?)
    }

    fn unlock(&self) {
        unlock(&self.file);
    }

    fn read(&self, offset: u64, into: Region<'_>) -> io::Result<usize> {
        into.pread(self.file.get()?.as_raw_fd(), offset)
    }

    fn write(&self, offset: u64, from: &[u8], durably: bool) -> io::Result<usize> {
        if durably {
            system::write_durably(self.file.get()?, offset, from)
        } else {
            self.file.get()?.write_at(from, offset)
        }
    }

    fn sync(&self) -> io::Result<()> {
        system::sync(self.file.get()?)
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.file.get()?.metadata()?.len())
    }

    fn resize(&self, len: u64) -> io::Result<()> {
        let current = self.len()?;
        if len <= current || self.is_sparse {
            return self.file.get()?.set_len(len);
        }
        let file = self.file.get()?;
        // ext4 and XFS keep the part that they did allocate, which may be all the volume had.
        system::grow(file, current..len).inspect_err(|_| drop(file.set_len(current)))
    }

    fn free_space(&self) -> Option<u64> {
        let volume = rustix::fs::fstatvfs(self.file.get().ok()?).ok()?;
        // A volume without a limit, such as ramfs, reports no blocks at all.
        (volume.f_blocks > 0).then(|| volume.f_bavail.saturating_mul(volume.f_frsize))
    }

    fn punch_hole(&self, range: Range<u64>) -> io::Result<()> {
        system::punch_hole(self.file.get()?, range)
    }
}

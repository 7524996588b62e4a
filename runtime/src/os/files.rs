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
    fs::{AtFlags, FallocateFlags, FlockOperation, MemfdFlags, Mode, OFlags},
    io::{Errno, ReadWriteFlags},
};

use crate::{
    BLOCK_SIZE, Buffer,
    backend::{Access, Device, Directory, FileSystem, Identity, Region},
    fork::UninheritedFile,
};

pub(super) struct OsFileSystem;

struct OsDirectory {
    folder: UninheritedFile,
    /// Where it was when it was opened, with symbolic links resolved.
    path: Option<PathBuf>,
    identity: Identity,
    read_only: bool,
}

struct OsFile {
    file: UninheritedFile,
    /// Whether it grows without reserving space.
    is_sparse: bool,
}

fn identity_of(metadata: fs::Metadata) -> Identity {
    (metadata.dev(), metadata.ino())
}

/// The identity of an entry of `folder`, or with an empty `name` of the descriptor itself.
#[allow(clippy::useless_conversion, reason = "the fields' types differ between targets")]
fn identity_at(folder: &fs::File, name: &str) -> io::Result<Identity> {
    let status = rustix::fs::statat(folder, name, AtFlags::EMPTY_PATH)?;
    Ok((status.st_dev.into(), status.st_ino.into()))
}

impl FileSystem for OsFileSystem {
    fn open_folder(&self, path: &Path, access: Access) -> io::Result<Arc<dyn Directory>> {
        if access == Access::Create {
            create_durably(path)?;
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder =
            UninheritedFile::open(|| Ok(rustix::fs::open(path, flags, Mode::empty())?.into()))?;
        Ok(Arc::new(OsDirectory {
            identity: identity_of(folder.get()?.metadata()?),
            folder,
            path: path.canonicalize().ok(),
            read_only: access.is_read_only(),
        }))
    }

    /// It lies in the folder for temporary files, or in memory if that cannot be written.
    fn temporary_file(&self) -> io::Result<Arc<dyn Device>> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let file = UninheritedFile::open(|| {
            let on_disk = rustix::fs::open(std::env::temp_dir(), flags, Mode::RUSR | Mode::WUSR);
            Ok(on_disk
                .or_else(|_| rustix::fs::memfd_create("yieldstore", MemfdFlags::CLOEXEC))?
                .into())
        })?;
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
    match rustix::fs::fsync(folder) {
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

fn unlock(file: &UninheritedFile) {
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
        let opened = UninheritedFile::open(|| {
            Ok(rustix::fs::openat(self.folder.get()?, name, flags, Mode::from_raw_mode(0o666))?
                .into())
        })?;
        let file = opened.get()?;
        if create && file.metadata()?.len() == 0 {
            // The test for direct I/O below needs a block to read.
            file.set_len(BLOCK_SIZE as u64)?;
        }
        // Some file systems accept the flag for direct I/O and then refuse the read, so one is
        // tried.
        let direct = rustix::fs::fcntl_setfl(file, OFlags::DIRECT).is_ok()
            && file.read_at(&mut Buffer::zeroed(BLOCK_SIZE), 0).is_ok();
        if !direct {
            tracing::info!("{name} has no direct I/O, so the OS caches its pages a second time");
            rustix::fs::fcntl_setfl(file, OFlags::empty())?;
            // After a failed write-back the OS keeps, as clean, pages that the disk never got.
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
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
        identity_at(self.file.get()?, "")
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
            let from = [io::IoSlice::new(from)];
            Ok(rustix::io::pwritev2(self.file.get()?, &from, offset, ReadWriteFlags::DSYNC)?)
        } else {
            self.file.get()?.write_at(from, offset)
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.file.get()?.sync_data()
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
        match fallocate(file, FallocateFlags::empty(), current..len) {
            Err(Errno::OPNOTSUPP) => file.set_len(len),
            Err(errno) => {
                // ext4 and XFS keep the part that they did allocate, which may be all the volume had.
                let _ = file.set_len(current);
                Err(errno.into())
            }
            Ok(()) => Ok(()),
        }
    }

    fn free_space(&self) -> Option<u64> {
        let volume = rustix::fs::fstatvfs(self.file.get().ok()?).ok()?;
        // A volume without a limit, such as ramfs, reports no blocks at all.
        (volume.f_blocks > 0).then(|| volume.f_bavail.saturating_mul(volume.f_frsize))
    }

    fn punch_hole(&self, range: Range<u64>) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match fallocate(self.file.get()?, flags, range) {
            // Splitting an extent can itself need a block.
            Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSPC | Errno::DQUOT) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}

fn fallocate(file: &fs::File, flags: FallocateFlags, range: Range<u64>) -> rustix::io::Result<()> {
    let len = range.end - range.start;
    rustix::io::retry_on_intr(|| rustix::fs::fallocate(file, flags, range.start, len))
}

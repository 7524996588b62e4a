//! Folders and files on a real file system.

use std::{
    ffi::{OsStr, OsString},
    fs, io,
    os::{
        fd::{AsFd, AsRawFd, RawFd},
        unix::{
            ffi::OsStrExt,
            fs::{FileExt, MetadataExt},
        },
    },
    path::Path,
    sync::Arc,
};

use rustix::{
    fs::{FallocateFlags, FlockOperation, Mode, OFlags},
    io::{Errno, ReadWriteFlags},
};

use crate::{
    BLOCK_SIZE, Buffer,
    backend::{Access, Device, Directory, FileSystem, Region},
};

pub(super) struct OsFileSystem;

struct OsDirectory {
    folder: fs::File,
    identity: (u64, u64),
    read_only: bool,
}

struct OsFile(fs::File);

impl FileSystem for OsFileSystem {
    fn open_folder(&self, path: &Path, access: Access) -> io::Result<Arc<dyn Directory>> {
        if access == Access::Create {
            create_durably(path)?;
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = fs::File::from(rustix::fs::open(path, flags, Mode::empty())?);
        let metadata = folder.metadata()?;
        Ok(Arc::new(OsDirectory {
            folder,
            identity: (metadata.dev(), metadata.ino()),
            read_only: access == Access::Read,
        }))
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

impl Directory for OsDirectory {
    fn identity(&self) -> (u64, u64) {
        self.identity
    }

    fn try_lock(&self) -> io::Result<bool> {
        use FlockOperation::{NonBlockingLockExclusive, NonBlockingLockShared};
        try_flock(
            &self.folder,
            if self.read_only { NonBlockingLockShared } else { NonBlockingLockExclusive },
        )
    }

    fn unlock(&self) {
        let _ = try_flock(&self.folder, FlockOperation::NonBlockingUnlock);
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::read_from(&self.folder)? {
            names.push(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn Device>> {
        let mut flags =
            if self.read_only { OFlags::RDONLY } else { OFlags::RDWR } | OFlags::CLOEXEC;
        flags.set(OFlags::CREATE, create);
        let file = rustix::fs::openat(&self.folder, name, flags, Mode::from_raw_mode(0o666))?;
        let file = fs::File::from(file);
        if create && file.metadata()?.len() == 0 {
            // The test for direct I/O below needs a block to read.
            file.set_len(BLOCK_SIZE as u64)?;
        }
        // Some file systems accept the flag for direct I/O and then refuse the read, so one is
        // tried.
        let direct = rustix::fs::fcntl_setfl(&file, OFlags::DIRECT).is_ok()
            && file.read_at(&mut Buffer::zeroed(BLOCK_SIZE), 0).is_ok();
        if !direct {
            tracing::info!("{name} has no direct I/O, so the OS caches its pages a second time");
            rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
            // After a failed write-back the OS keeps, as clean, pages that the disk never got.
            let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed);
        }
        Ok(Arc::new(OsFile(file)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.folder, from, &self.folder, to)?)
    }

    fn sync(&self) -> io::Result<()> {
        sync_folder(&self.folder)
    }
}

impl Device for OsFile {
    fn descriptor(&self) -> Option<RawFd> {
        Some(self.0.as_raw_fd())
    }

    fn try_lock(&self, alone: bool) -> io::Result<bool> {
        Ok((!alone || try_flock(&self.0, FlockOperation::NonBlockingLockExclusive)?)
            && try_flock(&self.0, FlockOperation::NonBlockingLockShared)?)
    }

    fn unlock(&self) {
        let _ = try_flock(&self.0, FlockOperation::NonBlockingUnlock);
    }

    fn read(&self, offset: u64, into: Region<'_>) -> io::Result<usize> {
        into.pread(self.0.as_raw_fd(), offset)
    }

    fn write(&self, offset: u64, from: &[u8], durably: bool) -> io::Result<usize> {
        if durably {
            let from = [io::IoSlice::new(from)];
            Ok(rustix::io::pwritev2(&self.0, &from, offset, ReadWriteFlags::DSYNC)?)
        } else {
            self.0.write_at(from, offset)
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn resize(&self, len: u64) -> io::Result<()> {
        let current = self.len()?;
        if len <= current {
            return self.0.set_len(len);
        }
        loop {
            match rustix::fs::fallocate(&self.0, FallocateFlags::empty(), current, len - current) {
                Err(Errno::INTR) => {}
                Err(Errno::OPNOTSUPP) => return self.0.set_len(len),
                result => return Ok(result?),
            }
        }
    }
}

//! Linux.

use std::{
    fs::File,
    io,
    ops::Range,
    os::{fd::OwnedFd, unix::fs::FileExt},
    sync::Arc,
    time::{Duration, Instant},
};

use rustix::{
    event::{EventfdFlags, eventfd},
    fs::{FallocateFlags, MemfdFlags, Mode, OFlags},
    io::{Errno, ReadWriteFlags},
    thread::{CapabilitySet, CpuSet, capabilities, sched_getaffinity, sched_setaffinity},
};

use crate::{BLOCK_SIZE, Buffer};

pub(crate) type ThreadId = rustix::thread::Pid;

pub(crate) fn thread_id() -> ThreadId {
    rustix::thread::gettid()
}

/// Waits, for a bounded time, until the kernel no longer lists a thread that is exiting.
pub(crate) fn await_exit(thread: ThreadId) {
    let path = format!("/proc/self/task/{}", thread.as_raw_nonzero());
    let deadline = Instant::now() + Duration::from_secs(1);
    while std::path::Path::new(&path).exists() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_micros(20));
    }
}

/// Whether the calling thread may run on `core`.
pub fn is_core_allowed(core: usize) -> bool {
    core < CpuSet::MAX_CPU && sched_getaffinity(None).is_ok_and(|allowed| allowed.is_set(core))
}

pub(crate) fn pin_thread(core: usize) -> io::Result<()> {
    let mut only = CpuSet::new();
    only.set(core);
    Ok(sched_setaffinity(None, &only)?)
}

/// Whether the limit on locked memory holds the rings of this process.
pub(crate) fn is_memlock_limited() -> bool {
    !capabilities(None).is_ok_and(|it| it.effective.contains(CapabilitySet::IPC_LOCK))
}

/// A descriptor to wait for, and one to write eight bytes to in order to end that wait. Neither blocks.
pub(crate) fn wakeup_pair() -> io::Result<[Arc<OwnedFd>; 2]> {
    let event = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
    Ok([event.clone(), event])
}

/// It lies in the folder for temporary files, or in memory if that cannot be written.
pub(crate) fn nameless_file() -> io::Result<File> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let on_disk = rustix::fs::open(std::env::temp_dir(), flags, Mode::RUSR | Mode::WUSR);
    Ok(on_disk.or_else(|_| rustix::fs::memfd_create("yieldstore", MemfdFlags::CLOEXEC))?.into())
}

/// Makes reads and writes pass the OS's cache by, and says whether the file system allows that.
pub(crate) fn bypass_cache(file: &File) -> io::Result<bool> {
    // Some file systems accept the flag for direct I/O and then refuse the read, so one is tried.
    let is_direct = rustix::fs::fcntl_setfl(file, OFlags::DIRECT).is_ok()
        && file.read_at(&mut Buffer::zeroed(BLOCK_SIZE), 0).is_ok();
    if !is_direct {
        rustix::fs::fcntl_setfl(file, OFlags::empty())?;
        // After a failed write-back the OS keeps, as clean, pages that the disk never got.
        let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    }
    Ok(is_direct)
}

pub(crate) fn write_durably(file: &File, offset: u64, bytes: &[u8]) -> io::Result<usize> {
    Ok(rustix::io::pwritev2(file, &[io::IoSlice::new(bytes)], offset, ReadWriteFlags::DSYNC)?)
}

pub(crate) fn sync(file: &File) -> io::Result<()> {
    file.sync_data()
}

pub(crate) fn sync_folder(folder: &File) -> rustix::io::Result<()> {
    rustix::fs::fsync(folder)
}

/// Grows a file that ends where `range` starts, and reserves the space if the file system can.
pub(crate) fn grow(file: &File, range: Range<u64>) -> io::Result<()> {
    match fallocate(file, FallocateFlags::empty(), range.clone()) {
        Err(Errno::OPNOTSUPP) => file.set_len(range.end),
        outcome => Ok(outcome?),
    }
}

pub(crate) fn punch_hole(file: &File, range: Range<u64>) -> io::Result<()> {
    match fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, range) {
        // Splitting an extent can itself need a block.
        Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSPC | Errno::DQUOT) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

fn fallocate(file: &File, flags: FallocateFlags, range: Range<u64>) -> rustix::io::Result<()> {
    let len = range.end - range.start;
    rustix::io::retry_on_intr(|| rustix::fs::fallocate(file, flags, range.start, len))
}

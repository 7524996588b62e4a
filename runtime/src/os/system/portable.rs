//! Any Unix, with what macOS needs for durability and for uncached I/O.

use std::{
    fs::{self, File},
    hash::{BuildHasher, RandomState},
    io,
    ops::Range,
    os::{
        fd::OwnedFd,
        unix::{
            fs::{FileExt, OpenOptionsExt},
            net::UnixStream,
        },
    },
    sync::Arc,
};

pub(crate) struct ThreadId;

pub(crate) fn thread_id() -> ThreadId {
    ThreadId
}

pub(crate) fn await_exit(_: ThreadId) {}

/// Whether there is such a core. Threads are not pinned to it.
pub fn is_core_allowed(core: usize) -> bool {
    core < crate::available_cores()
}

pub(crate) fn pin_thread(_: usize) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn is_memlock_limited() -> bool {
    false
}

/// A descriptor to wait for, and one to write eight bytes to in order to end that wait. Neither blocks.
pub(crate) fn wakeup_pair() -> io::Result<[Arc<OwnedFd>; 2]> {
    let (waiting, ringing) = UnixStream::pair()?;
    waiting.set_nonblocking(true).and(ringing.set_nonblocking(true))?;
    Ok([waiting, ringing].map(|end| Arc::new(end.into())))
}

/// It lies in the folder for temporary files.
pub(crate) fn nameless_file() -> io::Result<File> {
    let name = format!("yieldstore-{:016x}", RandomState::new().hash_one(std::process::id()));
    let path = std::env::temp_dir().join(name);
    let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
    fs::remove_file(path).map(|()| file)
}

/// Makes reads and writes pass the OS's cache by, and says whether the system allows that.
pub(crate) fn bypass_cache(file: &File) -> io::Result<bool> {
    #[cfg(target_vendor = "apple")]
    if rustix::fs::fcntl_nocache(file, true).is_ok() {
        return Ok(true);
    }
    let _ = file;
    Ok(false)
}

pub(crate) fn write_durably(file: &File, offset: u64, bytes: &[u8]) -> io::Result<usize> {
    let written = file.write_at(bytes, offset)?;
    sync(file).map(|()| written)
}

pub(crate) fn sync(file: &File) -> io::Result<()> {
    Ok(rustix::io::retry_on_intr(|| sync_folder(file))?)
}

/// It serves files too. On macOS a plain `fsync` leaves the data in the drive's cache.
pub(crate) fn sync_folder(folder: &File) -> rustix::io::Result<()> {
    #[cfg(target_vendor = "apple")]
    match rustix::fs::fcntl_fullfsync(folder) {
        // Some file systems, such as those over a network, have nothing better than the plain one.
        Err(rustix::io::Errno::NOTSUP | rustix::io::Errno::NOTTY | rustix::io::Errno::INVAL) => {}
        outcome => return outcome,
    }
    rustix::fs::fsync(folder)
}

/// Grows a file that ends where `range` starts. Not every system can reserve space, but each has to find it
/// for bytes that are written.
pub(crate) fn grow(file: &File, range: Range<u64>) -> io::Result<()> {
    const PIECE_LEN: u64 = 1 << 20;
    let zeroes = vec![0; PIECE_LEN.min(range.end - range.start) as usize];
    range.clone().step_by(PIECE_LEN as usize).try_for_each(|offset| {
        file.write_all_at(&zeroes[..PIECE_LEN.min(range.end - offset) as usize], offset)
    })
}

/// The range keeps its space and its bytes, which callers allow for.
pub(crate) fn punch_hole(_: &File, _: Range<u64>) -> io::Result<()> {
    Ok(())
}

//! What the engine needs of a machine, real or simulated.

mod destination;
mod device_ref;
mod request;

use std::{ffi::OsString, io, os::fd::RawFd, path::Path, sync::Arc, task::Waker, time::Duration};

use async_task::Runnable;
use futures_util::future::BoxFuture;

pub(crate) use destination::Region;
pub use destination::{Destination, Target};
pub(crate) use device_ref::DeviceRef;
pub(crate) use request::Request;
pub use request::{Priority, ReadJob};

/// What an open may do to a folder.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Access {
    /// Change nothing, and share the folder with other readers.
    Read,
    /// Like `Read`, but writes are accepted and go to temporary files, which only this open sees.
    Salvage,
    /// Change what is there.
    Write,
    /// Create the folder and its parents durably if they are missing, and change what is there.
    Create,
}

impl Access {
    /// Whether the folder stays as it is.
    pub fn is_read_only(self) -> bool {
        matches!(self, Self::Read | Self::Salvage)
    }
}

/// What tells a file or folder from all others, whatever path reached it.
pub(crate) type Identity = (u64, u64);

/// Where a task runs.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Placement {
    /// On whichever worker gets to it first.
    Anywhere,
    /// Like `Anywhere`, for a task that has just yielded. If its worker has no other task, it stays
    /// there.
    Yielded,
    /// On this worker, ahead of the tasks that may run anywhere.
    Pinned(usize),
}

/// Scheduling, time, entropy and asynchronous I/O.
pub(crate) trait Backend: Send + Sync {
    fn workers(&self) -> usize;
    fn uses_io_uring(&self) -> bool;
    fn is_worker_thread(&self) -> bool;
    fn schedule(&self, task: Runnable, placement: Placement);
    fn submit(&self, request: Request);
    /// Runs a call that may block, away from the workers.
    fn unblock(&self, job: Box<dyn FnOnce() + Send>);
    fn now(&self) -> Duration;
    /// Arranges one wake-up at `deadline`. Returns `false` if the back end has stopped.
    fn wake_at(&self, deadline: Duration, waker: Waker) -> bool;
    fn entropy(&self) -> u64;
    fn file_system(&self) -> Arc<dyn FileSystem>;
    /// Stops the workers. `cancel` then wakes the remaining tasks so that they can be dropped, and
    /// says whether any are left.
    fn stop(&self, cancel: Box<dyn Fn() -> bool + Send>);
    /// Completes once the back end has stopped and released its threads.
    fn stopped(&self) -> BoxFuture<'_, ()>;
}

/// The blocking calls on folders.
pub(crate) trait FileSystem: Send + Sync {
    fn open_folder(&self, path: &Path, access: Access) -> io::Result<Arc<dyn Directory>>;
    /// An empty, sparse file without a name, which is gone once it is dropped.
    fn temporary_file(&self) -> io::Result<Arc<dyn Device>>;
}

/// An open folder.
pub(crate) trait Directory: Send + Sync {
    fn identity(&self) -> Identity;
    /// Whether the path that led to this folder now leads to another one.
    fn is_replaced(&self) -> bool;
    /// The identity of the file that has this name now.
    fn identify(&self, name: &str) -> io::Result<Identity>;
    fn try_lock(&self) -> io::Result<bool>;
    fn unlock(&self);
    fn list(&self) -> io::Result<Vec<OsString>>;
    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn Device>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// An open file.
pub(crate) trait Device: Send + Sync {
    /// The descriptor for io_uring, if the file has a real one.
    #[cfg_attr(not(linux), expect(dead_code, reason = "only io_uring asks"))]
    fn descriptor(&self) -> Option<RawFd>;
    fn identity(&self) -> io::Result<Identity>;
    /// Takes a shared lock without waiting, and says whether it got it. With `alone`, it fails
    /// while any other descriptor holds one.
    fn try_lock(&self, alone: bool) -> io::Result<bool>;
    fn unlock(&self);
    fn read(&self, offset: u64, into: Region<'_>) -> io::Result<usize>;
    fn write(&self, offset: u64, from: &[u8], durably: bool) -> io::Result<usize>;
    fn sync(&self) -> io::Result<()>;
    fn len(&self) -> io::Result<u64>;
    /// Shrinks the file, or grows it with space reserved.
    fn resize(&self, len: u64) -> io::Result<()>;
    /// The bytes that the file's volume has left for this user, if it has a limit that can be known.
    fn free_space(&self) -> Option<u64>;
    /// Gives the space of a range back to the volume, where the file system can do that.
    fn punch_hole(&self, range: std::ops::Range<u64>) -> io::Result<()>;
}

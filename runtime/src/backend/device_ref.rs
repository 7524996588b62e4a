//! Counted references that keep a file's descriptor open.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use crossbeam_utils::CachePadded;

use super::Device;
use crate::Signal;

/// Keeps a descriptor open while a request is in flight (*requests own their memory*).
///
/// The count has two levels. A clone touches only the outer one, so threads that each have their own
/// [`shard`](Self::shard) write no common cache line.
#[derive(Clone)]
pub(crate) struct DeviceRef(Arc<CachePadded<Arc<OpenDevice>>>);

struct OpenDevice {
    device: Arc<dyn Device>,
    path: PathBuf,
    /// Declared after `device`, so that it signals once the descriptor is closed.
    _released: NotifyOnDrop,
}

struct NotifyOnDrop(Arc<Signal>);

impl Drop for NotifyOnDrop {
    fn drop(&mut self) {
        self.0.notify();
    }
}

impl Drop for OpenDevice {
    fn drop(&mut self) {
        // A child between fork and exec shares the lock, so closing alone would not release it.
        self.device.unlock();
    }
}

impl DeviceRef {
    /// The first reference to `device`. When the last one is gone, `released` is notified.
    pub(crate) fn new(device: Arc<dyn Device>, path: PathBuf, released: Arc<Signal>) -> Self {
        let open = OpenDevice { device, path, _released: NotifyOnDrop(released) };
        Self(Arc::new(CachePadded::new(Arc::new(open))))
    }

    /// A reference whose clones are counted apart from this one's.
    pub(crate) fn shard(&self) -> Self {
        Self(Arc::new(CachePadded::new(Arc::clone(&**self.0))))
    }

    pub(crate) fn device(&self) -> &dyn Device {
        &*self.0.device
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0.path
    }
}

//! A file of pages, and its length.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::*},
};

use futures_util::lock::Mutex as AsyncMutex;
use yieldstore_runtime::{Error, File, Result};

/// The file of one [`Space`](crate::page::Space).
pub(crate) struct SpaceFile {
    file: Arc<File>,
    /// The length of the file, with the room that it has been given in advance.
    allocated: AsyncMutex<u64>,
    /// The end of the last page that has been written and synced. Checkpoints record it.
    written: AtomicU64,
}

impl SpaceFile {
    /// `written` is the length that the checkpoint promises.
    pub(super) async fn new(file: Arc<File>, written: u64) -> Result<Self> {
        let len = file.size().await?;
        if len < written {
            let what = format_args!("it has {len} bytes and should have {written} or more");
            return Err(Error::corruption(file.path(), what));
        }
        Ok(Self { file, allocated: len.into(), written: AtomicU64::new(written) })
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    pub(crate) fn written(&self) -> u64 {
        self.written.load(Acquire)
    }

    /// Notes that a page which ends at `end` has been written and synced.
    pub(crate) fn note_written(&self, end: u64) {
        self.written.fetch_max(end, AcqRel);
    }

    /// Gives up the pages from `end` on, so that the next checkpoint does not promise them.
    pub(crate) fn disown_from(&self, end: u64) {
        self.written.fetch_min(end, AcqRel);
    }

    /// Makes the file at least `end` bytes long. It adds a little more, so that writes at the end
    /// do not each have to extend it.
    pub(crate) async fn grow_to(&self, end: u64) -> Result<()> {
        let mut allocated = self.allocated.lock().await;
        if *allocated < end {
            let len = (end + end / 128).next_multiple_of(64 << 10);
            self.file.resize(len).await?;
            *allocated = len;
        }
        Ok(())
    }

    /// Cuts the file to `len`, beyond which no page is in use or being written.
    pub(crate) async fn truncate(&self, len: u64) -> Result<()> {
        let mut allocated = self.allocated.lock().await;
        if *allocated > len {
            self.file.resize(len).await?;
            *allocated = len;
        }
        Ok(())
    }

    /// Gives back the room beyond the pages that the durable checkpoint counts.
    pub(crate) async fn trim(&self) -> Result<()> {
        self.truncate(self.written()).await
    }
}

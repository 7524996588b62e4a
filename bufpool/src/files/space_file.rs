//! A file of pages, and its length.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::*},
};

use futures_util::lock::Mutex as AsyncMutex;
use yieldstore_runtime::{Error, ErrorKind, File, Result, Signal, test_hooks};

use crate::{
    attempt::{Attempt, Claim, Stall},
    page::{PAGE_SIZE, PageId},
};

/// The file of one [`Space`](crate::page::Space).
pub(crate) struct SpaceFile {
    file: Arc<File>,
    /// The length of the file. The volume has set space aside for all of it.
    allocated: AtomicU64,
    /// Held while the length changes.
    resizing: AsyncMutex<()>,
    /// The end of the last page that has been written and synced. Checkpoints record it.
    written: AtomicU64,
    /// A new page that ends beyond this asks for the file to grow before anybody has to wait.
    low_mark: AtomicU64,
    /// The length that has been asked for in that way, or zero.
    wanted: AtomicU64,
    growth_wanted: Signal,
    /// Whether a run has been written directly since the file last grew.
    in_bulk: AtomicBool,
}

/// The room that a file of this length is given ahead of need, so that it seldom has to grow.
pub(crate) fn growth_step(len: u64) -> u64 {
    (len / 32 + test_hooks::scaled(256 << 10, 32 << 10)).next_multiple_of(PAGE_SIZE as u64)
}

impl SpaceFile {
    /// `written` is the length that the checkpoint promises.
    pub(super) async fn new(file: Arc<File>, written: u64) -> Result<Self> {
        let len = file.size().await?;
        if len < written {
            let what = format_args!("it has {len} bytes and should have {written} or more");
            return Err(Error::corruption(file.path(), what));
        }
        let len = len - len % PAGE_SIZE as u64;
        Ok(Self {
            file,
            allocated: AtomicU64::new(len),
            resizing: AsyncMutex::default(),
            written: AtomicU64::new(written),
            low_mark: AtomicU64::new(len),
            wanted: AtomicU64::new(0),
            growth_wanted: Signal::default(),
            in_bulk: AtomicBool::new(false),
        })
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    pub(crate) fn allocated(&self) -> u64 {
        self.allocated.load(Acquire)
    }

    pub(crate) fn written(&self) -> u64 {
        self.written.load(Acquire)
    }

    /// Stalls unless the file has room for page `id` (the Space Before Pages rule).
    pub(crate) fn ensure_room(&self, id: PageId, claim: Claim) -> Attempt<()> {
        let needed = claim.file_len_for(id);
        if needed > self.low_mark.load(Relaxed) && self.low_mark.swap(u64::MAX, Relaxed) != u64::MAX
        {
            self.wanted.store(needed + self.step_ahead(needed), Release);
            self.growth_wanted.notify();
        }
        if needed <= self.allocated() { Ok(()) } else { Err(Stall::NoSpace(id, claim)) }
    }

    /// Notes that a run is being written directly.
    pub(crate) fn expect_bulk(&self) {
        self.in_bulk.store(true, Relaxed);
    }

    /// Growing a file waits for the writes in flight and holds up new ones, so bulk gets longer steps.
    fn step_ahead(&self, len: u64) -> u64 {
        let for_bulk = (len / 8).next_multiple_of(PAGE_SIZE as u64);
        growth_step(len) + if self.in_bulk.load(Relaxed) { for_bulk } else { 0 }
    }

    /// Signalled when [`take_wanted_len`](Self::take_wanted_len) has an answer.
    pub(crate) fn growth_wanted(&self) -> &Signal {
        &self.growth_wanted
    }

    /// The length that the file should grow to, if it is running low. It asks once for each length
    /// that it has had, so a full volume is not tried over and over.
    pub(crate) fn take_wanted_len(&self) -> Option<u64> {
        Some(self.wanted.swap(0, AcqRel)).filter(|&len| len > 0)
    }

    /// Notes that a page which ends at `end` has been written and synced.
    pub(crate) fn note_written(&self, end: u64) {
        self.written.fetch_max(end, AcqRel);
    }

    /// Gives up the pages from `end` on, so that the next checkpoint does not promise them.
    pub(crate) fn disown_from(&self, end: u64) {
        self.written.fetch_min(end, AcqRel);
    }

    /// Makes the file at least `len` bytes long, durably.
    pub(crate) async fn grow_to(&self, len: u64) -> Result<()> {
        if self.allocated() >= len {
            return Ok(());
        }
        let _resizing = self.resizing.lock().await;
        if self.allocated() < len {
            self.file.resize(len).await?;
            // A power loss would otherwise give the room back to the volume, where another program could
            // take it before recovery needs it. A failed sync may have dropped pages, so it must never
            // pass for a mere lack of room.
            self.file.sync().await.map_err(|error| match error.kind() {
                ErrorKind::DiskFull => Error::new(ErrorKind::Io, error.to_string()),
                _ => error,
            })?;
            self.allocated.store(len, Release);
            self.low_mark.store(len.saturating_sub(self.step_ahead(len) / 2), Relaxed);
            self.in_bulk.store(false, Relaxed);
        }
        Ok(())
    }

    /// Cuts the file to `len`, beyond which no page is in use or about to be.
    pub(crate) async fn truncate(&self, len: u64) -> Result<()> {
        let _resizing = self.resizing.lock().await;
        if self.allocated() > len {
            self.allocated.store(len, Release);
            self.low_mark.store(len, Relaxed);
            self.file.resize(len).await?;
        }
        Ok(())
    }
}

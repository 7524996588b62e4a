//! Writing a run of new pages straight to the data file, past the cache and the log (the Direct Runs
//! rule).
//!
//! 1. The attempt that allocates the pages asks for a [`DirectWrite`], which is refused if a replay of the
//!    log could touch them.
//! 2. A task waits until the record that last freed them is durable, so that no crash brings back what
//!    they held. It then writes them, and drops any copy of their earlier life from the cache.
//! 3. The caller has them [synced](DirectWriter::sync) before it logs the record that makes them count.
//!
//! A torn or lost write does no harm before step 3, since recovery then only frees the pages.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use futures_util::lock::Mutex as AsyncMutex;
use parking_lot::Mutex;
use yieldstore_runtime::{
    Buffer, Error, File, Poison, Result, Signal,
    test_hooks::{self, Rare, Safeguard},
};
use yieldstore_wal::{Gsn, Wal};

use super::LoggedPages;
use crate::{
    attempt::Attempt,
    cache::PageCache,
    files::{FileKind, Files},
    page::{self, HEADER_LEN, PAGE_SIZE, PageId, PageKind, Space},
    read::{self, WaitOut},
    stats::Count,
};

/// A new run waits while this many are on their way to the disk. As many buffers are kept for reuse.
const MAX_IN_FLIGHT: usize = 16;

/// The contents of consecutive new pages of one kind, which have no place yet.
pub struct Run {
    buffer: Buffer,
    kind: PageKind,
    len: usize,
}

impl Run {
    /// The number of pages.
    pub fn pages(&self) -> usize {
        self.len
    }

    /// Adds a page that has `body` after its header, and then zeroes.
    pub fn push(&mut self, body: &[u8]) {
        let page = &mut self.buffer[self.len * PAGE_SIZE..][HEADER_LEN..PAGE_SIZE];
        let (used, rest) = page.split_at_mut(body.len());
        used.copy_from_slice(body);
        rest.fill(0);
        self.len += 1;
    }

    /// What the pages hold.
    pub fn kind(&self) -> PageKind {
        self.kind
    }

    /// What each page has after its header.
    pub fn bodies(&self) -> impl Iterator<Item = &[u8]> {
        self.buffer.chunks(PAGE_SIZE).take(self.len).map(|page| &page[HEADER_LEN..])
    }
}

/// The right to write pages that are about to be allocated. They must not be freed while it lives.
pub struct DirectWrite {
    writer: Arc<DirectWriter>,
    first: PageId,
    /// A record at or after the one that last freed any of the pages.
    freed_by: Gsn,
}

impl Drop for DirectWrite {
    fn drop(&mut self) {
        self.writer.in_flight.lock().remove(&self.first);
        self.writer.landed.notify();
    }
}

pub(crate) struct DirectWriter {
    file: Arc<File>,
    /// The first page of each run that has a [`DirectWrite`].
    in_flight: Mutex<BTreeSet<PageId>>,
    landed: Signal,
    spare_buffers: Mutex<Vec<Buffer>>,
    /// How many runs have been written, and how many of those a sync has confirmed.
    written: AtomicU64,
    synced: AsyncMutex<u64>,
    logged: Arc<LoggedPages>,
    files: Arc<Files>,
    poison: Arc<Poison>,
}

impl DirectWriter {
    pub(crate) async fn new(
        logged: Arc<LoggedPages>,
        files: Arc<Files>,
        poison: Arc<Poison>,
    ) -> Result<Self> {
        Ok(Self {
            file: files.reopen(FileKind::DATA).await?,
            in_flight: Mutex::default(),
            landed: Signal::default(),
            spare_buffers: Mutex::default(),
            written: AtomicU64::new(0),
            synced: AsyncMutex::default(),
            logged,
            files,
            poison,
        })
    }

    /// An empty run with room for `capacity` pages, once the disk has caught up.
    pub(crate) async fn new_run(&self, kind: PageKind, capacity: usize) -> Result<Run> {
        self.poison.until(&self.landed, || self.in_flight.lock().len() < MAX_IN_FLIGHT).await?;
        let mut buffer = self.spare_buffers.lock().pop().unwrap_or_default();
        buffer.set_len(capacity * PAGE_SIZE);
        Ok(Run { buffer, kind, len: 0 })
    }

    /// The caller has the bitmap of these free pages latched.
    pub(crate) fn admit(
        self: &Arc<Self>,
        cache: &PageCache,
        (first, count): (PageId, usize),
        freed_by: Gsn,
    ) -> Attempt<Option<DirectWrite>> {
        let mut is_refused = test_hooks::is_on(Safeguard::NoDirectWriteUnderRedo)
            && self.logged.has_any(first, count);
        for at in 0..count {
            is_refused |= cache.is_unclean(first.plus(at))?;
        }
        if is_refused {
            test_hooks::reached(Rare::DirectWriteRefused);
            return Ok(None);
        }
        self.in_flight.lock().insert(first);
        self.files.space(Space::Data).expect_bulk();
        Ok(Some(DirectWrite { writer: self.clone(), first, freed_by }))
    }

    /// Step 2. It must be polled to its end. A failure sets the poison.
    pub(crate) async fn write(
        &self,
        (cache, waiter): (&PageCache, &dyn WaitOut),
        wal: &Wal,
        right: DirectWrite,
        Run { mut buffer, kind, len }: Run,
    ) -> Result<()> {
        let first = right.first;
        let write = async {
            // No crash can take this stamp back, and it is above those of the pages' earlier lives.
            let stamp = wal.latest_durable();
            buffer.set_len(len * PAGE_SIZE);
            for (at, image) in buffer.chunks_mut(PAGE_SIZE).enumerate() {
                page::seal_as(image, first.plus(at), kind, stamp);
            }
            wal.make_durable(&right.freed_by.into()).await?;
            self.poison.check()?;
            let buffer = self.file.write(first.file_offset(), buffer).await?;
            for at in 0..len {
                read::run(waiter, || cache.forget(first.plus(at))).await?;
            }
            Ok(buffer)
        };
        let buffer = write.await.inspect_err(|error: &Error| self.poison.set(error.clone()))?;
        self.files.space(Space::Data).note_written(first.plus(len).file_offset());
        self.written.fetch_add(1, SeqCst);
        cache.tally().add(Count::Writes, len);
        test_hooks::reached(Rare::RunWrittenDirectly);
        let mut spares = self.spare_buffers.lock();
        if spares.len() < MAX_IN_FLIGHT {
            spares.push(buffer);
        }
        Ok(())
    }

    /// Waits until no write to the run at `first` is under way.
    pub(crate) async fn wait_for(&self, first: PageId) -> Result<()> {
        self.poison.until(&self.landed, || !self.in_flight.lock().contains(&first)).await
    }

    /// Makes the runs durable that have been written so far. Callers that come during one sync share the
    /// next. It must be polled to its end.
    pub(crate) async fn sync(&self) -> Result<()> {
        let needed = self.written.load(SeqCst);
        // One sync at a time, since the kernel tells only one of them of a failed write.
        let mut synced = self.synced.lock().await;
        self.poison.check()?;
        if *synced < needed && test_hooks::is_on(Safeguard::DirectRunSync) {
            let written = self.written.load(SeqCst);
            self.file.sync().await.inspect_err(|error| self.poison.set(error.clone()))?;
            *synced = written;
        }
        Ok(())
    }
}

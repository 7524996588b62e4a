//! Writes one batch of dirty pages so that no crash can leave any of them beyond repair.

use std::{ops::Range, sync::Arc};

use yieldstore_runtime::{
    Buffer, File, Poison, Priority, Result, codec,
    test_hooks::{self, Rare, Safeguard},
};
use yieldstore_wal::Dependencies;

use crate::{
    cache::{EntryIndex, Flags, PageCache},
    files::{FileKind, Files, slot_offset},
    page::{PAGE_SIZE, PageId, Space},
};

pub(super) const MAX_BATCH_PAGES: usize = 512;
/// Neighbouring pages go out in one write of at most this many.
const MAX_RUN_PAGES: usize = 64;

/// Writes one batch at a time. It has a buffer and descriptors of its own, so several writers can work
/// side by side.
pub(crate) struct PageWriter {
    buffer: Buffer,
    doublewrite: Arc<File>,
    spaces: [Arc<File>; 2],
    files: Arc<Files>,
    poison: Arc<Poison>,
}

/// The pages that have been copied into the buffer, in buffer order.
#[derive(Default)]
struct Batch {
    ids: Vec<PageId>,
    entries: Vec<EntryIndex>,
    /// How many of the leading pages need a copy in the double-write file.
    protected: usize,
    /// The records that the pages are stamped with.
    records: Dependencies,
}

/// Some pages of the buffer, as the source of one write.
struct Pages(Arc<Buffer>, Range<usize>);

impl AsRef<[u8]> for Pages {
    fn as_ref(&self) -> &[u8] {
        &self.0[self.1.start * PAGE_SIZE..self.1.end * PAGE_SIZE]
    }
}

impl PageWriter {
    pub(crate) async fn new(files: Arc<Files>, poison: Arc<Poison>) -> Result<Self> {
        Ok(Self {
            buffer: Buffer::default(),
            doublewrite: files.reopen(FileKind::DOUBLEWRITE).await?,
            spaces: [files.reopen(FileKind::DATA).await?, files.reopen(FileKind::VERSIONS).await?],
            files,
            poison,
        })
    }

    /// Writes those of the entries that are dirty and not being written, and returns them.
    ///
    /// 1. Copy the pages, so that edits can go on meanwhile.
    /// 2. Wait until their records are durable (the Log Before Page rule).
    /// 3. Put the copies into the double-write file (the Copy Before Overwrite rule).
    /// 4. Write them in place and sync. Only then are they clean (the Sync Before Eviction rule).
    pub(super) async fn write(
        &mut self,
        cache: &PageCache,
        entries: &[EntryIndex],
    ) -> Result<Vec<EntryIndex>> {
        let batch = self.copy_pages(cache, entries);
        if batch.ids.is_empty() {
            return Ok(Vec::new());
        }
        // During redo there are no logs yet, and every record that a page can hold is durable.
        if let Some(wal) = self.files.wal()
            && test_hooks::is_on(Safeguard::LogBeforePage)
        {
            wal.make_durable(&batch.records).await?;
        }
        // An edit that fails halfway sets the poison before it releases its page, and such a page
        // must not reach the disk.
        self.poison.check()?;
        let buffer = Arc::new(std::mem::take(&mut self.buffer));
        let mut done = 0;
        while done < batch.ids.len() {
            done = self.write_piece(&batch, done, &buffer).await?;
        }
        self.buffer = Arc::into_inner(buffer).unwrap_or_default();
        cache.end_writes(&batch.entries);
        Ok(batch.entries)
    }

    /// Writes the pages of the batch from `start` on, and returns how far it got. That is the end,
    /// unless the double-write file has too few slots for them.
    async fn write_piece(
        &self,
        batch: &Batch,
        start: usize,
        buffer: &Arc<Buffer>,
    ) -> Result<usize> {
        let mut end = batch.ids.len();
        let mut slots = None;
        if start < batch.protected {
            let run = self.files.doublewrite().take(batch.protected - start, &self.poison).await?;
            let copied = start..start + run.len();
            if copied.end < batch.protected {
                test_hooks::reached(Rare::BatchWrittenInPieces);
                end = copied.end;
            }
            let copies = Pages(buffer.clone(), copied);
            self.doublewrite
                .write_durably(slot_offset(run.start), copies, Priority::Background)
                .await?;
            slots = Some(run);
        }
        for space in Space::ALL {
            self.write_in_place(space, &batch.ids[start..end], start, buffer).await?;
        }
        if let Some(run) = slots {
            self.files.doublewrite().release(&run);
        }
        Ok(end)
    }

    fn copy_pages(&mut self, cache: &PageCache, entries: &[EntryIndex]) -> Batch {
        assert!(entries.len() <= MAX_BATCH_PAGES);
        // Fresh pages need no protection and go last, so the others make one write to the double-write
        // file. Within each part, file order brings neighbours together.
        let sort_key = |&index: &EntryIndex| {
            let entry = cache.table().entry(index);
            (entry.has(Flags::FRESH), entry.page(), index)
        };
        let mut sorted: Vec<_> = entries.iter().map(sort_key).collect();
        sorted.sort_unstable();
        self.buffer.set_len(entries.len().next_power_of_two() * PAGE_SIZE);
        let mut batch = Batch::default();
        for (.., index) in sorted {
            let entry = cache.table().entry(index);
            entry.state().dequeue();
            let Some(page) = cache.share_if_dirty(entry) else { continue };
            let Some(flags) = entry.state().begin_write() else { continue };
            let copy = &mut self.buffer[batch.ids.len() * PAGE_SIZE..][..PAGE_SIZE];
            copy.copy_from_slice(page.bytes());
            batch.records.add(page.gsn());
            batch.ids.extend(entry.page());
            drop(page);
            codec::seal(copy);
            batch.entries.push(index);
            if !flags.has(Flags::FRESH) {
                batch.protected = batch.ids.len();
            }
        }
        batch
    }

    /// Writes and syncs those of the pages that belong to `space`. They lie in the buffer from page
    /// `start` on.
    async fn write_in_place(
        &self,
        space: Space,
        ids: &[PageId],
        start: usize,
        buffer: &Arc<Buffer>,
    ) -> Result<()> {
        let Some(last) = ids.iter().filter(|id| id.space() == space).max() else { return Ok(()) };
        let end = last.plus(1).file_offset();
        // Only redo gets here without room, when it replays a log of format version 1.
        self.files.space(space).grow_to(end).await?;
        let file = &self.spaces[space as usize];
        let mut writes = Vec::new();
        let mut at = start;
        for run in ids.chunk_by(|a, b| a.plus(1) == *b).flat_map(|run| run.chunks(MAX_RUN_PAGES)) {
            if run[0].space() == space {
                let pages = Pages(buffer.clone(), at..at + run.len());
                writes.push(file.write(run[0].file_offset(), pages));
            }
            at += run.len();
        }
        for write in writes {
            write.await?;
        }
        file.sync().await?;
        self.files.space(space).note_written(end);
        Ok(())
    }
}

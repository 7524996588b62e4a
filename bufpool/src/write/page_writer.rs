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
    page::{CopyBlocks, Lines, PAGE_SIZE, PageId, Space},
};

pub(super) const MAX_BATCH_PAGES: usize = 512;
/// Neighbouring pages go out in one write of at most this many.
const MAX_RUN_PAGES: usize = 64;

/// Writes one batch at a time. It has buffers and descriptors of its own, so several writers can work
/// side by side.
pub(crate) struct PageWriter {
    buffer: Buffer,
    /// The blocks for the double-write file.
    copies: Buffer,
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
    /// For each page, the block of copies that protects it. A fresh page needs none.
    protectors: Vec<Option<usize>>,
    /// The number of those blocks.
    blocks: usize,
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
            copies: Buffer::default(),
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
    /// 3. Put their changed lines into the double-write file (the Copy Before Overwrite rule).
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
        let copies = Arc::new(std::mem::take(&mut self.copies));
        let mut done = self.write_piece(&batch, 0, &buffer, &copies).await?;
        while done < batch.blocks {
            test_hooks::reached(Rare::BatchWrittenInPieces);
            done = self.write_piece(&batch, done, &buffer, &copies).await?;
        }
        self.buffer = Arc::into_inner(buffer).unwrap_or_default();
        self.copies = Arc::into_inner(copies).unwrap_or_default();
        cache.end_writes(&batch.entries);
        Ok(batch.entries)
    }

    /// Writes the blocks of copies from `start` on, and then the pages that they protect. It returns how
    /// far it got, which is the end unless the double-write file has too few slots.
    async fn write_piece(
        &self,
        batch: &Batch,
        start: usize,
        buffer: &Arc<Buffer>,
        copies: &Arc<Buffer>,
    ) -> Result<usize> {
        let mut slots = 0..0;
        if start < batch.blocks {
            slots = self.files.doublewrite().take(batch.blocks - start, &self.poison).await?;
            let blocks = Pages(copies.clone(), start..start + slots.len());
            self.doublewrite
                .write_durably(slot_offset(slots.start), blocks, Priority::Background)
                .await?;
        }
        let covered = start..start + slots.len();
        for space in Space::ALL {
            let is_due = |&at: &usize| {
                batch.ids[at].space() == space
                    && batch.protectors[at].map_or(start == 0, |block| covered.contains(&block))
            };
            let due: Vec<_> = (0..batch.ids.len()).filter(is_due).collect();
            self.write_in_place(space, &batch.ids, &due, buffer).await?;
        }
        if !slots.is_empty() {
            self.files.doublewrite().release(&slots);
        }
        Ok(covered.end)
    }

    fn copy_pages(&mut self, cache: &PageCache, entries: &[EntryIndex]) -> Batch {
        assert!(entries.len() <= MAX_BATCH_PAGES);
        // File order brings neighbours together.
        let mut sorted: Vec<_> =
            entries.iter().map(|&index| (cache.table().entry(index).page(), index)).collect();
        sorted.sort_unstable();
        let room = entries.len().next_power_of_two() * PAGE_SIZE;
        self.buffer.set_len(room);
        self.copies.set_len(room);
        let mut blocks = CopyBlocks::new(&mut self.copies);
        // During redo the folder may still be of format version 1, which has only whole copies.
        let is_redo = self.files.wal().is_none();
        let mut batch = Batch::default();
        for (_, index) in sorted {
            let entry = cache.table().entry(index);
            entry.state().dequeue();
            let Some(page) = cache.share_if_dirty(entry) else { continue };
            let Some(flags) = entry.state().begin_write() else { continue };
            let image = &mut self.buffer[batch.ids.len() * PAGE_SIZE..][..PAGE_SIZE];
            image.copy_from_slice(page.bytes());
            let changed = if is_redo { Lines::ALL } else { page.changed_lines() };
            batch.records.add(page.gsn());
            batch.ids.extend(entry.page());
            drop(page);
            codec::seal(image);
            batch.entries.push(index);
            batch.protectors.push((!flags.has(Flags::FRESH)).then(|| blocks.add(image, changed)));
        }
        batch.blocks = blocks.finish();
        batch
    }

    /// Writes and syncs the pages at the positions `due` of the buffer, which belong to `space`.
    async fn write_in_place(
        &self,
        space: Space,
        ids: &[PageId],
        due: &[usize],
        buffer: &Arc<Buffer>,
    ) -> Result<()> {
        let Some(last) = due.iter().map(|&at| ids[at]).max() else { return Ok(()) };
        let end = last.plus(1).file_offset();
        // Only redo gets here without room, when it replays a log of format version 1.
        self.files.space(space).grow_to(end).await?;
        let file = &self.spaces[space as usize];
        let runs = due.chunk_by(|&a, &b| a + 1 == b && ids[a].plus(1) == ids[b]);
        let write = |run: &[usize]| {
            file.write(ids[run[0]].file_offset(), Pages(buffer.clone(), run[0]..run[0] + run.len()))
        };
        let writes: Vec<_> = runs.flat_map(|run| run.chunks(MAX_RUN_PAGES)).map(write).collect();
        for write in writes {
            write.await?;
        }
        file.sync().await?;
        self.files.space(space).note_written(end);
        Ok(())
    }
}

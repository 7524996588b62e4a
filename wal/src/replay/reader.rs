//! Reads the records of one log in order.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use yieldstore_runtime::{BLOCK_SIZE, Buffer, Error, File, Result};

use super::locate::LogMap;
use crate::{
    Cut, Gsn, LogId,
    batch::{HEADER_LEN, Header, Record},
    segments::FIRST_SEGMENT,
};

/// A cursor in one log. It holds one segment in memory, and reads the next one ahead.
pub(super) struct Reader {
    file: Arc<File>,
    log: LogId,
    generation: u64,
    segment_size: u64,
    map: LogMap,
    next_batch: u64,
    /// The rest of the current segment, and its position in the file.
    chunk: (u64, Buffer),
    read_ahead: Option<(u64, BoxFuture<'static, Result<Buffer>>)>,
    /// The unread part of the current batch, within the chunk.
    unread: std::ops::Range<usize>,
    /// The record at the start of `unread`, or `None` once the log has ended.
    head: Option<Gsn>,
    /// The last record that the replay has kept.
    kept: Gsn,
}

impl Reader {
    /// A reader at the first batch of `log` that can hold a record above `cut`.
    pub(super) async fn open(file: Arc<File>, cut: &Cut, log: LogId, map: LogMap) -> Result<Self> {
        let mut reader = Self {
            file,
            log,
            generation: cut.generation,
            segment_size: cut.segment_size.into(),
            map,
            next_batch: cut.first_batches[log.index()],
            chunk: Default::default(),
            read_ahead: None,
            unread: 0..0,
            head: None,
            kept: Gsn::ZERO,
        };
        reader.find_head().await?;
        Ok(reader)
    }

    pub(super) fn head(&self) -> Option<Gsn> {
        self.head
    }

    pub(super) fn kept(&self) -> Gsn {
        self.kept
    }

    pub(super) fn next_batch(&self) -> u64 {
        self.next_batch
    }

    /// The number after that of the log's last batch.
    pub(super) fn end_batch(&self) -> u64 {
        self.map.highest().map_or(0, |last| last.saturating_add(1))
    }

    pub(super) fn keep_head(&mut self) {
        self.kept = self.head.unwrap_or(self.kept);
    }

    /// Ends the log before its head.
    pub(super) fn discard_rest(&mut self) {
        self.head = None;
    }

    /// The record at the head.
    pub(super) fn record(&self) -> Result<Record<'_>> {
        Record::parse(&self.chunk.1[self.unread.clone()], self.log)
            .ok_or_else(|| self.damaged("holds a malformed record"))
    }

    fn damaged(&self, how: &str) -> Error {
        let what = format_args!("log {} {how} near batch {}", self.log.0, self.next_batch);
        Error::corruption(self.file.path(), what)
    }

    /// Moves past the head.
    pub(super) async fn step(&mut self) -> Result<()> {
        self.unread.start += self.record()?.stored_len();
        self.find_head().await
    }

    /// Finds the next record: in the current batch, in the next batch of this segment, or at the
    /// start of another segment.
    async fn find_head(&mut self) -> Result<()> {
        self.head = None;
        while self.unread.is_empty() {
            if self.enter_batch(self.unread.end.next_multiple_of(BLOCK_SIZE)) {
                continue;
            }
            if !(self.load_segment().await? && self.enter_batch(0)) {
                // *Only the last batch tears*, so a later batch shows that this one was once whole.
                let lost = self.map.highest().is_some_and(|highest| highest > self.next_batch);
                return if lost { Err(self.damaged("has a flaw before its end")) } else { Ok(()) };
            }
        }
        let gsn = self.record()?.gsn;
        if gsn <= self.kept {
            return Err(self.damaged("is out of order"));
        }
        self.head = Some(gsn);
        Ok(())
    }

    /// Makes the batch at `offset` of the chunk current, if it is the next one and is intact.
    fn enter_batch(&mut self, offset: usize) -> bool {
        let bytes = self.chunk.1.get(offset..).unwrap_or_default();
        let len = Header::parse(bytes, self.generation, self.chunk.0 + offset as u64)
            .filter(|header| {
                header.number == self.next_batch && header.log == u32::from(self.log.0)
            })
            .and_then(|header| header.intact_len(bytes));
        if let Some(len) = len {
            self.unread = offset + HEADER_LEN..offset + len;
            self.next_batch = self.next_batch.wrapping_add(1);
        }
        len.is_some()
    }

    /// Loads the segment that starts with the next batch, and starts reading the one after it.
    async fn load_segment(&mut self) -> Result<bool> {
        let Some(position) = self.map.take_start(self.next_batch) else { return Ok(false) };
        let started = self.read_ahead.take().filter(|(ahead, _)| *ahead == position);
        let (_, read) = started.unwrap_or_else(|| self.start_read(position));
        self.read_ahead = self.map.next_start().map(|next| self.start_read(next));
        self.chunk = (position, read.await?);
        Ok(true)
    }

    fn start_read(&self, position: u64) -> (u64, BoxFuture<'static, Result<Buffer>>) {
        let len = self.segment_size - (position - FIRST_SEGMENT) % self.segment_size;
        (position, Box::pin(self.file.read(position, Buffer::zeroed(len as usize))))
    }
}

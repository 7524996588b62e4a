//! Reads the records of one log in order.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use futures_util::future::BoxFuture;
use yieldstore_runtime::{BLOCK_SIZE, Buffer, Error, File, Result};

use super::inventory::Run;
use crate::{
    Gsn, LogId,
    batch::{Framing, Header, Record},
};

/// A cursor in one log. It holds one run of batches in memory, and reads the next one ahead.
pub(super) struct Reader {
    file: Arc<File>,
    log: LogId,
    /// The runs whose reads have not been started.
    runs: VecDeque<Run>,
    read_ahead: Option<(Run, BoxFuture<'static, Result<Buffer>>)>,
    current: Buffer,
    /// Where `current` and the current batch within it begin in the file.
    current_position: u64,
    batch_position: u64,
    /// The unread records of the current batch, within `current`.
    unread: Range<usize>,
    /// That of the first of them.
    framing: Framing,
    batches_read: u64,
    /// The record at the start of `unread`, or `None` once the log has ended.
    head: Option<Gsn>,
    /// The last record that the replay has kept.
    kept: Gsn,
}

impl Reader {
    /// A reader that is before the first record of `runs`.
    pub(super) fn new(file: Arc<File>, log: LogId, runs: VecDeque<Run>) -> Self {
        let mut reader = Self {
            file,
            log,
            runs,
            read_ahead: None,
            current: Buffer::default(),
            current_position: 0,
            batch_position: 0,
            unread: 0..0,
            framing: Framing::Fixed,
            batches_read: 0,
            head: None,
            kept: Gsn::ZERO,
        };
        reader.read_ahead = reader.start_read();
        reader
    }

    /// Another reader of the same runs. This one must not have taken a step.
    pub(super) fn twin(&self) -> Self {
        assert_eq!(self.batches_read, 0);
        let runs = self.read_ahead.iter().map(|(run, _)| run).chain(&self.runs);
        Self::new(self.file.clone(), self.log, runs.copied().collect())
    }

    pub(super) fn head(&self) -> Option<Gsn> {
        self.head
    }

    pub(super) fn kept(&self) -> Gsn {
        self.kept
    }

    pub(super) fn batches_read(&self) -> u64 {
        self.batches_read
    }

    /// The parts of the file that hold the current batch and the later ones.
    pub(super) fn remaining(&self) -> impl Iterator<Item = Range<u64>> {
        let current = self.batch_position..self.current_position + self.current.len() as u64;
        let later = self.read_ahead.iter().map(|(run, _)| run).chain(&self.runs);
        [current].into_iter().chain(later.map(|run| run.position..run.position + run.len as u64))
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
        Record::parse(&self.current[self.unread.clone()], self.log, self.framing)
            .ok_or_else(|| self.damaged("holds a malformed record"))
    }

    fn damaged(&self, how: &str) -> Error {
        let what = format_args!("log {} {how} after record {}", self.log.0, self.kept);
        Error::corruption(self.file.path(), what)
    }

    /// Moves to the next record: in the current batch, the next batch of the run, or the next run.
    /// After an error the log has ended.
    pub(super) async fn step(&mut self) -> Result<()> {
        if self.head.take().is_some() {
            let passed = self.record()?;
            let (len, framing) = (passed.stored_len(), passed.next_framing());
            self.unread.start += len;
            self.framing = framing;
        }
        while self.unread.is_empty() {
            let mut offset = self.unread.end.next_multiple_of(BLOCK_SIZE);
            if offset >= self.current.len() {
                let Some((run, read)) = self.read_ahead.take() else { return Ok(()) };
                self.read_ahead = self.start_read();
                self.current = read.await?;
                self.current_position = run.position;
                offset = 0;
            }
            let bytes = &self.current[offset..];
            let body = Header::unchecked(bytes)
                .filter(Header::is_sealed)
                .and_then(|header| header.body(bytes));
            let body = body.ok_or_else(|| self.damaged("changed while it was read"))?;
            self.framing = body.framing();
            self.unread = offset + body.records.start..offset + body.records.end;
            self.batch_position = self.current_position + offset as u64;
            self.batches_read += 1;
        }
        let gsn = self.record()?.gsn;
        if gsn <= self.kept {
            return Err(self.damaged("is out of order"));
        }
        self.head = Some(gsn);
        Ok(())
    }

    fn start_read(&mut self) -> Option<(Run, BoxFuture<'static, Result<Buffer>>)> {
        let run = self.runs.pop_front()?;
        Some((run, Box::pin(self.file.read(run.position, Buffer::zeroed(run.len)))))
    }
}

//! The space in the log file, which the logs take and give back in segments.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use parking_lot::Mutex;
use yieldstore_runtime::{
    BLOCK_SIZE, Buffer, Error, File, Poison, Priority, Result, Signal,
    codec::{self, Decoder},
};

use crate::LogId;

/// The block that records how long the file is sure to be. The label comes before it.
const LENGTH_BLOCK: u64 = BLOCK_SIZE as u64;
pub(crate) const FIRST_SEGMENT: u64 = 2 * BLOCK_SIZE as u64;
pub(crate) const SEGMENT_SIZES: std::ops::RangeInclusive<usize> = 64 << 10..=2 << 20;
/// How many free segments stand ready, so that a commit seldom waits for the file to grow.
const SPARE: usize = 2;
/// A log whose batches average this length is being written in bulk.
const BULK_BATCH_LEN: u64 = 32 << 10;
/// The file then grows by this many segments at a time.
const BULK_GROWTH: usize = 4;

/// The size of a segment. It is small enough that the logs' partly used segments are a small share
/// of `log_size`, and that a replay can hold two for each log in memory.
pub(crate) fn segment_size(log_size: u64, logs: usize) -> usize {
    let share = (log_size / 16).min(16 << 20) as usize / logs;
    1 << share.clamp(*SEGMENT_SIZES.start(), *SEGMENT_SIZES.end()).ilog2()
}

/// The file's length, once it is known not to have been cut short.
pub(crate) async fn checked_length(file: &File) -> Result<u64> {
    let len = file.size().await?;
    if len >= FIRST_SEGMENT {
        let block = file.read(LENGTH_BLOCK, Buffer::zeroed(BLOCK_SIZE)).await?;
        // A crash may have torn the block, and the length then goes unchecked.
        let promised = Decoder(&block[4..]).u64().filter(|_| codec::is_sealed(&block));
        if promised.is_none_or(|promised| promised <= len) {
            return Ok(len);
        }
    }
    Err(Error::corruption(file.path(), "it is shorter than it should be"))
}

/// Records that the file has at least `len` bytes, so that an open notices if it has been cut
/// short.
async fn promise_length(file: &File, len: u64) -> Result<()> {
    let mut block = Buffer::zeroed(BLOCK_SIZE);
    block[4..12].copy_from_slice(&len.to_le_bytes());
    codec::seal(&mut block);
    file.write_durably(LENGTH_BLOCK, block, Priority::Log).await.map(drop)
}

/// Makes a newly labelled file a log file with no segments.
pub(crate) async fn format(file: &File) -> Result<()> {
    promise_length(file, FIRST_SEGMENT).await
}

pub(crate) struct Segments {
    file: Arc<File>,
    size: usize,
    state: Mutex<State>,
    changed: Signal,
}

struct State {
    end: u64,
    /// The positions of the segments that no log owns.
    free: BTreeSet<u64>,
    /// Each log's segments, oldest first: the number of the first batch, and the position.
    owned: Box<[VecDeque<(u64, u64)>]>,
    /// Whether any log has asked for a segment. Until then the file does not grow.
    used: bool,
    /// Whether the last full segment was written in few, large batches.
    in_bulk: bool,
}

impl Segments {
    /// Takes over a file whose contents are dead, and cuts it to at most `keep` bytes of segments.
    pub(crate) async fn adopt(
        file: Arc<File>,
        logs: usize,
        size: usize,
        keep: Option<u64>,
    ) -> Result<Self> {
        let len = checked_length(&file).await?;
        let count = (len - FIRST_SEGMENT).min(keep.unwrap_or(0)) / size as u64;
        let end = FIRST_SEGMENT + count * size as u64;
        if end != len && keep.is_some() {
            promise_length(&file, end).await?;
            file.resize(end).await?;
        }
        let free = (FIRST_SEGMENT..end).step_by(size).collect();
        let state = State {
            end,
            free,
            owned: vec![VecDeque::new(); logs].into(),
            used: false,
            in_bulk: false,
        };
        Ok(Self { file, size, state: Mutex::new(state), changed: Signal::default() })
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// Gives `log` a segment that will start with batch `number`, and returns its position.
    pub(crate) async fn take(&self, log: LogId, number: u64, poison: &Poison) -> Result<u64> {
        self.state.lock().used = true;
        self.changed.notify();
        let mut taken = 0;
        poison
            .until(&self.changed, || {
                let mut state = self.state.lock();
                let Some(position) = state.free.pop_first() else { return false };
                let owned = &mut state.owned[log.index()];
                let batches = owned.back().map(|&(first, _)| number - first);
                owned.push_back((number, position));
                state.in_bulk =
                    batches.is_some_and(|batches| batches * BULK_BATCH_LEN <= self.size as u64);
                taken = position;
                true
            })
            .await?;
        self.changed.notify();
        Ok(taken)
    }

    /// Frees the segments that hold only batches below each log's `first_needed`.
    pub(crate) fn release(&self, first_needed: &[u64]) {
        let State { free, owned, .. } = &mut *self.state.lock();
        for (segments, &needed) in owned.iter_mut().zip(first_needed) {
            while segments.get(1).is_some_and(|&(first, _)| first <= needed) {
                free.extend(segments.pop_front().map(|(_, position)| position));
            }
        }
        self.changed.notify();
    }

    /// Grows the file whenever spares run short.
    ///
    /// Syncing a write to merely reserved space also commits the file system's journal, so small
    /// batches get segments that have been filled with zeroes. For large ones the zeroes cost more.
    pub(crate) async fn keep_spares(&self, poison: &Poison) -> Result<()> {
        loop {
            poison
                .until(&self.changed, || {
                    let state = self.state.lock();
                    state.used && state.free.len() < SPARE
                })
                .await?;
            poison.check()?;
            let (position, in_bulk) = {
                let state = self.state.lock();
                (state.end, state.in_bulk)
            };
            let end = position + (self.size * if in_bulk { BULK_GROWTH } else { 1 }) as u64;
            if in_bulk {
                self.file.resize(end).await?;
                self.file.sync().await?;
            } else {
                self.file.write_durably(position, Buffer::zeroed(self.size), Priority::Log).await?;
            }
            promise_length(&self.file, end).await?;
            let mut state = self.state.lock();
            state.end = end;
            state.free.extend((position..end).step_by(self.size));
            drop(state);
            self.changed.notify();
        }
    }
}

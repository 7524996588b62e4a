//! The space in the log file, which the logs take and give back in segments.
//!
//! A log takes a segment before it accepts the first record for it (*space before records*). So a
//! full disk can hold up an append, but never the flush of a record that has been appended, and a
//! checkpoint can always complete and free the segments again.

use std::{
    collections::{BTreeSet, VecDeque},
    ops::Range,
    sync::Arc,
};

use futures_util::lock::Mutex as AsyncMutex;
use parking_lot::Mutex;
use yieldstore_runtime::{Buffer, ErrorKind, File, Poison, Priority, Result, Signal};

use crate::{
    LogId,
    segments::{self, FIRST_SEGMENT, MIN_FILE_LEN, MIN_SEGMENT_LEN},
};

/// The file grows to one part in this many of the room that its volume has for it, at most.
const VOLUME_SHARE: u64 = 4;
/// How many free segments stand ready, so that a writer seldom waits for the file to grow.
const SPARE: usize = 2;
/// A log whose batches average this length is being written in bulk.
const BULK_BATCH_LEN: u64 = 32 << 10;
/// The file then grows by this many segments at a time.
const BULK_GROWTH: usize = 4;
const ZEROING_PIECE_LEN: usize = 64 << 10;

/// A piece of the file that belongs to one log.
#[derive(Clone, Copy, Default)]
pub(super) struct Segment {
    pub(super) position: u64,
    pub(super) len: usize,
}

pub(super) struct LogSpace {
    file: Arc<File>,
    segment_size: usize,
    state: Mutex<State>,
    /// Held while the file's length changes.
    resizing: AsyncMutex<()>,
    changed: Signal,
    /// Signalled when the space has become [exhausted](Self::is_exhausted).
    progress: Arc<Signal>,
}

struct State {
    file_len: u64,
    /// The positions of the segments that no log owns.
    free: BTreeSet<u64>,
    /// Each log's segments, oldest first.
    owned: Box<[VecDeque<Owned>]>,
    /// Whether the logs have outgrown the file's least length since it was last cut. Until then it
    /// gets no spare segments.
    wants_spares: bool,
    /// Whether a writer has found no free segment, and none has come since.
    has_waiter: bool,
    /// Whether the file has been refused room since the last checkpoint.
    cannot_grow: bool,
    /// Whether the last full segment was written in few, large batches.
    in_bulk: bool,
}

#[derive(Clone)]
struct Owned {
    segment: Segment,
    first_batch: u64,
    /// The number after that of its last batch, once the log has left it.
    end_batch: Option<u64>,
}

impl State {
    fn should_grow(&self) -> bool {
        self.wants_spares && self.free.len() < SPARE && !self.cannot_grow
    }

    fn is_exhausted(&self) -> bool {
        self.has_waiter && self.cannot_grow
    }
}

impl LogSpace {
    /// Takes over a file whose contents are dead, and gives it its least length. A file that is not
    /// `writable` stays as it is, and has no segments to give.
    pub(super) async fn adopt(
        file: Arc<File>,
        logs: usize,
        segment_size: usize,
        writable: bool,
        progress: Arc<Signal>,
    ) -> Result<Self> {
        let len = segments::checked_length(&file).await?;
        if writable {
            if len > MIN_FILE_LEN {
                segments::promise_length(&file, FIRST_SEGMENT).await?;
                file.resize(MIN_FILE_LEN).await?;
            }
            // Recovery or a copy may have left holes, which have no space of the volume behind them.
            file.write_durably(FIRST_SEGMENT, Buffer::zeroed(MIN_SEGMENT_LEN), Priority::Log)
                .await?;
            segments::promise_length(&file, MIN_FILE_LEN).await?;
        }
        let state = State {
            file_len: if writable { MIN_FILE_LEN } else { len },
            free: writable.then_some(FIRST_SEGMENT).into_iter().collect(),
            owned: vec![VecDeque::new(); logs].into(),
            wants_spares: false,
            has_waiter: false,
            cannot_grow: false,
            in_bulk: false,
        };
        Ok(Self {
            file,
            segment_size,
            state: Mutex::new(state),
            resizing: AsyncMutex::default(),
            changed: Signal::default(),
            progress,
        })
    }

    pub(super) fn segment_size(&self) -> usize {
        self.segment_size
    }

    pub(super) fn file_len(&self) -> u64 {
        self.state.lock().file_len
    }

    pub(super) fn is_minimal(&self) -> bool {
        self.file_len() <= MIN_FILE_LEN
    }

    /// Whether a writer needs a segment that only a checkpoint can provide.
    pub(super) fn is_exhausted(&self) -> bool {
        self.state.lock().is_exhausted()
    }

    /// Gives `log` the lowest free segment, which will start with batch `first_batch`.
    pub(super) fn try_take(&self, log: LogId, first_batch: u64) -> Option<Segment> {
        let mut state = self.state.lock();
        let position = state.free.pop_first()?;
        let len = self.segment_size.min((state.file_len - position) as usize);
        let segment = Segment { position, len };
        state.owned[log.index()].push_back(Owned { segment, first_batch, end_batch: None });
        drop(state);
        self.changed.notify();
        Some(segment)
    }

    /// Notes that `log` puts no batch from `end_batch` on into its latest segment.
    pub(super) fn leave(&self, log: LogId, end_batch: u64) {
        let mut state = self.state.lock();
        let owned = state.owned[log.index()].back_mut().expect("the log has a segment");
        owned.end_batch = Some(end_batch);
        let batches = end_batch - owned.first_batch;
        let len = owned.segment.len;
        // A short segment is no measure of the writers' pace.
        state.in_bulk = len == self.segment_size && batches * BULK_BATCH_LEN <= len as u64;
    }

    /// Waits until a segment is free. It asks for the file to grow, or else for a checkpoint.
    pub(super) async fn wait_for_segment(&self, poison: &Poison) -> Result<()> {
        let has_free = || {
            let mut state = self.state.lock();
            if !state.free.is_empty() {
                return true;
            }
            state.wants_spares = true;
            if !std::mem::replace(&mut state.has_waiter, true) {
                drop(state);
                self.changed.notify();
                self.progress.notify();
            }
            false
        };
        poison.until(&self.changed, has_free).await
    }

    /// Frees the segments that their logs have left, and that hold only batches below `first_needed`.
    pub(super) fn release(&self, first_needed: impl Iterator<Item = u64>) {
        let State { free, owned, has_waiter, cannot_grow, .. } = &mut *self.state.lock();
        for (segments, needed) in owned.iter_mut().zip(first_needed) {
            let is_dead = |owned: &mut Owned| owned.end_batch.is_some_and(|end| end <= needed);
            while let Some(dead) = segments.pop_front_if(is_dead) {
                free.insert(dead.segment.position);
                *has_waiter = false;
            }
        }
        // The volume may have gained room, and once for each checkpoint is cheap enough to find out.
        *cannot_grow = false;
        self.changed.notify();
    }

    /// Cuts off the free segments at the end of the file.
    pub(super) async fn trim(&self) -> Result<()> {
        let _resizing = self.resizing.lock().await;
        let len = {
            let mut state = self.state.lock();
            let segments = state.owned.iter().flatten().map(|owned| owned.segment);
            let len = segments.map(|it| it.position + it.len as u64).fold(MIN_FILE_LEN, u64::max);
            state.wants_spares = state.has_waiter;
            if len == state.file_len {
                return Ok(());
            }
            state.free.split_off(&len);
            state.file_len = len;
            len
        };
        segments::promise_length(&self.file, len).await?;
        self.file.resize(len).await
    }

    /// Grows the file whenever spares run short, for as long as the volume can afford it.
    pub(super) async fn keep_spares(&self, poison: &Poison) -> Result<()> {
        loop {
            poison.until(&self.changed, || self.state.lock().should_grow()).await?;
            let _resizing = self.resizing.lock().await;
            poison.check()?;
            let (old_len, in_bulk) = {
                let state = self.state.lock();
                if !state.should_grow() {
                    continue;
                }
                (state.file_len, state.in_bulk)
            };
            let len = self.grow(old_len, in_bulk).await?;

            let mut state = self.state.lock();
            let new_segments = (self.next_boundary(old_len)..len).step_by(self.segment_size);
            state.free.extend(new_segments);
            state.file_len = len;
            state.cannot_grow = len == old_len;
            state.has_waiter &= state.free.is_empty();
            drop(state);
            self.changed.notify();
            self.progress.notify();
        }
    }

    /// Makes the file longer by a step, and returns its length, which is still `old_len` if the volume
    /// has no room to spare.
    ///
    /// Syncing a write to merely reserved space also commits the file system's journal, so small
    /// batches get segments that have been filled with zeroes. For large ones the zeroes cost more.
    async fn grow(&self, old_len: u64, in_bulk: bool) -> Result<u64> {
        let start = self.next_boundary(old_len);
        let step = self.segment_size * if in_bulk { BULK_GROWTH } else { 1 };
        let share = (self.file.free_space().await? + old_len) / VOLUME_SHARE;
        let len = (start + step as u64).min(FIRST_SEGMENT + share - share % MIN_SEGMENT_LEN as u64);
        if len <= old_len {
            return Ok(old_len);
        }
        match self.file.resize(len).await {
            Err(error) if error.kind() == ErrorKind::DiskFull => return Ok(old_len),
            outcome => outcome?,
        }
        if !in_bulk && len > start {
            self.fill_with_zeroes(start..len).await?;
        }
        self.file.sync().await?;
        segments::promise_length(&self.file, len).await?;
        Ok(len)
    }

    /// A commit that comes behind a write waits for all of it, so the pieces are small unless writers
    /// are waiting for the segment itself.
    async fn fill_with_zeroes(&self, mut range: Range<u64>) -> Result<()> {
        let mut zeroes = Buffer::default();
        while !range.is_empty() {
            let rest = (range.end - range.start) as usize;
            let len = if self.state.lock().has_waiter { rest } else { rest.min(ZEROING_PIECE_LEN) };
            if zeroes.len() != len {
                zeroes = Buffer::zeroed(len);
            }
            zeroes = self.file.write(range.start, zeroes).await?;
            range.start += len as u64;
        }
        Ok(())
    }

    /// The first position from `position` on at which a segment can start.
    fn next_boundary(&self, position: u64) -> u64 {
        FIRST_SEGMENT + (position - FIRST_SEGMENT).next_multiple_of(self.segment_size as u64)
    }
}

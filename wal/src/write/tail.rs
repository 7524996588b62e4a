//! The end of one log: the batches that are still in memory.

use std::collections::VecDeque;

use smallvec::SmallVec;
use yieldstore_runtime::Buffer;

use super::space::LogSpace;
use crate::{
    Dependencies, Gsn, LogId,
    batch::{Batch, MAX_BATCH_LEN},
};

const SPARE_BUFFERS: usize = 3;

pub(super) struct Tail {
    log: LogId,
    logs: usize,
    /// Where the log's current segment ends in the file, while it has one.
    segment_end: Option<u64>,
    /// The next record's counter is above this one.
    counter: u64,
    /// The batch that takes the next record.
    open: Batch,
    /// The closed batches that wait for the disk, oldest first.
    full: VecDeque<Batch>,
    spare: Vec<Buffer>,
    /// The latest record of each other log that this one is known to rest on. A record rests on the
    /// earlier ones of its log, so it need not store such a dependency again.
    rests_on: Box<[Gsn]>,
    /// The file space that closed batches have filled since the last `take_new_volume`.
    new_volume: u64,
}

impl Tail {
    pub(super) fn new(log: LogId, logs: usize, base: Gsn) -> Self {
        Self {
            log,
            logs,
            segment_end: None,
            counter: base.counter(),
            open: Batch::new(Buffer::default(), logs, 0, 0),
            full: VecDeque::new(),
            spare: Vec::new(),
            rests_on: vec![base; logs].into(),
            new_volume: 0,
        }
    }

    /// The number of the batch that takes the next record.
    pub(super) fn open_batch(&self) -> u64 {
        self.open.number()
    }

    /// The number of full batches that wait for the disk.
    pub(super) fn queued_batches(&self) -> usize {
        self.full.len()
    }

    /// Makes later records count from above `counter`, and returns what they count from.
    pub(super) fn raise_counter(&mut self, counter: u64) -> u64 {
        self.counter = self.counter.max(counter);
        self.counter
    }

    #[inline]
    pub(super) fn has_new_volume(&self) -> bool {
        self.new_volume > 0
    }

    pub(super) fn take_new_volume(&mut self) -> u64 {
        std::mem::take(&mut self.new_volume)
    }

    /// Adds a record above all its dependencies (*GSNs follow dependencies*). It stores only those
    /// that a crash could lose without losing an earlier record of this log.
    ///
    /// It returns `None` if the record needs a new segment and none is free.
    #[inline]
    pub(super) fn append(
        &mut self,
        dependencies: &Dependencies,
        is_durable: impl Fn(Gsn) -> bool,
        payload: &[u8],
        space: &LogSpace,
    ) -> Option<Gsn> {
        let mut needs = SmallVec::<[Gsn; 4]>::new();
        for gsn in dependencies.iter() {
            self.counter = self.counter.max(gsn.counter());
            if gsn.log() != self.log
                && self.rests_on.get(gsn.log().index()).is_some_and(|&rests_on| rests_on < gsn)
                && !is_durable(gsn)
            {
                needs.push(gsn);
            }
        }
        let len = Batch::room_for(needs.len(), payload.len());
        if !self.open.has_room_for(len) {
            self.make_room(len, space)?;
        }
        needs.iter().for_each(|&gsn| self.rests_on[gsn.log().index()] = gsn);
        self.counter += 1;
        let gsn = Gsn::new(self.counter, self.log);
        self.open.push(gsn, &needs, payload);
        Some(gsn)
    }

    /// Opens a batch with room for a record of `len` bytes, in a new segment if need be.
    #[cold]
    fn make_room(&mut self, len: usize, space: &LogSpace) -> Option<()> {
        self.close_batch();
        let mut position = self.open.position();
        let needed = position + (self.open.len() + len) as u64;
        let end = match self.segment_end.filter(|&end| needed <= end) {
            Some(end) => end,
            None => {
                self.new_volume += self.segment_end.map_or(0, |end| end - position);
                self.leave_segment(space);
                let segment = space.try_take(self.log, self.open.number())?;
                position = segment.position;
                *self.segment_end.insert(position + segment.len as u64)
            }
        };
        let capacity = space.segment_size().min(MAX_BATCH_LEN);
        let mut buffer = self.spare.pop().unwrap_or_else(|| Buffer::zeroed(capacity));
        buffer.set_len(capacity.min((end - position) as usize));
        self.open = Batch::new(buffer, self.logs, self.open.number(), position);
        Some(())
    }

    /// Gives up the rest of the current segment, so that a checkpoint can free it.
    pub(super) fn leave_segment(&mut self, space: &LogSpace) {
        self.close_batch();
        if self.segment_end.take().is_some() {
            space.leave(self.log, self.open.number());
        }
    }

    /// Queues the open batch for writing. Its successor gets a buffer with its first record.
    fn close_batch(&mut self) {
        if !self.open.is_empty() {
            let end = self.open.position() + self.open.padded_len() as u64;
            let next = Batch::new(Buffer::default(), self.logs, self.open.number() + 1, end);
            self.new_volume += self.open.padded_len() as u64;
            self.full.push_back(std::mem::replace(&mut self.open, next));
        }
    }

    /// The next batch to write: a full one, or with `demanded` whatever there is.
    pub(super) fn take(&mut self, demanded: bool) -> Option<Batch> {
        if demanded && self.full.is_empty() {
            self.close_batch();
        }
        self.full.pop_front()
    }

    pub(super) fn recycle(&mut self, buffer: Buffer) {
        if self.spare.len() < SPARE_BUFFERS {
            self.spare.push(buffer);
        }
    }
}

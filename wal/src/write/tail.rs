//! The end of one log: the batches that are still in memory.

use std::collections::VecDeque;

use smallvec::SmallVec;
use yieldstore_runtime::Buffer;

use crate::{
    Dependencies, Gsn, LogId,
    batch::{Batch, MAX_BATCH_LEN},
};

const SPARE_BUFFERS: usize = 3;

pub(super) struct Tail {
    log: LogId,
    logs: usize,
    segment_size: usize,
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
    pub(super) fn new(log: LogId, logs: usize, segment_size: usize, base: Gsn) -> Self {
        Self {
            log,
            logs,
            segment_size,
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
    #[inline]
    pub(super) fn append(
        &mut self,
        dependencies: &Dependencies,
        is_durable: impl Fn(Gsn) -> bool,
        payload: &[u8],
    ) -> Gsn {
        let mut needs = SmallVec::<[Gsn; 4]>::new();
        for gsn in dependencies.iter() {
            self.counter = self.counter.max(gsn.counter());
            if gsn.log() != self.log
                && let Some(rests_on) = self.rests_on.get_mut(gsn.log().index())
                && *rests_on < gsn
            {
                *rests_on = gsn;
                needs.extend((!is_durable(gsn)).then_some(gsn));
            }
        }
        self.counter += 1;
        let len = Batch::record_len(needs.len(), payload.len());
        if !self.open.has_room_for(len) {
            self.make_room(len);
        }
        let gsn = Gsn::new(self.counter, self.log);
        self.open.push(gsn, &needs, payload);
        gsn
    }

    /// Opens a batch with room for a record of `len` bytes, in a new segment if need be.
    #[cold]
    fn make_room(&mut self, len: usize) {
        self.close_batch();
        let mut offset = self.open.offset();
        let left = self.segment_size - offset;
        if self.open.len() + len > left {
            self.new_volume += left as u64;
            offset = 0;
        }
        let capacity = self.segment_size.min(MAX_BATCH_LEN);
        let mut buffer = self.spare.pop().unwrap_or_else(|| Buffer::zeroed(capacity));
        buffer.set_len(capacity.min(self.segment_size - offset));
        self.open = Batch::new(buffer, self.logs, self.open.number(), offset);
    }

    /// Queues the open batch for writing. Its successor gets a buffer with its first record.
    fn close_batch(&mut self) {
        if !self.open.is_empty() {
            let end = self.open.offset() + self.open.padded_len();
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

//! The end of one log: the batches that are still in memory.

use std::collections::VecDeque;

use smallvec::SmallVec;
use yieldstore_runtime::Buffer;

use crate::{
    Dependencies, Gsn, LogId,
    batch::{Batch, MAX_BATCH_LEN},
};

const SPARE_BUFFERS: usize = 3;

pub(crate) struct Tail {
    log: LogId,
    segment_size: usize,
    /// The next record's counter is above this one.
    pub(crate) counter: u64,
    open: Batch,
    sealed: VecDeque<Batch>,
    spare: Vec<Buffer>,
    /// The latest record of each other log that this one has already named.
    named: Box<[Gsn]>,
    /// File space used since the owner last took this count.
    pub(crate) new_volume: u64,
}

impl Tail {
    pub(crate) fn new(log: LogId, logs: usize, segment_size: usize, base: Gsn) -> Self {
        Self {
            log,
            segment_size,
            counter: base.counter(),
            open: Batch::new(Buffer::default(), 0, 0),
            sealed: VecDeque::new(),
            spare: Vec::new(),
            named: vec![base; logs].into(),
            new_volume: 0,
        }
    }

    /// The number of the batch that takes the next record.
    pub(crate) fn open_batch(&self) -> u64 {
        self.open.number
    }

    /// The number of full batches that wait for the disk.
    pub(crate) fn backlog(&self) -> usize {
        self.sealed.len()
    }

    #[inline]
    pub(crate) fn append(
        &mut self,
        dependencies: &Dependencies,
        is_durable: impl Fn(Gsn) -> bool,
        payload: &[u8],
    ) -> Gsn {
        let mut needs = SmallVec::<[Gsn; 4]>::new();
        for gsn in dependencies.iter() {
            self.counter = self.counter.max(gsn.counter());
            if gsn.log() != self.log
                && let Some(named) = self.named.get_mut(gsn.log().index())
                && *named < gsn
            {
                *named = gsn;
                needs.extend((!is_durable(gsn)).then_some(gsn));
            }
        }
        self.counter += 1;
        let len = Batch::record_len(needs.len(), payload.len());
        if self.open.len + len > self.open.buffer.len() {
            self.make_room(len);
        }
        let gsn = Gsn::new(self.counter, self.log);
        self.open.push(gsn, &needs, payload);
        gsn
    }

    #[cold]
    fn make_room(&mut self, len: usize) {
        self.seal();
        let left = self.segment_size - self.open.offset;
        if self.open.len + len > left {
            self.new_volume += left as u64;
            self.open.offset = 0;
        }
        let capacity = self.segment_size.min(MAX_BATCH_LEN);
        self.open.buffer = self.spare.pop().unwrap_or_else(|| Buffer::zeroed(capacity));
        self.open.buffer.set_len(capacity.min(self.segment_size - self.open.offset));
    }

    fn seal(&mut self) {
        if !self.open.is_empty() {
            let end = self.open.offset + self.open.padded_len();
            let next = Batch::new(Buffer::default(), self.open.number + 1, end);
            self.new_volume += self.open.padded_len() as u64;
            self.sealed.push_back(std::mem::replace(&mut self.open, next));
        }
    }

    /// The next batch to write: a full one, or with `demanded` whatever there is.
    pub(crate) fn take(&mut self, demanded: bool) -> Option<Batch> {
        if demanded && self.sealed.is_empty() {
            self.seal();
        }
        self.sealed.pop_front()
    }

    pub(crate) fn recycle(&mut self, buffer: Buffer) {
        if self.spare.len() < SPARE_BUFFERS {
            self.spare.push(buffer);
        }
    }
}

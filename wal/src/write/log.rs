//! One log: its unwritten records, how far it is durable, and who waits for it.

use std::{
    future::poll_fn,
    sync::{
        OnceLock,
        atomic::{
            AtomicU64, AtomicUsize,
            Ordering::{Relaxed, SeqCst},
            fence,
        },
    },
    task::{Poll, Waker},
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use yieldstore_runtime::{Buffer, Poison, Result, local, wake_to_wait_for};

use super::{space::LogSpace, tail::Tail};
use crate::{Dependencies, Gsn, batch::Batch, gsn::AtomicGsn};

/// Writers wait while this many full batches of their log wait for the disk.
const MAX_QUEUED_BATCHES: usize = 2;

pub(super) struct Log {
    tail: CachePadded<Mutex<Tail>>,
    /// The last record, and the number of full batches in the tail, for readers without its lock.
    appended: AtomicGsn,
    queued_batches: AtomicUsize,
    durable: CachePadded<AtomicGsn>,
    /// Somebody waits for the records up to this one.
    demanded: AtomicGsn,
    /// Wakes the task that writes this log's batches, once that has begun.
    flusher: OnceLock<Waker>,
    waiters: Mutex<Vec<(Gsn, Waker)>>,
}

impl Log {
    /// An empty log, whose records will all come after `base`.
    pub(super) fn new(tail: Tail, base: Gsn) -> Self {
        Self {
            tail: CachePadded::new(Mutex::new(tail)),
            appended: AtomicGsn::new(base),
            queued_batches: AtomicUsize::new(0),
            durable: CachePadded::new(AtomicGsn::new(base)),
            demanded: AtomicGsn::new(base),
            flusher: OnceLock::new(),
            waiters: Mutex::default(),
        }
    }

    #[inline]
    pub(super) fn appended(&self) -> Gsn {
        self.appended.get()
    }

    #[inline]
    pub(super) fn durable(&self) -> Gsn {
        self.durable.get()
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.queued_batches.load(Relaxed) < MAX_QUEUED_BATCHES
    }

    /// Adds a record if `admit` allows it, and counts the file space that it fills in `volume`.
    /// It returns `None` if the file has no place for the record.
    #[inline]
    pub(super) fn append(
        &self,
        dependencies: &Dependencies,
        payload: &[u8],
        admit: impl FnOnce() -> Result<()>,
        is_durable: impl Fn(Gsn) -> bool,
        space: &LogSpace,
        volume: &AtomicU64,
    ) -> Result<Option<Gsn>> {
        let mut tail = self.tail.lock();
        admit()?;
        let gsn = tail.append(dependencies, is_durable, payload, space);
        if let Some(gsn) = gsn {
            self.appended.set(gsn);
        }
        if tail.has_new_volume() {
            self.account(&mut tail, volume);
            drop(tail);
            self.wake_flusher();
        }
        Ok(gsn)
    }

    pub(super) fn leave_segment(&self, space: &LogSpace, volume: &AtomicU64) {
        let mut tail = self.tail.lock();
        tail.leave_segment(space);
        self.account(&mut tail, volume);
        drop(tail);
        self.wake_flusher();
    }

    fn account(&self, tail: &mut Tail, volume: &AtomicU64) {
        volume.fetch_add(tail.take_new_volume(), Relaxed);
        self.queued_batches.store(tail.queued_batches(), Relaxed);
    }

    /// The number of the batch that takes the next record.
    pub(super) fn open_batch(&self) -> u64 {
        self.tail.lock().open_batch()
    }

    /// Makes later records count from above `counter`, and returns what they count from.
    pub(super) fn raise_counter(&self, counter: u64) -> u64 {
        self.tail.lock().raise_counter(counter)
    }

    /// Has the flusher write the records up to `gsn`, even if their batch is not full.
    pub(super) fn demand(&self, gsn: Gsn) {
        self.demand_with(gsn, Waker::wake_by_ref);
    }

    /// The same for a `waiter` that is about to wait for them.
    pub(super) fn demand_for(&self, gsn: Gsn, waiter: &Waker) {
        self.demand_with(gsn, |flusher| wake_to_wait_for(flusher, waiter));
    }

    /// It wakes the flusher even if a later record has been demanded, whose caller may not have done so yet.
    fn demand_with(&self, gsn: Gsn, wake: impl Fn(&Waker)) {
        if gsn > self.durable() {
            self.demanded.raise(gsn);
            self.flusher().into_iter().for_each(wake);
        }
    }

    /// With the fence in `next_batch`, either this finds the flusher or that sees what came before this.
    fn flusher(&self) -> Option<&Waker> {
        self.flusher.get().or_else(|| {
            fence(SeqCst);
            self.flusher.get()
        })
    }

    fn wake_flusher(&self) {
        self.flusher().into_iter().for_each(Waker::wake_by_ref);
    }

    /// Waits for a batch that is full, or that holds a demanded record above `written`. Only one task
    /// ever calls it.
    pub(super) async fn next_batch(
        &self,
        written: Gsn,
        volume: &AtomicU64,
        poison: &Poison,
    ) -> Result<Batch> {
        poll_fn(|context| {
            if self.flusher.get().is_none() {
                self.flusher.get_or_init(|| context.waker().clone());
                fence(SeqCst);
            }
            poison.check()?;
            let mut tail = self.tail.lock();
            let batch = tail.take(self.demanded.get() > written);
            self.account(&mut tail, volume);
            batch.map_or(Poll::Pending, |batch| Poll::Ready(Ok(batch)))
        })
        .await
    }

    /// Takes back the buffer of a batch that has been written.
    pub(super) fn recycle(&self, buffer: Buffer) {
        self.tail.lock().recycle(buffer);
    }

    pub(super) fn set_durable(&self, gsn: Gsn) {
        self.durable.set(gsn);
    }

    /// Waits until `gsn` is durable, or fails once the poison says that it never will be.
    pub(super) async fn until_durable(&self, gsn: Gsn, poison: &Poison) -> Result<()> {
        let mut registered: Option<Waker> = None;
        poll_fn(|context| {
            if gsn <= self.durable() {
                return Poll::Ready(Ok(()));
            }
            let mut waiters = self.waiters.lock();
            // The poison is read first. A record that became durable before the failure is then
            // sure to be seen as durable, and its commit is not reported as failed.
            let healthy = poison.check();
            if gsn <= self.durable() {
                return Poll::Ready(Ok(()));
            }
            healthy?;
            if !registered.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
                waiters.push((gsn, registered.insert(context.waker().clone()).clone()));
            }
            local::refill_budget();
            Poll::Pending
        })
        .await
    }

    /// Wakes the waiters whose records are durable.
    pub(super) fn wake_satisfied(&self) {
        let durable = self.durable();
        let ready: Vec<_> =
            self.waiters.lock().extract_if(.., |(gsn, _)| *gsn <= durable).collect();
        ready.into_iter().for_each(|(_, waker)| waker.wake());
    }

    /// Wakes every waiter and the flusher, so that they find the poison.
    pub(super) fn wake_all(&self) {
        let waiters = std::mem::take(&mut *self.waiters.lock());
        waiters.into_iter().for_each(|(_, waker)| waker.wake());
        self.wake_flusher();
    }
}

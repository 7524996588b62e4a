//! What each thread keeps to itself: its index, its random numbers and its budget.

use std::{
    cell::Cell,
    future::poll_fn,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::Poll,
};

/// The *budget*: how many operations a task runs before it yields. A task that always hits the
/// cache would otherwise never let its worker serve I/O or other tasks.
const BUDGET: u32 = 256;
const UNASSIGNED: usize = usize::MAX;

struct Local {
    thread_index: Cell<usize>,
    random: Cell<u64>,
    budget: Cell<u32>,
    is_engine_thread: Cell<bool>,
    is_starved: Cell<bool>,
}

thread_local! {
    static LOCAL: Local = const {
        Local {
            thread_index: Cell::new(UNASSIGNED),
            random: Cell::new(0),
            budget: Cell::new(BUDGET),
            is_engine_thread: Cell::new(false),
            is_starved: Cell::new(false),
        }
    };
}

/// A small number that spreads threads over logs and shards. A worker has its own number.
#[inline]
pub fn thread_index() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    LOCAL.with(|local| {
        if local.thread_index.get() == UNASSIGNED {
            local.thread_index.set(NEXT.fetch_add(1, Relaxed));
        }
        local.thread_index.get()
    })
}

pub(crate) fn set_thread_index(thread_index: usize) {
    LOCAL.with(|local| local.thread_index.set(thread_index));
}

pub(crate) fn mark_engine_thread() {
    LOCAL.with(|local| local.is_engine_thread.set(true));
}

/// Whether some runtime started this thread. Blocking it could hold up the very work it waits for.
pub(crate) fn is_engine_thread() -> bool {
    LOCAL.with(|local| local.is_engine_thread.get())
}

/// Tells the thread's next optimistic read that those before it have kept failing.
pub fn note_starved() {
    LOCAL.with(|local| local.is_starved.set(true));
}

/// Whether [`note_starved`] has been called since the last call of this.
#[inline]
pub fn take_starved() -> bool {
    LOCAL.with(|local| local.is_starved.take())
}

/// A fast pseudo-random number for sampling. The simulator seeds it.
#[inline]
pub fn random() -> u64 {
    LOCAL.with(|local| {
        let state = local.random.get().wrapping_add(0xa076_1d64_78bd_642f);
        local.random.set(state);
        let product = u128::from(state) * u128::from(state ^ 0xe703_7ed1_a0b4_28db);
        (product >> 64) as u64 ^ product as u64
    })
}

/// A pseudo-random number in `0..bound`.
#[inline]
pub fn random_below(bound: usize) -> usize {
    ((u128::from(random()) * bound as u128) >> 64) as usize
}

pub(crate) fn seed(seed: u64) {
    LOCAL.with(|local| local.random.set(seed));
}

pub(crate) fn set_budget(operations: u32) {
    LOCAL.with(|local| local.budget.set(operations));
}

/// Starts the budget afresh, because the task has just given up the thread or is about to.
#[inline]
pub fn refill_budget() {
    set_budget(BUDGET);
}

/// Whether [`spend_budget`] would let the task go on.
#[inline]
pub fn has_budget() -> bool {
    LOCAL.with(|local| local.budget.get() > 0)
}

/// Spends one operation of the budget. On `false` the caller should yield first.
#[inline]
pub fn spend_budget() -> bool {
    LOCAL.with(|local| {
        let left = local.budget.get().checked_sub(1);
        local.budget.set(left.unwrap_or(BUDGET));
        left.is_some()
    })
}

/// Counts work that has been done, and was worth this many operations.
#[inline]
pub fn charge(operations: u32) {
    LOCAL.with(|local| local.budget.set(local.budget.get().saturating_sub(operations)));
}

/// Lets the other tasks of this thread run, on any executor.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Waits a little longer on each call for a latch that another thread holds for microseconds.
#[derive(Debug, Default)]
pub struct Backoff(u32);

impl Backoff {
    /// Spins at first, and then offers the core in case the holder was preempted.
    pub fn pause(&mut self) {
        if self.0 < 8 {
            (0..=random_below(1 << self.0)).for_each(|_| std::hint::spin_loop());
            self.0 += 1;
        } else {
            std::thread::yield_now();
        }
    }
}

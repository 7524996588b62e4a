//! A fixed schedule of arrivals. Each goes to a client that is free, as to a connection of a pool, so a
//! request waits for an earlier one only when all clients are busy.
//!
//! A client with a thread of its own sleeps until its request is due. Tasks have no timers, so one
//! more thread wakes them. Either way a wake-up is tens of microseconds late, and that counts as
//! latency.

use std::{
    future::poll_fn,
    num::NonZeroU64,
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Poll, Waker},
    thread,
    time::{Duration, Instant},
};

const NANOS_PER_SECOND: u128 = 1_000_000_000;

pub(super) struct Pacer {
    first: Instant,
    rate: NonZeroU64,
    arrivals: u64,
    /// How many of the arrivals the clients have taken.
    taken: AtomicU64,
    /// The tasks that wait, by their arrival's number modulo the number of clients.
    waiting: Vec<Mutex<Vec<Waker>>>,
    clients_sleep: bool,
}

/// One request of the schedule.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    number: u64,
    pub(super) due: Instant,
}

impl Pacer {
    pub(super) fn new(
        first: Instant,
        end: Instant,
        rate: NonZeroU64,
        clients: usize,
        clients_sleep: bool,
    ) -> Self {
        let arrivals =
            ((end - first).as_nanos() * u128::from(rate.get())).div_ceil(NANOS_PER_SECOND);
        let waiting = (0..clients).map(|_| Mutex::default()).collect();
        Self { first, rate, arrivals: arrivals as u64, taken: 0.into(), waiting, clients_sleep }
    }

    /// Gives a free client the first request that no other has taken.
    pub(super) fn take_next(&self) -> Option<Arrival> {
        let number = self.taken.fetch_add(1, Relaxed);
        (number < self.arrivals).then(|| Arrival { number, due: self.due(number) })
    }

    /// Waits until the request is due.
    pub(super) async fn wait(&self, Arrival { number, due }: Arrival) {
        if self.clients_sleep {
            return thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        poll_fn(|context| {
            // Reading the clock under the lock means that no wake-up is missed.
            let mut waiting = self.waiting_for(number);
            if Instant::now() >= due {
                return Poll::Ready(());
            }
            waiting.push(context.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// Wakes each client when its request is due, until the schedule ends.
    pub(super) fn run(&self) {
        if self.clients_sleep {
            return;
        }
        let mut now = Instant::now();
        for arrival in 0..self.arrivals {
            let due = self.due(arrival);
            if due > now {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                now = Instant::now();
            }
            self.waiting_for(arrival).drain(..).for_each(Waker::wake);
        }
    }

    fn waiting_for(&self, arrival: u64) -> MutexGuard<'_, Vec<Waker>> {
        let slot = (arrival % self.waiting.len() as u64) as usize;
        self.waiting[slot].lock().expect("its holders do not panic")
    }

    fn due(&self, arrival: u64) -> Instant {
        let nanos = u128::from(arrival) * NANOS_PER_SECOND / u128::from(self.rate.get());
        self.first + Duration::from_nanos(nanos as u64)
    }
}

//! A fixed schedule of arrivals, dealt to the clients in turn.
//!
//! A client with a thread of its own sleeps until its request is due. Tasks have no timers, so one
//! more thread wakes them. Either way a wake-up is tens of microseconds late, and that counts as
//! latency.

use std::{
    future::poll_fn,
    num::NonZeroU64,
    task::Poll,
    thread,
    time::{Duration, Instant},
};

use futures::task::AtomicWaker;

const NANOS_PER_SECOND: u128 = 1_000_000_000;

pub(super) struct Pacer {
    first: Instant,
    rate: NonZeroU64,
    arrivals: u64,
    clients: Vec<AtomicWaker>,
    clients_sleep: bool,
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
        let clients = (0..clients).map(|_| AtomicWaker::new()).collect();
        Self { first, rate, arrivals: arrivals as u64, clients, clients_sleep }
    }

    /// When each of the requests of `client` is due.
    pub(super) fn schedule(&self, client: usize) -> impl Iterator<Item = Instant> {
        (client as u64..self.arrivals).step_by(self.clients.len()).map(|arrival| self.due(arrival))
    }

    /// Waits for a time from the schedule of `client`.
    pub(super) async fn wait(&self, client: usize, due: Instant) {
        if self.clients_sleep {
            return thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        poll_fn(|context| {
            // Registering before reading the clock means that no wake-up is missed.
            self.clients[client].register(context.waker());
            if Instant::now() >= due { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Wakes each client when its requests are due, until the schedule ends.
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
            self.clients[(arrival % self.clients.len() as u64) as usize].wake();
        }
    }

    fn due(&self, arrival: u64) -> Instant {
        let nanos = u128::from(arrival) * NANOS_PER_SECOND / u128::from(self.rate.get());
        self.first + Duration::from_nanos(nanos as u64)
    }
}

//! Runs clients for one round, closed-loop or at a fixed arrival rate.

use std::{
    num::NonZeroU64,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use futures::{FutureExt, executor::block_on, future::BoxFuture};

use super::{Executor, Host, Measurement, Recorder, SampleBuffer, pacer::Pacer};

/// Clients run this long before the round, so that starting them is not measured.
const RAMP: Duration = Duration::from_millis(100);

/// The shape of one round.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Plan {
    /// Tasks or threads, each with one request in flight.
    pub clients: usize,
    /// Where they run.
    pub host: Host,
    /// How long to measure.
    pub length: Duration,
    /// Requests a second over all clients. Without it, each sends as soon as it has an answer.
    pub rate: Option<NonZeroU64>,
    /// Durable commits a second that as many further clients make meanwhile.
    pub writes_beside: Option<NonZeroU64>,
}

impl Plan {
    /// A closed loop on the workers.
    pub fn closed(clients: usize, length: Duration) -> Self {
        Self { clients, host: Host::Workers, length, rate: None, writes_beside: None }
    }
}

/// A source of requests.
pub trait Client: Send + 'static {
    /// Makes one request, and returns how many operations it was worth.
    fn request(&mut self) -> impl Future<Output = Result<u64>> + Send;
}

/// The alignment keeps the flag, which every request reads, off any cache line that is written.
#[derive(Default)]
#[repr(align(128))]
struct Stop(AtomicBool);

/// Runs one round. A closed loop times one request in `stride`, and an open loop times them all.
pub fn drive<C: Client>(
    executor: &Executor,
    plan: Plan,
    stride: u32,
    new_client: impl FnMut(usize) -> C,
) -> Result<Measurement> {
    let mut clients: Vec<_> = (0..plan.clients).map(new_client).collect();
    clients.reverse();
    run_round(executor, plan, &mut |samples, pacing| {
        let client = clients.pop().expect("the round starts each client once");
        match pacing {
            Pacing::Closed(stop) => closed_loop(client, samples, stop, stride).boxed(),
            Pacing::Open { pacer, give_up } => open_loop(client, samples, pacer, give_up).boxed(),
        }
    })
}

/// Runs `main`, and at the same time `writers` if the plan asks for writes beside it.
///
/// The latencies are those of `main`. The writes count among the operations that share the costs.
pub(crate) fn drive_beside_writes(
    plan: Plan,
    main: impl FnOnce() -> Result<Measurement>,
    writers: impl FnOnce(Plan) -> Result<Measurement> + Send,
) -> Result<Measurement> {
    let Some(rate) = plan.writes_beside else { return main() };
    let writers_plan = Plan { rate: Some(rate), writes_beside: None, ..plan };
    let (round, writes) = thread::scope(|scope| {
        let writes = scope.spawn(|| writers(writers_plan));
        (main(), writes.join().expect("a round reports its clients' panics as errors"))
    });
    let mut round = round?;
    let writes = writes?;
    round.all_operations += writes.all_operations;
    round.writes_beside = Some(writes.rate());
    Ok(round)
}

/// When one client sends its requests.
enum Pacing {
    Closed(Arc<Stop>),
    Open { pacer: Arc<Pacer>, give_up: Instant },
}

/// The part of [`drive`] that does not depend on the client's type, and so is compiled once.
fn run_round(
    executor: &Executor,
    plan: Plan,
    client_loop: &mut dyn FnMut(SampleBuffer, Pacing) -> BoxFuture<'static, Result<u64>>,
) -> Result<Measurement> {
    let first = Instant::now();
    let start = first + RAMP;
    let end = start + plan.length;
    let recorder = Recorder::new(start, Some(plan.length));
    let stop = Arc::<Stop>::default();
    let may_block = executor.clients_may_block();
    let pacer =
        plan.rate.map(|rate| Arc::new(Pacer::new(first, end, rate, plan.clients, may_block)));
    let counters_before = executor.counters();

    let launch = |_| {
        let pacing = match pacer.clone() {
            Some(pacer) => Pacing::Open { pacer, give_up: end + plan.length },
            None => Pacing::Closed(stop.clone()),
        };
        executor.spawn(client_loop(recorder.buffer(), pacing))
    };
    let outcomes: Vec<_> = thread::scope(|scope| {
        // Busy clients can slow the launch of the others, which must not delay the schedule.
        scope.spawn(|| {
            if let Some(pacer) = &pacer {
                pacer.run();
            }
            thread::sleep(end.saturating_duration_since(Instant::now()));
            stop.0.store(true, Relaxed);
        });
        (0..plan.clients).map(launch).collect()
    });

    // Every client ends before an error is returned, so that none outlives the engine.
    let outcomes: Vec<_> = outcomes.into_iter().map(block_on).collect();
    let unserved = outcomes.into_iter().sum::<Result<u64>>()?;
    let mut measurement = recorder.finish();
    measurement.unserved = unserved;
    measurement.counters = executor.counters_since(counters_before);
    Ok(measurement)
}

/// Returns the number of unserved requests, which is zero.
async fn closed_loop(
    mut client: impl Client,
    mut samples: SampleBuffer,
    stop: Arc<Stop>,
    stride: u32,
) -> Result<u64> {
    loop {
        let mut operations = 0;
        for _ in 1..stride {
            if stop.0.load(Relaxed) {
                return Ok(0);
            }
            operations += client.request().await?;
        }
        if stop.0.load(Relaxed) {
            return Ok(0);
        }
        let began = Instant::now();
        operations += client.request().await?;
        samples.record(began, operations);
    }
}

/// Returns the number of requests that were not begun by `give_up`.
async fn open_loop(
    mut client: impl Client,
    mut samples: SampleBuffer,
    pacer: Arc<Pacer>,
    give_up: Instant,
) -> Result<u64> {
    let mut unserved = 0;
    while let Some(arrival) = pacer.take_next() {
        let due = arrival.due;
        let now = Instant::now();
        if now >= give_up {
            unserved += 1;
            samples.record(due, 0);
            continue;
        }
        if now < due {
            pacer.wait(arrival).await;
        }
        let operations = client.request().await?;
        samples.record(due, operations);
    }
    Ok(unserved)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes a set time over its first request, and none over the others.
    struct Stalls(Duration);

    impl Client for Stalls {
        async fn request(&mut self) -> Result<u64> {
            thread::sleep(std::mem::take(&mut self.0));
            Ok(1)
        }
    }

    fn run(rate: u64, stall_millis: u64) -> Measurement {
        let closed = Plan::closed(1, Duration::from_millis(300));
        let plan = Plan { rate: NonZeroU64::new(rate), ..closed };
        let client = |_| Stalls(Duration::from_millis(stall_millis));
        drive(&Executor::threads(), plan, 1, client).unwrap()
    }

    #[test]
    fn a_stall_counts_against_every_request_that_was_due_during_it() {
        let latency = run(1000, 300).latency();
        assert_eq!(latency.len(), 400);
        assert!(latency.count_between(100_000_000, u64::MAX) >= 200);
    }

    #[test]
    fn a_request_does_not_wait_for_a_busy_client_while_another_is_free() {
        let plan =
            Plan { rate: NonZeroU64::new(1000), ..Plan::closed(2, Duration::from_millis(300)) };
        let client = |index| Stalls(Duration::from_millis(if index == 0 { 2000 } else { 0 }));
        let measurement = drive(&Executor::threads(), plan, 1, client).unwrap();
        assert_eq!(measurement.unserved, 0);
        assert!(measurement.latency().count_between(1_500_000_000, u64::MAX) <= 1);
    }

    #[test]
    fn requests_that_are_never_served_still_count() {
        let measurement = run(1000, 800);
        assert_eq!((measurement.operations(), measurement.unserved), (0, 399));
        assert_eq!(measurement.latency().len(), 400);
        assert!(measurement.latency().min() >= 399_000_000);
    }

    #[test]
    fn writes_beside_a_round_share_its_costs_but_not_its_latencies() {
        let closed = Plan::closed(1, Duration::from_millis(300));
        let plan =
            Plan { rate: NonZeroU64::new(100), writes_beside: NonZeroU64::new(50), ..closed };
        let run = |plan| drive(&Executor::threads(), plan, 1, |_| Stalls(Duration::ZERO));
        let round = drive_beside_writes(plan, || run(plan), run).unwrap();
        assert!(round.latency().len() <= 40);
        assert!((41..=60).contains(&round.all_operations), "{}", round.all_operations);
        assert!(round.writes_beside.is_some());
    }

    #[test]
    fn a_failed_check_fails_the_round() {
        struct Fails;
        impl Client for Fails {
            async fn request(&mut self) -> Result<u64> {
                anyhow::bail!("wrong value")
            }
        }
        let plan = Plan::closed(2, Duration::from_millis(10));
        let error = drive(&Executor::threads(), plan, 1, |_| Fails).unwrap_err();
        assert_eq!(error.to_string(), "wrong value");
    }
}

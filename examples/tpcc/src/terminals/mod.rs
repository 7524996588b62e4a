//! Starts the terminals, watches them and stops them.

mod run_state;
mod tally;
mod terminal;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures::{FutureExt, StreamExt, executor::block_on, stream::FuturesUnordered};

pub use self::{
    run_state::RunState,
    tally::{Kind, KindTally, Tally},
    terminal::Terminal,
};
use crate::{Receipt, Result, Store};

const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// The size and length of a run.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    /// The warehouses that the store was loaded with.
    pub warehouses: u16,
    /// The transactions in progress at once.
    pub terminals: usize,
    /// How long terminals begin new transactions.
    pub duration: Duration,
    /// The seed of the terminals' input.
    pub seed: u64,
}

/// Runs the standard mix on a loaded store, until the time is up or a transaction fails.
///
/// A terminal calls `on_commit` after each commit has returned. The calling thread shows `watch`
/// the totals so far ten times a second.
pub fn run(
    store: &impl Store,
    workload: Workload,
    on_commit: impl Fn(Receipt) + Send + Sync + 'static,
    mut watch: impl FnMut(&Tally),
) -> Result<Tally> {
    if workload.duration.is_zero() {
        return Ok(Tally::default());
    }
    let state = RunState::new(workload.warehouses, workload.terminals, workload.seed);
    let stopping = Arc::new(AtomicBool::new(false));
    let on_commit = Arc::new(on_commit);
    let start = Instant::now();
    let mut terminals: FuturesUnordered<_> = (0..workload.terminals)
        .map(|index| {
            let mut terminal = Terminal::new(store.clone(), state.clone(), index);
            let stopping = stopping.clone();
            let on_commit = on_commit.clone();
            store.spawn(async move {
                while !stopping.load(Relaxed) {
                    terminal.submit_next().await?.into_iter().for_each(&*on_commit);
                }
                Result::<()>::Ok(())
            })
        })
        .collect();

    // A terminal ends early only by failing, which ends the run.
    let mut early = None;
    let mut next_watch = Duration::ZERO;
    while early.is_none() && next_watch < workload.duration {
        next_watch = (next_watch + WATCH_INTERVAL).min(workload.duration);
        std::thread::sleep(next_watch.saturating_sub(start.elapsed()));
        watch(&state.total(start.elapsed()));
        early = terminals.next().now_or_never().flatten();
    }
    stopping.store(true, Relaxed);
    let rest: Vec<_> = block_on(terminals.collect());
    for outcome in early.into_iter().chain(rest) {
        outcome??;
    }
    Ok(state.total(start.elapsed()))
}

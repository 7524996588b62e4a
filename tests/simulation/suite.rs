//! The engine on a simulated disk, clock and scheduler, checked against a model.
//!
//! `YIELDSTORE_SEEDS=n` runs `n` seeds, starting from `YIELDSTORE_SEED` or a random one.

mod availability;
mod bank;
mod client;
mod damage;
mod failing_reads;
mod full_disk;
mod loads;
mod maintenance;
mod model;
mod multi_row;
mod neighbour;
mod progress;
mod repair;
mod scenario;
mod stored;
mod tables;
mod upgrade;

use std::{
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use scenario::Scenario;
use yieldstore_runtime::{
    sim::{Crash, Failure, Faults},
    test_hooks::{Rare, Safeguard},
};

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("the variable is a number"))
}

/// Runs `test` for consecutive seeds on all cores, and names the seed that fails.
fn for_seeds(default_count: u64, test: impl Fn(u64) + Sync) -> u64 {
    let first = variable("YIELDSTORE_SEED").unwrap_or_else(|| rand::random::<u32>().into());
    let count = variable("YIELDSTORE_SEEDS").unwrap_or(default_count);
    println!("YIELDSTORE_SEED={first} YIELDSTORE_SEEDS={count}");
    let next = AtomicU64::new(0);
    std::thread::scope(|scope| {
        for _ in 0..yieldstore_runtime::available_cores() {
            scope.spawn(|| {
                while let Some(seed) = Some(next.fetch_add(1, Relaxed))
                    .filter(|&index| index < count)
                    .map(|index| first + index)
                {
                    if catch_unwind(AssertUnwindSafe(|| test(seed))).is_err() {
                        next.store(count, Relaxed);
                        panic!("replay with YIELDSTORE_SEED={seed} YIELDSTORE_SEEDS=1");
                    }
                }
            });
        }
    });
    count
}

#[test]
fn crashes_and_faults_lose_nothing() {
    let (crashes, reached) = (AtomicU64::new(0), Mutex::new(BTreeMap::<Rare, u64>::new()));
    let seeds = for_seeds(300, |seed| {
        let mut scenario = Scenario::new(seed, None);
        if seed % 2 == 0 {
            scenario.simulation.use_small_groups();
        }
        crashes.fetch_add(scenario.run_to_the_end(), Relaxed);
        let mut reached = reached.lock().unwrap();
        scenario
            .simulation
            .reached()
            .into_iter()
            .for_each(|(path, count)| *reached.entry(path).or_default() += count);
    });
    let reached = reached.into_inner().unwrap();
    println!("{seeds} seeds, {crashes:?} crashes, reached {reached:#?}");
    let missed: Vec<_> = Rare::ALL.into_iter().filter(|path| !reached.contains_key(path)).collect();
    assert!(seeds < 300 || missed.is_empty(), "no run reached {missed:?}");
}

#[test]
fn crashes_in_quick_succession_lose_nothing() {
    let (crashes, transactions) = (AtomicU64::new(0), AtomicU64::new(0));
    let seeds = for_seeds(10, |seed| {
        let mut scenario = Scenario::brief(seed);
        if seed % 2 == 0 {
            scenario.simulation.use_small_groups();
        }
        crashes.fetch_add(scenario.run_to_the_end(), Relaxed);
        transactions.fetch_add(scenario.transactions(), Relaxed);
    });
    println!("{seeds} seeds, {crashes:?} crashes, {transactions:?} transactions");
}

#[test]
fn a_seed_replays_its_run_exactly() {
    let fingerprint = |seed| {
        let mut scenario = Scenario::new(seed, None);
        scenario.run_to_the_end();
        scenario.simulation.fingerprint()
    };
    for_seeds(4, |seed| {
        let first = fingerprint(seed);
        assert_eq!(first, std::thread::spawn(move || fingerprint(seed)).join().unwrap());
        assert_ne!(first, fingerprint(!seed));
    });
}

#[test]
fn switching_off_any_safeguard_is_caught() {
    use Safeguard::*;
    for safeguard in [
        LogSync,
        WaitForOtherLogs,
        LogBeforePage,
        TornPageRepair,
        DirectRunSync,
        NoDirectWriteUnderRedo,
    ] {
        let fails = |&seed: &u64| {
            catch_unwind(|| Scenario::new(seed, Some(safeguard)).run_to_the_end()).is_err()
        };
        let seed = (0..300)
            .find(fails)
            .unwrap_or_else(|| panic!("running without {safeguard:?} went unnoticed"));
        println!("without {safeguard:?}, seed {seed} fails");
        Scenario::new(seed, None).run_to_the_end();
    }
}

#[test]
fn failing_each_call_in_turn_loses_nothing() {
    for_seeds(2, |seed| {
        let failure = if seed % 2 == 0 { Failure::Once } else { Failure::ForGood };
        // The calls that are failed cover creation, work, a crash, recovery and a close.
        let calls = (0..).take_while(|&call| {
            let mut scenario = Scenario::small(seed);
            scenario
                .simulation
                .set_faults(Faults { failure: Some((failure, call)), ..Faults::default() });
            scenario.live(Crash::PowerLoss, scenario::Ending::Abandon);
            scenario.live(Crash::PowerLoss, scenario::Ending::Close);
            let failed = scenario.simulation.has_failed_a_call();
            scenario.finish();
            failed
        });
        let calls = calls.count();
        println!("{failure:?}: failed each of {calls} calls");
        assert!(calls > 200);
    });
}

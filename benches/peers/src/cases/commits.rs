//! Durable commits of one row, in a table that fits in the cache.

use std::num::NonZeroU64;

use anyhow::{Result, ensure};
use bench::{
    Adapter, Dataset, Host, Measurement, Plan, Purpose, Residence, Settings, Side,
    Workload::{Commit, Serializable},
    report::Series,
};

use super::COMMITTING_THREADS;
use crate::{
    comparison::{
        Comparison, Figure,
        Goal::{AtLeast, AtMost},
        Unit, close,
    },
    engines::Name::{self, Fjall, Rocksdb},
};

const CLIENTS: usize = 256;
/// The size of RocksDB's memtable. A log this short makes yieldstore checkpoint within a round.
const STEADY_LOG_BYTES: usize = 64 << 20;

fn rows(comparison: &Comparison) -> (Dataset, Settings) {
    let dataset = Dataset::dense(comparison.flags().write_rows());
    (dataset, comparison.flags().common.settings(dataset, Residence::Memory))
}

/// Every engine's client is a plain thread. yieldstore's waits in `yieldstore::block_on`, and also runs in
/// the executor of the `futures` crate and as a task on one of its workers.
pub fn one_client(comparison: &mut Comparison, commits_per_second: Option<u64>) -> Result<()> {
    let flags = comparison.flags();
    let (dataset, settings) = rows(comparison);
    let rate = commits_per_second.and_then(NonZeroU64::new);
    let (peers, length) = match rate {
        Some(_) => (&[Rocksdb, Fjall][..], flags.paced_seconds),
        None => (&Name::PEERS[..], flags.common.seconds),
    };
    let subjects = comparison.open(peers, dataset, Purpose::Written, settings)?;
    let plan = Plan { host: Host::Threads, rate, ..Plan::closed(1, length) };
    let mut sides = Vec::new();
    for subject in &subjects {
        subject.run(Commit, Plan::closed(1, flags.common.trial_length()))?;
        sides.push(Side::timed(&**subject, Commit, plan));
    }
    let foreign = Side::timed(&*subjects[0], Commit, Plan { host: Host::ForeignThreads, ..plan });
    sides.push(foreign.called("yieldstore, in another executor"));
    if rate.is_none() {
        let as_task = Side::timed(&*subjects[0], Commit, Plan { host: Host::Workers, ..plan });
        sides.push(as_task.called("yieldstore, on a worker"));
    }

    let series = comparison.run(sides)?;
    let on_threads = &series[..subjects.len()];
    if rate.is_none() {
        comparison.add_ratios(on_threads, Figure::rate, &[(Fjall, AtLeast(1.0))]);
    }
    let within_fjalls = [(Fjall, AtMost(1.5))];
    comparison.add_ratios(on_threads, |series| Figure::latency(series, 99.9), &within_fjalls);
    comparison.add_ratios(on_threads, Figure::cpu, &within_fjalls);
    close(subjects)
}

pub fn many_clients(comparison: &mut Comparison) -> Result<()> {
    let (dataset, settings) = rows(comparison);
    let subjects = comparison.open(&Name::PEERS, dataset, Purpose::Written, settings)?;
    let sides = comparison.best_sides(&subjects, Commit, &[CLIENTS], &COMMITTING_THREADS)?;
    let series = comparison.run(sides)?;
    comparison.add_ratios(&series, Figure::rate, &[(Rocksdb, AtLeast(7.0))]);
    close(subjects)
}

/// The same transactions also run on yieldstore under snapshot isolation, to show what it costs.
pub fn serializable(comparison: &mut Comparison) -> Result<()> {
    let (dataset, snapshot) = rows(comparison);
    let settings = Settings { serializable: true, ..snapshot };
    let subjects =
        comparison.open(&[Rocksdb, Fjall, Name::Lmdb], dataset, Purpose::Written, settings)?;
    let twin = comparison.folder().open(Adapter::YIELDSTORE, dataset, Purpose::Twin, snapshot)?;
    let mut sides =
        comparison.best_sides(&subjects, Serializable, &[CLIENTS], &COMMITTING_THREADS)?;
    let plan = comparison.best_plan(&*twin, Serializable, &[CLIENTS])?;
    sides.push(Side::timed(&*twin, Serializable, plan).called("yieldstore, snapshot isolation"));
    let series = comparison.run(sides)?;
    comparison.add_ratios(&series, Figure::rate, &[]);
    close(subjects.into_iter().chain([twin]))
}

pub fn from_tokio(comparison: &mut Comparison) -> Result<()> {
    let (dataset, settings) = rows(comparison);
    let ours =
        comparison.folder().open(Adapter::YIELDSTORE, dataset, Purpose::Written, settings)?;
    comparison.compare_hosts(&*ours, Commit, &[CLIENTS], AtLeast(0.6))?;
    ours.close()
}

/// Half of yieldstore's peak may be more than a peer can take, which makes that comparison an easy
/// one. So all engines run at half of each one's peak.
pub fn steady(comparison: &mut Comparison) -> Result<()> {
    let length = comparison.flags().steady_seconds;
    ensure!(length.as_secs() >= 1, "give --steady-seconds 1 or more");
    let (dataset, settings) = rows(comparison);
    let settings = Settings { log_bytes: Some(STEADY_LOG_BYTES), ..settings };
    let subjects = comparison.open(&[Rocksdb], dataset, Purpose::Written, settings)?;
    let sides = comparison.best_sides(&subjects, Commit, &[CLIENTS], &COMMITTING_THREADS)?;
    let peaks = comparison.run(sides)?;

    for peak in &peaks {
        comparison.begin_part(&format!("half of {}'s peak", peak.engine));
        let rate = NonZeroU64::new((peak.rate() / 2.0).max(1.0) as u64);
        let sides = subjects.iter().zip(&peaks).map(|(subject, own_peak)| {
            Side::timed(&**subject, Commit, Plan { length, rate, ..own_peak.plan })
        });
        let series = comparison.run(sides.collect())?;
        let tail = |series: &Series| Figure::latency(series, 99.9);
        comparison.add_ratios(&series, tail, &[(Rocksdb, AtMost(1.0))]);
        add_steadiness(comparison, &series[0]);
    }
    close(subjects)
}

/// Holds each round's worst second against its median one.
fn add_steadiness(comparison: &mut Comparison, series: &Series) {
    let seconds = series.rounds.iter().filter_map(Measurement::worst_and_median_second);
    let (worst, middle) = seconds.unzip();
    let counters = series.rounds.iter().filter_map(|round| round.counters);
    let checkpoints: u64 = counters.map(|counters| counters.checkpoints).sum();
    comparison.add_ratio(
        Figure::new(
            format!("worst second, with {checkpoints} checkpoints"),
            Unit::PerSecond,
            worst,
        ),
        Figure::new("median second", Unit::PerSecond, middle),
        Some(AtLeast(0.8)),
    );
}

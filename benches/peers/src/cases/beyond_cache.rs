//! Lookups and updates of random rows in a table of ten times the cache.
//!
//! RocksDB is the only peer that reads past the OS cache, as yieldstore does. The others find these
//! rows in memory whenever the machine has room.

use std::num::NonZeroU64;

use anyhow::Result;
use bench::{Plan, Purpose, Residence::Disk, Side, Workload};

use super::{COMMITTING_THREADS, READING_THREADS};
use crate::{
    comparison::{
        Comparison, Figure,
        Goal::{AtLeast, AtMost},
        Unit, close,
    },
    engines::Name::{Fjall, Rocksdb},
};

const READS_PER_SECOND: u64 = 10_000;
const WRITES_PER_SECOND: u64 = 5000;
/// There are this many readers, and as many writers.
const PACED_CLIENTS: usize = 32;

pub fn lookups(comparison: &mut Comparison) -> Result<()> {
    let flags = comparison.flags();
    let (dataset, settings) = comparison.usual_rows(Disk);
    let subjects = comparison.open(&[Rocksdb], dataset, Purpose::Read, settings)?;
    let fio = comparison.fio(dataset)?;
    let sides = comparison.best_sides(&subjects, Workload::Get, &flags.tasks, &READING_THREADS)?;
    let mut rates = Vec::new();
    let fio_round = || fio.reads_per_second(flags.common.seconds).map(|rate| rates.push(rate));
    let series = comparison.run_with(sides, fio_round)?;

    let disk = Figure::new(format!("fio ({} in flight)", fio.in_flight()), Unit::PerSecond, rates);
    comparison.add_ratio(Figure::rate(&series[0]), disk, Some(AtLeast(0.9)));
    comparison.add_ratios(&series, Figure::rate, &[(Rocksdb, AtLeast(2.5))]);
    close(subjects)
}

/// A log-structured engine can overwrite a row without reading it, so that is measured too.
pub fn updates(comparison: &mut Comparison) -> Result<()> {
    let flags = comparison.flags();
    let (dataset, settings) = comparison.usual_rows(Disk);
    let subjects = comparison.open(&[Rocksdb, Fjall], dataset, Purpose::Written, settings)?;
    let fio = comparison.fio(dataset)?;

    comparison.begin_part("read and change");
    let sides =
        comparison.best_sides(&subjects, Workload::Update, &flags.tasks, &COMMITTING_THREADS)?;
    let mut rates = Vec::new();
    let length = flags.common.seconds;
    let fio_round = || fio.read_write_pairs_per_second(length).map(|rate| rates.push(rate));
    let series = comparison.run_with(sides, fio_round)?;
    let disk = Figure::new("fio, a read and a write", Unit::PerSecond, rates);
    comparison.add_ratio(Figure::rate(&series[0]), disk, Some(AtLeast(0.7)));
    comparison.add_ratios(&series, Figure::rate, &[]);

    comparison.begin_part("overwrite");
    let sides =
        comparison.best_sides(&subjects, Workload::Commit, &flags.tasks, &COMMITTING_THREADS)?;
    let series = comparison.run(sides)?;
    comparison.add_ratios(&series, Figure::rate, &[]);
    close(subjects)
}

pub fn reads_beside_writes(comparison: &mut Comparison) -> Result<()> {
    let (dataset, settings) = comparison.usual_rows(Disk);
    let subjects = comparison.open(&[Rocksdb], dataset, Purpose::Written, settings)?;
    let closed = Plan::closed(PACED_CLIENTS, comparison.flags().paced_seconds);
    let alone = Plan { rate: NonZeroU64::new(READS_PER_SECOND), ..closed };
    let beside = Plan { writes_beside: NonZeroU64::new(WRITES_PER_SECOND), ..alone };

    // A cache writes back only once it is full and has changed pages to evict.
    let warm_up = Plan { length: comparison.flags().common.seconds, ..closed };
    for subject in &subjects {
        subject.run(Workload::Get, Plan { writes_beside: beside.writes_beside, ..warm_up })?;
    }
    let parts = [("beside writes", beside, &[(Rocksdb, AtMost(1.0))][..]), ("alone", alone, &[])];
    for (part, plan, goals) in parts {
        comparison.begin_part(part);
        let sides = subjects.iter().map(|subject| Side::timed(&**subject, Workload::Get, plan));
        let series = comparison.run(sides.collect())?;
        comparison.add_ratios(&series, |series| Figure::latency(series, 99.0), goals);
    }
    close(subjects)
}

//! Short reads in memory, and how yieldstore's reads depend on where they run.

use anyhow::Result;
use bench::{
    Adapter, Purpose,
    Residence::{self, Disk, Memory},
    Settings, Side, Workload,
};

use crate::{
    comparison::{Comparison, Figure, Goal, close},
    engines::Name::{Canopydb, Lmdb},
};

pub fn one_thread(
    comparison: &mut Comparison,
    workload: Workload,
    beside_lmdb: Goal,
) -> Result<()> {
    let (dataset, settings) = comparison.usual_rows(Memory);
    let settings = Settings { workers: 1, ..settings };
    let subjects = comparison.open(&[Lmdb, Canopydb], dataset, Purpose::Read, settings)?;
    let series = comparison.run(comparison.best_sides(&subjects, workload, &[1], &[1])?)?;
    comparison.add_ratios(&series, Figure::rate, &[(Lmdb, beside_lmdb)]);
    close(subjects)
}

pub fn from_tokio(comparison: &mut Comparison, residence: Residence, goal: Goal) -> Result<()> {
    let (dataset, settings) = comparison.usual_rows(residence);
    let ours = comparison.folder().open(Adapter::YIELDSTORE, dataset, Purpose::Read, settings)?;
    let tasks = match residence {
        Memory => vec![settings.workers, 4 * settings.workers],
        Disk => comparison.flags().tasks.clone(),
    };
    comparison.compare_hosts(&*ours, Workload::Get, &tasks, goal)?;
    ours.close()
}

pub fn scaling(comparison: &mut Comparison) -> Result<()> {
    let (dataset, settings) = comparison.usual_rows(Memory);
    let workers = settings.workers;
    // The number of workers is fixed while a database is open, so alternating takes two of them.
    let open = |purpose, workers| {
        let settings = Settings { workers, ..settings };
        comparison.folder().open(Adapter::YIELDSTORE, dataset, purpose, settings)
    };
    let all = open(Purpose::Read, workers)?;
    let one = open(Purpose::Twin, 1)?;
    let on_all = comparison.best_plan(&*all, Workload::Get, &[workers, 4 * workers])?;
    let on_one = comparison.best_plan(&*one, Workload::Get, &[1])?;
    comparison.compare_pair(
        Side::timed(&*all, Workload::Get, on_all).called(format!("{workers} workers")),
        Side::timed(&*one, Workload::Get, on_one).called("1 worker"),
        Goal::AtLeast((9 * workers) as f64 / 10.0),
    )?;
    close([all, one])
}

//! The targets for lookups.

use anyhow::Result;
use bench::{
    Fio,
    Residence::{self, Disk, Memory},
    Settings, Workload,
};

use super::contest::{Contest, close};
use crate::{
    engines::Name,
    verdict::{Figure, Goal, Unit},
};

pub fn cold(contest: &mut Contest) -> Result<()> {
    let settings = contest.settings(Disk);
    let (ours, rocksdb) =
        (contest.open(Name::Yieldstore, settings)?, contest.open(Name::Rocksdb, settings)?);
    let bytes = contest.dataset().raw_bytes();
    let fio = Fio::prepare(contest.shelf.root(), bytes, settings.workers, contest.trial())?;
    let entrants = [
        contest.enter(&*ours, Workload::Get, &contest.flags.tasks)?,
        contest.enter(&*rocksdb, Workload::Get, &[16, 32, 64, 128])?,
    ];

    let label = format!("fio ({} in flight)", settings.workers * fio.depth);
    let mut disk = Figure { label, unit: Unit::PerSecond, rounds: Vec::new() };
    let length = contest.flags.common.seconds;
    let fio_round = || fio.reads_per_second(length).map(|rate| disk.rounds.push(rate));
    let cases = contest.race_beside(&entrants, fio_round)?;
    let (our_rate, their_rate) = (Figure::rate(&cases[0]), Figure::rate(&cases[1]));
    contest.judge(our_rate.clone(), disk, Goal::AtLeast(0.85));
    contest.judge(our_rate, their_rate, Goal::AtLeast(2.0));
    close([ours, rocksdb])
}

pub fn one_thread(contest: &mut Contest, workload: Workload, least: f64) -> Result<()> {
    let settings = Settings { workers: 1, ..contest.settings(Memory) };
    let (ours, lmdb) =
        (contest.open(Name::Yieldstore, settings)?, contest.open(Name::Lmdb, settings)?);
    let rival = contest.enter(&*lmdb, workload, &[1])?;
    contest.duel(contest.enter(&*ours, workload, &[1])?, vec![rival], least)?;
    close([ours, lmdb])
}

pub fn from_tokio(contest: &mut Contest, residence: Residence, least: f64) -> Result<()> {
    let settings = contest.settings(residence);
    let ours = contest.open(Name::Yieldstore, settings)?;
    let tasks = match residence {
        Memory => vec![settings.workers, 4 * settings.workers],
        Disk => contest.flags.tasks.clone(),
    };
    contest.duel_hosts(contest.enter(&*ours, Workload::Get, &tasks)?, least)?;
    ours.close()
}

pub fn scaling(contest: &mut Contest) -> Result<()> {
    let settings = contest.settings(Memory);
    let (workers, alone) = (settings.workers, Settings { workers: 1, ..settings });
    let all = contest.open(Name::Yieldstore, settings)?;
    // The number of workers is fixed while a database is open, so alternating takes two of them.
    let one = contest.shelf.open(Name::Yieldstore.product(), contest.dataset(), "twin", alone)?;
    let ours = contest.enter(&*all, Workload::Get, &[workers, 4 * workers])?;
    let base = contest.enter(&*one, Workload::Get, &[1])?.called("1 worker");
    let least = (9 * workers) as f64 / 10.0;
    contest.duel(ours.called(format!("{workers} workers")), vec![base], least)?;
    close([all, one])
}

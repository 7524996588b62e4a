//! Loads, mass deletes and the space that rows take. Each round begins with fresh files.

use anyhow::Result;
use bench::{
    Adapter, Dataset, Deletion, Host, Load, Plan, Purpose,
    Residence::{Disk, Memory},
    Settings, Side, Workload,
    report::Series,
};

use crate::{
    comparison::{
        Comparison, FULL_LOAD_ROWS, Figure,
        Goal::{self, AtLeast, AtMost},
        Unit, close,
    },
    engines::Name::{self, Canopydb, Fjall, Lmdb, Rocksdb},
};

const FULL_LOAD_CACHE_BYTES: u128 = 128 << 20;
const SMALLEST_CACHE_BYTES: usize = 8 << 20;
const USUAL_PEERS: [Name; 4] = [Rocksdb, Lmdb, Fjall, Canopydb];

pub fn sorted(comparison: &mut Comparison) -> Result<()> {
    let (dataset, settings) = comparison.usual_rows(Disk);
    let engines = comparison.engines(&USUAL_PEERS);
    let series = load_each(comparison, &engines, dataset, settings, Load::Ascending)?;
    comparison.add_ratios(&series, Figure::rate, &[(Lmdb, AtLeast(3.0))]);
    comparison.begin_part("in transactions of 1 MiB");
    let series = load_each(comparison, &engines, dataset, settings, Load::AscendingPuts)?;
    comparison.add_ratios(&series, Figure::rate, &[]);
    discard(comparison, &engines, dataset)
}

pub fn random(comparison: &mut Comparison) -> Result<()> {
    let flags = comparison.flags();
    let dataset = Dataset::random(flags.load_rows);
    let in_proportion =
        FULL_LOAD_CACHE_BYTES * u128::from(flags.load_rows) / u128::from(FULL_LOAD_ROWS);
    let cache_bytes =
        flags.common.cache.unwrap_or((in_proportion as usize).max(SMALLEST_CACHE_BYTES));
    let settings = Settings { cache_bytes, ..flags.common.settings(dataset, Disk) };
    let engines = comparison.engines(&USUAL_PEERS);
    let series =
        load_each(comparison, &engines, dataset, settings, Load::DurableBatches(flags.batch_rows))?;
    comparison.add_ratios(&series, Figure::rate, &[(Rocksdb, AtLeast(0.6))]);
    discard(comparison, &engines, dataset)
}

pub fn mass_delete(comparison: &mut Comparison) -> Result<()> {
    let common = &comparison.flags().common;
    let folder = comparison.folder();
    let dataset = Dataset::dense(comparison.flags().write_rows());
    let settings = common.settings(dataset, Memory);
    for (part, deletion, peers) in [
        ("by key", Deletion::ByKey, &USUAL_PEERS[..]),
        ("by range", Deletion::ByRange, &USUAL_PEERS),
        ("by retain", Deletion::ByTest, &[Lmdb]),
    ] {
        comparison.begin_part(part);
        let side = |engine: Name| {
            let adapter = engine.adapter();
            let delete = move || folder.delete(adapter, dataset, settings, deletion);
            Side::one_client(adapter.name, deletion.control(dataset), common.trial_length(), delete)
        };
        let mut engines = comparison.engines(peers);
        engines.retain(|it| deletion != Deletion::ByTest || [Name::Yieldstore, Lmdb].contains(it));
        let sides = engines.into_iter().map(side).collect();
        let series = comparison.run(sides)?;
        comparison.add_ratios(&series, Figure::rate, &[]);
    }
    Ok(())
}

/// Only RocksDB takes part in the reads, since the other peers would read from the OS cache.
pub fn values(comparison: &mut Comparison, value_bytes: usize) -> Result<()> {
    let flags = comparison.flags();
    let dataset = Dataset::with_values_of(value_bytes, (flags.value_data / value_bytes) as u64);
    let settings = flags.common.settings(dataset, Disk);
    let is_large = value_bytes >= 1 << 20;
    let goals = |peer, least| Vec::from_iter(is_large.then_some((peer, AtLeast(least))));

    let engines = comparison.engines(&[Rocksdb, Lmdb]);
    comparison.begin_part("load in transactions of 1 MiB");
    let series = load_each(comparison, &engines, dataset, settings, Load::AscendingPuts)?;
    comparison.add_ratios(&series, Figure::rate, &[]);

    comparison.begin_part("load");
    let series = load_each(comparison, &engines, dataset, settings, Load::Ascending)?;
    comparison.add_ratios(&series, Figure::rate, &goals(Lmdb, 1.0));

    comparison.begin_part("cold reads");
    let subjects = comparison.open(&[Rocksdb], dataset, Purpose::Scratch, settings)?;
    let (tasks, threads) = match is_large {
        true => (&[4, 16, 64][..], [4, 16, 64]),
        false => (&flags.tasks[..], [16, 64, 128]),
    };
    let series =
        comparison.run(comparison.best_sides(&subjects, Workload::Get, tasks, &threads)?)?;
    comparison.add_ratios(&series, Figure::rate, &goals(Rocksdb, 1.2));
    close(subjects)?;
    discard(comparison, &engines, dataset)
}

pub fn value_sizes(comparison: &mut Comparison) -> Result<()> {
    let flags = comparison.flags();
    for &value_bytes in &flags.value_bytes {
        comparison.begin_part(&format!("{value_bytes} bytes"));
        let rows = (flags.value_data / 8).div_ceil(value_bytes) as u64;
        let dataset = Dataset::with_values_of(value_bytes, rows);
        let settings = flags.common.settings(dataset, Disk);
        sizes(comparison, &[Rocksdb], dataset, settings, AtMost(1.25))?;
    }
    Ok(())
}

pub fn json_rows(comparison: &mut Comparison) -> Result<()> {
    let dataset = Dataset::json(comparison.flags().write_rows());
    let settings = Settings { compress: true, ..comparison.flags().common.settings(dataset, Disk) };
    sizes(comparison, &[Rocksdb], dataset, settings, AtMost(0.45))
}

pub fn file_size(comparison: &mut Comparison) -> Result<()> {
    let (dataset, settings) = comparison.usual_rows(Disk);
    sizes(comparison, &[], dataset, settings, AtMost(1.2))
}

pub fn ten_times(comparison: &mut Comparison) -> Result<()> {
    let flags = comparison.flags();
    let folder = comparison.folder();
    let (small, small_settings) = comparison.usual_rows(Disk);
    let large = Dataset::dense(10 * small.rows());
    let large_settings =
        Settings { cache_bytes: 10 * small_settings.cache_bytes, ..small_settings };
    let tables =
        [("ten times the rows", large, large_settings), ("the usual rows", small, small_settings)];

    comparison.begin_part("load");
    let [first, second] = tables.map(|(label, dataset, settings)| {
        load_side(comparison, Adapter::YIELDSTORE, dataset, settings, Load::Ascending).called(label)
    });
    comparison.compare_pair(first, second, AtLeast(0.7))?;

    comparison.begin_part("cold lookups");
    let mut subjects = Vec::new();
    for (_, dataset, settings) in tables {
        subjects.push(folder.open(Adapter::YIELDSTORE, dataset, Purpose::Scratch, settings)?);
    }
    // Ten times the cache takes ten times as long to fill, and only a full one evicts.
    subjects[0].run(Workload::Get, Plan::closed(256, 10 * flags.common.trial_length()))?;
    let sides = comparison.best_sides(&subjects, Workload::Get, &flags.tasks, &flags.tasks)?;
    let sides = sides.into_iter().zip(tables).map(|(side, (label, ..))| side.called(label));
    let series = comparison.run(sides.collect())?;
    comparison.add_ratio(Figure::rate(&series[0]), Figure::rate(&series[1]), Some(AtLeast(0.7)));
    close(subjects)?;
    [large, small]
        .into_iter()
        .try_for_each(|dataset| discard(comparison, &[Name::Yieldstore], dataset))
}

/// Loads `dataset`, and holds each engine's data files against the raw bytes.
fn sizes(
    comparison: &mut Comparison,
    usual_peers: &[Name],
    dataset: Dataset,
    settings: Settings,
    our_goal: Goal,
) -> Result<()> {
    let engines = comparison.engines(usual_peers);
    let raw = dataset.raw_bytes() as f64;
    for series in load_each(comparison, &engines, dataset, settings, Load::Ascending)? {
        let files = series.size_ratio.map_or(f64::NAN, |ratio| ratio * raw);
        comparison.add_ratio(
            Figure::new(format!("{}'s data files", series.engine), Unit::Bytes, vec![files]),
            Figure::new("raw", Unit::Bytes, vec![raw]),
            (series.engine == Adapter::YIELDSTORE.name).then_some(our_goal),
        );
    }
    discard(comparison, &engines, dataset)
}

/// Runs rounds of `load` on `engines`, and leaves the last round's databases as scratch copies.
fn load_each(
    comparison: &mut Comparison,
    engines: &[Name],
    dataset: Dataset,
    settings: Settings,
    load: Load,
) -> Result<Vec<Series>> {
    let side = |engine: &Name| load_side(comparison, engine.adapter(), dataset, settings, load);
    let sides = engines.iter().map(side).collect();
    let mut all = comparison.run(sides)?;
    for (engine, series) in engines.iter().zip(&mut all) {
        let ratio = comparison.folder().size_ratio(
            engine.adapter(),
            dataset,
            Purpose::Scratch,
            settings,
        )?;
        comparison.note_size_ratio(&series.engine, ratio);
        series.size_ratio = Some(ratio);
    }
    Ok(all)
}

fn load_side<'a>(
    comparison: &Comparison<'a>,
    adapter: Adapter,
    dataset: Dataset,
    settings: Settings,
    load: Load,
) -> Side<'a> {
    let folder = comparison.folder();
    let control_length = comparison.flags().common.trial_length();
    let round =
        move || folder.load(adapter, dataset, Purpose::Scratch, settings, load, Host::Workers);
    Side::one_client(adapter.name, Some(load.control(dataset)), control_length, round)
}

fn discard(comparison: &Comparison, engines: &[Name], dataset: Dataset) -> Result<()> {
    let folder = comparison.folder();
    engines
        .iter()
        .try_for_each(|engine| folder.discard(engine.adapter(), dataset, Purpose::Scratch))
}

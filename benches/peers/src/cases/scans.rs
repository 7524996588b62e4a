//! Scans of a whole table by one client. A round is one scan.

use std::time::Duration;

use anyhow::Result;
use bench::{Measurement, Purpose, Residence, Settings, Side, Subject};

use crate::{
    comparison::{Comparison, Figure, Goal::AtLeast, Unit, close},
    engines::Name::{Canopydb, Lmdb, Rocksdb},
};

pub fn in_memory(comparison: &mut Comparison) -> Result<()> {
    let (dataset, settings) = comparison.usual_rows(Residence::Memory);
    let settings = Settings { workers: 1, ..settings };
    let subjects = comparison.open(&[Lmdb, Canopydb], dataset, Purpose::Read, settings)?;
    let series = comparison.run(sides(&subjects))?;
    comparison.add_ratios(&series, Figure::rate, &[(Lmdb, AtLeast(1.0))]);
    close(subjects)
}

pub fn beyond_cache(comparison: &mut Comparison) -> Result<()> {
    let (dataset, settings) = comparison.usual_rows(Residence::Disk);
    let subjects = comparison.open(&[Rocksdb], dataset, Purpose::Read, settings)?;
    let fio = comparison.fio(dataset)?;
    let mut bandwidths = Vec::new();
    let fio_round = || fio.bytes_per_second().map(|bandwidth| bandwidths.push(bandwidth));
    let series = comparison.run_with(sides(&subjects), fio_round)?;

    let page_bytes_per_second = |round: &Measurement| {
        round.counters.unwrap_or_default().bytes_read() as f64 / round.elapsed.as_secs_f64()
    };
    comparison.add_ratio(
        Figure::of_rounds("page reads", Unit::BytesPerSecond, &series[0], page_bytes_per_second),
        Figure::new("fio", Unit::BytesPerSecond, bandwidths),
        Some(AtLeast(0.6)),
    );
    comparison.add_ratios(&series, Figure::rate, &[]);
    close(subjects)
}

fn sides(subjects: &[Box<dyn Subject>]) -> Vec<Side<'_>> {
    subjects
        .iter()
        .map(|subject| {
            Side::one_client(subject.name(), None, Duration::ZERO, || subject.scan_all())
        })
        .collect()
}

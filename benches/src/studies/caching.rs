//! Studies of the buffer pool under lookups.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use yieldstore_runtime::ablation::Technique::*;

use super::{Finding, Setup, StudyTable, lookups::Keys, percent, ratio};
use crate::{Counters, report::si};

pub(super) fn prediction(setup: &Setup) -> Result<Vec<Finding>> {
    let dataset = setup.rows(1);
    let mut findings = Vec::new();
    for (share, setting, lookups) in
        [(2.0, "half", dataset.rows()), (1.0 / 3.0, "3 x", dataset.rows() / 20)]
    {
        let table = setup.open(dataset, share)?;
        table.look_up(Keys::Uniform, 4 * lookups)?;
        let [rate, predicted, copied] = setup.compare(&[Prediction], || {
            let start = Instant::now();
            let before = Counters::of(table.engine.db());
            table.look_up(Keys::Uniform, lookups)?;
            let counted = Counters::of(table.engine.db()).since(before);
            let rate = lookups as f64 / start.elapsed().as_secs_f64();
            Ok([rate, counted.predicted_share(), counted.bytes_moved_per_access()])
        })?;
        findings.extend(table.close([
            Finding::new(format!("data {setting} the pool: lookups/s"), rate, si),
            Finding::new(format!("data {setting} the pool: predicted"), predicted, percent),
            Finding::new(format!("data {setting} the pool: bytes copied an access"), copied, ratio),
        ])?);
    }
    Ok(findings)
}

/// A cache of a tenth of the data that zipfian lookups have filled, and a number of them to measure.
fn settled(setup: &Setup) -> Result<(StudyTable, u64)> {
    let table = setup.open(setup.rows(1), 0.1)?;
    let lookups = setup.common.rows / 10;
    table.look_up(Keys::Zipfian, lookups)?;
    Ok((table, lookups))
}

pub(super) fn zipfian(setup: &Setup) -> Result<Vec<Finding>> {
    let [hits] =
        setup.compare(&[ScanForecast, Calibration, Ghosts, InnerPriority, Recycling], || {
            let (table, lookups) = settled(setup)?;
            let hits = table.look_up(Keys::Zipfian, lookups)?;
            table.close([hits])
        })?;
    Ok(vec![Finding::new("hit rate", hits, percent)])
}

pub(super) fn scan_resistance(setup: &Setup) -> Result<Vec<Finding>> {
    let [alone, beside] = setup.compare(&[ScanForecast, Recycling], || {
        let ((table, lookups), done) = (settled(setup)?, Arc::new(AtomicBool::new(false)));
        let alone = table.look_up(Keys::Zipfian, lookups / 2)?;
        let beside = thread::scope(|scope| {
            let lookups = scope.spawn(|| table.look_up_until(Keys::Zipfian, u64::MAX, &done));
            let scanned = table.scan_all();
            done.store(true, Relaxed);
            scanned.and(lookups.join().expect("lookups do not panic"))
        })?;
        table.close([alone, beside])
    })?;
    Ok(vec![
        Finding::new("hit rate alone", alone, percent),
        Finding::new("hit rate during the scan", beside, percent),
    ])
}

pub(super) fn inner_priority(setup: &Setup) -> Result<Vec<Finding>> {
    let lookups = setup.common.rows / 100;
    let [reads] = setup.compare(&[InnerPriority], || {
        let table = setup.open(setup.rows(1), 0.0)?;
        table.look_up(Keys::Uniform, lookups)?;
        let before = table.reads();
        table.look_up(Keys::Uniform, lookups)?;
        let reads = table.reads() - before;
        table.close([reads / lookups as f64])
    })?;
    Ok(vec![Finding::new("page reads a lookup", reads, ratio)])
}

pub(super) fn warm_start(setup: &Setup) -> Result<Vec<Finding>> {
    let [hits] = setup.compare(&[WarmStart], || {
        settled(setup)?.0.close(())?;
        let table = setup.open(setup.rows(1), 0.1)?;
        thread::sleep(setup.common.seconds.min(Duration::from_secs(1)));
        let hits = table.look_up(Keys::Zipfian, setup.common.rows / 1000)?;
        table.close([hits])
    })?;
    Ok(vec![Finding::new("hit rate of the first lookups, a second after the open", hits, percent)])
}

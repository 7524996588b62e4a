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

use super::{Finding, Lab, Rig, lookups::Keys, percent, ratio};
use crate::{Counters, report::si};

pub(super) fn prediction(lab: &Lab) -> Result<Vec<Finding>> {
    let (dataset, mut findings) = (lab.rows(1), Vec::new());
    for (share, setting, lookups) in
        [(2.0, "half", dataset.rows()), (1.0 / 3.0, "3 x", dataset.rows() / 20)]
    {
        let rig = lab.open(dataset, share)?;
        rig.look_up(Keys::Uniform, 4 * lookups)?;
        let [rate, predicted, copied] = lab.compare(&[Prediction], || {
            let (start, before) = (Instant::now(), Counters::of(&rig.engine.db));
            rig.look_up(Keys::Uniform, lookups)?;
            let counted = Counters::of(&rig.engine.db).since(before);
            let rate = lookups as f64 / start.elapsed().as_secs_f64();
            Ok([rate, counted.predicted_share(), counted.bytes_moved_per_access()])
        })?;
        findings.extend(rig.close([
            Finding::new(format!("data {setting} the pool: lookups/s"), rate, si),
            Finding::new(format!("data {setting} the pool: predicted"), predicted, percent),
            Finding::new(format!("data {setting} the pool: bytes copied an access"), copied, ratio),
        ])?);
    }
    Ok(findings)
}

/// A cache of a tenth of the data that zipfian lookups have filled, and a number of them to measure.
fn settled(lab: &Lab) -> Result<(Rig, u64)> {
    let (rig, lookups) = (lab.open(lab.rows(1), 0.1)?, lab.common.rows / 10);
    rig.look_up(Keys::Zipfian, lookups)?;
    Ok((rig, lookups))
}

pub(super) fn zipfian(lab: &Lab) -> Result<Vec<Finding>> {
    let [hits] = lab.compare(&[ScanForecast, Ghosts, InnerPriority, Recycling], || {
        let (rig, lookups) = settled(lab)?;
        let hits = rig.look_up(Keys::Zipfian, lookups)?;
        rig.close([hits])
    })?;
    Ok(vec![Finding::new("hit rate", hits, percent)])
}

pub(super) fn scan_resistance(lab: &Lab) -> Result<Vec<Finding>> {
    let [alone, beside] = lab.compare(&[ScanForecast, Recycling], || {
        let ((rig, lookups), done) = (settled(lab)?, Arc::new(AtomicBool::new(false)));
        let alone = rig.look_up(Keys::Zipfian, lookups / 2)?;
        let beside = thread::scope(|scope| {
            let lookups = scope.spawn(|| rig.look_up_until(Keys::Zipfian, u64::MAX, &done));
            let scanned = rig.scan_all();
            done.store(true, Relaxed);
            scanned.and(lookups.join().expect("lookups do not panic"))
        })?;
        rig.close([alone, beside])
    })?;
    Ok(vec![
        Finding::new("hit rate alone", alone, percent),
        Finding::new("hit rate during the scan", beside, percent),
    ])
}

pub(super) fn inner_priority(lab: &Lab) -> Result<Vec<Finding>> {
    let lookups = lab.common.rows / 100;
    let [reads] = lab.compare(&[InnerPriority], || {
        let rig = lab.open(lab.rows(1), 0.0)?;
        rig.look_up(Keys::Uniform, lookups)?;
        let before = rig.reads();
        rig.look_up(Keys::Uniform, lookups)?;
        let reads = rig.reads() - before;
        rig.close([reads / lookups as f64])
    })?;
    Ok(vec![Finding::new("page reads a lookup", reads, ratio)])
}

pub(super) fn warm_start(lab: &Lab) -> Result<Vec<Finding>> {
    let [hits] = lab.compare(&[WarmStart], || {
        settled(lab)?.0.close(())?;
        let rig = lab.open(lab.rows(1), 0.1)?;
        thread::sleep(lab.common.seconds.min(Duration::from_secs(1)));
        let hits = rig.look_up(Keys::Zipfian, lab.common.rows / 1000)?;
        rig.close([hits])
    })?;
    Ok(vec![Finding::new("hit rate of the first lookups, a second after the open", hits, percent)])
}

//! What each of the engine's techniques buys, measured with it on and off.

mod caching;
mod far_memory;
mod idle_readers;
mod leaves;
mod lookups;
mod scans;
mod setup;
mod snapshots;
mod table;

use std::{fs, time::Duration};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use yieldstore_runtime::ablation::{self, Technique};

use self::{setup::Setup, table::StudyTable};
use crate::{
    args::{Common, seconds},
    report::{markdown, name},
};

#[derive(Clone, Copy, Debug, Eq, PartialEq, ValueEnum)]
enum Study {
    /// Lookups with and without predictive translation
    Prediction,
    /// The page reads of 32 concurrent scans, against Clock
    SharedScans,
    /// The hit rate of zipfian lookups, against plain WATT
    Zipfian,
    /// The hit rate of zipfian lookups beside a scan of ten times the cache
    ScanResistance,
    /// Uniform lookups on the smallest cache
    InnerPriority,
    /// The first lookups after a reopen
    WarmStart,
    /// Cold full scans, against fio
    ReadAhead,
    /// A queue beside an open snapshot
    OldQueue,
    /// TPC-C beside an open snapshot
    OldTpcc,
    /// Overwrites of a few rows beside 1 and 20 open snapshots, on the smallest cache
    IdleReaders,
    /// The CPU time of a commit beside 100,000 open snapshots
    ManySnapshots,
    /// Two workers that update neighbouring rows
    ContentionSplit,
    /// How full the leaves are after deleting 70% of the rows
    Xmerge,
    /// TPC-C on four times the warehouses, with far memory of 2 and 4 times the cache
    FarMemory,
}

/// Which techniques to measure.
#[derive(Args, Clone, Debug)]
pub struct Studies {
    /// The studies to run [default: all]
    #[arg(value_enum)]
    studies: Vec<Study>,
    /// How long a snapshot stays open before the rate beside it is measured
    #[arg(long, default_value = "60", value_parser = seconds)]
    snapshot_seconds: Duration,
    /// The NUMA node that holds far memory
    #[arg(long, default_value_t = 0)]
    far_node: usize,
    #[command(flatten)]
    common: Common,
}

impl Studies {
    /// Prints a table, and writes it to `studies.md`.
    pub fn run(&self) -> Result<()> {
        let setup = Setup::new(self)?;
        let chosen = if self.studies.is_empty() { Study::value_variants() } else { &self.studies };
        let mut rows = Vec::new();
        let table = |rows: &Vec<_>| markdown(&["Study", "Measure", "On", "Off"], rows.clone());
        for &study in chosen {
            let findings =
                measure(&setup, study).with_context(|| format!("{} failed", name(study)))?;
            for Finding(measure, [on, off]) in findings {
                eprintln!("{}: {measure}: {on} on, {off} off", name(study));
                rows.push(vec![name(study), measure, on, off]);
            }
            fs::write(self.common.out.join("studies.md"), table(&rows))?;
        }
        println!("{}", table(&rows));
        Ok(())
    }
}

/// What was measured, and the result with the technique on and off.
struct Finding(String, [String; 2]);

impl Finding {
    fn new(measure: impl Into<String>, values: [f64; 2], show: impl Fn(f64) -> String) -> Self {
        Self(measure.into(), values.map(show))
    }
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn ratio(ratio: f64) -> String {
    format!("{ratio:.2}")
}

/// Runs `work` with `techniques` switched off.
fn without<T>(techniques: &[Technique], work: impl FnOnce() -> T) -> T {
    techniques.iter().for_each(|&technique| ablation::switch(technique, false));
    let output = work();
    techniques.iter().for_each(|&technique| ablation::switch(technique, true));
    output
}

fn measure(setup: &Setup, study: Study) -> Result<Vec<Finding>> {
    // Every other study wants to begin with an empty cache.
    let cold = if study == Study::WarmStart { &[][..] } else { &[Technique::WarmStart] };
    without(cold, || match study {
        Study::Prediction => caching::prediction(setup),
        Study::SharedScans => scans::shared(setup),
        Study::Zipfian => caching::zipfian(setup),
        Study::ScanResistance => caching::scan_resistance(setup),
        Study::InnerPriority => caching::inner_priority(setup),
        Study::WarmStart => caching::warm_start(setup),
        Study::ReadAhead => scans::read_ahead(setup),
        Study::OldQueue => snapshots::queue(setup),
        Study::OldTpcc => snapshots::tpcc(setup),
        Study::IdleReaders => idle_readers::few(setup),
        Study::ManySnapshots => idle_readers::many(setup),
        Study::ContentionSplit => leaves::contention_split(setup),
        Study::Xmerge => leaves::xmerge(setup),
        Study::FarMemory => far_memory::tpcc(setup),
    })
}

//! What each of the engine's techniques buys, measured with it on and off.

mod caching;
mod far_memory;
mod leaves;
mod lookups;
mod scans;
mod snapshots;

use std::{fs, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use futures::executor::block_on;
use tempfile::TempDir;
use yieldstore_runtime::ablation::{self, Technique};

use crate::{
    Dataset, Engine, Host, Residence, Settings, Shelf, Yieldstore,
    args::{Common, seconds},
    median,
    report::markdown,
    suite::name,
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
        let shelf = Shelf::new(self.common.dir.as_deref(), &self.common.out)?;
        let chosen = if self.studies.is_empty() { Study::value_variants() } else { &self.studies };
        let (lab, mut rows) = (Lab { flags: self, common: &self.common, shelf }, Vec::new());
        let table = |rows: &Vec<_>| markdown(&["Study", "Measure", "On", "Off"], rows.clone());
        for &study in chosen {
            let findings = lab.run(study).with_context(|| format!("{} failed", name(study)))?;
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

struct Lab<'a> {
    flags: &'a Studies,
    common: &'a Common,
    shelf: Shelf,
}

impl Lab<'_> {
    fn run(&self, study: Study) -> Result<Vec<Finding>> {
        // Every other study wants to begin with an empty cache.
        let cold = if study == Study::WarmStart { &[][..] } else { &[Technique::WarmStart] };
        without(cold, || match study {
            Study::Prediction => caching::prediction(self),
            Study::SharedScans => scans::shared(self),
            Study::Zipfian => caching::zipfian(self),
            Study::ScanResistance => caching::scan_resistance(self),
            Study::InnerPriority => caching::inner_priority(self),
            Study::WarmStart => caching::warm_start(self),
            Study::ReadAhead => scans::read_ahead(self),
            Study::OldQueue => snapshots::queue(self),
            Study::OldTpcc => snapshots::tpcc(self),
            Study::ContentionSplit => leaves::contention_split(self),
            Study::Xmerge => leaves::xmerge(self),
            Study::FarMemory => far_memory::tpcc(self),
        })
    }

    /// The medians of alternating rounds of `measure`, with `techniques` on and off.
    fn compare<const N: usize>(
        &self,
        techniques: &[Technique],
        mut measure: impl FnMut() -> Result<[f64; N]>,
    ) -> Result<[[f64; 2]; N]> {
        let mut rounds = Vec::new();
        for _ in 0..self.common.rounds {
            rounds.push([measure()?, without(techniques, &mut measure)?]);
        }
        let middle =
            |at: usize, side: usize| median(rounds.iter().map(|it| it[side][at]).collect());
        Ok(std::array::from_fn(|at| [middle(at, 0), middle(at, 1)]))
    }

    fn settings(&self, cache_bytes: usize, durable: bool) -> Settings {
        let cache_bytes = cache_bytes.max(8 << 20);
        Settings { cache_bytes, durable, ..self.common.settings(self.rows(1), Residence::Disk) }
    }

    /// One part in `divisor` of the usual rows.
    fn rows(&self, divisor: u64) -> Dataset {
        Dataset::dense(self.common.rows / divisor)
    }

    /// Opens rows that were loaded in order, with a cache of `share` times their file.
    fn open(&self, dataset: Dataset, share: f64) -> Result<Rig> {
        let settings = self.settings(0, true);
        let path = self.shelf.stock(Yieldstore::PRODUCT, dataset, "read", settings)?;
        let cache_bytes = (path.join("data").metadata()?.len() as f64 * share) as usize;
        Rig::open(&path, dataset, self.settings(cache_bytes, true))
    }

    fn scratch(&self) -> Result<TempDir> {
        Ok(TempDir::with_prefix_in("study-", self.shelf.root())?)
    }
}

/// An open database and its rows.
#[derive(Clone)]
struct Rig {
    engine: Arc<Yieldstore>,
    dataset: Dataset,
}

impl Rig {
    fn open(path: &std::path::Path, dataset: Dataset, settings: Settings) -> Result<Self> {
        Ok(Self { engine: Arc::new(Yieldstore::open(path, settings)?), dataset })
    }

    /// Runs `count` tasks on the workers, and returns their results.
    fn on_workers<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        count: usize,
        task: impl Fn(Self, usize) -> F,
    ) -> Result<Vec<T>> {
        let executor = self.engine.executor(Host::Workers)?;
        let start = |index| executor.spawn(Box::pin(task(self.clone(), index)));
        (0..count).map(start).collect::<Vec<_>>().into_iter().map(block_on).collect()
    }

    /// Writes the rows in the given order.
    fn fill(&self, rows: Vec<u64>) -> Result<()> {
        let rows = Arc::new(rows);
        let load = |Rig { engine, dataset }, _| {
            let rows = rows.clone();
            async move {
                for rows in rows.chunks(4096) {
                    let keys: Vec<_> = rows.iter().map(|&row| dataset.key(row)).collect();
                    let mut values = vec![0; keys.len() * dataset.value_bytes()];
                    for (&key, value) in keys.iter().zip(values.chunks_mut(dataset.value_bytes())) {
                        dataset.fill(key, 0, value);
                    }
                    engine.put(&keys, &values).await?;
                }
                Ok(())
            }
        };
        self.on_workers(1, load).map(drop)
    }

    fn reads(&self) -> f64 {
        self.engine.db.stats().reads as f64
    }

    /// Closes the database, and hands `result` on.
    fn close<T>(self, result: T) -> Result<T> {
        self.engine.close().map(|()| result)
    }
}

//! Runs the chosen workloads on the chosen engines, and reports.

use std::num::NonZeroU64;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};

use crate::{
    Adapter, BareDisk, DataFolder, Dataset, Host, Load, Plan, Purpose, Residence, Settings, Side,
    Subject, Workload, alternate,
    args::{Common, count},
    best_clients,
    report::{ClientCurve, Report, Series, name},
};

const CURVE_CLIENTS: [usize; 14] = [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192];
const MOST_THREADS_IN_A_CURVE: usize = 512;

/// What to measure.
#[derive(Args, Clone, Debug)]
pub struct Suite {
    /// The workloads to run [default: all]
    #[arg(value_enum)]
    workloads: Vec<Workload>,
    /// Whether the data fits in the cache
    #[arg(long, value_enum, value_delimiter = ',', default_value = "memory,disk")]
    residence: Vec<Residence>,
    /// Clients in flight. Of several counts, the fastest is used [default: by workload]
    #[arg(long, value_delimiter = ',', value_parser = count(65_536))]
    tasks: Vec<usize>,
    /// Where yieldstore's clients run
    #[arg(long, value_enum, default_value = "workers")]
    host: Host,
    /// The fixed arrival rate, in requests a second [default: half the closed-loop rate]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    rate: Option<u64>,
    /// Skips the rounds at a fixed arrival rate
    #[arg(long, conflicts_with = "rate")]
    closed_only: bool,
    /// Measures throughput against 1 to 8,192 tasks for every workload, and not only for lookups
    /// from disk
    #[arg(long)]
    sweep: bool,
    /// Never measures throughput against tasks
    #[arg(long, conflicts_with = "sweep")]
    no_sweep: bool,
    #[command(flatten)]
    common: Common,
}

impl Suite {
    /// Measures `engines` one after another, adds the results to `report`, and prints and writes it.
    pub fn run(&self, engines: &[Adapter], mut report: Report) -> Result<()> {
        let folder = DataFolder::new(self.common.dir.as_deref(), &self.common.out)?;
        let disk = folder.bare_disk(Dataset::dense(self.common.rows).raw_bytes())?;
        let workloads =
            if self.workloads.is_empty() { Workload::value_variants() } else { &self.workloads };
        for &workload in workloads {
            for &residence in &self.residence {
                let title = format!("{} {}", name(workload), name(residence));
                let job =
                    Job { suite: self, folder: &folder, disk: &disk, title, workload, residence };
                for &engine in engines {
                    job.run(engine, &mut report)
                        .with_context(|| format!("{} failed on {}", job.title, engine.name))?;
                }
            }
            // A later failure then loses nothing that was measured.
            report.write(&self.common.out)?;
        }
        println!("{}", report.table());
        eprintln!("the report is in {}", self.common.out.display());
        Ok(())
    }
}

/// One workload at one residence.
struct Job<'a> {
    suite: &'a Suite,
    folder: &'a DataFolder,
    disk: &'a BareDisk,
    title: String,
    workload: Workload,
    residence: Residence,
}

impl Job<'_> {
    fn run(&self, engine: Adapter, report: &mut Report) -> Result<()> {
        let Self { folder, workload, .. } = *self;
        let common = &self.suite.common;
        let dataset = workload.dataset(common.rows);
        let serializable = workload == Workload::Serializable;
        let settings = Settings { serializable, ..common.settings(dataset, self.residence) };
        eprintln!("{}: {}", self.title, engine.name);
        match workload {
            Workload::Load => self.load(engine, dataset, settings).map(|series| report.add(series)),
            Workload::Tpcc if engine.tpcc.is_none() => {
                eprintln!("skipped: {} has no TPC-C here", engine.name);
                Ok(())
            }
            Workload::Tpcc => {
                let settings = common.tpcc_settings(self.residence);
                self.measure(folder.open_tpcc(engine, common.warehouses, settings)?, report)
            }
            _ if workload.inserts() => {
                // Inserts change the dataset's size, so no later run can use it.
                folder.discard(engine, dataset, Purpose::Scratch)?;
                self.measure(folder.open(engine, dataset, Purpose::Scratch, settings)?, report)?;
                folder.discard(engine, dataset, Purpose::Scratch)
            }
            _ => {
                let purpose = if workload.only_reads() { Purpose::Read } else { Purpose::Written };
                self.measure(folder.open(engine, dataset, purpose, settings)?, report)
            }
        }
    }

    fn load(&self, engine: Adapter, dataset: Dataset, settings: Settings) -> Result<Vec<Series>> {
        let Suite { common, host, .. } = self.suite;
        let load =
            || self.folder.load(engine, dataset, Purpose::Read, settings, Load::Ascending, *host);
        let control = Some(Load::Ascending.control(dataset));
        let mut series =
            self.rounds(Side::one_client(engine.name, control, common.seconds, load))?;
        series[0].size_ratio =
            Some(self.folder.size_ratio(engine, dataset, Purpose::Read, settings)?);
        Ok(series)
    }

    /// Finds the best number of clients, and runs them closed-loop and then at a fixed rate.
    fn measure(&self, subject: Box<dyn Subject>, report: &mut Report) -> Result<()> {
        let Self { suite, workload, .. } = *self;
        let seconds = suite.common.seconds;
        let candidates = self.client_counts(subject.name());
        subject.run(workload, Plan::closed(candidates[candidates.len() / 2], seconds))?;
        let clients = best_clients(&*subject, workload, &candidates, suite.common.trial_length())?;
        let closed = Plan { host: suite.host, ..Plan::closed(clients, seconds) };

        let peak = self.rounds(Side::timed(&*subject, workload, closed))?;
        let half = (peak[0].rate() / 2.0) as u64 / workload.operations_per_request();
        report.add(peak);
        if !suite.closed_only {
            let rate = NonZeroU64::new(suite.rate.unwrap_or(half).max(1));
            report.add(self.rounds(Side::timed(&*subject, workload, Plan { rate, ..closed }))?);
        }
        let is_cold_lookup = (workload, self.residence) == (Workload::Get, Residence::Disk);
        if suite.sweep || (is_cold_lookup && !suite.no_sweep) {
            report.add_curve(self.client_curve(&*subject, closed)?);
        }
        subject.close()
    }

    fn rounds(&self, side: Side) -> Result<Vec<Series>> {
        alternate(&self.title, vec![side], self.suite.common.rounds, self.disk, &mut || Ok(()))
    }

    fn client_curve(&self, subject: &dyn Subject, closed: Plan) -> Result<ClientCurve> {
        let length = self.suite.common.trial_length();
        let most =
            if self.has_tasks(subject.name()) { usize::MAX } else { MOST_THREADS_IN_A_CURVE };
        let point = |clients| {
            let round = subject.run(self.workload, Plan { clients, length, ..closed })?;
            Ok((clients, round.rate()))
        };
        let counts = CURVE_CLIENTS.into_iter().filter(|&clients| clients <= most);
        let points = counts.map(point).collect::<Result<_>>()?;
        Ok(ClientCurve { title: self.title.clone(), engine: subject.name(), points })
    }

    /// Whether the clients of `engine` are tasks, of which there can be many more than of threads.
    fn has_tasks(&self, engine: &str) -> bool {
        engine == Adapter::YIELDSTORE.name && matches!(self.suite.host, Host::Workers | Host::Tokio)
    }

    fn client_counts(&self, engine: &str) -> Vec<usize> {
        let workers = self.suite.common.workers;
        match (self.workload, self.residence) {
            _ if !self.suite.tasks.is_empty() => self.suite.tasks.clone(),
            (workload, Residence::Memory) if workload.only_reads() => vec![workers],
            (Workload::Tpcc, _) => vec![4, 16, 64, 256],
            _ if !self.has_tasks(engine) => vec![workers, 16, 64, 256],
            (Workload::GetMany, _) => vec![8 * workers],
            _ => vec![256],
        }
    }
}

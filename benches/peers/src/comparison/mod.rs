//! The steps that the cases share: opening the engines, running them in turns and taking ratios.

mod flags;
mod ratio;

use anyhow::Result;
use bench::{
    BareDisk, DataFolder, Dataset, Fio, Host, Plan, Purpose, Residence, Settings, Side, Subject,
    Workload, alternate, best_clients, report::Series,
};

pub use self::{
    flags::{FULL_LOAD_ROWS, Flags},
    ratio::{Figure, Goal, Ratio, Unit},
};
use crate::engines::Name;

/// One case while it is being measured.
pub struct Comparison<'a> {
    name: String,
    title: String,
    flags: &'a Flags,
    folder: &'a DataFolder,
    disk: &'a BareDisk,
    series: Vec<Series>,
    ratios: Vec<Ratio>,
}

impl<'a> Comparison<'a> {
    pub fn new(name: String, flags: &'a Flags, folder: &'a DataFolder, disk: &'a BareDisk) -> Self {
        let title = name.clone();
        Self { name, title, flags, folder, disk, series: Vec::new(), ratios: Vec::new() }
    }

    pub fn into_results(self) -> (Vec<Series>, Vec<Ratio>) {
        (self.series, self.ratios)
    }

    pub fn flags(&self) -> &'a Flags {
        self.flags
    }

    pub fn folder(&self) -> &'a DataFolder {
        self.folder
    }

    /// Names the part of the case that the next results belong to.
    pub fn begin_part(&mut self, part: &str) {
        self.title = format!("{}, {part}", self.name);
    }

    /// The usual rows, with the settings that give them `residence`.
    pub fn usual_rows(&self, residence: Residence) -> (Dataset, Settings) {
        let dataset = Dataset::dense(self.flags.common.rows);
        (dataset, self.flags.common.settings(dataset, residence))
    }

    /// yieldstore, and then the peers of `--peers` or else the `usual` ones.
    pub fn engines(&self, usual: &[Name]) -> Vec<Name> {
        let peers = if self.flags.peers.is_empty() { usual } else { &self.flags.peers };
        let mut engines = vec![Name::Yieldstore];
        for peer in peers {
            if !engines.contains(peer) {
                engines.push(*peer);
            }
        }
        engines
    }

    /// Opens `dataset` in each of [`engines`](Self::engines).
    pub fn open(
        &self,
        usual_peers: &[Name],
        dataset: Dataset,
        purpose: Purpose,
        settings: Settings,
    ) -> Result<Vec<Box<dyn Subject>>> {
        let open = |engine: Name| self.folder.open(engine.adapter(), dataset, purpose, settings);
        self.engines(usual_peers).into_iter().map(open).collect()
    }

    /// fio, on a file as large as `dataset`.
    pub fn fio(&self, dataset: Dataset) -> Result<Fio> {
        let common = &self.flags.common;
        Fio::prepare(self.folder.root(), dataset.raw_bytes(), common.workers, common.trial_length())
    }

    /// Warms `subject` up, and returns a closed loop with its best number of clients.
    pub fn best_plan(
        &self,
        subject: &dyn Subject,
        workload: Workload,
        candidates: &[usize],
    ) -> Result<Plan> {
        let trial = self.flags.common.trial_length();
        subject.run(workload, Plan::closed(candidates[candidates.len() / 2], trial))?;
        let clients = best_clients(subject, workload, candidates, trial)?;
        Ok(Plan::closed(clients, self.flags.common.seconds))
    }

    /// A side for each subject at its best: the first, yieldstore, among `tasks`, and each peer
    /// among `threads`.
    pub fn best_sides<'s>(
        &self,
        subjects: &'s [Box<dyn Subject>],
        workload: Workload,
        tasks: &[usize],
        threads: &[usize],
    ) -> Result<Vec<Side<'s>>> {
        let side = |(index, subject): (usize, &'s dyn Subject)| {
            let candidates = if index == 0 { tasks } else { threads };
            let plan = self.best_plan(subject, workload, candidates)?;
            Ok(Side::timed(subject, workload, plan))
        };
        subjects.iter().map(Box::as_ref).enumerate().map(side).collect()
    }

    /// Runs the rounds and their controls, and returns a series for each side.
    pub fn run(&mut self, sides: Vec<Side>) -> Result<Vec<Series>> {
        self.run_with(sides, || Ok(()))
    }

    /// Like [`run`](Self::run), with a turn for `other` in each round.
    pub fn run_with(
        &mut self,
        sides: Vec<Side>,
        mut other: impl FnMut() -> Result<()>,
    ) -> Result<Vec<Series>> {
        let mut all =
            alternate(&self.title, sides, self.flags.common.rounds, self.disk, &mut other)?;
        self.series.extend(all.iter().cloned());
        all.retain(|series| !series.is_control);
        Ok(all)
    }

    /// Notes the data files' size in the newest series of `engine`.
    pub fn note_size_ratio(&mut self, engine: &str, ratio: f64) {
        if let Some(series) = self.series.iter_mut().rfind(|series| series.engine == engine) {
            series.size_ratio = Some(ratio);
        }
    }

    pub fn add_ratio(&mut self, ours: Figure, theirs: Figure, goal: Option<Goal>) {
        self.ratios.push(Ratio::new(&self.title, ours, theirs, goal));
    }

    /// Holds a `figure` of the first series against that of each other one. `goals` has what we aim
    /// at beside some of the engines.
    pub fn add_ratios(
        &mut self,
        series: &[Series],
        figure: impl Fn(&Series) -> Figure,
        goals: &[(Name, Goal)],
    ) {
        for other in &series[1..] {
            let goal = goals.iter().find(|(engine, _)| engine.adapter().name == other.engine);
            self.add_ratio(figure(&series[0]), figure(other), goal.map(|&(_, goal)| goal));
        }
    }

    /// Runs two sides, and holds the rate of the first against that of the second.
    pub fn compare_pair(&mut self, first: Side, second: Side, goal: Goal) -> Result<()> {
        let series = self.run(vec![first, second])?;
        self.add_ratio(Figure::rate(&series[0]), Figure::rate(&series[1]), Some(goal));
        Ok(())
    }

    /// Holds yieldstore's rate from tokio tasks against that of the same clients on its workers.
    pub fn compare_hosts(
        &mut self,
        subject: &dyn Subject,
        workload: Workload,
        candidates: &[usize],
        goal: Goal,
    ) -> Result<()> {
        let plan = self.best_plan(subject, workload, candidates)?;
        let side = |host| Side::timed(subject, workload, Plan { host, ..plan });
        let tokio = side(Host::Tokio).called("from tokio");
        self.compare_pair(tokio, side(Host::Workers).called("on workers"), goal)
    }
}

pub fn close(subjects: impl IntoIterator<Item = Box<dyn Subject>>) -> Result<()> {
    subjects.into_iter().try_for_each(Subject::close)
}

//! One seed's story: a database that lives through many processes, most of which crash.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus as Rng, seq::IndexedRandom};
use yieldstore::{Durability, ErrorKind, FarMemory, Options, Result, Runtime};
use yieldstore_runtime::{
    sim::{Crash, Failure, Faults, Simulation},
    test_hooks::Safeguard,
};

use crate::{
    bank::Teller,
    client::{Client, Workload, impatiently},
    loads,
    maintenance::check_unfinished_backup,
    model::Model,
    neighbour::Neighbour,
    tables::Tables,
};

/// How a process means to end.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Ending {
    /// It crashes this many steps after it starts, which is often during recovery.
    CrashWhileOpening(u64),
    /// It crashes this many steps after its clients start.
    CrashWhileWorking(u64),
    /// It crashes this many steps after it begins to close.
    CrashWhileClosing(u64),
    /// It crashes as soon as its clients are done.
    Abandon,
    /// It closes while its clients are at work.
    CloseEarly,
    /// It drops its handles and opens the database again.
    DropAndReopen,
    Close,
}

pub struct Scenario {
    pub simulation: Simulation,
    pub rng: Rng,
    model: Arc<Mutex<Model>>,
    /// Whether the volume has a capacity, and so may refuse a write without any fault.
    is_volume_limited: bool,
    processes: usize,
    /// A process that crashes does so within this many steps.
    most_steps: u64,
    /// The factor on the chances of the costly parts: upkeep, bulk loads, and endings that come after all work.
    variety: f64,
    rows: u16,
    most_clients: usize,
    /// The share of processes that run a second database on the same workers.
    sharing_workers: f64,
    neighbour: Neighbour,
    /// The share of opens that have more than four workers.
    many_workers: f64,
}

impl Scenario {
    pub fn new(seed: u64, disabled: Option<Safeguard>) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let rows = *[24, 120, 500, 1000].choose(&mut rng).unwrap();
        Self {
            simulation: Simulation::new(rng.random(), disabled),
            rng,
            model: Arc::default(),
            is_volume_limited: false,
            processes: 24,
            most_steps: 1 << 12,
            variety: 1.0,
            rows,
            most_clients: 12,
            sharing_workers: 0.15,
            many_workers: 0.15,
            neighbour: Neighbour::default(),
        }
    }

    /// A scenario with few I/O calls.
    pub fn small(seed: u64) -> Self {
        Self {
            rows: 120,
            most_clients: 3,
            sharing_workers: 0.0,
            many_workers: 0.0,
            ..Self::new(seed, None)
        }
    }

    /// A scenario whose processes crash soon, so that most of them recover from a crash that came soon
    /// after another recovery.
    pub fn brief(seed: u64) -> Self {
        Self {
            processes: 96,
            most_steps: 384,
            rows: if seed.is_multiple_of(3) { 120 } else { 24 },
            most_clients: 4,
            variety: 0.15,
            sharing_workers: 0.02,
            many_workers: 0.02,
            ..Self::new(seed, None)
        }
    }

    /// The number of transactions that the clients have begun.
    pub fn transactions(&self) -> u64 {
        self.model.lock().unwrap().next_id.into()
    }

    /// Returns the number of crashes.
    pub fn run_to_the_end(&mut self) -> u64 {
        let mut crashes = 0;
        for _ in 0..self.processes {
            let rng = &mut self.rng;
            let failure = *[Failure::Once, Failure::ForGood, Failure::OneSync, Failure::DiskFull]
                .choose(rng)
                .unwrap();
            self.simulation.set_faults(Faults {
                latency: Duration::from_micros(*[10, 100, 1000].choose(rng).unwrap()),
                short_transfers: *[0.0, 0.0, 0.3].choose(rng).unwrap(),
                failure: rng.random_bool(0.15).then(|| (failure, rng.random_range(0..1500))),
            });
            let steps = rng.random_range(0..self.most_steps) >> rng.random_range(0..3);
            let endings = if rng.random_bool(self.variety) { 20 } else { 15 };
            let ending = match rng.random_range(0..endings) {
                0..5 => Ending::CrashWhileOpening(steps / 2),
                5..15 => Ending::CrashWhileWorking(steps),
                15 => Ending::CrashWhileClosing(steps / 4),
                16 => Ending::Abandon,
                17 => Ending::CloseEarly,
                18 => Ending::DropAndReopen,
                _ => Ending::Close,
            };
            let crash = if rng.random_bool(0.8) { Crash::PowerLoss } else { Crash::Kill };
            let free = *[0, 40 << 10, 400 << 10].choose(rng).unwrap();
            // A database that has never been opened has no reserve to work in.
            let has_opened = self.model.lock().unwrap().next_id > 0;
            let is_limited = has_opened && rng.random_bool(0.08);
            self.limit_volume(is_limited.then_some(free));
            crashes += u64::from(self.live(crash, ending));
        }
        self.limit_volume(None);
        self.finish();
        crashes
    }

    /// Leaves the database's volume this many free bytes, or with `None` as many as it wants.
    pub fn limit_volume(&mut self, free: Option<u64>) {
        let used = self.simulation.space_used("db");
        self.simulation.set_capacity("db", free.map_or(u64::MAX, |free| used + free));
        self.is_volume_limited = free.is_some();
    }

    /// Runs one process, and says whether it crashed with the database open.
    pub fn live(&mut self, crash: Crash, ending: Ending) -> bool {
        let simulation = self.simulation.clone();
        match simulation.run(crash, self.process(ending)) {
            Some(Err(error)) => {
                let expected = matches!(error.kind(), ErrorKind::Io | ErrorKind::DiskFull);
                let is_refusal =
                    self.is_volume_limited && error.to_string().contains("the database goes on");
                assert!(expected && (simulation.has_failed_a_call() || is_refusal), "{error:?}");
                false
            }
            Some(Ok(abandoned)) => abandoned,
            None => true,
        }
    }

    /// Opens the database on a healthy disk, compares it with the model, and checks it.
    pub fn try_finish(&mut self) -> Result<()> {
        self.simulation.set_faults(Faults::default());
        let outcome = self.simulation.clone().run(Crash::PowerLoss, async {
            let tables = self.open(Durability::Immediate).await?;
            self.compare(&tables).await?;
            tables.db.check().await?;
            tables.db.close().await?;
            let tables = Tables::open(self.options().read_only(true), "db").await?;
            self.compare(&tables).await?;
            tables.db.close().await
        });
        outcome.expect("no crash is planned")
    }

    pub fn finish(&mut self) {
        self.try_finish().unwrap();
    }

    async fn use_database(&mut self, ending: Ending, shared: Option<Runtime>) -> Result<bool> {
        if let Ending::CrashWhileOpening(steps) = ending {
            self.simulation.crash_after(steps);
        }
        let durability =
            if self.rng.random_bool(0.7) { Durability::Immediate } else { Durability::Deferred };
        let tables = match shared {
            Some(runtime) => {
                Tables::open(self.options().runtime(&runtime).durability(durability), "db").await?
            }
            None => self.open(durability).await?,
        };
        self.compare(&tables).await?;
        if let Ending::CrashWhileWorking(steps) = ending {
            self.simulation.crash_after(steps);
        }
        let clients = self.start_clients(&tables, durability);
        let db = tables.db.clone();
        if ending == Ending::CloseEarly {
            impatiently(self.rng.random_range(1..4), db.check()).await.transpose()?;
            let (closed, outcomes) = futures::join!(db.close(), join_all(clients));
            let failure = outcomes
                .into_iter()
                .filter_map(|outcome| outcome.flatten().err())
                .find(|error| error.kind() != ErrorKind::Closed);
            return failure.map_or(closed, Err).map(|()| false);
        }
        let checked = if self.rng.random_bool(0.2) { db.check().await } else { Ok(()) };
        let worked = join_all(clients).await.into_iter().try_for_each(Result::flatten).and(checked);
        match ending {
            Ending::DropAndReopen if worked.is_ok() => {
                drop((tables, db));
                impatiently(self.rng.random_range(0..8), self.options().open("db"))
                    .await
                    .transpose()?;
                return self.open(durability).await?.db.close().await.map(|()| false);
            }
            Ending::CrashWhileClosing(steps) => self.simulation.crash_after(steps),
            Ending::Close => {}
            _ if worked.is_ok() => return Ok(true),
            _ => {}
        }
        db.close().await?;
        let mut model = self.model.lock().unwrap();
        assert!(!model.disk_has_failed, "close reported success after a failed write");
        model.promised = &model.promised | &model.returned;
        worked.map(|()| false)
    }

    /// Each worker has a log. With more than four, the simulated process also shares its descriptors.
    fn workers(&mut self) -> usize {
        if self.rng.random_bool(self.many_workers) {
            self.rng.random_range(5..=12)
        } else {
            self.rng.random_range(1..=4)
        }
    }

    /// Runs a process, in which now and then a second database comes and goes on the same workers.
    async fn process(&mut self, ending: Ending) -> Result<bool> {
        if !self.rng.random_bool(self.sharing_workers) {
            return self.use_database(ending, None).await;
        }
        let runtime = Runtime::new(self.workers())?;
        let options = self.options().runtime(&runtime);
        let visit = self.neighbour.clone().visit(options, Rng::from_rng(&mut self.rng));
        let (outcome, visited) = futures::join!(self.use_database(ending, Some(runtime)), visit);
        visited.and(outcome)
    }

    fn options(&mut self) -> Options {
        let (cache, log) =
            (512 << 10 << self.rng.random_range(0..3), 128 << 10 << self.rng.random_range(0..4));
        let options = Options::new().cache_size(cache).log_size(log).workers(self.workers());
        if self.rng.random_bool(0.6) {
            return options;
        }
        let far = FarMemory::new(1, 512 << 10 << self.rng.random_range(0..2));
        let [read, write, load, demote] =
            [(); 4].map(|()| *[0.0, 0.05, 0.5, 1.0].choose(&mut self.rng).unwrap());
        options
            .far_memory(far.promote_on_read(read).promote_on_write(write).load(load).demote(demote))
    }

    pub async fn open(&mut self, durability: Durability) -> Result<Tables> {
        Tables::open(self.options().durability(durability), "db").await
    }

    /// Compares a newly opened database with the model, which then takes it as settled.
    async fn compare(&self, tables: &Tables) -> Result<()> {
        let backup = self.model.lock().unwrap().unfinished_backup.take();
        if let Some(folder) = backup {
            check_unfinished_backup(&folder).await?;
        }
        let first = self.model.lock().unwrap().first_unsettled;
        let kept = tables.commits_from(first).await?;
        let rows = self.model.lock().unwrap().rows_if_kept(&kept);
        tables.assert_rows(&rows).await?;
        let is_loaded = loads::is_loaded(&tables.db).await?;
        let mut model = self.model.lock().unwrap();
        assert!(is_loaded || !model.is_load_promised, "an acknowledged load is lost");
        model.settle(rows);
        model.is_load_promised = is_loaded;
        Ok(())
    }

    pub fn start_clients(
        &mut self,
        tables: &Tables,
        durability: Durability,
    ) -> Vec<yieldstore::JoinHandle<Result<()>>> {
        let rng = &mut self.rng;
        let workload = Workload {
            rows: self.rows,
            transactions: rng.random_range(4..=4 * self.most_clients),
            most_operations: *[4, 30, 120].choose(rng).unwrap(),
            deleting: *[0.05, 0.05, 0.3, 0.98].choose(rng).unwrap(),
            large_values: *[0.0, 0.05, 0.3].choose(rng).unwrap(),
            dropping_futures: *[0.0, 0.05, 0.3].choose(rng).unwrap(),
            durability,
            other_durability: *[0.0, 0.1, 0.5].choose(rng).unwrap(),
        };
        let client =
            |rng| Client { tables: tables.clone(), model: self.model.clone(), workload, rng };
        let (reader, lingers) = (client(Rng::from_rng(rng)), rng.random_bool(0.3));
        // Each client holds a sender, so the stream ends when the last one does.
        let (working, done) = futures::channel::mpsc::channel::<()>(0);
        let lingering = lingers.then(|| tables.db.spawn(reader.linger(done)));
        let start = |client: Client| tables.db.spawn(client.run(working.clone()));
        let upkeep = rng
            .random_bool(0.3 * self.variety)
            .then(|| tables.db.spawn(client(Rng::from_rng(rng)).keep_up()));
        let loading = rng
            .random_bool(0.2 * self.variety)
            .then(|| tables.db.spawn(client(Rng::from_rng(rng)).load()));
        let tellers = if rng.random_bool(0.25) { self.most_clients / 2 - 1 } else { 0 };
        let mut teller = || tables.db.spawn(Teller::run(tables.db.clone(), Rng::from_rng(rng), 8));
        let tellers: Vec<_> = (0..tellers).map(|_| teller()).collect();
        let count = rng.random_range(1..=self.most_clients);
        (0..count)
            .map(|_| start(client(Rng::from_rng(rng))))
            .chain(lingering)
            .chain(upkeep)
            .chain(loading)
            .chain(tellers)
            .collect()
    }
}

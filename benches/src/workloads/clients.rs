//! The clients of the workloads that run for a set time.

use std::sync::Arc;

use anyhow::{Result, bail};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::{BATCH_KEYS, LoadedTable, SCAN_ROWS, SHORT_SCAN_ROWS, Workload};
use crate::{
    Client, Dataset, Engine, Executor, Key, Measurement, Plan,
    data::{ScanCheck, Zipfian},
    drive,
};

/// Runs one round of `workload`, and times one request in `stride`.
pub(super) fn run<E: Engine>(
    workload: Workload,
    table: &Arc<LoadedTable<E>>,
    executor: &Executor,
    plan: Plan,
    stride: u32,
) -> Result<Measurement> {
    let session = || Session::new(table);
    let scan = |rows| drive(executor, plan, stride, |_| Scan(session(), rows));
    let ycsb = |read, write| {
        let mix = Mix { writes_percent: workload.writes_percent(), read, write };
        drive(executor, plan, stride, |_| Ycsb(session(), mix))
    };
    match workload {
        Workload::Get => drive(executor, plan, stride, |_| Get(session())),
        Workload::GetMany => drive(executor, plan, stride, |_| GetMany(session())),
        Workload::Scan => scan(SCAN_ROWS),
        Workload::ShortScan => scan(SHORT_SCAN_ROWS),
        Workload::Commit => drive(executor, plan, stride, |_| Commit(session())),
        Workload::Update => drive(executor, plan, stride, |_| Update(session())),
        Workload::Serializable => drive(executor, plan, stride, |_| ReadAndOverwrite(session())),
        Workload::YcsbA | Workload::YcsbB | Workload::YcsbC => ycsb(Read::Popular, Write::Update),
        Workload::YcsbD => ycsb(Read::Latest, Write::Insert),
        Workload::YcsbE => ycsb(Read::Range, Write::Insert),
        Workload::YcsbF => ycsb(Read::Popular, Write::ReadThenUpdate),
        Workload::Load | Workload::Tpcc => bail!("{workload:?} does not run on a loaded table"),
    }
}

/// One client's state. The alignment keeps two clients' generators off one cache line.
#[repr(align(128))]
struct Session<E> {
    table: Arc<LoadedTable<E>>,
    dataset: Dataset,
    rng: SmallRng,
    zipfian: Zipfian,
    value: Vec<u8>,
    rows_written: u64,
}

impl<E> Drop for Session<E> {
    fn drop(&mut self) {
        self.table.add_rows_written(self.rows_written);
    }
}

impl<E: Engine> Session<E> {
    fn new(table: &Arc<LoadedTable<E>>) -> Self {
        let dataset = table.dataset();
        Self {
            table: table.clone(),
            dataset,
            // Fixed seeds would replay the keys that the last round or run left in the caches.
            rng: SmallRng::from_rng(&mut rand::rng()),
            zipfian: Zipfian::new(dataset.rows()),
            value: Vec::new(),
            rows_written: 0,
        }
    }

    /// Fills `self.value` with a new value for `key`, which the caller goes on to commit.
    fn prepare_value(&mut self, key: Key) {
        self.value.resize(self.dataset.value_bytes(), 0);
        self.dataset.fill(key, self.rng.random(), &mut self.value);
        self.rows_written += 1;
    }

    fn uniform_key(&mut self) -> Key {
        self.dataset.key(self.rng.random_range(0..self.dataset.rows()))
    }

    fn popular_key(&mut self) -> Key {
        self.dataset.key(self.zipfian.scrambled(&mut self.rng, self.dataset.rows()))
    }

    fn latest_key(&mut self) -> Key {
        let rows = self.table.committed_rows();
        self.dataset.key(self.zipfian.latest(&mut self.rng, rows))
    }

    fn get(&self, key: Key) -> impl Future<Output = Result<()>> + Send {
        self.table.engine().get(key, move |value| self.dataset.check(key, value))
    }

    async fn scan(&self, start: Key, limit: usize) -> Result<u64> {
        let mut check = ScanCheck::new(self.dataset, start);
        self.table.engine().scan(start, limit, |key, value| check.row(key, value)).await?;
        check.finish(limit)
    }

    async fn put(&mut self, key: Key) -> Result<()> {
        self.prepare_value(key);
        self.table.engine().put(&[key], &self.value).await
    }

    async fn update_field(&mut self, key: Key) -> Result<()> {
        let dataset = self.dataset;
        let field = self.rng.random_range(0..dataset.fields());
        let stamp = self.rng.random();
        self.rows_written += 1;
        let edit = move |old: Option<&[u8]>| {
            dataset.check(key, old)?;
            let mut value = old.unwrap_or_default().to_vec();
            dataset.fill_field(key, field, stamp, &mut value);
            Ok(value)
        };
        self.table.engine().update(key, edit).await
    }
}

struct Get<E>(Session<E>);

impl<E: Engine> Client for Get<E> {
    async fn request(&mut self) -> Result<u64> {
        let key = self.0.uniform_key();
        self.0.get(key).await.map(|()| 1)
    }
}

struct GetMany<E>(Session<E>);

impl<E: Engine> Client for GetMany<E> {
    async fn request(&mut self) -> Result<u64> {
        let keys: [Key; BATCH_KEYS] = std::array::from_fn(|_| self.0.uniform_key());
        let dataset = self.0.dataset;
        let mut found = 0;
        let visit = |key, value: Option<&[u8]>| dataset.check(key, value).map(|()| found += 1);
        self.0.table.engine().get_many(&keys, visit).await?;
        Ok(found)
    }
}

/// Scans this many rows.
struct Scan<E>(Session<E>, usize);

impl<E: Engine> Client for Scan<E> {
    async fn request(&mut self) -> Result<u64> {
        let start = self.0.uniform_key();
        self.0.scan(start, self.1).await
    }
}

struct Commit<E>(Session<E>);

impl<E: Engine> Client for Commit<E> {
    async fn request(&mut self) -> Result<u64> {
        let key = self.0.uniform_key();
        self.0.put(key).await.map(|()| 1)
    }
}

struct Update<E>(Session<E>);

impl<E: Engine> Client for Update<E> {
    async fn request(&mut self) -> Result<u64> {
        let key = self.0.uniform_key();
        self.0.update_field(key).await.map(|()| 1)
    }
}

struct ReadAndOverwrite<E>(Session<E>);

impl<E: Engine> Client for ReadAndOverwrite<E> {
    async fn request(&mut self) -> Result<u64> {
        let Self(session) = self;
        let keys = [session.uniform_key(), session.uniform_key()];
        session.prepare_value(keys[1]);
        let dataset = session.dataset;
        let check = move |key, value: Option<&[u8]>| dataset.check(key, value);
        session.table.engine().read_and_overwrite(keys, &session.value, check).await.map(|()| 1)
    }
}

/// One of YCSB's mixes of reads and writes.
#[derive(Clone, Copy)]
struct Mix {
    writes_percent: u32,
    read: Read,
    write: Write,
}

#[derive(Clone, Copy)]
enum Read {
    Popular,
    Latest,
    Range,
}

#[derive(Clone, Copy, PartialEq)]
enum Write {
    Update,
    ReadThenUpdate,
    Insert,
}

struct Ycsb<E>(Session<E>, Mix);

impl<E: Engine> Client for Ycsb<E> {
    async fn request(&mut self) -> Result<u64> {
        let Self(session, mix) = self;
        if session.rng.random_range(0..100) >= mix.writes_percent {
            let key = match mix.read {
                Read::Latest => session.latest_key(),
                Read::Popular | Read::Range => session.popular_key(),
            };
            if let Read::Range = mix.read {
                let limit = session.rng.random_range(1..=SCAN_ROWS);
                session.scan(key, limit).await?;
            } else {
                session.get(key).await?;
            }
        } else if mix.write == Write::Insert {
            let row = session.table.begin_insert();
            session.put(session.dataset.key(row)).await?;
            session.table.finish_insert(row);
        } else {
            let key = session.popular_key();
            if mix.write == Write::ReadThenUpdate {
                session.get(key).await?;
            }
            session.update_field(key).await?;
        }
        Ok(1)
    }
}

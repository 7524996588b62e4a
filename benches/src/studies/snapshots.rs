//! Studies of writers beside a snapshot that stays open.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures::{TryStreamExt, executor::block_on};
use tpcc::{RunState, Terminal};
use yieldstore::{Database, Table, Transaction};
use yieldstore_runtime::ablation::{Technique, uses};

use super::{Finding, Setup, ratio, without};
use crate::{Client, Executor, Host, Plan, Residence, Yieldstore, drive, median, report::si};

const QUEUE_LEN: u64 = 10_000;
const TERMINALS: usize = 64;

/// What a snapshot did to a workload.
struct Outcome {
    alone: f64,
    beside: f64,
    peak_bytes: u64,
    bytes_left: u64,
}

fn digest(tx: &Transaction, tables: &[Table]) -> Result<u64> {
    let mut hasher = DefaultHasher::new();
    for table in tables {
        let add = |row: (_, _)| {
            row.hash(&mut hasher);
            std::future::ready(Ok(()))
        };
        block_on(tx.scan(table).try_for_each(add))?;
    }
    Ok(hasher.finish())
}

/// The rate alone is the mean of one from before the snapshot and one from after it.
fn observe(
    setup: &Setup,
    db: &Database,
    tables: &[Table],
    run: impl Fn(Duration) -> Result<f64>,
) -> Result<Outcome> {
    let rate = || -> Result<f64> {
        Ok(median(
            (0..setup.common.rounds).map(|_| run(setup.common.seconds)).collect::<Result<_>>()?,
        ))
    };
    let held = || db.stats().version_bytes + db.stats().archive_bytes;
    run(2 * setup.common.seconds)?;
    let before = rate()?;
    let snapshot = db.begin();
    let expected = digest(&snapshot, tables)?;
    run(setup.flags.snapshot_seconds)?;
    let beside = rate()?;
    let peak_bytes = held();
    // Without an archive, reading one hot row would follow millions of versions.
    if uses(Technique::Archive) {
        ensure!(digest(&snapshot, tables)? == expected, "the snapshot's data has changed");
    }
    drop(snapshot);
    let start = Instant::now();
    while held() > 1 << 20 && start.elapsed() < Duration::from_secs(120) {
        thread::sleep(Duration::from_millis(50));
    }
    let bytes_left = held();
    let alone = before.midpoint(rate()?);
    block_on(db.check()).and(block_on(db.close()))?;
    Ok(Outcome { alone, beside, peak_bytes, bytes_left })
}

fn on_and_off(study: impl Fn() -> Result<Outcome>) -> Result<Vec<Finding>> {
    let sides = [study()?, without(&[Technique::Archive], &study)?];
    let each = |value: fn(&Outcome) -> f64| sides.each_ref().map(value);
    Ok(vec![
        Finding::new("transactions/s alone", each(|it| it.alone), si),
        Finding::new("transactions/s beside the snapshot", each(|it| it.beside), si),
        Finding::new("beside over alone", each(|it| it.beside / it.alone), ratio),
        Finding::new("bytes of old versions", each(|it| it.peak_bytes as f64), si),
        Finding::new("bytes left after its end", each(|it| it.bytes_left as f64), si),
    ])
}

/// Inserts at the tail and pops the head. One client that never waits for the disk is the worst case.
#[derive(Clone)]
struct Queue {
    db: Database,
    table: Table,
    tail: Arc<AtomicU64>,
}

impl Client for Queue {
    async fn request(&mut self) -> Result<u64> {
        let mut tx = self.db.begin();
        let tail = self.tail.fetch_add(1, Relaxed);
        tx.put(&self.table, tail.to_be_bytes(), [tail as u8; 120]).await?;
        if let Some(expected) = tail.checked_sub(QUEUE_LEN) {
            let (head, _) = tx.scan(&self.table).try_next().await?.context("the queue is empty")?;
            ensure!(*head == expected.to_be_bytes(), "the queue's head is {head:?}");
            tx.delete(&self.table, head).await?;
        }
        Ok(tx.commit().await.map(|()| 1)?)
    }
}

pub(super) fn queue(setup: &Setup) -> Result<Vec<Finding>> {
    on_and_off(|| {
        let folder = setup.scratch()?;
        let db = Yieldstore::open_database(folder.path(), setup.settings(256 << 20, false))?;
        let queue =
            Queue { db: db.clone(), table: block_on(db.table("queue"))?, tail: Arc::default() };
        let executor = Executor::for_database(&db, Host::Workers, setup.common.workers)?;
        let run =
            |length| Ok(drive(&executor, Plan::closed(1, length), 1, |_| queue.clone())?.rate());
        observe(setup, &db, std::slice::from_ref(&queue.table), run)
    })
}

pub(super) fn tpcc(setup: &Setup) -> Result<Vec<Finding>> {
    on_and_off(|| {
        let folder = setup.scratch()?;
        let warehouses = setup.common.warehouses;
        let db = Yieldstore::open_database(
            folder.path(),
            setup.common.tpcc_settings(Residence::Memory),
        )?;
        let store = block_on(tpcc::Yieldstore::new(&db))?;
        tpcc::load(&store, warehouses, |_, _| {})?;
        let tables = tpcc::Table::ALL.iter().map(|table| block_on(db.table(table.name())));
        let executor = Executor::for_database(&db, Host::Workers, setup.common.workers)?;
        observe(setup, &db, &tables.collect::<Result<Vec<_>, _>>()?, |length| {
            let state = RunState::new(warehouses, TERMINALS, rand::random());
            let terminal = |index| Terminal::new(store.clone(), state.clone(), index);
            Ok(drive(&executor, Plan::closed(TERMINALS, length), 1, terminal)?.rate())
        })
    })
}

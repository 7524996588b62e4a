//! Concurrent clients read and append to lists, and `adya` searches their history for anomalies.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::Poll,
    time::Duration,
};

use adya::{History, Opts, Report, Valid, Workload};
use futures::{TryStreamExt, future::try_join_all};
use rand::{Rng, RngExt, SeedableRng, rngs::SmallRng};
use serde_json::{Value as Json, json};
use yieldstore::{
    Database, Durability, ErrorKind, Isolation, Options, Result, RetryLimit, Table, Transaction,
};

use crate::{common, support::*};

const CLIENTS: u64 = 12;
const TRANSACTIONS_PER_CLIENT: u64 = 400;
const HOT_KEYS: u64 = 8;
/// The hot keys move on by one after this many transactions, which keeps the lists short.
const TRANSACTIONS_PER_KEY: u64 = 40;
const BALLAST_ROWS: u64 = 16_000;

fn judge(history: &str, isolation: Isolation) -> Report {
    let model = match isolation {
        Isolation::Serializable => "strict-serializable",
        _ => "strong-snapshot-isolation",
    };
    let (models, timeout) = (vec![model.into()], Duration::from_secs(60));
    let options = Opts { models, timeout, ..Opts::default() };
    adya::check(&History::from_json(history).unwrap(), Workload::ListAppend, &options)
}

fn event(kind: &str, client: u64, steps: &Json) -> String {
    format!("{}\n", json!({ "type": kind, "process": client, "value": steps }))
}

#[test]
fn the_checker_catches_planted_anomalies() {
    let verdict = |outcome: &str, x: &[u64], y: &[u64]| {
        let writes = json!([["append", 0, 1], ["append", 1, 2]]);
        let history = [
            event("invoke", 0, &writes),
            event("invoke", 1, &json!([["r", 0, null], ["r", 1, null]])),
            event(outcome, 0, &writes),
            event("ok", 1, &json!([["r", 0, x], ["r", 1, y]])),
        ];
        judge(&history.concat(), Isolation::Snapshot).valid
    };
    assert_eq!(verdict("ok", &[1], &[2]), Valid::True);
    assert_eq!(verdict("ok", &[], &[2]), Valid::False, "read skew");
    assert_eq!(verdict("fail", &[1], &[2]), Valid::False, "an aborted read");
}

#[derive(Clone, Copy)]
struct Step {
    key: u64,
    append: Option<u64>,
}

impl Step {
    fn to_json(self, read: Option<&[u64]>) -> Json {
        match self.append {
            Some(element) => json!(["append", self.key, element]),
            None => json!(["r", self.key, read]),
        }
    }
}

/// How the clients run their transactions.
#[derive(Clone, Copy, Default)]
struct Manner {
    isolation: Isolation,
    /// Whether they also use `lock`, `update` and `transact`, which wait for each other.
    waits: bool,
}

struct Scene {
    db: Database,
    manner: Manner,
    lists: Table,
    /// Rows that clients read between their steps, to push other pages out of the cache.
    ballast: Option<Table>,
    /// The stored bytes of one element. Wide elements turn lists into large values.
    element_len: usize,
    begun: AtomicU64,
    next_element: AtomicU64,
    history: Mutex<String>,
}

impl Scene {
    fn record(&self, kind: &str, client: u64, steps: Json) {
        let event = event(kind, client, &steps);
        self.history.lock().unwrap().push_str(&event);
    }

    fn plan(&self, random: &mut SmallRng) -> Vec<Step> {
        let first_key = self.begun.fetch_add(1, Relaxed) / TRANSACTIONS_PER_KEY;
        let steps = (0..random.random_range(1..=4)).map(|_| Step {
            key: first_key + random.random_range(0..HOT_KEYS),
            append: random.random_bool(0.4).then(|| self.next_element.fetch_add(1, Relaxed)),
        });
        steps.collect()
    }

    /// Each way of reading has its own code for visibility, so all of them take part.
    async fn read(&self, tx: &Transaction, key: [u8; 8], way: u32) -> Result<Vec<u8>> {
        let value = match way % 4 {
            0 => tx.get(&self.lists, key).await?,
            1 => tx.get_many(&self.lists, &[key]).await?.remove(0),
            2 => tx.scan(&self.lists).prefix(key).try_next().await?.map(|row| row.1),
            _ => tx.scan(&self.lists).prefix(key).rev().try_next().await?.map(|row| row.1),
        };
        Ok(value.map(Vec::from).unwrap_or_default())
    }

    /// Gives what the steps saw.
    async fn perform(&self, tx: &mut Transaction, steps: &[Step], seed: u64) -> Result<Json> {
        let (mut random, mut seen) = (SmallRng::seed_from_u64(seed), Vec::new());
        if self.manner.waits && random.random() {
            tx.track_reads();
        }
        for step in steps {
            let key = step.key.to_be_bytes();
            let element = step.append.map(|it| it.to_le_bytes().repeat(self.element_len / 8));
            let way = if self.manner.waits { random.random_range(0..3) } else { 0 };
            let mut bytes = match (way, &element) {
                (1, Some(element)) => {
                    let append = |old: Option<&[u8]>| Some([old.unwrap_or(&[]), element].concat());
                    tx.update(&self.lists, key, append).await?;
                    seen.push(step.to_json(None));
                    continue;
                }
                (2, _) => tx.lock(&self.lists, key).await?.map(Vec::from).unwrap_or_default(),
                _ => self.read(tx, key, random.next_u32()).await?,
            };
            let elements = bytes.chunks(self.element_len);
            let list: Vec<_> =
                elements.map(|bytes| u64::from_le_bytes(*bytes.first_chunk().unwrap())).collect();
            seen.push(step.to_json(Some(&list)));
            if let Some(ballast) = &self.ballast {
                let number = random.random_range(0..BALLAST_ROWS);
                assert!(*tx.get(ballast, number.to_be_bytes()).await?.unwrap() == row(number));
            }
            if random.random() {
                yield_now().await;
            }
            if let Some(element) = element {
                bytes.extend(element);
                tx.put(&self.lists, key, bytes).await?;
            }
        }
        Ok(seen.into())
    }

    /// Gives what the steps saw, or nothing if the transaction chose to roll back.
    async fn attempt(&self, steps: &[Step], random: &mut SmallRng) -> Result<Option<Json>> {
        let Manner { isolation, waits } = self.manner;
        if waits && random.random() {
            let limit = RetryLimit::new().attempts(random.random_range(1..8));
            let body = self.db.transact_within(isolation, limit, |mut tx| {
                let seed = random.next_u64();
                async move { self.perform(&mut tx, steps, seed).await }
            });
            return body.await.map(Some);
        }
        let mut tx = self.db.begin_with(isolation);
        let seen = self.perform(&mut tx, steps, random.next_u64()).await?;
        match random.random_range(0..20) {
            0 => tx.rollback().await.map(|()| None),
            1 => Ok(None),
            _ => tx.commit().await.map(|()| Some(seen)),
        }
    }

    /// Gives the number of commits.
    async fn client(self: Arc<Self>, client: u64, seed: u64) -> Result<u64> {
        let (mut random, mut commits) = (SmallRng::seed_from_u64(seed), 0);
        for _ in 0..TRANSACTIONS_PER_CLIENT {
            let steps = self.plan(&mut random);
            let planned: Json = steps.iter().map(|step| step.to_json(None)).collect();
            self.record("invoke", client, planned.clone());
            match self.attempt(&steps, &mut random).await {
                Ok(Some(seen)) => {
                    self.record("ok", client, seen);
                    commits += 1;
                }
                Err(error) if error.kind() != ErrorKind::Conflict => return Err(error),
                _ => self.record("fail", client, planned),
            }
        }
        Ok(commits)
    }
}

/// Lets other tasks run, on any executor.
async fn yield_now() {
    let mut yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

async fn exercise(
    options: Options,
    element_len: usize,
    cache_pressure: bool,
    manner: Manner,
) -> Result<()> {
    let (mut random, folder) = (common::seeded(), common::folder());
    let db = options.open(folder.path()).await?;
    let ballast = if cache_pressure { Some(db.table("ballast").await?) } else { None };
    if let Some(ballast) = &ballast {
        fill(&db, ballast, 0..BALLAST_ROWS).await?;
    }
    let scene = Arc::new(Scene {
        db: db.clone(),
        manner,
        lists: db.table("lists").await?,
        ballast,
        element_len,
        begun: AtomicU64::new(0),
        next_element: AtomicU64::new(1),
        history: Mutex::default(),
    });
    let mut client = |number| scene.clone().client(number, random.next_u64());
    let on_tokio = try_join_all((0..CLIENTS / 2).map(|number| tokio::spawn(client(number))));
    let on_workers = try_join_all((CLIENTS / 2..CLIENTS).map(|number| db.spawn(client(number))));
    let outcomes = [on_tokio.await.unwrap(), on_workers.await?];
    let commits = outcomes.into_iter().flatten().sum::<Result<u64>>()?;

    let stats = db.stats();
    assert!(commits > CLIENTS * TRANSACTIONS_PER_CLIENT / 10, "only {commits} commits");
    assert!(stats.conflicts > 0, "the clients never met");
    assert!(!cache_pressure || stats.reads > 1000, "the cache held everything");
    let report = judge(&scene.history.lock().unwrap(), manner.isolation);
    let first = report.anomalies.values().flatten().next();
    assert_eq!(report.valid, Valid::True, "{:?}, such as {first:#?}", report.anomaly_types);
    finish(db).await
}

#[test]
fn histories_on_hot_keys_are_snapshot_isolated() {
    run(exercise(common::small(), 8, false, Manner::default()));
}

#[test]
fn histories_of_deferred_commits_are_snapshot_isolated() {
    run(exercise(
        common::small().workers(4).durability(Durability::Deferred),
        8,
        false,
        Manner::default(),
    ));
}

#[test]
fn histories_on_sixty_four_workers_are_snapshot_isolated() {
    let manner = Manner { isolation: Isolation::Snapshot, waits: true };
    run(exercise(common::small().workers(64), 8, false, manner));
}

#[test]
fn histories_of_large_values_under_cache_pressure_are_snapshot_isolated() {
    run(exercise(common::small().log_size(2 << 20), 512, true, Manner::default()));
}

#[test]
fn histories_with_locks_and_turns_are_snapshot_isolated() {
    let manner = Manner { isolation: Isolation::Snapshot, waits: true };
    run(exercise(common::small(), 8, false, manner));
}

#[test]
fn histories_of_serializable_transactions_are_strictly_serializable() {
    let options = common::small().workers(4).durability(Durability::Deferred);
    for waits in [false, true] {
        run(exercise(
            options.clone(),
            8,
            false,
            Manner { isolation: Isolation::Serializable, waits },
        ));
    }
}

//! Callers of `transact` take turns at a row, a repeated loser gets priority, and limits apply.

use std::{
    pin::pin,
    sync::{
        Arc, Mutex, Once,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{
    FutureExt, TryStreamExt,
    future::{join_all, try_join_all},
    poll,
};
use tracing::{Event, Level, Metadata, Subscriber, field::Field, span};
use yieldstore::{
    Database, Durability,
    ErrorKind::{Closed, Conflict, InvalidInput},
    Isolation::{self, Serializable, Snapshot},
    Result, RetryLimit, Table, Transaction,
};

use crate::{common, support::*};

async fn number(tx: &Transaction, table: &Table, key: impl AsRef<[u8]>) -> Result<u32> {
    Ok(tx.get(table, key).await?.map_or(0, |value| decode(&value)))
}

fn decode(value: &[u8]) -> u32 {
    u32::from_le_bytes(value.try_into().unwrap())
}

async fn increment(tx: &mut Transaction, table: &Table, key: &[u8]) -> Result<u32> {
    let count = number(tx, table, key).await?;
    tx.put(table, key, (count + 1).to_le_bytes()).await.map(|()| count)
}

/// Gives the counter's value from before.
async fn count(db: &Database, table: &Table) -> Result<u32> {
    db.transact(|mut tx| async move { increment(&mut tx, table, b"counter").await }).await
}

/// A transaction that has written the counter.
async fn holder(db: &Database, table: &Table) -> Result<Transaction> {
    let mut tx = db.begin();
    tx.put(table, "counter", 0u32.to_le_bytes()).await.map(|()| tx)
}

/// Polls a caller until it is in its queue. Before that it may yield, or wait for its rollback.
async fn line_up(caller: &mut (impl Future + Unpin)) {
    for _ in 0..3 {
        assert!(poll!(&mut *caller).is_pending());
    }
}

#[test]
fn a_row_that_a_savepoint_has_freed_is_free_although_others_wait_for_its_writer() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut writer = db.begin();
        let savepoint = writer.savepoint();
        writer.put(&table, "counter", 7u32.to_le_bytes()).await?;
        let mut waiter = pin!(count(&db, &table));
        line_up(&mut waiter).await;
        writer.rollback_to(savepoint).await?;
        assert_eq!(count(&db, &table).await?, 0);
        writer.commit().await?;
        assert_eq!(waiter.await?, 1);
        db.close().await
    })
}

#[test]
fn a_caller_does_not_wait_for_ever_for_a_writer_that_it_never_lost_to() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let table = &table;
        let first_writer = holder(&db, table).await?;
        let mut overwrites = pin!(count(&db, table));
        line_up(&mut overwrites).await;
        let mut inserts = pin!(db.transact(|mut tx| async move {
            if tx.get(table, "counter").await?.is_none() {
                tx.put(table, "counter", 9u32.to_le_bytes()).await?;
            }
            Result::<()>::Ok(())
        }));
        line_up(&mut inserts).await;
        first_writer.commit().await?;
        let second_writer = holder(&db, table).await?;
        line_up(&mut overwrites).await;
        inserts.await?;
        second_writer.commit().await?;
        assert_eq!(overwrites.await?, 0);
        db.close().await
    })
}

#[test]
fn callers_on_one_counter_need_three_attempts_at_most() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let uncached = db.table("uncached").await?;
        fill(&db, &uncached, 0..16_000).await?;
        for (callers, isolation) in [(200, Snapshot), (2000, Snapshot), (200, Serializable)] {
            let before = number(&db.begin(), &table, "counter").await?;
            let call = |caller: u64| {
                let (db, table, uncached) = (db.clone(), table.clone(), uncached.clone());
                async move {
                    let (table, uncached, mut attempts) = (&table, &uncached, 0);
                    db.transact_with(isolation, |mut tx| {
                        attempts += 1;
                        async move {
                            increment(&mut tx, table, b"counter").await?;
                            tx.put(uncached, (caller * 7919 % 16_000).to_be_bytes(), "").await
                        }
                    })
                    .await
                    .map(|()| attempts)
                }
            };
            let on_tokio = try_join_all((0..callers / 2).map(|it| tokio::spawn(call(it))));
            let on_workers = try_join_all((callers / 2..callers).map(|it| db.spawn(call(it))));
            let attempts = on_tokio.await.unwrap().into_iter().chain(on_workers.await?);
            let most = attempts.collect::<Result<Vec<u32>>>()?.into_iter().max();
            assert!(most <= Some(3), "one of {callers} callers took {most:?} attempts");
            assert_eq!(number(&db.begin(), &table, "counter").await?, before + callers as u32);
        }
        finish(db).await
    });
}

#[test]
fn callers_are_served_in_the_order_in_which_they_came() {
    run(async {
        let (_folder, ref db, ref table) = fresh().await?;
        let holder = holder(db, table).await?;
        let mut callers: Vec<_> = (0..100).map(|_| count(db, table).boxed()).collect();
        for caller in &mut callers {
            line_up(caller).await;
        }
        holder.commit().await?;
        // Neither a newcomer nor being polled first gets a caller ahead.
        callers.push(count(db, table).boxed());
        let counts = try_join_all(callers.into_iter().rev()).await?;
        assert!(counts.iter().copied().eq((0..=100).rev()), "{counts:?}");
        finish(db.clone()).await
    });
}

#[test]
fn parked_and_dropped_waiters_block_nobody() {
    run(async {
        let (_folder, ref db, ref table) = fresh().await?;
        let holder = holder(db, table).await?;
        let mut parked: Vec<_> = (0..4000).map(|_| count(db, table).boxed()).collect();
        for caller in &mut parked {
            line_up(caller).await;
        }
        holder.commit().await?;
        parked.drain(..2000);
        assert_eq!(count(db, table).await?, 0);
        try_join_all(parked).await?;
        assert_eq!(count(db, table).await?, 2001);
        finish(db.clone()).await
    });
}

#[test]
fn a_caller_that_is_parked_during_its_turn_loses_it() {
    run(async {
        let (_folder, ref db, ref table) = fresh().await?;
        let holder = holder(db, table).await?;
        let attempts = &AtomicU32::new(0);
        let mut parked = Box::pin(db.transact(|mut tx| async move {
            if attempts.fetch_add(1, Relaxed) == 1 {
                std::future::pending::<()>().await;
            }
            increment(&mut tx, table, b"counter").await
        }));
        line_up(&mut parked).await;
        holder.commit().await?;
        line_up(&mut parked).await;
        assert_eq!(attempts.load(Relaxed), 2);
        assert_eq!(count(db, table).await?, 0);
        drop(parked);
        finish(db.clone()).await
    });
}

#[test]
fn closing_ends_every_wait() {
    run(async {
        let (_folder, ref db, ref table) = fresh().await?;
        let (_holder, mut locker) = (holder(db, table).await?, db.begin());
        let (mut caller, mut lock) = (pin!(count(db, table)), pin!(locker.lock(table, "counter")));
        line_up(&mut caller).await;
        line_up(&mut lock).await;
        db.close().await?;
        fails(caller.await, Closed);
        fails(lock.await, Closed);
        Ok(())
    });
}

/// What a long transaction does with each table.
#[derive(Clone, Copy, Debug)]
enum Job {
    /// It writes the sum of all rows elsewhere.
    Sum,
    /// It adds one to every row.
    Update,
}

async fn run_long(tx: &mut Transaction, job: Job, table: &Table, rows: u32) -> Result<()> {
    if let Job::Update = job {
        for row in 0..rows {
            increment(tx, table, &row.to_be_bytes()).await?;
        }
        return Ok(());
    }
    let rows = tx.scan(table).range(..rows.to_be_bytes());
    let sum = rows.try_fold(0, |sum, (_, value)| async move { Ok(sum + decode(&value)) }).await?;
    tx.put(table, "sum", sum.to_le_bytes()).await
}

/// Runs each kind of long transaction beside a short writer, which goes round `tables` tables.
async fn long_beside_short(rows: u32, tables: usize, short_uses_transact: bool) -> Result<()> {
    let folder = common::folder();
    let db = common::small().durability(Durability::Deferred).open(folder.path()).await?;
    let names = (0..tables).map(|table| table.to_string()).collect::<Vec<_>>();
    let tables = &try_join_all(names.iter().map(|name| db.table(name))).await?;
    let mut tx = db.begin();
    for table in tables {
        run_long(&mut tx, Job::Update, table, rows).await?;
    }
    tx.commit().await?;

    let (commits, is_done) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicBool::new(false)));
    let short = db.spawn({
        let (db, tables, commits, is_done) =
            (db.clone(), tables.clone(), commits.clone(), is_done.clone());
        async move {
            while !is_done.load(Relaxed) {
                let round = commits.load(Relaxed);
                let table = &tables[round as usize % tables.len()];
                let key = &(round.wrapping_mul(7919) % rows).to_be_bytes();
                let outcome = if short_uses_transact {
                    db.transact(|mut tx| async move { increment(&mut tx, table, key).await }).await
                } else {
                    let mut tx = db.begin();
                    increment(&mut tx, table, key).await.and(tx.commit().await).map(|()| 0)
                };
                match outcome {
                    Ok(_) => _ = commits.fetch_add(1, Relaxed),
                    Err(error) if error.kind() == Conflict => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        }
    });

    let jobs = [(Job::Sum, Serializable), (Job::Update, Snapshot), (Job::Update, Serializable)];
    for (job, isolation) in jobs {
        let (commits, mut attempts) = (&commits, 0);
        let long = db.transact_within(isolation, RetryLimit::new().attempts(5), |mut tx| {
            attempts += 1;
            let is_first = attempts == 1;
            async move {
                // However the threads are scheduled, the short writer is at work beside it.
                let before = commits.load(Relaxed);
                while is_first && commits.load(Relaxed) < before + 2 {
                    tokio::task::yield_now().await;
                }
                for table in tables {
                    run_long(&mut tx, job, table, rows).await?;
                }
                Result::<()>::Ok(())
            }
        });
        long.await?;
        println!("{job:?} of {rows} rows under {isolation:?} took {attempts} attempts");
        assert!(attempts > 1);
    }
    is_done.store(true, Relaxed);
    short.await??;

    let mut total = 0;
    for table in tables {
        let mut tx = db.begin();
        run_long(&mut tx, Job::Sum, table, rows).await?;
        total += number(&tx, table, "sum").await?;
    }
    assert_eq!(total, 3 * rows * tables.len() as u32 + commits.load(Relaxed));
    finish(db).await
}

#[test]
fn a_long_transaction_beside_a_short_writer_finishes_within_five_attempts() {
    let rows = std::env::var("YIELDSTORE_ROWS").map_or(40_000, |rows| rows.parse().unwrap());
    run(long_beside_short(rows / 10, 1, true));
    run(long_beside_short(rows, 1, false));
}

#[test]
fn a_long_transaction_over_many_tables_finishes_within_five_attempts() {
    run(long_beside_short(1000, 10, false));
}

#[test]
fn the_priority_delays_other_writers_of_its_tables_and_refuses_none() {
    run(async {
        let (_folder, ref db, ref table) = fresh().await?;
        let other = &db.table("other").await?;
        let attempts = &AtomicU32::new(0);
        db.transact(|mut tx| async move {
            if attempts.fetch_add(1, Relaxed) < 3 {
                store(db, table, &[("contested", "rival")]).await?;
            } else {
                let (mut elsewhere, mut bystander) = (db.begin(), db.begin());
                let mut free = pin!(elsewhere.put(other, "free", ""));
                assert!((0..3).any(|_| (&mut free).now_or_never().is_some()));
                line_up(&mut pin!(bystander.put(table, "bystander", ""))).await;
                // The closure itself waits for this writer, and so forfeits the priority.
                store(db, table, &[("late", "done")]).await?;
            }
            tx.put(table, "contested", "mine").await
        })
        .await?;
        assert_eq!(attempts.load(Relaxed), 4);
        assert_eq!(listing(db.begin().scan(table)).await?, "contested=mine late=done");
        finish(db.clone()).await
    });
}

#[test]
fn a_caller_gives_up_after_its_last_attempt() {
    run(async {
        let (_folder, ref db, ref table) = fresh().await?;
        for isolation in [Snapshot, Serializable] {
            let mut attempts = 0;
            let outcome = db.transact_within(isolation, RetryLimit::new().attempts(3), |mut tx| {
                attempts += 1;
                async move {
                    tx.get(table, "contested").await?;
                    store(db, table, &[("contested", "rival")]).await?;
                    tx.put(table, if isolation == Snapshot { "contested" } else { "own" }, "").await
                }
            });
            mentions(&fails(outcome.await, Conflict), &["3 attempts", "\"contested\""]);
            assert_eq!(attempts, 3);
        }
        let never =
            db.transact_within(Snapshot, RetryLimit::new().attempts(0), |_| async { Ok(()) });
        fails(never.await, InvalidInput);
        assert_eq!(listing(db.begin().scan(table)).await?, "contested=rival");
        finish(db.clone()).await
    });
}

static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct KeepWarnings;

impl Subscriber for KeepWarnings {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() == Level::WARN
    }

    fn event(&self, event: &Event<'_>) {
        event.record(&mut |_: &Field, value: &dyn std::fmt::Debug| {
            WARNINGS.lock().unwrap().push(format!("{value:?}"));
        });
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

/// The warnings of any test that name `key`.
fn warnings_about(key: &str) -> Vec<String> {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| tracing::subscriber::set_global_default(KeepWarnings).unwrap());
    WARNINGS.lock().unwrap().iter().filter(|warning| warning.contains(key)).cloned().collect()
}

#[test]
fn a_caller_that_holds_the_row_itself_is_warned_and_its_limit_applies() {
    async fn write(db: &Database, table: &Table, limit: RetryLimit, locks: bool) -> Result<()> {
        db.transact_within(Isolation::default(), limit, |mut tx| async move {
            if locks {
                tx.lock(table, "held by the caller").await?;
            }
            tx.put(table, "held by the caller", "inner").await
        })
        .await
    }
    run(async {
        let (_folder, ref db, ref table) = fresh().await?;
        assert!(warnings_about("held by the caller").is_empty());
        let mut holder = db.begin();
        holder.put(table, "held by the caller", "outer").await?;
        let mut unlimited = pin!(write(db, table, RetryLimit::new(), false));
        line_up(&mut unlimited).await;

        let by_time = RetryLimit::new().time(Duration::from_millis(100));
        let by_attempts = RetryLimit::new().attempts(2);
        let limited = [by_time, by_attempts]
            .into_iter()
            .flat_map(|limit| [false, true].map(|locks| write(db, table, limit, locks)));
        for outcome in join_all(limited).await {
            mentions(&fails(outcome, Conflict), &["limit", "\"held by the caller\"", "still open"]);
        }
        let warnings = warnings_about("held by the caller");
        assert!(warnings.iter().any(|it| it.contains("holds that open writer")), "{warnings:?}");

        holder.commit().await?;
        unlimited.await?;
        assert_eq!(text(&db.begin(), table, "held by the caller").await?, "inner");
        finish(db.clone()).await
    });
}

//! There is one API, and it works the same on every executor.

use std::{fmt::Debug, ops::Deref};

use futures::{Stream, TryStreamExt, channel::oneshot, executor::block_on};
use yieldstore::{
    Database, Durability, Error, ErrorKind, JoinHandle, Options, Result, Stats, Table, Transaction,
    TransactionGuard, Value,
};

use crate::{common, support::*};

const _: () = {
    const fn handle<T: Send + Sync + 'static>() {}
    const fn shared<T: Clone + Send + Sync + 'static>() {}
    const fn error<T: std::error::Error + Send + Sync + 'static>() {}
    const fn plain<T: Copy + Eq + Debug>() {}
    const fn bytes<T: Deref<Target = [u8]> + AsRef<[u8]> + Debug + Send + 'static>() {}
    const fn task<T: Future<Output = Result<u8>> + Send + Sync + 'static>() {}
    shared::<Database>();
    shared::<Table>();
    shared::<Options>();
    handle::<Transaction>();
    handle::<TransactionGuard>();
    handle::<Stats>();
    error::<Error>();
    plain::<ErrorKind>();
    plain::<Durability>();
    bytes::<Value>();
    task::<JoinHandle<u8>>();
};

fn row_stream<S: Stream<Item = Result<(Value, Value)>> + Unpin + Send>(scan: S) -> S {
    scan
}

/// Makes every call that an open database has, so spawning it proves their futures `Send`.
async fn tour(db: Database) -> Result<()> {
    let table = &db.table("tour").await?;
    db.transact(|mut tx| async move {
        tx.put(table, "a", "1").await?;
        tx.put(table, String::from("b"), vec![b'2']).await?;
        tx.put(table, b"c", [b'3']).await
    })
    .await?;

    let mut tx = db.begin();
    assert!(tx.delete(table, "b").await?);
    let values = tx.get_many(table, &["a", "b"]).await?;
    assert_eq!((values[0].as_deref(), values[1].as_deref()), (Some(&b"1"[..]), None));
    assert_eq!(listing(row_stream(tx.scan(table).range("a"..).rev())).await?, "c=3 a=1");
    tx.rollback().await?;
    assert_eq!(text(&db.begin(), table, "b").await?, "2");

    // More than the cache holds, so that the caller has to wait for reads.
    let bulk = db.table("bulk").await?;
    fill(&db, &bulk, 0..10_000).await?;
    assert_eq!(count_filled(&db, &bulk).await?, 10_000);
    assert!(db.stats().reads > 0);
    assert_eq!(db.spawn(async { 7 }).await?, 7);
    db.flush().await?;
    db.check().await
}

async fn open_tour_and_close() -> Result<()> {
    let folder = common::folder();
    let db = common::small().open(folder.path()).await?;
    tour(db.clone()).await?;
    db.close().await
}

#[test]
fn every_call_works_under_tokio_spawn() {
    run(async { tokio::spawn(open_tour_and_close()).await.unwrap() });
}

#[test]
fn every_call_works_under_a_plain_block_on() {
    without_hanging(|| block_on(open_tour_and_close()).unwrap());
}

#[test]
fn every_call_works_on_a_worker() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        db.spawn(tour(db.clone())).await??;
        db.close().await
    });
}

#[test]
fn every_call_works_on_a_worker_of_another_database() {
    run(async {
        let (_folder, host, _) = fresh().await?;
        host.spawn(open_tour_and_close()).await??;
        host.close().await
    });
}

#[test]
fn the_introductory_sample_runs() {
    run(async {
        let folder = common::folder();
        let db = Options::new().cache_size(1 << 30).open(folder.path().join("shop.db")).await?;
        let stock = &db.table("stock").await?;

        db.transact(|mut tx| async move {
            if tx.get(stock, "apples").await?.is_none() {
                tx.put(stock, "apples", 12u64.to_be_bytes()).await?;
            }
            Ok::<_, yieldstore::Error>(())
        })
        .await?;

        let tx = db.begin();
        let mut rows = tx.scan(stock).prefix("app").rev();
        let mut seen = Vec::new();
        while let Some((key, value)) = rows.try_next().await? {
            seen.push((key.to_vec(), value.to_vec()));
        }
        assert_eq!(seen, [(b"apples".to_vec(), 12u64.to_be_bytes().to_vec())]);
        db.close().await
    });
}

#[test]
fn a_transaction_may_move_between_threads() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let write = |mut tx: Transaction, key: &'static str| {
            let table = table.clone();
            async move { tx.put(&table, key, "1").await.map(|()| tx) }
        };
        let tx = write(db.begin(), "caller").await?;
        let tx = db.spawn(write(tx, "worker")).await??;
        let tx = tokio::spawn(write(tx, "tokio")).await.unwrap()?;
        db.spawn(tx.commit()).await??;
        assert_eq!(listing(db.begin().scan(&table)).await?, "caller=1 tokio=1 worker=1");
        finish(db).await
    });
}

#[test]
fn dropping_a_join_handle_lets_the_task_run_on() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let ((start, started), (end, ended)) = (oneshot::channel(), oneshot::channel());
        let (task_db, task_table) = (db.clone(), table.clone());
        drop(db.spawn(async move {
            started.await.unwrap();
            end.send(store(&task_db, &task_table, &[("a", "1")]).await).unwrap();
        }));
        start.send(()).unwrap();
        ended.await.unwrap()?;
        assert_eq!(text(&db.begin(), &table, "a").await?, "1");
        finish(db).await
    });
}

async fn commit_one(db: &Database, table: &Table, key: u64) -> Result<()> {
    let mut tx = db.begin();
    tx.put(table, key.to_be_bytes(), row(key)).await?;
    tx.commit().await
}

#[test]
fn commits_that_are_joined_in_block_on_share_their_log_writes() {
    without_hanging(|| {
        let test = async {
            let (_folder, db, table) = fresh().await?;
            let before = db.stats().log_write_latency.count();
            futures::future::try_join_all((0..30).map(|key| commit_one(&db, &table, key))).await?;
            assert!(db.stats().log_write_latency.count() - before < 15, "{:?}", db.stats());
            assert_eq!(count_filled(&db, &table).await?, 30);
            finish(db).await
        };
        yieldstore::block_on(test).unwrap();
    });
}

#[test]
fn a_future_that_blocks_within_block_on_holds_up_no_other_commit() {
    without_hanging(|| {
        let test = async {
            let folder = common::folder();
            let db = common::small().workers(1).open(folder.path()).await?;
            let table = db.table("rows").await?;
            let blocker = async {
                block_on(commit_one(&db, &table, 1))?;
                let other = || yieldstore::block_on(commit_one(&db, &table, 2));
                std::thread::scope(|scope| scope.spawn(other).join().unwrap())?;
                block_on(db.flush())
            };
            futures::future::try_join(commit_one(&db, &table, 0), blocker).await?;
            assert_eq!(count_filled(&db, &table).await?, 3);
            finish(db).await
        };
        yieldstore::block_on(test).unwrap();
    });
}

#[test]
fn threads_in_block_on_keep_their_commits_through_a_close() {
    without_hanging(|| {
        let (folder, db, table) = yieldstore::block_on(fresh()).unwrap();
        let commit_until_closed = |first: u64| {
            let commit = |&key: &u64| yieldstore::block_on(commit_one(&db, &table, key)).is_ok();
            (first..).step_by(8).take_while(commit).collect::<Vec<_>>()
        };
        let keys: Vec<_> = std::thread::scope(|scope| {
            let threads =
                Vec::from_iter((0..8).map(|at| scope.spawn(move || commit_until_closed(at))));
            while db.stats().commits < 2000 {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
            yieldstore::block_on(db.clone().close()).unwrap();
            threads.into_iter().flat_map(|it| it.join().unwrap()).map(u64::to_be_bytes).collect()
        });
        let check = async {
            let db = common::small().open(folder.path()).await?;
            let rows = db.begin().get_many(&db.table("rows").await?, &keys).await?;
            assert!(rows.len() > 1900 && rows.iter().all(Option::is_some));
            finish(db).await
        };
        yieldstore::block_on(check).unwrap();
    });
}

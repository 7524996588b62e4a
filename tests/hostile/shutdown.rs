//! Closing or dropping a database that is still in use.

use std::{fs, future::pending, path::Path, time::Duration};

use futures::{TryStreamExt, channel::oneshot, future::join_all};
use yieldstore::{Database, Durability, Error, ErrorKind, ErrorKind::Closed, Result, Table};

use crate::{child, common, locking::abandon_open, support::*};

async fn rows_after_reopening(path: &Path) -> Result<String> {
    let db = common::small().open(path).await?;
    let rows = listing(db.begin().scan(&db.table("rows").await?)).await?;
    finish(db).await.map(|()| rows)
}

#[test]
fn live_handles_answer_closed_and_open_writes_are_rolled_back() {
    run(async {
        let (folder, db, table) = fresh().await?;
        store(&db, &table, &[("a", "1"), ("b", "2")]).await?;
        let (reader, mut writer, mut other) = (db.begin(), db.begin(), db.begin());
        writer.put(&table, "a", "uncommitted").await?;
        other.put(&table, "c", "uncommitted").await?;
        let mut scan = reader.scan(&table);
        scan.try_next().await?;
        let task = db.spawn(pending::<()>());
        db.clone().close().await?;

        mentions(&fails(reader.get(&table, "a").await, Closed), &["closed"]);
        fails(reader.get_many(&table, &["a"]).await, Closed);
        fails(scan.try_next().await, Closed);
        fails(reader.scan(&table).try_next().await, Closed);
        fails(writer.put(&table, "d", "").await, Closed);
        fails(writer.delete(&table, "b").await, Closed);
        fails(writer.commit().await, Closed);
        fails(other.rollback().await, Closed);
        fails(task.await, Closed);
        fails(db.spawn(async {}).await, Closed);
        fails(db.begin().get(&table, "a").await, Closed);
        fails(db.transact(|_| async { Ok::<_, Error>(()) }).await, Closed);
        fails(db.table("rows").await, Closed);
        fails(db.flush().await, Closed);
        fails(db.check().await, Closed);
        db.close().await?;
        assert_eq!(rows_after_reopening(folder.path()).await?, "a=1 b=2");
        Ok(())
    });
}

/// Commits one row after another until it fails, and gives the number that were acknowledged.
async fn write_until_closed(db: Database, table: Table, busy: oneshot::Sender<()>) -> u64 {
    let (mut rows, mut busy) = (0, Some(busy));
    loop {
        if let failure @ Err(_) = fill(&db, &table, rows..rows + 1).await {
            fails(failure, Closed);
            return rows;
        }
        rows += 1;
        if let Some(busy) = busy.take_if(|_| rows == 5) {
            busy.send(()).unwrap();
        }
    }
}

#[test]
fn closing_under_load_from_several_tasks_keeps_every_acknowledged_commit() {
    run(async {
        for _ in 0..10 {
            let (folder, db, _) = fresh().await?;
            let mut writers = Vec::new();
            for number in 0..4 {
                let (table, (busy, is_busy)) =
                    (db.table(number.to_string()).await?, oneshot::channel());
                writers.push(tokio::spawn(write_until_closed(db.clone(), table, busy)));
                is_busy.await.unwrap();
            }
            join_all([db.close(), db.close()]).await.into_iter().collect::<Result<()>>()?;

            let db = common::small().open(folder.path()).await?;
            for (number, writer) in writers.into_iter().enumerate() {
                let acknowledged = writer.await.unwrap();
                let kept = count_filled(&db, &db.table(number.to_string()).await?).await?;
                assert!(
                    kept == acknowledged || kept == acknowledged + 1,
                    "{kept} of {acknowledged}"
                );
            }
            finish(db).await?;
        }
        Ok(())
    });
}

#[test]
fn close_wakes_a_transact_that_waits_for_its_rival() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        let mut rival = db.begin();
        rival.put(table, "a", "rival").await?;
        let waiter = db.transact(|mut tx| async move { tx.put(table, "a", "waiter").await });
        let (waited, closed) = futures::join!(waiter, db.close());
        fails(waited, Closed);
        closed
    });
}

#[test]
fn a_transaction_keeps_a_dropped_database_open() {
    run(async {
        let (folder, db, table) = fresh().await?;
        let (mut committed, mut dropped) = (db.begin(), db.begin());
        dropped.put(&table, "b", "2").await?;
        drop(db);
        committed.put(&table, "a", "1").await?;
        committed.commit().await?;
        fails(common::small().open(folder.path()).await, ErrorKind::Locked);
        drop(dropped);
        assert_eq!(rows_after_reopening(folder.path()).await?, "a=1");
        Ok(())
    });
}

#[test]
fn a_task_may_close_its_own_database() {
    run(async {
        let (folder, db, table) = fresh().await?;
        let own = db.clone();
        let task = db.spawn(async move {
            store(&own, &table, &[("a", "1")]).await?;
            own.close().await
        });
        task.await??;
        fails(db.flush().await, Closed);
        assert_eq!(rows_after_reopening(folder.path()).await?, "a=1");
        Ok(())
    });
}

/// Has a task of `db` drop the last handle.
async fn drop_on_a_worker(db: Database) {
    let ((give, take), (done, is_done)) = (oneshot::channel(), oneshot::channel());
    drop(db.spawn(async move {
        drop(take.await);
        done.send(()).unwrap();
    }));
    give.send(db).unwrap();
    is_done.await.unwrap();
}

#[test]
fn a_task_may_drop_the_last_handle_of_its_own_database() {
    run(async {
        let (folder, db, table) = fresh().await?;
        store(&db, &table, &[("a", "1")]).await?;
        drop_on_a_worker(db).await;
        assert_eq!(rows_after_reopening(folder.path()).await?, "a=1");
        Ok(())
    });
}

#[test]
fn once_the_last_handle_is_dropped_the_process_may_exit() {
    run(async {
        for last_is_a_transaction in [false, true] {
            let (folder, at_exit) = (common::folder(), common::folder());
            let db = common::small().durability(Durability::Deferred).open(folder.path()).await?;
            let table = db.table("rows").await?;
            for number in 0..200 {
                fill(&db, &table, number..number + 1).await?;
            }
            let transaction = last_is_a_transaction.then(|| db.begin());
            drop(db);
            drop(transaction);
            // The control file goes first. It says that the database is closed only if it was by now.
            for name in ["control", "data", "versions", "log", "doublewrite"] {
                fs::copy(folder.path().join(name), at_exit.path().join(name)).unwrap();
            }
            let db = common::small().read_only(true).open(at_exit.path()).await?;
            assert_eq!(count_filled(&db, &db.table("rows").await?).await?, 200);
            finish(db).await?;
        }
        Ok(())
    });
}

#[test]
fn dropping_the_last_handle_returns_even_if_the_workers_are_stuck() {
    run(async {
        let folder = common::folder();
        let db = common::small().workers(1).open(folder.path()).await?;
        store(&db, &db.table("rows").await?, &[("a", "1")]).await?;
        let (release, released) = std::sync::mpsc::channel::<()>();
        let (stuck, is_stuck) = oneshot::channel();
        drop(db.spawn(async move { stuck.send(()).map(|()| released.recv()) }));
        is_stuck.await.unwrap();
        drop(db);
        drop(release);
        assert_eq!(rows_after_reopening(folder.path()).await?, "a=1");
        Ok(())
    });
}

fn threads_and_descriptors() -> [usize; 2] {
    ["/proc/self/task", "/proc/self/fd"].map(|path| fs::read_dir(path).unwrap().count())
}

#[test]
fn close_and_a_failed_open_release_every_thread_and_descriptor_before_they_return() {
    child::isolated(|| {
        run(async {
            let (folder, unrelated) = (common::folder(), common::folder());
            fs::write(unrelated.path().join("notes"), "").unwrap();
            let (before, mut survivors) = (threads_and_descriptors(), Vec::new());
            for round in 0..40 {
                let db = common::small().workers(1 + round % 4).open(folder.path()).await?;
                let (table, mut tx) = (db.table("rows").await?, db.begin());
                tx.put(&table, "a", "uncommitted").await?;
                fill(&db, &table, 0..10).await?;
                let task = db.spawn(pending::<()>());
                assert!(threads_and_descriptors() > before);
                db.close().await?;
                assert_eq!(threads_and_descriptors(), before, "after close {round}");
                survivors.push((db, table, tx, task));

                fails(common::small().open(unrelated.path()).await, ErrorKind::NotADatabase);
                assert_eq!(threads_and_descriptors(), before, "after failed open {round}");
            }
            Ok(())
        });
    });
}

#[test]
fn every_other_way_to_end_releases_them_in_the_background() {
    child::isolated(|| {
        run(async {
            let (folder, before) = (common::folder(), threads_and_descriptors());
            for round in 0..30 {
                abandon_open(folder.path(), round % 5, round % 2 == 0).await?;
                let db = common::small().open(folder.path()).await?;
                drop(db.spawn(pending::<()>()));
                match round % 3 {
                    0 => drop(db),
                    1 => drop_on_a_worker(db).await,
                    _ => db.clone().spawn(async move { db.close().await }).await??,
                }
            }
            let released = tokio::time::timeout(Duration::from_secs(60), async {
                while threads_and_descriptors() != before {
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            });
            assert!(released.await.is_ok(), "{:?}, not {before:?}", threads_and_descriptors());
            Ok(())
        });
    });
}

//! Watchers hear of every durable commit in their range, in order, or are told that they have not.

use futures::{FutureExt, StreamExt, TryStreamExt, future::try_join_all};
use yieldstore::{Change, Durability, ErrorKind, Event, Isolation, Result, Watcher};

use crate::{common, support::*};

/// The next event, as `a=1 b:large c:deleted`, with only the ends of long keys.
async fn heard(watcher: &mut Watcher) -> Result<String> {
    let Some(Event::Commit(changes)) = watcher.try_next().await? else {
        return Ok("lagged".into());
    };
    let show = |change: &Change| {
        let key = change.key()[change.key().len().saturating_sub(3)..].escape_ascii();
        match change {
            Change::Put(_, value) => format!("{key}={}", value.escape_ascii()),
            Change::PutLarge(_) => format!("{key}:large"),
            Change::Delete(_) => format!("{key}:deleted"),
        }
    };
    Ok(Vec::from_iter(changes.iter().map(show)).join(" "))
}

#[test]
fn a_watcher_hears_what_each_commit_left_in_its_range_and_nothing_else() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut early = db.begin_with(Isolation::Serializable);
        early.put(&table, "b", "early").await?;
        let mut watcher = db.watch(&table, "b".."y").await?;
        early.commit().await?;
        store(&db, &table, &[("a", "outside")]).await?;
        store(&db, &db.table("other").await?, &[("b", "elsewhere")]).await?;
        let mut undone = db.begin();
        undone.put(&table, "c", "rolled back").await?;
        undone.rollback().await?;

        let long = "l".repeat(5000) + "ong";
        let mut tx = db.begin();
        tx.put_many(&table, &[("d", "1"), ("z", "outside"), (&long, "3"), (&"z".repeat(2000), "")])
            .await?;
        tx.put(&table, "d", "2").await?;
        tx.put(&table, "e", noise(0, 100_000)).await?;
        tx.delete(&table, "b").await?;
        let savepoint = tx.savepoint();
        tx.put(&table, "f", "rolled back").await?;
        tx.rollback_to(savepoint).await?;
        tx.commit().await?;
        db.compact().await?;
        store(&db, &table, &[(&long, "4")]).await?;

        for expected in ["b=early", "b:deleted d=2 e:large ong=3", "ong=4"] {
            assert_eq!(heard(&mut watcher).await?, expected);
        }
        assert!(watcher.next().now_or_never().is_none());
        finish(db).await
    });
}

#[test]
fn watchers_that_start_amid_writers_miss_nothing_after_their_snapshot() {
    run(async {
        let folder = common::folder();
        let db =
            common::small().workers(4).durability(Durability::Deferred).open(folder.path()).await?;
        let table = db.table("rows").await?;
        let number =
            |value: Option<&[u8]>| value.map_or(0, |it| u32::from_le_bytes(it.try_into().unwrap()));
        let writers = (0..4).map(|_| {
            let (shared, table) = (db.clone(), table.clone());
            db.spawn(async move {
                for _ in 0..1000 {
                    let table = &table;
                    let add = |old: Option<&[u8]>| Some((number(old) + 1).to_le_bytes());
                    shared
                        .transact(|mut tx| async move { tx.update(table, "n", add).await })
                        .await?;
                }
                Result::<()>::Ok(())
            })
        });
        let writers: Vec<_> = writers.collect();
        let mut last = 0;
        while last < 4000 {
            let mut watcher = db.watch(&table, ..).await?;
            last = db.begin().get_with(&table, "n", number).await?;
            let (start, mut previous) = (last, None);
            while last < 4000.min(start + 20) {
                let Some(Event::Commit(changes)) = watcher.try_next().await? else {
                    // Only the one writer of the row can have been committing when the watch began.
                    assert!(previous.is_none(), "lagged after {previous:?}");
                    break;
                };
                let [Change::Put(_, value)] = &changes[..] else { panic!("{changes:?}") };
                let value = number(Some(value));
                assert!(
                    previous.map_or(value <= start + 1, |it| value == it + 1),
                    "{value} after {start}"
                );
                previous = Some(value);
                last = last.max(value);
            }
        }
        try_join_all(writers).await?.into_iter().collect::<Result<()>>()?;
        finish(db).await
    });
}

#[test]
fn a_slow_watcher_lags_once_holds_up_nobody_and_goes_on() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut watcher = db.watch(&table, ..).await?;
        let mut tx = db.begin();
        let mut loader = tx.bulk_load(&table).await?;
        loader.push("loaded", "").await?;
        loader.finish().await?;
        tx.commit().await?;
        for batch in 0..8 {
            fill(&db, &table, batch * 1000..(batch + 1) * 1000).await?;
        }
        let mut sizes = Vec::new();
        while sizes.len() < 5 {
            let event = watcher.try_next().await?.unwrap();
            sizes.push(if let Event::Commit(changes) = event { Some(changes.len()) } else { None });
        }
        assert_eq!(sizes, [None, Some(1000), Some(1000), Some(1000), None]);
        fill(&db, &table, 0..5000).await?;
        store(&db, &table, &[("a", "1")]).await?;
        assert_eq!([heard(&mut watcher).await?, heard(&mut watcher).await?], ["lagged", "a=1"]);
        finish(db).await
    });
}

#[test]
fn a_watch_ends_with_its_table_or_database_after_its_last_commit() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let other = db.table("other").await?;
        let watchers = [db.watch(&table, ..).await?, db.watch_prefix(&other, "a").await?];
        store(&db, &table, &[("a", "1")]).await?;
        store(&db, &other, &[("a", "1"), ("b", "2")]).await?;
        db.drop_table("rows").await?;
        fails(db.watch(&table, ..).await, ErrorKind::NotFound);
        drop(db);
        for (mut watcher, end) in watchers.into_iter().zip([ErrorKind::NotFound, ErrorKind::Closed])
        {
            assert_eq!(heard(&mut watcher).await?, "a=1");
            fails(watcher.try_next().await, end);
            assert!(watcher.next().await.is_none());
        }
        Ok(())
    });
}

#[test]
fn a_commit_that_nobody_polls_holds_up_no_new_watch_which_hears_of_it_later() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let (_first, mut tx) = (db.watch(&table, ..).await?, db.begin());
        // Gathering these rows for the first watcher has to read pages.
        for row in 0..20_000u32 {
            tx.put(&table, row.to_be_bytes(), [7; 900]).await?;
        }
        let mut commit = Box::pin(tx.commit());
        assert!((&mut commit).now_or_never().is_none());
        let mut second = db.watch(&table, ..).await?;
        assert_eq!(db.begin().count(&table, ..).await?, 0);
        commit.await?;
        assert_eq!(second.try_next().await?, Some(Event::Lagged));
        finish(db).await
    });
}

//! `lock` and `update` wait for their row and move the snapshot, and every guarantee holds.

use std::pin::pin;

use futures::{future::try_join_all, join, poll};
use yieldstore::{
    ErrorKind::{Conflict, KeyTooLarge, NotFound},
    Isolation::{Serializable, Snapshot},
    MAX_KEY_LEN, Result, Table, Transaction,
};

use crate::support::*;

async fn locked(tx: &mut Transaction, table: &Table, key: &str) -> Result<String> {
    let value = tx.lock(table, key).await?;
    Ok(value.map_or("absent".into(), |value| value.escape_ascii().to_string()))
}

#[test]
fn a_lock_waits_for_the_writer_and_then_shows_all_of_its_commit_or_none() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        store(&db, table, &[("1", "10"), ("2", "20")]).await?;
        for (commits, rows) in [(false, "1=10 2=20"), (true, "2=21")] {
            let (mut t1, mut t2) = (db.begin(), db.begin());
            t1.delete(table, "1").await?;
            t1.put(table, "2", "21").await?;
            let end = async { if commits { t1.commit().await } else { t1.rollback().await } };
            let (value, ended) = join!(locked(&mut t2, table, "1"), end);
            assert_eq!(ended.and(value)?, if commits { "absent" } else { "10" });
            assert_eq!(listing(t2.scan(table)).await?, rows);
            fails(db.begin().put(table, "1", "").await, Conflict);
            t2.rollback().await?;
        }
        finish(db).await
    });
}

#[test]
fn the_snapshot_moves_only_if_every_kind_of_read_would_give_the_same() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        for way in 0..7 {
            for (changed, moves) in [("other", true), ("read", false)] {
                let mut tx = db.begin_with(if way == 6 { Serializable } else { Snapshot });
                if way < 6 {
                    tx.track_reads();
                }
                let before = tx.savepoint();
                match way {
                    0 => _ = tx.get_many(table, &["read"]).await?,
                    1 => _ = listing(tx.scan(table).prefix("rea")).await?,
                    2 => _ = tx.open_value(table, "read").await?,
                    3 => _ = tx.delete(table, "read").await?,
                    4 => _ = tx.lock(table, "read").await?,
                    _ => _ = tx.get(table, "read").await?,
                }
                tx.rollback_to(before).await?;
                store(&db, table, &[(changed, "new"), ("wanted", changed)]).await?;
                let wanted = locked(&mut tx, table, "wanted").await;
                if moves {
                    assert_eq!(wanted?, changed);
                    tx.commit().await?;
                } else {
                    mentions(&fails(wanted, Conflict), &["\"wanted\"", "\"read\""]);
                    assert_eq!(text(&tx, table, "wanted").await?, "other");
                    fails(tx.commit().await, Conflict);
                }
            }
        }
        finish(db).await
    });
}

#[test]
fn the_snapshot_stays_after_reads_that_are_not_known() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        let (mut untracked, mut too_many) = (db.begin(), db.begin());
        untracked.get(table, "read").await?;
        untracked.track_reads();
        too_many.track_reads();
        for key in 0..3000u32 {
            too_many.get(table, key.to_be_bytes()).await?;
        }
        too_many.get(table, "read").await?;
        store(&db, table, &[("read", "new"), ("wanted", "new")]).await?;
        for mut tx in [untracked, too_many] {
            mentions(&fails(tx.lock(table, "wanted").await, Conflict), &["track_reads"]);
        }
        finish(db).await
    });
}

#[test]
fn write_skew_is_prevented_after_the_snapshot_has_moved() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        let mut tx = db.begin_with(Serializable);
        tx.get(table, "read").await?;
        store(&db, table, &[("wanted", "new")]).await?;
        assert_eq!(locked(&mut tx, table, "wanted").await?, "new");
        store(&db, table, &[("read", "new")]).await?;
        fails(tx.commit().await, Conflict);
        finish(db).await
    });
}

#[test]
fn a_deadlock_costs_one_member_of_a_cycle_of_any_length() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        for members in [2u8, 20, 200] {
            let mut ring = Vec::new();
            for member in 0..members {
                let mut tx = db.begin();
                tx.lock(table, [member]).await?;
                ring.push(async move {
                    match tx.lock(table, [(member + 1) % members]).await {
                        Ok(_) => tx.commit().await.map(|()| None),
                        Err(error) => tx.rollback().await.map(|()| Some(error)),
                    }
                });
            }
            let errors: Vec<_> = try_join_all(ring).await?.into_iter().flatten().collect();
            assert!(matches!(&errors[..], [only] if only.kind() == Conflict), "{errors:?}");
            mentions(&errors[0], &["deadlock"]);
        }
        finish(db).await
    });
}

#[test]
fn updates_of_a_hot_row_never_conflict() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let add_one = |old: Option<&[u8]>| {
            Some(
                (old.map_or(0, |old| u32::from_le_bytes(old.try_into().unwrap())) + 1)
                    .to_le_bytes(),
            )
        };
        let call = || {
            let (db, table) = (db.clone(), table.clone());
            async move {
                let mut tx = db.begin();
                tx.update(&table, "first", add_one).await?;
                yieldstore_runtime::local::yield_now().await;
                tx.update(&table, "second", add_one).await?;
                tx.commit().await
            }
        };
        for callers in [100, 1000] {
            let on_tokio = try_join_all((0..callers).map(|_| tokio::spawn(call())));
            let on_workers = try_join_all((0..callers).map(|_| db.spawn(call())));
            on_tokio.await.unwrap().into_iter().chain(on_workers.await?).collect::<Result<()>>()?;
        }
        for count in db.begin().get_many(&table, &["first", "second"]).await? {
            assert_eq!(*count.unwrap(), 2200u32.to_le_bytes());
        }
        assert_eq!(db.stats().conflicts, 0);
        finish(db).await
    });
}

#[test]
fn update_inserts_replaces_and_deletes_values_of_any_size() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        let mut old = None;
        for len in [None, Some(0), Some(50_000), Some(60_000), Some(9), None, Some(50_000), None] {
            let (new, mut tx) = (len.map(|len| noise(1, len)), db.begin());
            let before = tx.update(table, "key", |_| new.as_ref()).await?;
            assert!(before.map(Vec::from) == old);
            assert!(tx.lock(table, "key").await?.map(Vec::from) == new);
            fails(tx.lock(table, [0; MAX_KEY_LEN + 1]).await, KeyTooLarge);
            tx.commit().await?;
            old = new;
        }
        finish(db).await
    });
}

#[test]
fn a_dropped_lock_leaves_the_transaction_and_the_queue_as_they_were() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        let (mut holder, mut impatient, mut next) = (db.begin(), db.begin(), db.begin());
        holder.put(table, "held", "1").await?;
        for _ in 0..3 {
            assert!(poll!(pin!(impatient.lock(table, "held"))).is_pending());
        }
        let (value, committed) = join!(locked(&mut next, table, "held"), holder.commit());
        assert_eq!(committed.and(value)?, "1");
        impatient.put(table, "other", "2").await?;
        impatient.commit().await?;
        finish(db).await
    });
}

#[test]
fn a_row_that_a_savepoint_frees_goes_to_its_waiter() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        let (mut holder, mut waiter) = (db.begin(), db.begin());
        let before = holder.savepoint();
        holder.put(table, "held", "1").await?;
        let mut lock = pin!(locked(&mut waiter, table, "held"));
        for _ in 0..3 {
            assert!(poll!(&mut lock).is_pending());
        }
        holder.rollback_to(before).await?;
        assert_eq!(lock.await?, "absent");
        holder.commit().await?;
        finish(db).await
    });
}

#[test]
fn a_table_that_is_dropped_outlives_a_writer_whose_snapshot_moves_past_the_drop() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        let dropped = &db.table("dropped").await?;
        fill(&db, dropped, 0..100).await?;
        let mut tx = db.begin();
        tx.put(dropped, "mine", row(0)).await?;
        db.drop_table("dropped").await?;
        store(&db, table, &[("wanted", "new")]).await?;
        assert_eq!(locked(&mut tx, table, "wanted").await?, "new");
        db.compact().await?;
        fill(&db, table, 0..200).await?;
        fails(tx.lock(dropped, "mine").await, NotFound);
        tx.rollback().await?;
        finish(db).await
    });
}

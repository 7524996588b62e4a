//! Readers and writers that stay open must not make the work of others grow.

use futures::{TryStreamExt, future::try_join_all};
use yieldstore::{Database, Result, Table};

use crate::{
    common, eventually, page_visits,
    snapshots::{age, open},
};

const KEYS: u32 = 200;

/// Every byte differs from one round to the next, so a round leaves a kilobyte of history a row.
fn value(round: u32) -> [u8; 1000] {
    let mut value = [round as u8; 1000];
    value[..4].copy_from_slice(&round.to_le_bytes());
    value
}

/// Eight tasks overwrite every row once in each round.
async fn overwrite(db: &Database, table: &Table, rounds: std::ops::Range<u32>) -> Result<()> {
    for round in rounds {
        let task = |first| {
            let (mut tx, table) = (db.begin(), table.clone());
            db.spawn(async move {
                for key in (first..KEYS).step_by(8) {
                    tx.put(&table, key.to_be_bytes(), value(round)).await?;
                }
                tx.commit().await
            })
        };
        try_join_all((0..8).map(task)).await?.into_iter().collect::<Result<()>>()?;
    }
    Ok(())
}

#[tokio::test]
async fn idle_readers_add_a_constant_to_each_write_however_long_the_history() -> Result<()> {
    for (readers, rounds) in [(1, 30), (1, 300), (20, 300)] {
        let folder = common::folder();
        let db = open(&folder).await?;
        let table = db.table("rows").await?;
        let mut open = Vec::new();
        for round in 0..readers {
            overwrite(&db, &table, round..round + 1).await?;
            open.push(db.begin());
        }
        let before = db.stats();
        overwrite(&db, &table, readers..readers + rounds).await?;
        age(&db, readers.into()).await?;
        let writes = u64::from(KEYS * rounds);
        let visits = page_visits(&db) - before.hits - before.reads;
        let reads = db.stats().reads - before.reads;
        assert!(visits < 15 * writes, "{visits} visits for {writes} writes and {readers} readers");
        assert!(reads < 2 * writes, "{reads} reads for {writes} writes and {readers} readers");
        // Each reader has a version of its own of each row, and that is all that is kept.
        assert!(db.stats().archive_bytes < u64::from(readers * KEYS) * 1100 + 50_000);
        for (round, tx) in (0..).zip(&open) {
            let values: Vec<_> = tx.scan(&table).map_ok(|row| row.1).try_collect().await?;
            assert!(values.len() == KEYS as usize && values.iter().all(|it| **it == value(round)));
        }
        db.check().await?;
        db.close().await?;
    }
    Ok(())
}

#[tokio::test]
async fn thousands_of_old_snapshots_share_the_archive_and_each_finds_its_version_at_once()
-> Result<()> {
    let folder = common::folder();
    let db = open(&folder).await?;
    let table = db.table("rows").await?;
    let mut snapshots = Vec::new();
    for count in 0..5000u32 {
        let mut tx = db.begin();
        if count % 10 == 9 {
            tx.delete(&table, "counter").await?;
        } else {
            tx.put(&table, "counter", count.to_be_bytes()).await?;
        }
        tx.put(&table, "untouched until the end", "old").await?;
        tx.commit().await?;
        snapshots.push(db.begin());
    }
    age(&db, 5000).await?;
    let before = page_visits(&db);
    for (count, tx) in (0u32..).zip(&snapshots) {
        let expected = (count % 10 != 9).then(|| count.to_be_bytes());
        assert_eq!(
            tx.get(&table, "counter").await?.as_deref(),
            expected.as_ref().map(|it| &it[..])
        );
    }
    assert!(page_visits(&db) - before < 10 * 5000);
    db.check().await?;
    db.close().await
}

#[tokio::test]
async fn the_archive_stays_small_when_old_snapshots_always_overlap() -> Result<()> {
    let folder = common::folder();
    let db = open(&folder).await?;
    let table = db.table("rows").await?;
    overwrite(&db, &table, 0..1).await?;
    let first = db.begin();
    let mut passing = Vec::new();
    for round in 1..10 {
        overwrite(&db, &table, round..round + 1).await?;
        passing.push(db.begin());
    }
    overwrite(&db, &table, 10..11).await?;
    age(&db, 10).await?;
    assert!(db.stats().archive_bytes > 10 * 1000 * u64::from(KEYS));
    let middle = passing.swap_remove(4);
    drop(passing);
    let bound = 3 * 1100 * u64::from(KEYS);
    eventually("the archive was pruned", async || db.stats().archive_bytes < bound).await;
    for key in (0..KEYS).map(u32::to_be_bytes) {
        assert!(*first.get(&table, key).await?.unwrap() == value(0));
        assert!(*middle.get(&table, key).await?.unwrap() == value(5));
    }
    db.check().await?;
    db.close().await
}

#[tokio::test]
async fn old_snapshots_keep_their_rows_when_an_earlier_writer_overwrites_a_later_one() -> Result<()>
{
    let folder = common::folder();
    let db = open(&folder).await?;
    let (table, filler) = (db.table("rows").await?, db.table("filler").await?);
    let set = async |value: &str| {
        let mut tx = db.begin();
        tx.put(&table, "row", value).await?;
        tx.commit().await
    };
    set("first").await?;
    let sees_first = db.begin();
    let mut early = db.begin();
    early.put(&table, "other", "").await?;
    set("later").await?;
    let sees_later = db.begin();
    early.update(&table, "row", |_| Some("early")).await?;
    early.commit().await?;
    let sees_early = db.begin();
    set("final").await?;
    overwrite(&db, &filler, 0..2).await?;
    age(&db, 3).await?;
    eventually("the versions were collected", async || db.stats().version_bytes <= 16 << 10).await;
    for (tx, value) in [(sees_first, "first"), (sees_later, "later"), (sees_early, "early")] {
        assert_eq!(*tx.get(&table, "row").await?.unwrap(), *value.as_bytes());
    }
    db.close().await
}

#[tokio::test]
async fn an_open_writer_keeps_only_its_own_versions_and_can_end_either_way() -> Result<()> {
    for commits in [true, false] {
        let folder = common::folder();
        let db = open(&folder).await?;
        let (table, uploads) = (db.table("rows").await?, db.table("uploads").await?);
        let mut tx = db.begin();
        tx.put(&uploads, "replaced", [1; 20_000]).await?;
        tx.put(&uploads, "deleted", "old").await?;
        tx.commit().await?;

        let mut writer = db.begin();
        writer.put(&uploads, "replaced", [2; 20_000]).await?;
        overwrite(&db, &table, 0..20).await?;
        writer.delete(&uploads, "deleted").await?;
        overwrite(&db, &table, 20..40).await?;
        eventually("the writer was passed", async || db.stats().version_bytes < 64 << 10).await;
        let stats = db.stats();
        assert!(stats.long_writers == 1 && !stats.writer_lag.is_zero(), "{stats:?}");
        assert!(writer.scan(&table).try_next().await?.is_none());
        db.check().await?;

        let before_its_end = db.begin();
        if commits {
            writer.commit().await?
        } else {
            writer.rollback().await?
        }
        age(&db, 1).await?;
        assert_eq!(db.stats().long_writers, 0);
        for (tx, is_new) in [(before_its_end, false), (db.begin(), commits)] {
            assert!(
                *tx.get(&uploads, "replaced").await?.unwrap() == [1 + u8::from(is_new); 20_000]
            );
            assert_eq!(tx.get(&uploads, "deleted").await?.is_none(), is_new);
        }
        db.check().await?;
        db.close().await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_row_that_one_transaction_keeps_rewriting_costs_others_a_few_visits() -> Result<()> {
    let folder = common::folder();
    let db = open(&folder).await?;
    let table = db.table("rows").await?;
    let mut writer = db.begin();
    writer.put(&table, "row", [7; 8]).await?;
    writer.commit().await?;

    let reader = db.begin();
    let mut writer = db.begin();
    for rewrites in [10_000u64, 100_000] {
        let savepoint = writer.savepoint();
        for count in 0..rewrites {
            writer.put(&table, "row", count.to_be_bytes()).await?;
        }
        // The collector's visits count too, so the least of a few reads is the reader's own.
        let mut least = u64::MAX;
        for _ in 0..5 {
            let before = page_visits(&db);
            assert_eq!(*reader.get(&table, "row").await?.unwrap(), [7; 8]);
            least = least.min(page_visits(&db) - before);
        }
        assert!(least <= 12, "{least} visits after {rewrites} rewrites");
        if rewrites == 10_000 {
            writer.rollback_to(savepoint).await?;
            assert_eq!(*writer.get(&table, "row").await?.unwrap(), [7; 8]);
        }
    }
    writer.commit().await?;
    assert_eq!(*reader.get(&table, "row").await?.unwrap(), [7; 8]);
    db.close().await
}

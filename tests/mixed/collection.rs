//! Garbage collection on data larger than the cache, where its every step can miss.

use futures::{TryStreamExt, future::try_join_all};
use rand::seq::SliceRandom;
use yieldstore::{Database, Durability, Result, Table};

use crate::{common, rows};

const ROWS: u32 = 60_000;
const VALUE: [u8; 1000] = [7; 1000];

/// Returns rows that take 10 times the cache, and their keys in a random order.
async fn load(folder: &tempfile::TempDir) -> Result<(Database, Table, Vec<[u8; 4]>)> {
    let db = common::small().durability(Durability::Deferred).open(folder.path()).await?;
    let (table, mut keys) =
        (db.table("rows").await?, Vec::from_iter((0..ROWS).map(u32::to_be_bytes)));
    for keys in keys.chunks(1000) {
        let mut tx = db.begin();
        for key in keys {
            tx.put(&table, key, VALUE).await?;
        }
        tx.commit().await?;
    }
    keys.shuffle(&mut common::seeded());
    Ok((db, table, keys))
}

#[tokio::test]
async fn garbage_stays_bounded_when_many_tasks_outrun_the_collector() -> Result<()> {
    delete_from_many_tasks(None).await
}

#[tokio::test]
async fn garbage_stays_bounded_when_transactions_begin_with_a_large_value() -> Result<()> {
    delete_from_many_tasks(Some(&[8; 5000])).await
}

/// Each transaction deletes one row, after setting it to `first`.
async fn delete_from_many_tasks(first: Option<&'static [u8]>) -> Result<()> {
    let folder = common::folder();
    let (db, table, keys) = load(&folder).await?;
    let delete = |keys: &[[u8; 4]]| {
        let (handle, table, keys) = (db.clone(), table.clone(), keys.to_vec());
        db.spawn(async move {
            let mut peak = 0;
            for (count, key) in keys.iter().enumerate() {
                let mut tx = handle.begin();
                if let Some(value) = first {
                    tx.put(&table, key, value).await?;
                }
                assert!(tx.delete(&table, key).await?);
                tx.commit().await?;
                if count % 16 == 0 {
                    peak = peak.max(handle.stats().version_bytes);
                }
            }
            Result::Ok(peak)
        })
    };
    let peaks = try_join_all(keys.chunks(keys.len() / 500).map(delete)).await?;
    let peak = peaks.into_iter().try_fold(0, |peak, other| other.map(|it| peak.max(it)))?;
    // The deletes make 80 MB of versions in all.
    assert!(peak < 20 << 20, "the versions took {peak} bytes");
    assert!(db.begin().scan(&table).try_next().await?.is_none());
    db.check().await?;
    db.close().await
}

#[tokio::test]
async fn a_large_rollback_keeps_many_reads_in_flight() -> Result<()> {
    let folder = common::folder();
    let (db, _, keys) = load(&folder).await?;
    db.close().await?;
    let db = rows::reopen_cold(common::small(), folder.path()).await?;
    let (table, mut tx) = (db.table("rows").await?, db.begin());
    for key in &keys[..keys.len() / 4] {
        tx.delete(&table, key).await?;
    }
    let before = db.stats().peak_reads_in_flight;
    tx.rollback().await?;
    let after = db.stats().peak_reads_in_flight;
    assert!(before < 16 && after >= 16, "reads in flight peaked at {before} and then {after}");

    let (tx, mut count) = (db.begin(), 0);
    let mut rows = tx.scan(&table);
    while let Some((key, value)) = rows.try_next().await? {
        assert!(*key == u32::to_be_bytes(count) && *value == VALUE, "row {count}");
        count += 1;
    }
    assert_eq!(count, ROWS);
    db.check().await?;
    db.close().await
}

//! Snapshots that stay open while others write.

use std::{collections::BTreeMap, time::Duration};

use futures::TryStreamExt;
use rand::RngExt;
use yieldstore::{Database, Durability, ErrorKind, Result, Table, Transaction};

use crate::{
    common, eventually,
    rows::{load, value_of},
};

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

pub async fn open(folder: &tempfile::TempDir) -> Result<Database> {
    // The small log keeps the data file up to date.
    common::small().log_size(2 << 20).durability(Durability::Deferred).open(folder.path()).await
}

/// Writes elsewhere until `count` snapshots are old and collection has passed them.
pub async fn age(db: &Database, count: u64) -> Result<()> {
    let table = &db.table("filler").await?;
    eventually("the snapshots became old", async || {
        let stats = db.stats();
        if stats.old_snapshots < count {
            let fill = db.transact(|mut tx| async move {
                for round in 0..20 {
                    tx.put(table, "filler", [round; 1000]).await?;
                }
                Result::<()>::Ok(())
            });
            fill.await.unwrap();
        }
        stats.old_snapshots >= count && stats.version_bytes <= 8192
    })
    .await;
    Ok(())
}

async fn assert_sees(tx: &Transaction, table: &Table, rows: &Rows, keys: &[[u8; 2]]) -> Result<()> {
    for reverse in [false, true] {
        let scan = if reverse { tx.scan(table).rev() } else { tx.scan(table) };
        let mut found: Vec<_> =
            scan.map_ok(|(k, v)| (k.to_vec(), v.to_vec())).try_collect().await?;
        found.iter().for_each(|(key, value)| assert!(rows.get(key) == Some(value), "{key:?}"));
        if reverse {
            found.reverse();
        }
        assert!(found.iter().map(|row| &row.0).eq(rows.keys()));
    }
    for (key, value) in keys.iter().zip(tx.get_many(table, keys).await?) {
        assert!(value.as_deref() == rows.get(&key[..]).map(Vec::as_slice), "{key:?}");
        assert!(value == tx.get(table, key).await?, "{key:?}");
    }
    Ok(())
}

#[tokio::test]
async fn old_snapshots_read_exactly_their_data_and_their_space_comes_back() -> Result<()> {
    let (mut rng, folder) = (common::seeded(), common::folder());
    let db = open(&folder).await?;
    let (table, keys) = (db.table("rows").await?, Vec::from_iter((0..3000).map(u16::to_be_bytes)));
    let (mut rows, mut snapshots, mut sizes) = (Rows::new(), Vec::new(), Vec::new());
    for round in 0..9 {
        for _ in 0..100 {
            let mut tx = db.begin();
            for _ in 0..60 {
                let key = keys[rng.random_range(..keys.len())];
                let len = match rng.random_range(0..100) {
                    0..30 => {
                        assert_eq!(tx.delete(&table, key).await?, rows.remove(&key[..]).is_some());
                        continue;
                    }
                    30..32 => rng.random_range(2000..20_000),
                    32..60 => rng.random_range(0..500),
                    _ => 100,
                };
                rows.insert(key.to_vec(), vec![rng.random(); len]);
                tx.put(&table, key, &rows[&key[..]]).await?;
            }
            tx.commit().await?;
        }
        for (tx, rows) in &snapshots {
            assert_sees(tx, &table, rows, &keys).await?;
        }
        age(&db, snapshots.len() as u64).await?;
        for (tx, rows) in &snapshots {
            assert_sees(tx, &table, rows, &keys).await?;
        }
        db.check().await?;
        if round % 3 == 2 {
            let stats = db.stats();
            assert!(stats.archive_bytes > 100_000 && stats.snapshot_lag >= Duration::from_secs(1));
            snapshots.clear();
            eventually("the archives ended", async || db.stats().archive_bytes == 0).await;
            assert_eq!(db.stats().snapshot_lag, Duration::ZERO);
            sizes.push(folder.path().join("data").metadata().unwrap().len());
        } else {
            snapshots.push((db.begin(), rows.clone()));
        }
    }
    assert!(sizes[2] <= sizes[1] * 5 / 4, "{sizes:?}");
    db.close().await
}

#[tokio::test]
async fn the_head_of_a_queue_is_found_at_once_beside_an_old_snapshot() -> Result<()> {
    const LEN: u64 = 1000;
    let folder = common::folder();
    let db = open(&folder).await?;
    let (table, old) = (load(&db, LEN).await?, db.begin());
    for batch in 0..50 {
        let mut tx = db.begin();
        for head in batch * LEN..(batch + 1) * LEN {
            tx.put(&table, (head + LEN).to_be_bytes(), value_of(head + LEN)).await?;
            assert!(tx.delete(&table, head.to_be_bytes()).await?);
        }
        tx.commit().await?;
    }
    age(&db, 1).await?;
    let leaves = db.table_stats(&table).await?.leaf_bytes / 4096;
    assert!(leaves <= LEN / 20, "tombstones fill {leaves} leaves");

    let values: Vec<_> = old.scan(&table).map_ok(|row| row.1.to_vec()).try_collect().await?;
    assert!(values.into_iter().eq((0..LEN).map(value_of)));
    // Closing has to drop the archive, which the check would otherwise still count as in use.
    db.close().await?;
    let db = open(&folder).await?;
    db.check().await?;
    db.close().await
}

#[tokio::test]
async fn an_old_snapshot_still_conflicts_with_deletes_that_have_been_collected() -> Result<()> {
    let folder = common::folder();
    let db = open(&folder).await?;
    let (table, mut tx) = (db.table("rows").await?, db.begin());
    tx.put(&table, "was there", "").await?;
    tx.commit().await?;
    db.flush().await?;

    let [mut first, mut second, mut third] = [(); 3].map(|()| db.begin());
    let mut tx = db.begin();
    tx.put(&table, "came and went", "").await?;
    tx.delete(&table, "came and went").await?;
    tx.delete(&table, "was there").await?;
    tx.commit().await?;
    db.flush().await?;
    eventually("the snapshots lagged", async || db.stats().snapshot_lag > Duration::ZERO).await;
    age(&db, 1).await?;
    assert_eq!(db.table_stats(&table).await?.leaf_fill, 0.0);

    assert_eq!(first.delete(&table, "was there").await.unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(
        second.put(&table, "came and went", "").await.unwrap_err().kind(),
        ErrorKind::Conflict
    );
    third.put(&table, "new", "").await?;
    let keys: Vec<_> = third.scan(&table).map_ok(|row| row.0.to_vec()).try_collect().await?;
    assert_eq!(keys, [&b"new"[..], b"was there"]);
    third.commit().await?;
    db.close().await
}

#[tokio::test]
async fn a_snapshot_from_before_the_first_commit_after_a_reopen_keeps_its_rows() -> Result<()> {
    let folder = common::folder();
    let db = open(&folder).await?;
    let (_, table, mut tx) = (db.table("filler").await?, db.table("rows").await?, db.begin());
    tx.put(&table, "small", "old").await?;
    tx.put(&table, "large", [1; 9000]).await?;
    tx.commit().await?;
    db.close().await?;

    let db = open(&folder).await?;
    let (table, old, mut tx) = (db.table("rows").await?, db.begin(), db.begin());
    tx.put(&table, "small", "new").await?;
    tx.delete(&table, "large").await?;
    tx.commit().await?;
    age(&db, 1).await?;
    let mut tx = db.begin();
    tx.put(&table, "takes the freed pages", [2; 9000]).await?;
    tx.commit().await?;
    assert_eq!(old.get(&table, "small").await?.as_deref(), Some(&b"old"[..]));
    assert!(old.get(&table, "large").await?.as_deref() == Some(&[1; 9000][..]));
    db.close().await
}

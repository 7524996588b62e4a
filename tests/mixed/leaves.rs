//! How rows are spread over leaves.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use futures::{TryStreamExt, executor::block_on};
use rand::{RngExt, rngs::SmallRng, seq::SliceRandom};
use yieldstore::{Durability, Result, Value};

use crate::{
    common, eventually,
    rows::{load, value_of},
};

/// The orders in which a load that is nearly ascending may bring the numbers below `rows`.
fn nearly_ascending(rows: u64, rng: &mut SmallRng) -> Vec<(&'static str, Vec<u64>)> {
    let mut delayed = |share: f64, most: u64| {
        let mut order = Vec::from_iter(0..rows);
        order.sort_by_cached_key(|row| {
            row + u64::from(rng.random_bool(share)) * rng.random_range(..most)
        });
        order
    };
    // Reversed, this descends into the gap above a full leaf that an ascending run has left.
    let towards_each_other = (rows / 2..rows).rev().chain(0..rows / 2).collect();
    let in_runs = |order: Vec<u64>, runs| order.iter().map(|row| row % runs * rows + row).collect();
    vec![
        ("in order", delayed(0.0, 1)),
        ("jitter within a leaf", delayed(1.0, 8)),
        ("jitter over many leaves", delayed(1.0, 500)),
        ("a few rows far behind", delayed(0.03, rows / 2)),
        ("two runs towards each other", towards_each_other),
        ("several runs", in_runs(delayed(0.0, 1), 5)),
        ("several runs with jitter", in_runs(delayed(1.0, 60), 3)),
    ]
}

/// Loads each order in both directions, and checks the rows and how full their leaves are.
async fn load_nearly_ordered(rows: u64, value_len: usize) -> Result<()> {
    let (mut rng, folder) = (common::seeded(), common::folder());
    let options = common::small().log_size(64 << 20).durability(Durability::Deferred);
    let db = options.open(folder.path()).await?;
    let mut sparse = Vec::new();
    for (name, order) in nearly_ascending(rows, &mut rng) {
        for (direction, flip) in [("ascending", 0), ("descending", u64::MAX)] {
            let mut keys: Vec<_> = order.iter().map(|row| row ^ flip).collect();
            let (table, mut tx) = (db.table(format!("{name}, {direction}")).await?, db.begin());
            for &key in &keys {
                tx.put(&table, key.to_be_bytes(), &value_of(key)[..value_len]).await?;
            }
            tx.commit().await?;
            let fill = db.table_stats(&table).await?.leaf_fill;
            println!("{rows} rows, {}: {fill:.3}", table.name());
            sparse.extend((fill < 0.85).then(|| table.name().to_owned()));

            keys.sort_unstable();
            let found: Vec<_> = db.begin().scan(&table).try_collect().await?;
            let is_right = |(&key, row): (&u64, &(Value, Value))| {
                *row.0 == key.to_be_bytes() && *row.1 == value_of(key)[..value_len]
            };
            assert!(found.len() == keys.len() && keys.iter().zip(&found).all(is_right));
        }
    }
    assert!(sparse.is_empty(), "{sparse:?}");
    db.check().await?;
    db.close().await
}

#[tokio::test]
async fn a_nearly_ordered_load_in_either_direction_fills_leaves_to_85_percent() -> Result<()> {
    load_nearly_ordered(3000, 120).await?;
    load_nearly_ordered(30_000, 120).await?;
    load_nearly_ordered(12_000, 8).await
}

#[tokio::test]
async fn a_random_load_does_not_pay_for_shifting_rows_once_its_table_has_grown() -> Result<()> {
    const ROWS: u64 = 30_000;
    let (mut rng, folder) = (common::seeded(), common::folder());
    let options = common::small().cache_size(128 << 20).log_size(256 << 20);
    let db = options.open(folder.path()).await?;
    let table = db.table("rows").await?;
    let mut bytes_per_row = Vec::new();
    for _ in 0..3 {
        let (start, mut tx) = (db.stats().log_bytes, db.begin());
        for _ in 0..ROWS {
            tx.put(&table, rng.random::<[u8; 8]>(), [0; 250]).await?;
        }
        tx.commit().await?;
        bytes_per_row.push((db.stats().log_bytes - start) / ROWS);
    }
    // A row is logged once, and splits log it about 0.7 times more. Shifts would make that 2.
    println!("{bytes_per_row:?}");
    assert!(bytes_per_row[2] < 700, "{bytes_per_row:?}");
    db.close().await
}

#[tokio::test]
async fn leaves_are_70_percent_full_after_70_percent_of_the_rows_go() -> Result<()> {
    const ROWS: u64 = 100_000;
    let (mut rng, folder) = (common::seeded(), common::folder());
    let options = common::small().log_size(64 << 20).durability(Durability::Deferred);
    let db = options.open(folder.path()).await?;
    let (table, mut rows) = (load(&db, ROWS).await?, Vec::from_iter(0..ROWS));
    rows.shuffle(&mut rng);
    for deleted in rows.split_off(rows.len() * 3 / 10).chunks(100) {
        let mut tx = db.begin();
        for row in deleted {
            assert!(tx.delete(&table, row.to_be_bytes()).await?);
        }
        tx.commit().await?;
    }
    eventually("the deletes were collected", async || db.stats().version_bytes <= 8192).await;
    let stats = db.table_stats(&table).await?;
    assert!(stats.rows == ROWS * 3 / 10 && stats.leaf_fill >= 0.7, "{stats:?}");

    rows.sort_unstable();
    let found: Vec<_> = db.begin().scan(&table).map_ok(|row| row.1.to_vec()).try_collect().await?;
    assert!(found.into_iter().eq(rows.into_iter().map(value_of)));
    db.check().await?;
    db.close().await
}

#[tokio::test]
async fn two_threads_that_update_neighbouring_rows_get_a_leaf_each() -> Result<()> {
    if std::thread::available_parallelism().map_or(1, usize::from) < 2 {
        return Ok(());
    }
    let folder = common::folder();
    let db = common::small().durability(Durability::Deferred).open(folder.path()).await?;
    let (table, stop) = (load(&db, 10).await?, Arc::new(AtomicBool::new(false)));
    let threads = [4u64, 5].map(|row| {
        let (db, table, stop) = (db.clone(), table.clone(), stop.clone());
        std::thread::spawn(move || {
            block_on(async {
                while !stop.load(Relaxed) {
                    let mut tx = db.begin();
                    for round in 0..100 {
                        tx.put(&table, row.to_be_bytes(), [round; 120]).await?;
                    }
                    tx.commit().await?;
                }
                Result::<()>::Ok(())
            })
        })
    });
    let leaves = async || db.table_stats(&table).await.unwrap().leaf_bytes / 4096;
    eventually("the leaf was split", async || leaves().await > 1).await;
    stop.store(true, Relaxed);
    threads.into_iter().try_for_each(|thread| thread.join().unwrap())?;
    assert_eq!(leaves().await, 2);
    db.check().await?;
    db.close().await
}

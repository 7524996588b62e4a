//! Many tasks, and the space that data takes.

pub mod common;
#[path = "common/rows.rs"]
mod rows;

use std::path::Path;

use futures::{StreamExt, TryStreamExt, future::try_join_all};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use rows::{load, reopen_cold, value_of};
use yieldstore::Result;

fn size(path: impl AsRef<Path>) -> u64 {
    std::fs::metadata(path).unwrap().len()
}

#[tokio::test]
async fn lookups_from_4096_tasks_keep_2000_reads_in_flight() -> Result<()> {
    const CACHE: usize = 16 << 20;
    const ROWS: u64 = 10 * CACHE as u64 / 128;
    let (mut rng, folder) = (common::seeded(), common::folder());
    let options = common::small().cache_size(CACHE).log_size(64 << 20);
    let db = options.clone().open(folder.path()).await?;
    load(&db, ROWS).await?;
    db.close().await?;
    assert!(
        size(folder.path().join("data")) <= ROWS * 128 * 6 / 5,
        "ascending inserts fill their pages"
    );

    let db = reopen_cold(options, folder.path()).await?;
    let table = db.table("rows").await?;
    let tasks = (0..4096).map(|_| {
        let (tx, table, mut rng) = (db.begin(), table.clone(), SmallRng::from_rng(&mut rng));
        db.spawn(async move {
            for _ in 0..25 {
                let row = rng.random_range(0..ROWS);
                assert_eq!(
                    tx.get(&table, row.to_be_bytes()).await.unwrap().unwrap()[..],
                    value_of(row)
                );
            }
        })
    });
    try_join_all(tasks).await?;
    let stats = db.stats();
    assert!(stats.peak_reads_in_flight >= 2000, "{stats:?}");
    assert_eq!(stats.reads_in_flight, 0);
    db.close().await
}

#[tokio::test]
async fn ten_thousand_open_writers_finish_on_the_smallest_cache() -> Result<()> {
    const TASKS: u64 = 10_000;
    const ROWS: u64 = 60 * TASKS;
    let (mut rng, folder) = (common::seeded(), common::folder());
    let db = common::small().open(folder.path()).await?;
    let table = load(&db, ROWS).await?;
    let first_halves = (0..TASKS).map(|task| {
        let (mut tx, table, rows): (_, _, [u64; 3]) = (db.begin(), table.clone(), rng.random());
        db.spawn(async move {
            let keys = rows.map(|row| (row % ROWS).to_be_bytes());
            assert!(tx.get_many(&table, &keys).await?.iter().all(Option::is_some));
            tx.put(&table, (task * 60).to_be_bytes(), "written").await.map(|()| tx)
        })
    });
    let open = try_join_all(first_halves).await?;
    let second_halves = open.into_iter().zip(0..).map(|(tx, task)| {
        db.spawn(
            async move { if task % 4 == 0 { tx?.rollback().await } else { tx?.commit().await } },
        )
    });
    try_join_all(second_halves).await?.into_iter().collect::<Result<()>>()?;

    let count = |count, (_, value): (_, yieldstore::Value)| async move {
        Ok(count + u64::from(&*value == b"written"))
    };
    assert_eq!(db.begin().scan(&table).try_fold(0, count).await?, TASKS / 4 * 3);
    db.check().await?;
    db.close().await
}

#[tokio::test]
async fn futures_that_are_never_polled_again_do_not_keep_their_frames() -> Result<()> {
    const ROWS: u64 = 200_000;
    let folder = common::folder();
    let db = common::small().open(folder.path()).await?;
    let (table, tx) = (load(&db, ROWS).await?, db.begin());
    // With the inner nodes cached, each lookup that waits has a read of its own.
    tx.get_many(&table, &Vec::from_iter((0..ROWS).step_by(1000).map(u64::to_be_bytes))).await?;
    let mut abandoned = Vec::new();
    for row in (0..ROWS).step_by(28) {
        let mut lookup = Box::pin(tx.get(&table, row.to_be_bytes()));
        if futures::poll!(&mut lookup).is_pending() {
            abandoned.push(lookup);
        }
    }
    assert!(abandoned.len() > 2048, "more lookups wait than there are frames");
    assert_eq!(tx.scan(&table).try_fold(0, |count, _| async move { Ok(count + 1) }).await?, ROWS);
    db.close().await
}

#[tokio::test]
async fn freed_pages_are_used_again_after_a_reopen() -> Result<()> {
    let (folder, mut sizes) = (common::folder(), Vec::new());
    for round in 0..4u8 {
        let db = common::small().open(folder.path()).await?;
        let table = db.table("rows").await?;
        for deleting in [false, true] {
            let mut tx = db.begin();
            for row in 0..20_000u32 {
                let key = [&[round][..], &row.to_be_bytes()].concat();
                if deleting {
                    assert!(tx.delete(&table, key).await?);
                } else {
                    tx.put(&table, key, vec![round; if row % 5000 == 0 { 300_000 } else { 100 }])
                        .await?;
                }
            }
            tx.commit().await?;
        }
        db.close().await?;
        sizes.push(size(folder.path().join("data")));
    }
    assert!(sizes[0] > 3 << 20 && sizes[3] <= sizes[0] + sizes[0] / 10, "{sizes:?}");
    Ok(())
}

#[tokio::test]
async fn an_empty_database_takes_under_16_mib() -> Result<()> {
    let folder = common::folder();
    let db = yieldstore::Options::new().cache_size(2 << 30).open(folder.path()).await?;
    db.table("empty").await?;
    let total: u64 =
        std::fs::read_dir(folder.path()).unwrap().map(|file| size(file.unwrap().path())).sum();
    assert!(total < 16 << 20, "{total} bytes");
    db.close().await
}

#[tokio::test]
async fn a_long_scan_reads_ahead_and_a_short_one_does_not() -> Result<()> {
    const ROWS: u64 = 200_000;
    let folder = common::folder();
    let db = common::small().open(folder.path()).await?;
    load(&db, ROWS).await?;
    db.close().await?;
    let pages = size(folder.path().join("data")) / 4096;

    for reverse in [false, true] {
        let db = reopen_cold(common::small(), folder.path()).await?;
        let (table, tx) = (db.table("rows").await?, db.begin());
        let scan = |from: u64| {
            let scan = tx.scan(&table).range(from.to_be_bytes()..);
            if reverse { scan.rev() } else { scan }
        };
        let before = db.stats().reads;
        assert_eq!(scan(1000).take(10).count().await, 10);
        assert!(db.stats().reads - before <= 4, "two inner nodes and at most two leaves");

        assert_eq!(scan(0).try_fold(0, |count, _| async move { Ok(count + 1) }).await?, ROWS);
        let stats = db.stats();
        assert!(stats.peak_reads_in_flight >= 16 && stats.reads <= pages + pages / 20, "{stats:?}");
        db.close().await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_rollback_that_is_never_polled_again_still_frees_its_rows() -> Result<()> {
    let folder = common::folder();
    let db = common::small().open(folder.path()).await?;
    let (table, mut first) = (db.table("rows").await?, db.begin());
    for row in 0..5000u32 {
        first.put(&table, row.to_be_bytes(), "first").await?;
    }
    let mut rollback = Box::pin(first.rollback());
    let _ = futures::poll!(&mut rollback);

    let mut second = db.begin();
    second.put(&table, 0u32.to_be_bytes(), "second").await?;
    second.commit().await?;
    assert_eq!(db.begin().scan(&table).count().await, 1);
    db.close().await
}

/// Long keys make so many inner nodes that most lookups miss on two levels.
#[tokio::test]
async fn lookups_that_miss_twice_do_not_lose_the_first_page_while_they_queue() -> Result<()> {
    const ROWS: u32 = 48_000;
    let key = |row: u32| [&(row / 12).to_be_bytes()[..], &[0; 990], &row.to_be_bytes()].concat();
    let (mut rng, folder) = (common::seeded(), common::folder());
    let db = common::small().log_size(64 << 20).open(folder.path()).await?;
    let (table, mut tx) = (db.table("rows").await?, db.begin());
    for row in 0..ROWS {
        tx.put(&table, key(row), [0; 940]).await?;
    }
    tx.commit().await?;

    let before = db.stats().reads;
    let tasks = (0..10_000).map(|_| {
        let (tx, table, key) = (db.begin(), table.clone(), key(rng.random_range(0..ROWS)));
        db.spawn(async move { assert!(tx.get(&table, key).await.unwrap().is_some()) })
    });
    try_join_all(tasks).await?;
    assert!(db.stats().reads - before < 5 * 10_000, "{:?}", db.stats());
    db.close().await
}

/// Long keys make a deep tree whose inner nodes are evicted and moved under the descents.
#[tokio::test]
async fn get_many_finds_every_row_while_inner_nodes_change_frames() -> Result<()> {
    const ROWS: u32 = 24_000;
    let key = |row: u32| [&(row / 6).to_be_bytes()[..], &[0; 990], &row.to_be_bytes()].concat();
    let (mut rng, folder) = (common::seeded(), common::folder());
    let db = common::small().log_size(64 << 20).open(folder.path()).await?;
    let (table, mut tx) = (db.table("rows").await?, db.begin());
    for row in 0..ROWS {
        tx.put(&table, key(row), [0; 940]).await?;
    }
    tx.commit().await?;
    let tasks = (0..16).map(|_| {
        let (tx, table, mut rng) = (db.begin(), table.clone(), SmallRng::from_rng(&mut rng));
        db.spawn(async move {
            for _ in 0..200 {
                let keys: [_; 16] = std::array::from_fn(|_| key(rng.random_range(0..ROWS)));
                assert!(tx.get_many(&table, &keys).await.unwrap().iter().all(Option::is_some));
            }
        })
    });
    try_join_all(tasks).await?;
    db.close().await
}

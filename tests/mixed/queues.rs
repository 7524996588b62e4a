//! Popping from a queue must not pass the tombstones of earlier pops again and again.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use rand::RngExt;
use yieldstore::{Database, Result, Table, Transaction};

use crate::{
    common, page_visits,
    rows::load,
    snapshots::{age, open},
};

async fn pop(tx: &mut Transaction, table: &Table, from_back: bool) -> Result<Option<u64>> {
    let mut rows = if from_back { tx.scan(table).rev() } else { tx.scan(table) };
    let Some((key, _)) = rows.try_next().await? else { return Ok(None) };
    drop(rows);
    assert!(tx.delete(table, &key).await?);
    Ok(Some(u64::from_be_bytes(key[..].try_into().unwrap())))
}

#[tokio::test]
async fn draining_both_ends_in_one_transaction_costs_a_constant_a_pop() -> Result<()> {
    for len in [5_000, 50_000] {
        let folder = common::folder();
        let db = open(&folder).await?;
        let table = load(&db, len).await?;
        let before = page_visits(&db);
        let mut tx = db.begin();
        for count in 0..len / 2 {
            if count % 10 == 0 {
                let savepoint = tx.savepoint();
                assert_eq!(pop(&mut tx, &table, false).await?, Some(count));
                tx.rollback_to(savepoint).await?;
            }
            assert_eq!(pop(&mut tx, &table, false).await?, Some(count));
            assert_eq!(pop(&mut tx, &table, true).await?, Some(len - 1 - count));
        }
        assert_eq!(pop(&mut tx, &table, false).await?, None);
        let visits = page_visits(&db) - before;
        assert!(visits < 12 * len, "{visits} visits for {len} pops");
        tx.commit().await?;
        db.close().await?;
    }
    Ok(())
}

#[tokio::test]
async fn an_old_transaction_drains_a_queue_without_passing_archived_tombstones_again() -> Result<()>
{
    const LEN: u64 = 20_000;
    let folder = common::folder();
    let db = open(&folder).await?;
    let table = load(&db, 2 * LEN).await?;
    let _reader = db.begin();
    let mut tx = db.begin();
    tx.delete_range(&table, ..LEN.to_be_bytes()).await?;
    tx.commit().await?;
    let mut tx = db.begin();
    age(&db, 2).await?;
    let before = page_visits(&db);
    for key in LEN..2 * LEN {
        assert_eq!(pop(&mut tx, &table, false).await?, Some(key));
    }
    let visits = page_visits(&db) - before;
    assert!(visits < 20 * LEN, "{visits} visits for {LEN} pops");
    db.close().await
}

#[tokio::test]
async fn pushes_and_savepoints_bring_rows_back_where_a_transaction_has_found_none() -> Result<()> {
    let mut rng = common::seeded();
    let folder = common::folder();
    let db = open(&folder).await?;
    let table = load(&db, 3000).await?;
    let mut keys = BTreeSet::from_iter(0..3000u64);
    let mut tx = db.begin();
    let mut saved = (tx.savepoint(), keys.clone());
    for _ in 0..20_000 {
        match rng.random_range(0..1000) {
            0 => saved = (tx.savepoint(), keys.clone()),
            1 => {
                tx.rollback_to(saved.0).await?;
                keys = saved.1.clone();
            }
            2..300 => {
                let key = rng.random_range(0..3000u64);
                tx.put(&table, key.to_be_bytes(), "pushed").await?;
                keys.insert(key);
            }
            300..600 => assert_eq!(pop(&mut tx, &table, false).await?, keys.pop_first()),
            600..900 => assert_eq!(pop(&mut tx, &table, true).await?, keys.pop_last()),
            choice => {
                let low = rng.random_range(0..3000u64);
                let high = rng.random_range(low..=3000);
                let range = tx.scan(&table).range(low.to_be_bytes()..high.to_be_bytes());
                let (mut rows, expected) = match choice % 2 {
                    0 => (range, keys.range(low..high).next()),
                    _ => (range.rev(), keys.range(low..high).next_back()),
                };
                let found = rows.try_next().await?.map(|row| row.0.to_vec());
                assert_eq!(found, expected.map(|key| key.to_be_bytes().to_vec()));
            }
        }
    }
    db.close().await
}

/// The page visits of each pop and push, in the second half of a run.
async fn visits_per_turn(db: &Database, name: &str, turns: u64) -> Result<u64> {
    let table = db.table(name).await?;
    let mut before = 0;
    for turn in 0..turns {
        if turn == turns / 2 {
            before = page_visits(db);
        }
        let mut tx = db.begin();
        tx.put(&table, turn.to_be_bytes(), [0; 100]).await?;
        if turn >= 10 {
            assert_eq!(pop(&mut tx, &table, false).await?, Some(turn - 10));
        }
        tx.commit().await?;
    }
    Ok((page_visits(db) - before) / (turns / 2))
}

#[tokio::test]
async fn a_queue_beside_an_open_writer_of_another_table_costs_a_constant_a_pop() -> Result<()> {
    let folder = common::folder();
    let db = open(&folder).await?;
    let uploads = db.table("uploads").await?;
    let mut upload = db.begin();
    upload.put(&uploads, "file", [1; 50_000]).await?;
    // Passing every earlier tombstone would take about 150 visits a turn, and then 1,500.
    for turns in [3_000, 30_000] {
        let visits = visits_per_turn(&db, &format!("queue of {turns}"), turns).await?;
        assert!(visits < 150, "{visits} visits a turn in {turns}");
    }
    upload.commit().await?;
    db.check().await?;
    db.close().await
}

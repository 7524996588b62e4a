//! Thousands of tables that come, go and move.

use futures::future::try_join_all;
use yieldstore::{Database, Result};

use crate::{common, page_visits, rows::load, snapshots::open};

/// The page visits for each of `count` tables that is created, written and dropped.
async fn cycle_tables(db: &Database, count: u64) -> Result<u64> {
    let before = page_visits(db);
    for _ in 0..count {
        let table = db.table("passing").await?;
        let mut tx = db.begin();
        assert!(tx.get(&table, "row").await?.is_none());
        tx.put(&table, "row", [1; 5000]).await?;
        tx.put(&table, "gone", "").await?;
        tx.delete(&table, "gone").await?;
        tx.commit().await?;
        assert!(db.drop_table("passing").await?);
    }
    Ok((page_visits(db) - before) / count)
}

#[tokio::test]
async fn dropping_a_table_costs_the_same_however_many_went_before() -> Result<()> {
    let folder = common::folder();
    let db = open(&folder).await?;
    let few = cycle_tables(&db, 100).await?;
    let many = cycle_tables(&db, 1000).await?;
    assert!(many <= 2 * few, "{few} visits a table at first, and then {many}");
    db.compact().await?;
    assert!(db.stats().data_bytes <= 1 << 20, "the roots were not freed: {:?}", db.stats());
    db.check().await?;
    db.close().await
}

#[tokio::test]
async fn compaction_moves_roots_while_their_handles_are_in_use() -> Result<()> {
    const TABLES: u32 = 1000;
    let folder = common::folder();
    let db = open(&folder).await?;
    load(&db, 150_000).await?;
    let tables = try_join_all((0..TABLES).map(|number| db.table(number.to_string()))).await?;
    let write_all = async |round: u32| {
        for (number, table) in (0u32..).zip(&tables) {
            let mut tx = db.begin();
            let last = tx.get(table, number.to_be_bytes()).await?;
            assert_eq!(last.map_or(0, |it| it[0] + 1), round as u8, "table {number}");
            tx.put(table, number.to_be_bytes(), [round as u8]).await?;
            tx.commit().await?;
            tokio::task::yield_now().await;
        }
        Result::<()>::Ok(())
    };
    write_all(0).await?;
    db.drop_table("rows").await?;
    db.compact().await?;
    assert!(db.stats().data_bytes < 6 << 20, "{:?}", db.stats());
    write_all(1).await?;

    // The same beside an old reader and a writer. The reader keeps the old roots' pages.
    load(&db, 30_000).await?;
    let late = db.table("late").await?;
    let mut tx = db.begin();
    tx.put(&late, "row", "old").await?;
    tx.commit().await?;
    db.drop_table("rows").await?;
    let reader = db.begin();
    let mut writer = db.begin();
    writer.put(&late, "row", "new").await?;
    tokio::try_join!(db.compact(), write_all(2))?;
    db.check().await?;
    writer.commit().await?;
    assert_eq!(*reader.get(&late, "row").await?.unwrap(), *b"old");
    drop(reader);
    db.compact().await?;
    assert!(db.stats().data_bytes < 6 << 20, "{:?}", db.stats());
    db.close().await?;

    let db = open(&folder).await?;
    db.check().await?;
    assert_eq!(*db.begin().get(&db.table("late").await?, "row").await?.unwrap(), *b"new");
    assert_eq!(*db.begin().get(&db.table("999").await?, 999u32.to_be_bytes()).await?.unwrap(), [2]);
    db.close().await
}

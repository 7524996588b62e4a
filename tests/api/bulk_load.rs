//! Filling an empty table from sorted rows.

use std::ops::Range;

use rand::RngExt;
use yieldstore::{ErrorKind, MAX_KEY_LEN, Result, Table, Transaction};

use crate::{common, support::*};

/// Loads the rows that [`fill`] would put.
async fn load(tx: &mut Transaction, table: &Table, numbers: Range<u64>) -> Result<u64> {
    let mut loader = tx.bulk_load(table).await?;
    for number in numbers {
        loader.push(number.to_be_bytes(), row(number)).await?;
    }
    loader.finish().await
}

#[test]
fn rows_of_every_size_come_back_after_a_reopen() {
    let mut random = common::seeded();
    run(async move {
        for count in [0, 1, 2, 30, 3000] {
            let (folder, db, table) = fresh().await?;
            let mut row = |number: u32| {
                let mut key = vec![b'k'; 500];
                key.extend(number.to_be_bytes());
                key.resize(random.random_range(key.len()..=1000), 0);
                let longest = 1 << random.random_range(0..17);
                (key, noise(number.into(), random.random_range(0..longest)))
            };
            let rows: Vec<_> = (0..count).map(&mut row).collect();
            let mut tx = db.begin();
            let mut loader = tx.bulk_load(&table).await?;
            for (at, (key, value)) in rows.iter().enumerate() {
                if at % 7 == 3 {
                    let mut writer = loader.create_value(key)?;
                    for piece in value.chunks(3000) {
                        writer.write(piece).await?;
                    }
                    writer.finish().await?;
                } else {
                    loader.push(key, value).await?;
                }
            }
            assert_eq!(loader.finish().await?, u64::from(count));
            tx.commit().await?;
            finish(db).await?;

            let db = common::small().open(folder.path()).await?;
            holds(&db.begin(), &db.table("rows").await?, rows).await?;
            finish(db).await?;
        }
        Ok(())
    });
}

#[test]
fn a_load_of_five_times_the_cache_bypasses_the_log() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut tx = db.begin();
        load(&mut tx, &table, 0..40_000).await?;
        tx.commit().await?;
        assert!(db.stats().log_bytes < 4 << 20, "{:?}", db.stats());
        assert_eq!(count_filled(&db, &table).await?, 40_000);
        fill(&db, &table, 39_000..41_000).await?;
        assert_eq!(count_filled(&db, &table).await?, 41_000);
        finish(db).await
    });
}

#[test]
fn the_rows_appear_at_the_commit_and_not_to_older_snapshots() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let (older, mut tx) = (db.begin(), db.begin());
        load(&mut tx, &table, 0..500).await?;
        assert_eq!(*tx.get(&table, 7u64.to_be_bytes()).await?.unwrap(), row(7));
        assert!(tx.delete(&table, 499u64.to_be_bytes()).await?);
        assert_eq!(count_filled(&db, &table).await?, 0);
        tx.commit().await?;
        assert_eq!(count_filled(&db, &table).await?, 499);
        fill(&db, &table, 0..600).await?;
        db.compact().await?;
        assert_eq!(listing(older.scan(&table)).await?, "");
        drop(older);
        finish(db).await
    });
}

#[test]
fn a_key_out_of_order_is_refused_and_the_load_goes_on() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut tx = db.begin();
        let mut loader = tx.bulk_load(&table).await?;
        loader.push("", "0").await?;
        loader.push("melon", "1").await?;
        for key in ["", "apple", "melon"] {
            assert!(!loader.accepts(key));
            let error = fails(loader.push(key, "2").await, ErrorKind::InvalidInput);
            mentions(&error, &["ascending", "row 3", key, "melon"]);
        }
        loader.push("z".repeat(MAX_KEY_LEN + 1), "").await.unwrap_err();
        loader.push("pear", "3").await?;
        assert_eq!(loader.finish().await?, 3);
        tx.commit().await?;
        assert_eq!(listing(db.begin().scan(&table)).await?, "=0 melon=1 pear=3");
        mentions(&fails(db.begin().bulk_load(&table).await, ErrorKind::InvalidInput), &["empty"]);
        finish(db).await
    });
}

#[test]
fn a_load_that_is_not_committed_leaves_no_row_and_no_page() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        for ending in ["rollback", "savepoint", "unfinished"] {
            let mut tx = db.begin();
            let savepoint = tx.savepoint();
            if ending == "unfinished" {
                let mut loader = tx.bulk_load(&table).await?;
                for number in 0..5000u64 {
                    loader.push(number.to_be_bytes(), row(number)).await?;
                }
                drop(loader);
                tx.commit().await.unwrap_err();
            } else {
                load(&mut tx, &table, 0..5000).await?;
                tx.put(&table, "later", "1").await?;
                if ending == "savepoint" {
                    tx.rollback_to(savepoint).await?;
                    tx.commit().await?;
                } else {
                    tx.rollback().await?;
                }
            }
            assert_eq!(count_filled(&db, &table).await?, 0);
            db.compact().await?;
            db.check().await?;
            assert!(db.stats().data_bytes < 1 << 20, "{ending}: {:?}", db.stats());
        }
        finish(db).await
    });
}

#[test]
fn a_load_conflicts_with_a_write_that_came_meanwhile() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut tx = db.begin();
        let mut loader = tx.bulk_load(&table).await?;
        loader.push("a", "loaded").await?;
        store(&db, &table, &[("b", "rival")]).await?;
        fails(loader.finish().await, ErrorKind::Conflict);
        drop(tx);
        assert_eq!(listing(db.begin().scan(&table)).await?, "b=rival");
        finish(db).await
    });
}

#[test]
fn an_emptied_table_can_be_loaded_beside_a_reader_of_its_old_rows() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        store(&db, &table, &[("old", "1")]).await?;
        let (reader, mut tx) = (db.begin(), db.begin());
        tx.delete_range(&table, ..).await?;
        assert_eq!(load(&mut tx, &table, 0..300).await?, 300);
        tx.commit().await?;
        assert_eq!(count_filled(&db, &table).await?, 300);
        assert_eq!(listing(reader.scan(&table)).await?, "old=1");
        drop(reader);
        finish(db).await
    });
}

#[test]
fn a_load_fills_its_leaves_as_well_as_ascending_puts_do() {
    run(async {
        let (_folder, db, put) = fresh().await?;
        let (loaded, mut tx) = (db.table("loaded").await?, db.begin());
        // Such rows fill a leaf to the last byte.
        let rows = Vec::from_iter((0..20_000u64).map(|number| (number.to_be_bytes(), [1; 120])));
        tx.put_many(&put, &rows).await?;
        let mut loader = tx.bulk_load(&loaded).await?;
        for (key, value) in rows {
            loader.push(key, value).await?;
        }
        loader.finish().await?;
        tx.commit().await?;
        assert!(
            db.table_stats(&loaded).await?.leaf_bytes <= db.table_stats(&put).await?.leaf_bytes
        );
        finish(db).await
    });
}

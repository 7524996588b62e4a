//! Tables that compress their values.

use std::{fs::OpenOptions, ops::Range, os::unix::fs::FileExt};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use yieldstore::{Database, ErrorKind, Result, Table};

use crate::{common, support::*};

/// A row of about 200 bytes of JSON.
fn event(number: u64) -> ([u8; 8], String) {
    let mut random = SmallRng::seed_from_u64(number);
    let city = ["Lisbon", "Nairobi", "Osaka", "Quito"][random.random_range(0..4)];
    let (user, cents) = (random.random_range(0..100_000), random.random_range(0..10_000));
    let value = format!(
        r#"{{"id":{number},"kind":"order_placed","user":{user},"email":"user{user}@example.com","address":{{"city":"{city}","verified":true}},"currency":"EUR","total_cents":{cents},"status":"awaiting_payment","tags":[]}}"#
    );
    (number.to_be_bytes(), value)
}

async fn put_events(db: &Database, table: &Table, numbers: Range<u64>) -> Result<()> {
    let mut tx = db.begin();
    for (key, value) in numbers.map(event) {
        tx.put(table, key, value).await?;
    }
    tx.commit().await
}

async fn size(db: &Database, table: &Table) -> Result<u64> {
    db.table_stats(table).await.map(|stats| stats.leaf_bytes + stats.large_value_bytes)
}

#[test]
fn small_rows_shrink_to_under_half_in_the_database_and_in_its_backup() {
    run(async {
        let ((folder, db, table), backup) = (fresh().await?, common::folder());
        assert!(!table.is_compressed());
        db.set_compression("rows", true).await?;
        put_events(&db, &table, 0..30_000).await?;
        db.backup(backup.path()).await?;
        finish(db).await?;

        let raw: usize = (0..40_000).map(event).map(|(key, value)| key.len() + value.len()).sum();
        for folder in [folder.path(), backup.path()] {
            let db = common::small().open(folder).await?;
            let table = db.table("rows").await?;
            assert!(table.is_compressed());
            put_events(&db, &table, 30_000..40_000).await?;
            holds(&db.begin(), &table, (0..40_000).map(event)).await?;
            let ratio = size(&db, &table).await? as f64 / raw as f64;
            assert!(ratio <= 0.45, "{ratio}");
            finish(db).await?;
        }
        Ok(())
    });
}

#[test]
fn every_call_sees_the_plain_value() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        db.set_compression("rows", true).await?;
        for len in [0, 31, 32, 500, 5000, 300_000, 1 << 20, (1 << 20) + 1] {
            let text: Vec<u8> = (0..).flat_map(|it| event(it).1.into_bytes()).take(len).collect();
            for value in [text, noise(1, len)] {
                let mut tx = db.begin();
                tx.put(&table, "put", &value).await?;
                let mut writer = tx.create_value(&table, "streamed")?;
                writer.write(&value).await?;
                writer.finish().await?;
                tx.commit().await?;

                let (reader, mut tx) = (db.begin(), db.begin());
                for key in ["put", "streamed"] {
                    let opened = tx.open_value(&table, key).await?.unwrap();
                    let mut half = vec![0; len - len / 2];
                    assert_eq!(opened.read_at(len / 2, &mut half).await?, half.len());
                    assert!(opened.len() == len && half == value[len / 2..]);
                    drop(opened);
                    let shorten = |old: Option<&[u8]>| {
                        assert!(old == Some(&value), "{len} bytes");
                        Some("short")
                    };
                    tx.update(&table, key, shorten).await?;
                }
                tx.commit().await?;
                holds(&reader, &table, [("put", &value), ("streamed", &value)]).await?;
                let both = reader.get_many(&table, &["streamed", "put"]).await?;
                assert!(both.iter().all(|found| found.as_deref() == Some(&value)));
            }
        }
        finish(db).await
    });
}

#[test]
fn the_setting_applies_to_new_values_and_follows_the_table() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        fails(db.set_compression("absent", true).await, ErrorKind::NotFound);
        let mut growths = Vec::new();
        for (round, is_on) in (0..).zip([false, true, false, true]) {
            db.set_compression("rows", is_on).await?;
            let before = size(&db, &table).await?;
            put_events(&db, &table, round * 8000..(round + 1) * 8000).await?;
            growths.push(size(&db, &table).await? - before);
        }
        assert!(growths[1] < growths[0] * 2 / 3 && growths[3] < growths[2] / 2, "{growths:?}");

        db.rename_table("rows", "events").await?;
        db.compact().await?;
        let table = db.table("events").await?;
        assert!(table.is_compressed());
        holds(&db.begin(), &table, (0..32_000).map(event)).await?;
        assert_eq!(db.table_names().await?, ["events"]);
        db.drop_table("events").await?;
        assert!(!db.table("events").await?.is_compressed());
        finish(db).await
    });
}

#[test]
fn a_salvage_finds_the_dictionary_without_the_catalog() {
    run(async {
        let (folder, db, table) = fresh().await?;
        db.set_compression("rows", true).await?;
        put_events(&db, &table, 0..5000).await?;
        finish(db).await?;
        let data = OpenOptions::new().write(true).open(folder.path().join("data")).unwrap();
        data.write_all_at(&[0xaa; 4096], 2 * 4096).unwrap();

        let db = common::small().salvage(true).open(folder.path()).await?;
        let [name] = &db.table_names().await?[..] else { panic!("there is one table") };
        holds(&db.begin(), &db.table(name).await?, (0..5000).map(event)).await?;
        db.close().await
    });
}

//! Values in pieces.

use yieldstore::{ErrorKind::*, Result};

use crate::{common, support::*};

#[test]
fn a_value_written_in_any_pieces_reads_back_in_any_pieces() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        for len in [0, 1, 1900, 4072, 260_608, 260_609, 2 * 260_608, 3_000_000] {
            let (value, mut tx) = (noise(len as u64, len), db.begin());
            let mut writer = tx.create_value(&table, "key")?;
            for piece in value.chunks(70_001) {
                writer.write(piece).await?;
            }
            writer.finish().await?;
            tx.commit().await?;

            let tx = db.begin();
            assert!(tx.get(&table, "key").await?.unwrap()[..] == value);
            let (reader, mut part) =
                (tx.open_value(&table, "key").await?.unwrap(), vec![0; 300_000]);
            assert_eq!(reader.len(), len);
            for offset in [0, 1, 4071, 4072, 260_607, len.saturating_sub(1), len, usize::MAX] {
                let (read, rest) =
                    (reader.read_at(offset, &mut part).await?, &value[offset.min(len)..]);
                assert!(part[..read] == rest[..rest.len().min(300_000)], "{offset} of {len}");
            }
        }
        assert!(db.begin().open_value(&table, "none").await?.is_none());
        finish(db).await
    });
}

#[test]
fn a_part_costs_only_its_pages_and_a_dropped_writer_changes_nothing() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let (value, mut tx) = (noise(1, 30 << 20), db.begin());
        fails(tx.create_value(&table, [0; yieldstore::MAX_KEY_LEN + 1]), KeyTooLarge);
        tx.put(&table, "key", &value).await?;
        tx.create_value(&table, "key")?.write(noise(2, 1 << 20)).await?;
        tx.commit().await?;

        let (tx, before, mut part) = (db.begin(), db.stats().reads, [0; 100]);
        tx.open_value(&table, "key").await?.unwrap().read_at(5 << 20, &mut part).await?;
        assert_eq!(part, value[5 << 20..][..100]);
        assert!(db.stats().reads - before <= 6);
        finish(db).await
    });
}

#[test]
fn cold_large_values_leave_a_full_cache_alone_until_they_are_read_often() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let (values, mut tx) = (db.table("values").await?, db.begin());
        for number in 0..20 {
            tx.put(&values, [number], noise(number.into(), 1 << 20)).await?;
        }
        tx.commit().await?;
        fill(&db, &table, 0..12_000).await?;
        db.flush().await?;

        let tx = db.begin();
        let reads_for = async |number: u8| {
            let before = db.stats().reads;
            let value = tx.get(&values, [number]).await?.unwrap();
            assert!(*value == noise(number.into(), 1 << 20));
            Result::Ok(db.stats().reads - before)
        };
        let mut second_reads = 0;
        for number in 0..20 {
            reads_for(number).await?;
            second_reads += reads_for(number).await?;
        }
        assert!(second_reads > 256, "all the values went through the cache");
        let mut tries = 0;
        while reads_for(0).await? > 0 {
            tries += 1;
            assert!(tries < 2000, "a hot value never gets into the cache");
        }
        drop(tx);
        finish(db).await
    });
}

#[test]
fn a_scan_reads_the_values_of_later_rows_ahead() {
    run(async {
        let (folder, db, table) = fresh().await?;
        let rows = || (0..60u8).map(|number| ([number], noise(number.into(), 3900)));
        let mut tx = db.begin();
        tx.put_many(&table, &Vec::from_iter(rows())).await?;
        tx.commit().await?;
        db.close().await?;
        std::fs::remove_file(folder.path().join("hot")).unwrap();

        let db = common::small().open(folder.path()).await?;
        let table = db.table("rows").await?;
        assert!(db.stats().peak_reads_in_flight < 8);
        holds(&db.begin(), &table, rows()).await?;
        assert!(db.stats().peak_reads_in_flight >= 8);
        finish(db).await
    });
}

#[test]
fn a_salvage_has_the_large_values_that_came_after_the_last_checkpoint() {
    run(async {
        let ((folder, db, table), copy) = (fresh().await?, common::folder());
        let (value, mut tx) = (noise(1, 3 * 260_608), db.begin());
        tx.put(&table, "film", &value).await?;
        tx.commit().await?;
        for name in ["control", "data", "versions", "doublewrite", "log"] {
            std::fs::copy(folder.path().join(name), copy.path().join(name)).unwrap();
        }
        finish(db).await?;

        let db = common::small().salvage(true).open(copy.path()).await?;
        holds(&db.begin(), &db.table("rows").await?, [("film", value)]).await?;
        db.close().await
    });
}

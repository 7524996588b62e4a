//! A database takes memory in proportion to its data.

use std::fs;

use yieldstore::Options;

use crate::{child, common, support::*};

const MIB: u64 = 1 << 20;

fn resident_bytes() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
}

#[test]
fn memory_follows_the_data_and_not_the_size_of_the_cache() {
    child::isolated(|| {
        run(async {
            for options in [Options::new(), Options::new().cache_size(2 << 30)] {
                let folder = common::folder();
                let db = options.workers(2).open(folder.path()).await?;
                let (table, mut rows) = (db.table("rows").await?, 0);
                for megabytes in [1, 10] {
                    while rows < megabytes * 1000 {
                        fill(&db, &table, rows..rows + 500).await?;
                        rows += 500;
                    }
                    let before = db.stats();
                    assert_eq!(count_filled(&db, &table).await?, rows);
                    let (after, resident) = (db.stats(), resident_bytes());
                    println!("{megabytes} MB of rows: {} MiB resident", resident / MIB);
                    assert!(resident < 32 * MIB + 2 * megabytes * MIB, "{} MiB", resident / MIB);
                    // No page has had to make way for another.
                    assert!(after.predicted_hits - before.predicted_hits >= rows / 4);
                    assert_eq!(after.pages_moved, 0);
                }
                finish(db).await?;
            }
            Ok(())
        });
    });
}

#[test]
fn a_bulk_load_takes_bounded_memory() {
    child::isolated(|| {
        run(async {
            let (_folder, db, table) = fresh().await?;
            let (mut tx, before) = (db.begin(), resident_bytes());
            let mut loader = tx.bulk_load(&table).await?;
            for number in 0..1_000_000u64 {
                loader.push(number.to_be_bytes(), [7; 200]).await?;
                if number % 50_000 == 0 {
                    assert!(resident_bytes() < before + 40 * MIB, "after {number} rows");
                }
            }
            loader.finish().await?;
            tx.commit().await?;
            assert_eq!(db.table_stats(&table).await?.rows, 1_000_000);
            finish(db).await
        });
    });
}

#[test]
fn large_values_reach_the_device_once() {
    fn written_bytes() -> u64 {
        let counts = fs::read_to_string("/proc/self/io").unwrap();
        counts.lines().find_map(|line| line.strip_prefix("write_bytes: ")).unwrap().parse().unwrap()
    }
    child::isolated(|| {
        run(async {
            let (_folder, db, table) = fresh().await?;
            let (value, before) = (noise(1, MIB as usize), written_bytes());
            for number in 0..100u64 {
                let mut tx = db.begin();
                tx.put(&table, number.to_be_bytes(), &value).await?;
                tx.commit().await?;
            }
            assert!(db.stats().log_bytes < 3 * MIB, "{:?}", db.stats());
            db.close().await?;
            let written = written_bytes() - before;
            // Other systems reserve the file's room, and a step beyond, by writing zeroes.
            let zeroes = if common::IS_PORTABLE { 165 * MIB } else { 0 };
            assert!(written <= 115 * MIB + zeroes, "{} MiB", written / MIB);
            Ok(())
        });
    });
}

//! The tables in the fixtures that use what format 2 has added.
//!
//! Each is written twice: once before a close, and once so that only the log has it.

use futures::TryStreamExt;
use yieldstore::{Database, MAX_KEY_LEN, Result};

use crate::format::Rows;

pub const PHASES: [&str; 2] = ["closed", "logged"];

/// The name and the rows of each table. The first is loaded in bulk, and the second compresses.
pub fn tables(phase: &str) -> [(String, Rows); 3] {
    // Values in their rows, with fragments and tails, and one that is written past the log.
    let lens = (0..400).map(|row| [30, 30, 30, 700][row % 4]).chain([3000, 4100, 10_000, 70_000]);
    let loaded = (0..).zip(lens).map(|(row, len): (u32, _)| {
        (row.to_be_bytes().into(), (0..len).map(|at: u32| (at * 7 + row) as u8).collect())
    });
    // These are enough to train a dictionary, and to use it.
    let compressed = (0..400u32).map(|row| {
        let value = format!(r#"{{"number":{row},"text":"{}"}}"#, "a rose is ".repeat(100));
        (row.to_be_bytes().into(), value.into())
    });
    let long = [1001, 1964, 1965, MAX_KEY_LEN].map(|len| (vec![b'k'; len], len.to_string().into()));
    [
        (format!("{phase} load"), loaded.collect()),
        (format!("{phase} compressed"), compressed.collect()),
        (format!("{phase} {}", "long ".repeat(300)), long.into()),
    ]
}

pub async fn write(db: &Database, phase: &str) -> Result<()> {
    let [(name, rows), compressed, long] = tables(phase);
    let (table, mut tx) = (db.table(name).await?, db.begin());
    let mut loader = tx.bulk_load(&table).await?;
    for (key, value) in rows {
        loader.push(key, value).await?;
    }
    loader.finish().await?;
    tx.commit().await?;

    for ((name, rows), is_compressed) in [(compressed, true), (long, false)] {
        let table = db.table(&name).await?;
        db.set_compression(&name, is_compressed).await?;
        for chunk in Vec::from_iter(rows).chunks(100) {
            let mut tx = db.begin();
            tx.put_many(&table, chunk).await?;
            tx.commit().await?;
            // The dictionary is trained in the background.
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
    }
    Ok(())
}

/// Compares the tables with what was written, and drops them.
pub async fn check_and_drop(db: &Database) -> Result<()> {
    for (name, expected) in PHASES.into_iter().flat_map(tables) {
        let (table, tx) = (db.existing_table(&name).await?.expect("it was written"), db.begin());
        let rows: Rows =
            tx.scan(&table).map_ok(|(k, v)| (k.into(), v.into())).try_collect().await?;
        assert!(rows == expected, "table {name:.20}");
        assert_eq!(table.is_compressed(), name.ends_with("compressed"));
        db.drop_table(&name).await?;
    }
    Ok(())
}

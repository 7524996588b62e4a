//! The files beside the data give their space back.

use std::{fs, path::Path};

use yieldstore::{Database, Durability, Options, Result};

use crate::{common, support::*};

const ALLOWANCE: u64 = 256 << 10;

fn file_len(folder: &Path, name: &str) -> u64 {
    folder.join(name).metadata().unwrap().len()
}

fn folder_len(folder: &Path) -> u64 {
    fs::read_dir(folder).unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum()
}

/// Writes about 20 MiB of log and 4 MiB of rows.
async fn churn(folder: &Path) -> Result<Database> {
    let db = Options::new().workers(2).durability(Durability::Deferred).open(folder).await?;
    let table = db.table("rows").await?;
    for _ in 0..3 {
        let mut tx = db.begin();
        tx.delete_range(&table, ..).await?;
        tx.commit().await?;
        fill(&db, &table, 0..4000).await?;
    }
    db.flush().await?;
    assert!(file_len(folder, "log") > 16 << 20);
    Ok(db)
}

#[test]
fn an_empty_database_takes_less_than_256_kib() {
    run(async {
        let folder = common::folder();
        for _ in 0..2 {
            Database::open(folder.path()).await?.close().await?;
            assert!(folder_len(folder.path()) <= ALLOWANCE, "{} bytes", folder_len(folder.path()));
        }
        Ok(())
    });
}

#[test]
fn a_closed_folder_and_a_backup_are_their_data_and_at_most_256_kib() {
    run(async {
        let (folder, backup) = (common::folder(), common::folder());
        let db = churn(folder.path()).await?;
        db.backup(backup.path()).await?;
        db.close().await?;
        for folder in [folder.path(), backup.path()] {
            let db = common::small().read_only(true).open(folder).await?;
            assert_eq!(count_filled(&db, &db.table("rows").await?).await?, 4000);
            let excess = folder_len(folder) - db.stats().data_bytes;
            assert!(excess <= ALLOWANCE, "{excess} bytes beside the data");
            db.close().await?;
        }
        Ok(())
    });
}

#[test]
fn compaction_trims_every_file_while_the_database_is_open() {
    run(async {
        let folder = common::folder();
        let db = churn(folder.path()).await?;
        db.compact().await?;
        let excess = folder_len(folder.path()) - db.stats().data_bytes;
        assert!(excess <= ALLOWANCE, "{excess} bytes beside the data");
        let table = db.table("rows").await?;
        fill(&db, &table, 4000..6000).await?;
        assert_eq!(count_filled(&db, &table).await?, 6000);
        finish(db).await
    });
}

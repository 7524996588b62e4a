//! Compaction, backups and changes to the list of tables, while the clients work.

use futures::TryStreamExt;
use rand::RngExt;
use yieldstore::{ErrorKind, Options, Result};

use crate::{
    client::{Client, impatiently},
    tables::Tables,
};

const SPARE_TABLES: [&str; 2] = ["spare", "renamed"];
const SPARE_ROWS: u8 = 20;

fn spare_value(row: u8) -> Vec<u8> {
    vec![row; usize::from(row) * 300]
}

impl Client {
    pub async fn keep_up(mut self) -> Result<()> {
        for _ in 0..2 {
            match self.rng.random_range(0..6) {
                0 | 1 => impatiently(self.patience(), self.tables.db.compact())
                    .await
                    .unwrap_or(Ok(()))?,
                2 => self.back_up().await?,
                3 => self.tables.db.set_compression("deep", self.rng.random_bool(0.7)).await?,
                _ => self.cycle_a_table().await?,
            }
        }
        Ok(())
    }

    /// Takes the spare table one step further: filled, renamed, dropped.
    async fn cycle_a_table(&mut self) -> Result<()> {
        let (db, [spare, renamed]) = (&self.tables.db, SPARE_TABLES);
        if let Some(table) = db.existing_table(renamed).await? {
            assert!(db.existing_table(spare).await?.is_none(), "a rename left both names");
            let values: Vec<_> =
                db.begin().scan(&table).map_ok(|row| row.1.to_vec()).try_collect().await?;
            assert!(values.into_iter().eq((0..SPARE_ROWS).map(spare_value)));
            let mut late = db.begin();
            let written = late.put(&table, "late", [1; 5000]).await;
            assert!(db.drop_table(renamed).await?);
            assert_eq!(late.get(&table, "late").await.unwrap_err().kind(), ErrorKind::NotFound);
            return if written.is_ok() && self.rng.random() { late.commit().await } else { Ok(()) };
        }
        let table = &db.table(spare).await?;
        db.transact(|mut tx| async move {
            for row in 0..SPARE_ROWS {
                tx.put(table, [row], spare_value(row)).await?;
            }
            Result::<()>::Ok(())
        })
        .await?;
        db.rename_table(spare, renamed).await
    }

    async fn back_up(&mut self) -> Result<()> {
        let (folder, returned) =
            (format!("backup {}", self.rng.random::<u32>()), self.model().returned.clone());
        self.model().unfinished_backup = Some(folder.clone());
        self.tables.db.backup(&folder).await?;
        self.model().unfinished_backup = None;

        let copy = Tables::open(small().read_only(true), &folder).await?;
        let first = self.model().first_unsettled;
        let kept = copy.commits_from(first).await?;
        assert!(returned.is_subset(&kept), "the backup lacks commits that had returned");
        let rows = self.model().rows_after(&kept);
        copy.assert_rows(&rows).await?;
        copy.db.check().await?;
        copy.db.close().await
    }
}

fn small() -> Options {
    Options::new().cache_size(512 << 10).log_size(512 << 10).workers(1)
}

/// A backup that was interrupted either refuses to open or is whole.
pub async fn check_unfinished_backup(folder: &str) -> Result<()> {
    match small().create(false).open(folder).await {
        Ok(db) => {
            assert!(db.table_names().await?.len() >= 3);
            db.check().await.and(db.close().await)
        }
        Err(error) if matches!(error.kind(), ErrorKind::NotADatabase | ErrorKind::NotFound) => {
            Ok(())
        }
        Err(error) => Err(error),
    }
}

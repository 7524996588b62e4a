//! Bulk loads that commit, roll back or are cut short, while others write between their rows.

use futures::TryStreamExt;
use rand::RngExt;
use yieldstore::{Database, Durability, ErrorKind, Result, Table, Transaction};

use crate::client::{Client, impatiently};

const TABLE: &str = "loaded";
/// The loaded rows have the even numbers below this, and strangers the odd ones.
const END: u8 = 120;

/// Runs of keys share a long prefix, which makes a deep tree.
fn key(number: u8) -> Vec<u8> {
    [&[number / 40][..], &[b'k'; 800], &[number]].concat()
}

fn value(number: u8) -> Vec<u8> {
    let len = match number % 40 {
        0 => 9000,
        2 => 2500,
        4..20 => 1100,
        _ => 700,
    };
    (0..len)
        .map(|at: u32| (at.wrapping_mul(at).wrapping_mul(2_654_435_761) >> 30) as u8 ^ number)
        .collect()
}

/// Whether the transaction sees all the loaded rows. Otherwise it must see none.
async fn sees_load(tx: &Transaction, table: &Table) -> Result<bool> {
    let mut rows: Vec<_> = tx.scan(table).try_collect().await?;
    rows.retain(|(key, _)| key[key.len() - 1] % 2 == 0);
    let found = rows.iter().map(|(key, value)| (key.to_vec(), value.to_vec()));
    let all = (0..END).step_by(2).map(|number| (key(number), value(number)));
    assert!(rows.is_empty() || found.eq(all), "part of a load is there");
    Ok(!rows.is_empty())
}

pub async fn is_loaded(db: &Database) -> Result<bool> {
    let Some(table) = db.existing_table(TABLE).await? else { return Ok(false) };
    sees_load(&db.begin(), &table).await
}

async fn fill(tx: &mut Transaction, table: &Table) -> Result<u64> {
    let mut loader = tx.bulk_load(table).await?;
    for number in (0..END).step_by(2) {
        loader.push(key(number), value(number)).await?;
    }
    loader.finish().await
}

impl Client {
    pub async fn load(mut self) -> Result<()> {
        for _ in 0..2 {
            match self.load_once().await {
                // A compaction may have moved a value.
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    async fn load_once(&mut self) -> Result<()> {
        let db = self.tables.db.clone();
        self.model().is_load_promised = false;
        if self.rng.random_bool(0.8) {
            db.drop_table(TABLE).await?;
        }
        let table = db.table(TABLE).await?;
        if self.rng.random_bool(0.2) {
            db.set_compression(TABLE, true).await?;
        }
        let (earlier, mut tx) = (db.begin(), db.begin());
        let was_loaded = sees_load(&earlier, &table).await?;
        tx.delete_range(&table, ..).await?;
        let savepoint = tx.savepoint();
        let patience = self.patience().saturating_mul(4);
        let Some(rows) = impatiently(patience, fill(&mut tx, &table)).await.transpose()? else {
            tx.rollback_to(savepoint).await?;
            assert!(!sees_load(&tx, &table).await?);
            return tx.commit().await;
        };
        assert!(rows == u64::from(END / 2) && sees_load(&tx, &table).await?);

        let mut stranger = db.begin();
        let strangers: Vec<_> = (0..3).map(|_| key(self.rng.random_range(0..END) | 1)).collect();
        for key in &strangers {
            stranger.put(&table, key, [1; 900]).await?;
        }
        stranger.commit().await?;
        tx.put(&table, key(6), value(6)).await?;
        let commits = self.rng.random_bool(0.6);
        if commits {
            tx.set_durability(Durability::Immediate);
            tx.commit().await?;
            self.model().is_load_promised = true;
        } else {
            tx.rollback().await?;
        }
        let later = db.begin();
        assert_eq!(sees_load(&later, &table).await?, commits || was_loaded);
        assert!(later.get_many(&table, &strangers).await?.iter().all(Option::is_some));
        assert_eq!(sees_load(&earlier, &table).await?, was_loaded);
        Ok(())
    }
}

//! Values of every size take little more space than their bytes.

use std::path::Path;

use rand::seq::SliceRandom;
use yieldstore::{Database, Result};

use crate::{common, support::*};

const BYTES: usize = 2 << 20;
/// A data file begins with this much room for the roots of tables.
const ROOTS: u64 = 512 << 10;

/// Closes the database, and gives its data file over the bytes of its keys and values.
async fn overhead(db: Database, folder: &Path, len: usize, rows: usize) -> Result<f64> {
    finish(db).await?;
    let db = common::small().open(folder).await?;
    let taken = db.stats().data_bytes - ROOTS;
    db.close().await.map(|()| taken as f64 / (rows * (8 + len)) as f64)
}

#[test]
fn a_sorted_load_takes_at_most_a_quarter_more_at_every_size_from_500_bytes() {
    run(async {
        let steps = std::iter::successors(Some(500), |len| Some(len * 9 / 8));
        let edges = [1000, 1350, 2000, 2048, 4000, 4096, 4097, 8192, 16_384, 65_536];
        for len in steps.take_while(|&len| len < 40_000).chain(edges) {
            let rows = || (0..(BYTES / len) as u64).map(|it| (it.to_be_bytes(), noise(it, len)));
            for in_bulk in [false, true] {
                let (folder, db, table) = fresh().await?;
                let mut tx = db.begin();
                if in_bulk {
                    let mut loader = tx.bulk_load(&table).await?;
                    for (key, value) in rows() {
                        loader.push(key, value).await?;
                    }
                    loader.finish().await?;
                } else {
                    for (key, value) in rows() {
                        tx.put(&table, key, value).await?;
                    }
                }
                tx.commit().await?;
                holds(&db.begin(), &table, rows()).await?;
                let ratio = overhead(db, folder.path(), len, BYTES / len).await?;
                assert!(
                    (1.0..=1.25).contains(&ratio),
                    "{ratio} at {len} bytes, in bulk: {in_bulk}"
                );
            }
        }
        Ok(())
    });
}

#[test]
fn values_that_share_pages_give_their_space_back() {
    let mut random = common::seeded();
    run(async move {
        for len in [2000, 4096, 5500] {
            let (folder, db, table) = fresh().await?;
            let mut numbers: Vec<_> = (0..(2 * BYTES / len) as u64).collect();
            numbers.shuffle(&mut random);
            let row = |&number: &u64| (number.to_be_bytes(), noise(number, len));
            for batch in numbers.chunks(10) {
                let mut tx = db.begin();
                tx.put_many(&table, &batch.iter().map(row).collect::<Vec<_>>()).await?;
                tx.commit().await?;
            }
            let ratio = overhead(db, folder.path(), len, numbers.len()).await?;
            assert!(ratio <= 1.25, "{ratio} at {len} bytes");

            let db = common::small().open(folder.path()).await?;
            let (table, mut tx) = (db.table("rows").await?, db.begin());
            let doomed = numbers.extract_if(.., |number| *number % 4 != 0).map(u64::to_be_bytes);
            tx.delete_many(&table, &doomed.collect::<Vec<_>>()).await?;
            tx.commit().await?;
            db.compact().await?;
            let (left, taken) = ((numbers.len() * len) as u64, db.stats().data_bytes - ROOTS);
            assert!(taken < left * 3 / 2, "{taken} bytes for {left} in values of {len}");
            numbers.sort();
            holds(&db.begin(), &table, numbers.iter().map(row)).await?;
            finish(db).await?;
        }
        Ok(())
    });
}

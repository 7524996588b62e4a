//! What a serializable commit costs, and that no writer escapes it.

use futures::{StreamExt, future::try_join_all};
use yieldstore::{
    Database, ErrorKind::Conflict, Isolation::Serializable, Result, Table, Transaction,
};

use crate::support::*;

/// The pages that `work` visits, in the cache or not.
async fn visits(db: &Database, work: impl Future<Output = Result<()>>) -> Result<u64> {
    let before = db.stats();
    work.await?;
    let after = db.stats();
    Ok(after.hits + after.reads - before.hits - before.reads)
}

async fn put_all(
    tx: &mut Transaction,
    table: &Table,
    keys: impl Iterator<Item = u32>,
) -> Result<()> {
    for key in keys {
        tx.put(table, key.to_be_bytes(), "").await?;
    }
    Ok(())
}

#[test]
fn a_commit_visits_few_pages_however_much_has_been_read() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        fill(&db, table, 0..10_000).await?;
        for reads in [4000u64, 40_000, 0] {
            let mut earlier = db.begin();
            earlier.put(table, "earlier", "").await?;
            let mut tx = db.begin_with(Serializable);
            if reads == 0 {
                tx.scan(table).range(..[1]).count().await;
            }
            for read in 0..reads {
                let key = (read * 10_000 / reads).to_be_bytes();
                tx.get(table, [&key[..], &read.to_be_bytes()].concat()).await?;
            }
            tx.put(table, "mine", "").await?;
            earlier.commit().await?;
            store(&db, table, &[("later", "")]).await?;
            let visits = visits(&db, tx.commit()).await?;
            assert!(visits < 200, "{visits} visits after {reads} reads");
        }
        finish(db).await
    });
}

#[test]
fn a_change_is_found_and_none_is_invented_however_much_has_been_written() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        // The first overflows a transaction's set of keys, and the second the journal.
        for (commits, rows) in [(1, 20_000), (100, 1000)] {
            let readers = [(1u32, 1), (0, 1), (1, 5000), (0, 5000)];
            let mut open = Vec::new();
            for (parity, reads) in readers {
                let mut tx = db.begin_with(Serializable);
                for read in 0..reads {
                    tx.get(table, (2 * read + if read == 0 { parity } else { 1 }).to_be_bytes())
                        .await?;
                }
                tx.put(table, format!("mine {parity} {reads}"), "").await?;
                open.push((tx, parity == 0));
            }
            for commit in 0..commits {
                let mut tx = db.begin();
                put_all(&mut tx, table, (0..rows).map(|row| 2 * (row * commits + commit))).await?;
                tx.commit().await?;
            }
            for (tx, is_stale) in open {
                assert_eq!(
                    tx.commit().await.map_err(|it| it.kind()).err(),
                    is_stale.then_some(Conflict)
                );
            }
        }
        finish(db).await
    });
}

#[test]
fn a_writer_from_before_the_reader_counts_and_a_write_that_was_taken_back_does_not() {
    run(async {
        let (_folder, db, ref table) = fresh().await?;
        for takes_back in [false, true] {
            let mut writer = db.begin();
            let before = writer.savepoint();
            writer.put(table, "read", "").await?;
            let mut tx = db.begin_with(Serializable);
            tx.get(table, "read").await?;
            tx.put(table, "mine", "").await?;
            if takes_back {
                writer.rollback_to(before).await?;
            }
            writer.commit().await?;
            assert_eq!(tx.commit().await.is_ok(), takes_back);
        }
        finish(db).await
    });
}

#[test]
fn clients_on_disjoint_keys_beyond_the_cache_all_commit_at_once_with_about_one_read_a_lookup() {
    const CLIENTS: u64 = 256;
    const ROWS: u64 = 80 * CLIENTS;
    run(async {
        let (_folder, db, table) = fresh().await?;
        fill(&db, &table, 0..ROWS).await?;
        let before = db.stats();
        let client = |client: u64| {
            let (db, table) = (db.clone(), table.clone());
            async move {
                for round in 0..10 {
                    let key = |step: u64| {
                        ((round * 4 + step) * 2 * CLIENTS + client * 77 % CLIENTS * 2).to_be_bytes()
                    };
                    let mut tx = db.begin_with(Serializable);
                    tx.get_many(&table, &[key(0), key(1), key(2), key(3)]).await?;
                    tx.put(&table, key(0), row(0)).await?;
                    tx.commit().await?;
                }
                Result::<()>::Ok(())
            }
        };
        let outcomes = try_join_all((0..CLIENTS).map(|number| db.spawn(client(number)))).await?;
        outcomes.into_iter().collect::<Result<()>>()?;
        let reads = db.stats().reads - before.reads;
        assert!((1000..CLIENTS * 10 * 4 * 3 / 2).contains(&reads), "{reads} page reads");
        finish(db).await
    });
}

//! `put_many`, `delete_many` and `prefetch`.

use std::collections::BTreeMap;

use futures::FutureExt;
use rand::RngExt;
use yieldstore::{Database, ErrorKind, MAX_KEY_LEN, Result, Table};

use crate::{common, support::*};

#[test]
fn batches_act_like_their_rows_one_by_one() {
    let mut random = common::seeded();
    run(async move {
        let (_folder, db, table) = fresh().await?;
        let mut committed = BTreeMap::<Vec<u8>, Vec<u8>>::new();
        for _ in 0..60 {
            let (reader, mut tx, mut model) = (db.begin(), db.begin(), committed.clone());
            for _ in 0..3 {
                let count = random.random_range(0..300);
                let keys =
                    (0..count).map(|_| random.random_range(0..3000).to_string().into_bytes());
                let keys: Vec<_> = keys.collect();
                if random.random_bool(0.4) {
                    let existed = keys.iter().filter_map(|key| model.remove(key)).count();
                    assert_eq!(tx.delete_many(&table, &keys).await?, existed as u64);
                    continue;
                }
                let longest = [10, 200, 6000][random.random_range(0..3)];
                let row = |key| (key, noise(random.random(), random.random_range(0..longest)));
                let rows: Vec<_> = keys.into_iter().map(row).collect();
                tx.put_many(&table, &rows).await?;
                model.extend(rows);
            }
            holds(&tx, &table, &model).await?;
            let keeps = random.random_bool(0.7);
            if keeps { tx.commit().await } else { tx.rollback().await }?;
            holds(&reader, &table, &committed).await?;
            if keeps {
                committed = model;
            }
        }
        holds(&db.begin(), &table, &committed).await?;
        finish(db).await
    });
}

#[test]
fn a_batch_with_an_oversized_key_writes_nothing() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let (mut tx, long) = (db.begin(), "k".repeat(MAX_KEY_LEN + 1));
        let alone = tx.put(&table, &long, "").await.unwrap_err();
        fails(tx.put_many(&table, &[("a", "1"), (&long, "2"), ("z", "3")]).await, alone.kind());
        tx.put_many(&table, &[("b", "1"), ("c", "2"), ("b", "3")]).await?;
        assert_eq!(tx.delete_many(&table, &[&long, "c", "c"]).await?, 1);
        tx.commit().await?;
        assert_eq!(listing(db.begin().scan(&table)).await?, "b=3");
        finish(db).await
    });
}

#[test]
fn a_batch_conflicts_on_any_of_its_rows() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        for deletes in [false, true] {
            store(&db, &table, &[("a", "0"), ("b", "0"), ("c", "0"), ("d", "0")]).await?;
            let mut tx = db.begin();
            store(&db, &table, &[("c", "rival")]).await?;
            let outcome = if deletes {
                tx.delete_many(&table, &["a", "b", "c", "d"]).await.map(drop)
            } else {
                tx.put_many(&table, &[("a", "1"), ("b", "1"), ("c", "1"), ("d", "1")]).await
            };
            fails(outcome, ErrorKind::Conflict);
            fails(tx.commit().await, ErrorKind::Conflict);
            assert_eq!(listing(db.begin().scan(&table)).await?, "a=0 b=0 c=rival d=0");
        }
        finish(db).await
    });
}

/// Reopens a database of 20,000 rows with nothing in its cache, and gives 500 keys that lie far apart.
async fn cold() -> Result<(tempfile::TempDir, Database, Table, Vec<[u8; 8]>)> {
    let (folder, db, table) = fresh().await?;
    let mut tx = db.begin();
    let mut loader = tx.bulk_load(&table).await?;
    for number in 0..20_000u64 {
        loader.push(number.to_be_bytes(), noise(number, 400)).await?;
    }
    loader.finish().await?;
    tx.commit().await?;
    db.close().await?;
    std::fs::remove_file(folder.path().join("hot")).unwrap();
    let db = common::small().open(folder.path()).await?;
    let table = db.table("rows").await?;
    Ok((folder, db, table, (0..500u64).map(|at| (at * 7919 % 20_000).to_be_bytes()).collect()))
}

#[test]
fn the_page_reads_of_a_batch_overlap() {
    run(async {
        let (_folder, db, table, keys) = cold().await?;
        assert!(db.stats().peak_reads_in_flight < 16);
        let mut tx = db.begin();
        tx.put_many(&table, &keys.iter().map(|key| (key, "new")).collect::<Vec<_>>()).await?;
        tx.commit().await?;
        assert!(db.stats().peak_reads_in_flight >= 16, "{:?}", db.stats());
        finish(db).await
    });
}

#[test]
fn prefetched_rows_need_no_further_reads() {
    run(async {
        let (_folder, db, table, keys) = cold().await?;
        let tx = db.begin();
        tx.prefetch(&table, &keys[..100]).await?;
        let reads = db.stats().reads;
        for key in &keys[..100] {
            assert_eq!(*tx.get(&table, key).await?.unwrap(), noise(u64::from_be_bytes(*key), 400));
        }
        assert!(reads >= 100 && db.stats().reads == reads);
        drop(tx);
        finish(db).await
    });
}

#[test]
fn a_batch_that_is_dropped_halfway_cannot_be_committed() {
    run(async {
        let (_folder, db, table, mut keys) = cold().await?;
        keys.sort();
        let mut tx = db.begin();
        tx.prefetch(&table, &keys[..5]).await?;
        let finished = tx.delete_many(&table, &keys).now_or_never();
        let is_committed = tx.commit().await.is_ok();
        let left = db.begin().get_many(&table, &keys).await?.iter().flatten().count();
        assert_eq!(left, if is_committed && finished.is_some() { 0 } else { keys.len() });
        finish(db).await
    });
}

#[test]
fn a_mass_delete_copies_no_values_and_yet_they_can_be_read_and_brought_back() {
    run(async {
        let (_folder, db, table, _) = cold().await?;
        let rows = || (0..20_000u64).map(|number| (number.to_be_bytes(), noise(number, 400)));
        let (before, reader) = (db.stats().version_bytes, db.begin());
        let mut tx = db.begin();
        assert_eq!(tx.delete_range(&table, ..).await?, 20_000);
        let kept = db.stats().version_bytes.saturating_sub(before);
        assert!(kept < 20_000 * 80, "{kept} bytes");
        tx.rollback().await?;
        holds(&db.begin(), &table, rows()).await?;

        let mut tx = db.begin();
        let is_rare = |key: &[u8]| key[7] == 0;
        tx.retain(&table, .., |key, _| is_rare(key)).await?;
        tx.commit().await?;
        let again = [(5u64.to_be_bytes(), b"again".to_vec()), (6u64.to_be_bytes(), Vec::new())];
        let mut tx = db.begin();
        tx.put_many(&table, &again).await?;
        tx.commit().await?;
        holds(&reader, &table, rows()).await?;
        drop(reader);
        let left: BTreeMap<_, _> = rows().filter(|(key, _)| is_rare(key)).chain(again).collect();
        holds(&db.begin(), &table, left).await?;
        finish(db).await
    });
}

#[test]
fn a_batch_logs_only_the_bytes_that_change_among_values_that_keep_their_length() {
    run(async {
        let (_folder, db, table, _) = cold().await?;
        let rows = || (0..20_000u64).map(|number| (number.to_be_bytes(), noise(number, 400)));
        let changed = |(key, mut value): ([u8; 8], Vec<u8>)| {
            value[usize::from(key[7])] ^= 1;
            // Some rows of a leaf move while the others are patched.
            value.resize(if key[7] % 64 == 7 { 440 } else { 400 }, 1);
            (key, value)
        };
        let new: Vec<_> = rows().map(changed).collect();
        let mut tx = db.begin();
        tx.put_many(&table, &new).await?;
        tx.rollback().await?;
        holds(&db.begin(), &table, rows()).await?;

        let (before, reader) = (db.stats().log_bytes, db.begin());
        let mut tx = db.begin();
        tx.put_many(&table, &new).await?;
        db.flush().await?;
        let logged = db.stats().log_bytes - before;
        assert!(logged < 20_000 * 200, "{logged} bytes");
        tx.commit().await?;
        holds(&reader, &table, rows()).await?;
        holds(&db.begin(), &table, new).await?;
        drop(reader);
        finish(db).await
    });
}

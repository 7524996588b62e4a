//! Changing rows while moving through them, and the calls on a table's ends and size.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use futures::{FutureExt, TryStreamExt};
use rand::RngExt;
use yieldstore::{ErrorKind, Result, Scan, Value};

use crate::{common, support::*};

#[test]
fn a_cursor_matches_a_model_through_moves_and_writes() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut rng = common::seeded();
        let mut model: BTreeMap<_, _> =
            (0..2000u16).map(|key| ((2 * key).to_be_bytes(), [0u8])).collect();
        let mut tx = db.begin();
        tx.put_many(&table, &Vec::from_iter(&model)).await?;
        let mut cursor = tx.cursor(&table);
        fails(cursor.delete().await, ErrorKind::InvalidInput);
        // Off the table, the error says whether that is at its upper end.
        let mut at: std::result::Result<[u8; 2], Option<bool>> = Err(None);
        let mut ascends = true;
        for _ in 0..30_000 {
            ascends ^= rng.random_bool(0.01);
            let near =
                at.map_or(0, u16::from_be_bytes).saturating_add_signed(rng.random_range(-9..10));
            let (found, expected) = match rng.random_range(0..100) {
                0 => {
                    let key = rng.random_range(0..4100u16).to_be_bytes();
                    ascends = true;
                    (cursor.seek(key).await?, model.range(key..).next())
                }
                1..6 => {
                    let value = [rng.random()];
                    cursor.put(near.to_be_bytes(), value).await?;
                    model.insert(near.to_be_bytes(), value);
                    continue;
                }
                6..9 if at.is_ok() => {
                    assert_eq!(cursor.delete().await?, model.remove(&at.unwrap()).is_some());
                    continue;
                }
                9 => {
                    cursor.transaction().delete(&table, near.to_be_bytes()).await?;
                    model.remove(&near.to_be_bytes());
                    continue;
                }
                _ => {
                    let from = at.map_or(Bound::Unbounded, Bound::Excluded);
                    let is_open = at != Err(Some(ascends));
                    match ascends {
                        true => (
                            cursor.next().await?,
                            model.range((from, Bound::Unbounded)).next().filter(|_| is_open),
                        ),
                        false => (
                            cursor.previous().await?,
                            model.range((Bound::Unbounded, from)).next_back().filter(|_| is_open),
                        ),
                    }
                }
            };
            assert_eq!(
                found.as_ref().map(|(key, value)| (&key[..], &value[..])),
                expected.map(|(key, value)| (&key[..], &value[..]))
            );
            at = expected.map(|(key, _)| *key).ok_or(Some(ascends));
        }
        holds(&tx, &table, &model).await?;
        tx.commit().await?;
        finish(db).await
    });
}

#[test]
fn retain_goes_through_more_keys_than_it_holds_and_is_all_or_nothing() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let key = |number: u32| [&number.to_be_bytes()[..], &[0; 200]].concat();
        let mut tx = db.begin();
        tx.put_many(&table, &Vec::from_iter((0..20_000).map(|it| (key(it), [it as u8 % 4]))))
            .await?;
        tx.commit().await?;

        // The future is dropped after its first batch of deletes.
        let (mut tx, seen) = (db.begin(), std::sync::atomic::AtomicU32::new(0));
        let count = |_: &[u8], _: &[u8]| {
            seen.fetch_add(1, std::sync::atomic::Ordering::Relaxed) == u32::MAX
        };
        let mut retaining = Box::pin(tx.retain(&table, .., count));
        while seen.load(std::sync::atomic::Ordering::Relaxed) < 7000 {
            assert!((&mut retaining).now_or_never().is_none());
        }
        drop(retaining);
        fails(tx.commit().await, ErrorKind::InvalidInput);

        let removed = db.transact(|mut tx| {
            let table = table.clone();
            async move { tx.retain(&table, key(100).., |_, value| value == [0]).await }
        });
        assert_eq!(removed.await?, 19_900 / 4 * 3);
        let kept = (0..20_000).filter(|it| *it < 100 || it % 4 == 0);
        holds(&db.begin(), &table, kept.map(|it| (key(it), [it as u8 % 4]))).await?;
        finish(db).await
    });
}

#[test]
fn every_row_is_popped_once() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        fill(&db, &table, 0..200).await?;
        let number = |row: Option<(Value, Value)>| {
            row.map(|(key, _)| u64::from_be_bytes(key[..].try_into().unwrap()))
        };
        let tx = db.begin();
        assert_eq!(
            [number(tx.first(&table).await?), number(tx.last(&table).await?)],
            [Some(0), Some(199)]
        );
        let pop_all = |worker: usize| {
            let (db, table) = (&db, &table);
            async move {
                let pop = |mut tx: yieldstore::TransactionGuard| async move {
                    if worker < 3 { tx.pop_first(table).await } else { tx.pop_last(table).await }
                };
                let mut popped = Vec::new();
                while let Some(row) = number(db.transact(pop).await?) {
                    popped.push(row);
                }
                Result::<_>::Ok(popped)
            }
        };
        let mut popped = futures::future::try_join_all((0..6).map(pop_all)).await?.concat();
        popped.sort_unstable();
        assert!(popped.into_iter().eq(0..200));
        finish(db).await
    });
}

#[test]
fn keys_lengths_and_counts_read_no_large_value() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut tx = db.begin();
        for number in 0..40u8 {
            tx.put(&table, [number], noise(0, (1 << 20) + usize::from(number))).await?;
        }
        tx.commit().await?;
        let (tx, before) = (db.begin(), db.stats());
        let keys: Vec<_> = tx.scan(&table).keys().map_ok(|key| key[0]).try_collect().await?;
        assert!(keys.into_iter().eq(0..40));
        assert_eq!(tx.count(&table, [10]..).await?, 30);
        assert_eq!(tx.value_len(&table, [7]).await?, Some((1 << 20) + 7));
        assert_eq!(tx.value_len(&table, [40]).await?, None);
        let after = db.stats();
        assert!(after.reads + after.hits - before.reads - before.hits < 100);
        finish(db).await
    });
}

#[test]
fn the_estimate_is_close_and_reads_few_pages() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        assert_eq!(db.estimate_rows(&table).await?, 0);
        store(&db, &table, &[("a", ""), ("b", "")]).await?;
        assert_eq!(db.estimate_rows(&table).await?, 2);
        let rows = (0..100_000u64)
            .map(|it| (it.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes(), [0; 100]));
        for rows in Vec::from_iter(rows).chunks(25_000) {
            let mut tx = db.begin();
            tx.put_many(&table, rows).await?;
            tx.commit().await?;
        }
        let reads = db.stats().reads;
        let estimate = db.estimate_rows(&table).await?;
        assert!(estimate.abs_diff(100_000) < 10_000, "{estimate}");
        assert!(db.stats().reads - reads < 500);
        finish(db).await
    });
}

#[test]
fn an_owned_scan_keeps_its_snapshot_on_another_task() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        store(&db, &table, &[("a", "1"), ("b", "2"), ("c", "3")]).await?;
        let shared = Arc::new(db.begin());
        let scans: [Scan<'static>; 2] =
            [db.begin().into_scan(&table).range("b"..), Scan::owning(shared.clone(), &table).rev()];
        store(&db, &table, &[("b", "new")]).await?;
        assert_eq!(text(&shared, &table, "b").await?, "2");
        drop(shared);
        for (scan, expected) in scans.into_iter().zip(["b=2 c=3", "c=3 b=2 a=1"]) {
            assert_eq!(tokio::spawn(listing(scan)).await.unwrap()?, expected);
        }
        let late = db.begin().into_scan(&table);
        finish(db).await?;
        fails(listing(late).await, ErrorKind::Closed);
        Ok(())
    });
}

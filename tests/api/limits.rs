//! Keys and values at the edges of their sizes.

use futures::TryStreamExt;
use rand::Rng;
use yieldstore::{Database, ErrorKind, MAX_KEY_LEN, MAX_VALUE_LEN, Result, Table};

use crate::{common, support::*};

const _: () = assert!(MAX_KEY_LEN >= 900 && MAX_VALUE_LEN == 1 << 30);

/// The bytes of a large value that one page holds, and that one extent holds.
const PAGE: usize = 4072;
const EXTENT: usize = 260_608;

#[test]
fn empty_keys_and_values_are_ordinary() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        store(&db, &table, &[("", ""), ("a", "")]).await?;
        let mut tx = db.begin();
        assert_eq!(text(&tx, &table, "").await?, "");
        assert_eq!(listing(tx.scan(&table)).await?, "= a=");
        assert_eq!(listing(tx.scan(&table).rev()).await?, "a= =");
        assert_eq!(listing(tx.scan(&table).range(..="")).await?, "=");
        assert_eq!(listing(tx.scan(&table).range(.."").rev()).await?, "");
        assert!(tx.delete(&table, "").await?);
        assert_eq!(text(&tx, &table, "").await?, "absent");
        tx.commit().await?;
        finish(db).await
    });
}

#[test]
fn keys_of_the_greatest_length_fill_a_tree() {
    // The first is the longest key that a node holds as it is.
    [1000, MAX_KEY_LEN].into_iter().for_each(fill_a_tree);
}

fn fill_a_tree(key_len: usize) {
    run(async move {
        let (_folder, db, table) = fresh().await?;
        // Pairs differ only in their last byte, so that separators are as long as they can be.
        let seed = common::seeded().next_u64();
        let key = |number: u64| [noise(seed ^ (number / 2), key_len - 1), vec![number as u8]];
        let mut rows: Vec<_> = (0..600)
            .map(|number| (key(number).concat(), noise(number, number as usize * 3)))
            .collect();
        let mut tx = db.begin();
        for (key, value) in &rows {
            tx.put(&table, key, value).await?;
        }
        tx.commit().await?;
        rows.sort();
        assert_holds(&db, &table, &rows).await?;

        let (tx, (middle, _)) = (db.begin(), &rows[300]);
        let found: Vec<_> = tx.scan(&table).range(middle..=middle).rev().try_collect().await?;
        assert_eq!(found.len(), 1);
        finish(db).await
    });
}

#[test]
fn a_refused_put_leaves_the_transaction_usable() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut tx = db.begin();
        tx.put(&table, "a", "1").await?;

        let refused = tx.put(&table, vec![b'k'; MAX_KEY_LEN + 1], "").await;
        mentions(&fails(refused, ErrorKind::KeyTooLarge), &[&MAX_KEY_LEN.to_string()]);
        // Zeroed memory that nothing touches costs nothing.
        let refused = tx.put(&table, "a", vec![0; MAX_VALUE_LEN + 1]).await;
        mentions(&fails(refused, ErrorKind::ValueTooLarge), &[&MAX_VALUE_LEN.to_string()]);

        tx.put(&table, "b", "2").await?;
        tx.commit().await?;
        assert_eq!(listing(db.begin().scan(&table)).await?, "a=1 b=2");
        finish(db).await
    });
}

#[test]
fn a_key_too_long_to_store_is_absent() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut tx = db.begin();
        tx.put(&table, vec![b'k'; MAX_KEY_LEN], "").await?;
        for len in [MAX_KEY_LEN + 1, MAX_KEY_LEN + (1 << 16)] {
            let key = vec![b'k'; len];
            assert_eq!(tx.get(&table, &key).await?, None);
            assert_eq!(tx.get_many(&table, &[&key]).await?, [None]);
            assert_eq!(listing(tx.scan(&table).prefix(&key)).await?, "");
            assert!(!tx.delete(&table, &key).await?);
        }
        finish(db).await
    });
}

/// Asserts that every way of reading gives exactly `rows`, which are sorted.
async fn assert_holds(db: &Database, table: &Table, rows: &[(Vec<u8>, Vec<u8>)]) -> Result<()> {
    let tx = db.begin();
    let keys: Vec<Vec<u8>> = rows.iter().map(|row| row.0.clone()).collect();
    let (batch, mut scan) = (tx.get_many(table, &keys).await?, tx.scan(table));
    for (at, (key, value)) in rows.iter().enumerate() {
        let (expected, len) = (Some(&value[..]), value.len());
        assert!(tx.get(table, key).await?.as_deref() == expected, "get of {len} bytes");
        assert!(batch[at].as_deref() == expected, "get_many of {len} bytes");
        let scanned = scan.try_next().await?.expect("the scan has every row");
        assert!(*scanned.0 == **key && *scanned.1 == **value, "scan of {len} bytes");
    }
    assert!(scan.try_next().await?.is_none());
    Ok(())
}

/// Stores a value of each size, replaces each by one of another size, and reopens.
async fn round_trip(sizes: Vec<usize>) -> Result<()> {
    let mut random = common::seeded();
    let (folder, db, table) = fresh().await?;
    let mut rows = Vec::new();
    for sizes in [sizes.clone(), sizes.into_iter().rev().collect()] {
        rows.clear();
        let mut tx = db.begin();
        for (number, size) in (0u32..).zip(sizes) {
            let (key, value) = (number.to_be_bytes().to_vec(), noise(random.next_u64(), size));
            tx.put(&table, &key, &value).await?;
            rows.push((key, value));
        }
        tx.commit().await?;
        assert_holds(&db, &table, &rows).await?;
    }
    finish(db).await?;

    let db = common::small().open(folder.path()).await?;
    assert_holds(&db, &db.table("rows").await?, &rows).await?;
    finish(db).await
}

#[test]
fn values_around_the_inline_limit_round_trip() {
    run(round_trip((1900..2000).collect()));
}

#[test]
fn values_around_whole_pages_and_extents_round_trip() {
    let edges = [PAGE, 4096, 2 * PAGE, EXTENT, EXTENT + PAGE, 2 * EXTENT];
    run(round_trip(edges.into_iter().flat_map(|edge| edge - 1..=edge + 1).collect()));
}

#[test]
fn values_of_megabytes_round_trip() {
    run(round_trip(vec![0, 1 << 20, (3 << 20) + 17, 9 << 20]));
}

#[test]
fn a_large_value_survives_a_rollback_and_stays_in_old_snapshots() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let seed = common::seeded().next_u64();
        let rows = [(b"a".to_vec(), noise(seed, 2 * EXTENT))];
        let mut tx = db.begin();
        tx.put(&table, "a", &rows[0].1).await?;
        tx.commit().await?;

        let (old, mut tx) = (db.begin(), db.begin());
        tx.put(&table, "a", noise(!seed, EXTENT)).await?;
        tx.put(&table, "a", "small").await?;
        tx.rollback().await?;
        assert_holds(&db, &table, &rows).await?;

        let mut tx = db.begin();
        assert!(tx.delete(&table, "a").await?);
        tx.commit().await?;
        fill(&db, &table, 0..2000).await?;
        assert!(old.get(&table, "a").await?.as_deref() == Some(&rows[0].1[..]));
        finish(db).await
    });
}

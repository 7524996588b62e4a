//! Keys that are too long for a node behave as all others do.

use std::{collections::BTreeMap, ops::Bound};

use futures::{FutureExt, TryStreamExt};
use rand::{RngExt, rngs::SmallRng};
use yieldstore::{ErrorKind, Isolation, MAX_KEY_LEN, Result, Salvaged, Table, Transaction};

use crate::{common, support::*};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// Keys share long beginnings, and end around the places where a long key is cut.
fn key(rng: &mut SmallRng) -> Vec<u8> {
    let len: usize = [2, 1000, 1000, 1964, 2928, MAX_KEY_LEN - 2][rng.random_range(0..6)];
    let mut key = vec![[0, b'k', 0xff][rng.random_range(0..3)]; len - 2];
    key.extend((0..rng.random_range(0..5)).map(|_| [0, b'k', 0xff][rng.random_range(0..3)]));
    key
}

fn bound(rng: &mut SmallRng) -> Bound<Vec<u8>> {
    [Bound::Included(key(rng)), Bound::Excluded(key(rng)), Bound::Unbounded][rng.random_range(0..3)]
        .clone()
}

fn within(model: &Model, range: &(Bound<Vec<u8>>, Bound<Vec<u8>>)) -> Vec<(Vec<u8>, Vec<u8>)> {
    model
        .clone()
        .into_iter()
        .filter(|(key, _)| std::ops::RangeBounds::contains(range, key))
        .collect()
}

async fn change(
    rng: &mut SmallRng,
    tx: &mut Transaction,
    table: &Table,
    model: &mut Model,
) -> Result<()> {
    let (one, other) = (key(rng), key(rng));
    let value = noise(rng.random(), [0, 10, 960, 5000][rng.random_range(0..4)]);
    match rng.random_range(0..40) {
        0..12 => {
            tx.put(table, &one, &value).await?;
            model.insert(one, value);
        }
        12..16 => {
            tx.put_many(table, &[(&one, &value), (&other, &value)]).await?;
            model.extend([(one, value.clone()), (other, value)]);
        }
        16..18 => {
            let mut writer = tx.create_value(table, &one)?;
            let value = value.repeat(60);
            writer.write(&value).await?;
            writer.finish().await?;
            model.insert(one, value);
        }
        18..24 => {
            let new = rng.random_bool(0.6).then_some(value);
            let old = tx.update(table, &one, |_| new.clone()).await?.map(Vec::from);
            assert!(old == model.remove(&one));
            model.extend(new.map(|new| (one, new)));
        }
        24..30 => assert_eq!(tx.delete(table, &one).await?, model.remove(&one).is_some()),
        30..34 => {
            let existed = [&one, &other].into_iter().filter_map(|key| model.remove(key)).count();
            assert_eq!(tx.delete_many(table, &[one, other]).await?, existed as u64);
        }
        34..38 => assert_eq!(
            tx.get_for_update(table, &one).await?.map(Vec::from).as_ref(),
            model.get(&one)
        ),
        38 => {
            let before = model.len();
            model.retain(|key, value| *key < one || value.len() != 10);
            let removed = tx.retain(table, one.., |_, value| value.len() != 10).await?;
            assert_eq!(removed, (before - model.len()) as u64);
        }
        _ => {
            let end = [&one[..], &[0xff]].concat();
            let before = model.len();
            model.retain(|key, _| !(&one..&end).contains(&key));
            assert_eq!(tx.delete_range(table, one..end).await?, (before - model.len()) as u64);
        }
    }
    Ok(())
}

async fn compare(rng: &mut SmallRng, tx: &Transaction, table: &Table, model: &Model) -> Result<()> {
    let keys = [key(rng), key(rng)];
    let expected = keys.each_ref().map(|key| model.get(key).cloned());
    assert!(
        tx.get_many(table, &keys)
            .await?
            .into_iter()
            .map(|it| it.map(Vec::from))
            .eq(expected.clone())
    );
    assert_eq!(tx.value_len(table, &keys[0]).await?, expected[0].as_ref().map(Vec::len));
    assert!(tx.get_with(table, &keys[1], |value| value == expected[1].as_deref()).await?);

    let range = (bound(rng), bound(rng));
    let expected = within(model, &range);
    let scan = || tx.scan(table).range(range.clone());
    let rows: Vec<_> =
        scan().map_ok(|(key, value)| (key.into(), value.into())).try_collect().await?;
    assert!(rows == expected, "{} rows in place of {}", rows.len(), expected.len());
    let keys: Vec<Vec<u8>> = scan().rev().keys().map_ok(Vec::from).try_collect().await?;
    assert!(keys.iter().eq(expected.iter().rev().map(|(key, _)| key)));
    assert_eq!(tx.count(table, range).await?, expected.len() as u64);
    Ok(())
}

#[test]
fn long_and_short_keys_match_a_model_beside_an_old_reader() {
    run(async {
        let (folder, db, table) = fresh().await?;
        let (mut rng, mut model) = (common::seeded(), Model::new());
        let mut old = (db.begin(), Model::new());
        for round in 0..60 {
            let (mut tx, mut changed) = (db.begin(), model.clone());
            for _ in 0..20 {
                change(&mut rng, &mut tx, &table, &mut changed).await?;
            }
            compare(&mut rng, &tx, &table, &changed).await?;
            compare(&mut rng, &old.0, &table, &old.1).await?;
            if rng.random_bool(0.8) {
                tx.commit().await?;
                model = changed;
            } else {
                tx.rollback().await?;
            }
            if round == 20 {
                old = (db.begin(), model.clone());
            }
        }
        drop(old);
        db.compact().await?;
        assert_eq!(db.table_stats(&table).await?.rows, model.len() as u64);
        db.backup(folder.path().join("copy")).await?;
        let copy = common::small().open(folder.path().join("copy")).await?;
        holds(&copy.begin(), &copy.table("rows").await?, &model).await?;
        let tx = db.begin();
        let is_next = |(item, (key, _)): (Salvaged, (&Vec<u8>, _))| matches!(item, Salvaged::Row(found, _) if *found == **key);
        let items: Vec<_> = tx.salvage(&table)?.try_collect().await?;
        assert!(items.len() == model.len() && items.into_iter().zip(&model).all(is_next));
        drop(tx);

        // Nothing of a deleted key stays behind.
        let mut tx = db.begin();
        tx.delete_range(&table, ..).await?;
        tx.commit().await?;
        db.compact().await?;
        assert_eq!(db.table_stats(&table).await?.leaf_bytes, 4096);
        finish(copy).await.and(finish(db).await)
    });
}

#[test]
fn long_keys_conflict_only_with_themselves_and_with_scans_that_cover_them() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let key = |end: &str| "p".repeat(5000) + end;
        let [mut first, mut second, mut third] = [(); 3].map(|()| db.begin());
        let mut reader = db.begin_with(Isolation::Serializable);
        assert_eq!(reader.count(&table, key("a")..key("z")).await?, 0);
        first.put(&table, key("b"), "").await?;
        second.put(&table, key("c"), "").await?;
        fails(third.put(&table, key("b"), "").await, ErrorKind::Conflict);
        first.commit().await.and(second.commit().await)?;
        reader.put(&table, "none seen", "").await?;
        fails(reader.commit().await, ErrorKind::Conflict);
        drop(third);
        finish(db).await
    });
}

#[test]
fn a_table_can_have_a_name_as_long_as_a_key() {
    run(async {
        let (folder, db, _) = fresh().await?;
        let [one, two, three] = ["1", "2", "3"].map(|end| "é".repeat(MAX_KEY_LEN / 2 - 1) + end);
        store(&db, &db.table(&two).await?, &[("k", "v")]).await?;
        db.table(&one).await?;
        db.rename_table(&two, &three).await?;
        finish(db).await?;
        let db = common::small().open(folder.path()).await?;
        assert!(db.table_names().await? == ["rows", &one, &three]);
        assert_eq!(text(&db.begin(), &db.table(&three).await?, "k").await?, "v");
        assert!(db.drop_table(&one).await? && !db.drop_table(&two).await?);
        assert!(db.table_names().await? == ["rows", &three]);
        finish(db).await
    });
}

#[test]
fn a_dropped_write_is_either_absent_or_refused_at_the_commit() {
    run(async {
        let folder = common::folder();
        let db = common::small().open(folder.path()).await?;
        let table = db.table("rows").await?;
        // The key's markers and its value lie in leaves far apart, and the cache holds few of them.
        let key = |row: u32| [&row.to_be_bytes()[..], &[b'k'; 3000]].concat();
        let mut tx = db.begin();
        for row in 0..3000 {
            tx.put(&table, key(row), "old").await?;
        }
        tx.commit().await?;
        let mut refusals = 0;
        for row in (0..3000).step_by(29) {
            let mut tx = db.begin();
            if row % 3 > 0 {
                tx.get(&table, key(row)).await?;
            }
            let finished = tx.delete(&table, key(row)).now_or_never().transpose()?.is_some();
            refusals += u32::from(tx.commit().await.is_err());
            let tx = db.begin();
            assert_eq!(tx.get(&table, key(row)).await?.is_none(), finished);
            assert_eq!(tx.count(&table, key(row)..=key(row)).await?, u64::from(!finished));
        }
        assert!(refusals > 0, "no delete was dropped between its rows");
        finish(db).await
    });
}

#[test]
fn a_serializable_scan_conflicts_with_each_of_many_keys_that_share_their_first_part() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let (key, mut tx) = (|row: u32| format!("{}{row}", "x".repeat(1000)), db.begin());
        for row in 0..1000 {
            tx.put(&table, key(row), "").await?;
        }
        tx.commit().await?;
        for row in 990..1010 {
            let (mut tx, mut other) = (db.begin_with(Isolation::Serializable), db.begin());
            tx.count(&table, "m"..).await?;
            tx.put(&table, "count", "").await?;
            other.put(&table, key(row), "changed").await?;
            other.commit().await?;
            fails(tx.commit().await, ErrorKind::Conflict);
        }
        finish(db).await
    });
}

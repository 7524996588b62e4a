//! Reads that lend their rows to a closure.

use std::{
    collections::BTreeMap,
    ops::ControlFlow::{Break, Continue},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use futures::TryStreamExt;
use rand::RngExt;
use yieldstore::{Durability, ErrorKind, Isolation, Result, Table, Transaction};

use crate::{common, support::*};

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

/// Keys of 2 to 40 bytes.
fn key(number: u16) -> Vec<u8> {
    [&number.to_be_bytes()[..], &vec![b'k'; usize::from(number % 39)]].concat()
}

async fn assert_lends(tx: &Transaction, table: &Table, rows: &Rows) -> Result<()> {
    let keys = Vec::from_iter((0..2000).map(key));
    for key in &keys {
        let is_right = |value: Option<&[u8]>| value == rows.get(key).map(Vec::as_slice);
        assert!(tx.get_with(table, key, is_right).await?);
    }
    let mut calls = vec![0; keys.len()];
    let check = |at: usize, value: Option<&[u8]>| {
        assert!(value == rows.get(&keys[at]).map(Vec::as_slice));
        calls[at] += 1;
    };
    tx.get_many_with(table, &keys, check).await?;
    assert!(calls.iter().all(|&count| count == 1));

    for reverse in [false, true] {
        let (scan, mut left) = (tx.scan(table), rows.iter());
        let check = |key: &[u8], value: &[u8]| {
            let expected = if reverse { left.next_back() } else { left.next() }.unwrap();
            assert!(key == expected.0 && value == expected.1);
            Continue::<()>(())
        };
        assert_eq!(if reverse { scan.rev() } else { scan }.visit(check).await?, None);
        assert_eq!(left.len(), 0);
    }
    Ok(())
}

#[test]
fn closures_see_the_rows_of_their_snapshot_at_every_size() {
    let mut random = common::seeded();
    run(async move {
        let (_folder, db, table) = fresh().await?;
        let mut rows = Rows::new();
        for _ in 0..3 {
            let (reader, before, mut tx) = (db.begin(), rows.clone(), db.begin());
            for _ in 0..1500 {
                let key = key(random.random_range(0..2000));
                if random.random_bool(0.2) {
                    assert_eq!(tx.delete(&table, &key).await?, rows.remove(&key).is_some());
                } else {
                    let longest = [3, 300, 2100, 40_000][random.random_range(0..4)];
                    let value = noise(random.random(), random.random_range(0..longest));
                    tx.put(&table, &key, &value).await?;
                    rows.insert(key, value);
                }
            }
            assert_lends(&tx, &table, &rows).await?;
            tx.commit().await?;
            assert_lends(&reader, &table, &before).await?;
        }
        assert_lends(&db.begin(), &table, &rows).await?;
        finish(db).await
    });
}

#[test]
fn a_scan_goes_on_after_a_break() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        store(&db, &table, &[("a", "1"), ("b", "2"), ("c", "3"), ("d", "4")]).await?;
        let tx = db.begin();
        let mut scan = tx.scan(&table).range("b"..);
        assert_eq!(scan.visit(|key, _| Break(key[0])).await?, Some(b'b'));
        assert_eq!(*scan.try_next().await?.unwrap().0, *b"c");
        assert_eq!(scan.visit(|_, value| Break(value[0])).await?, Some(b'4'));
        assert_eq!(scan.visit(|_, _| Break(())).await?, None);

        db.close().await?;
        fails(tx.scan(&table).visit(|_, _| Break(())).await, ErrorKind::Closed);
        fails(tx.get_with(&table, "a", |_| panic!("it is closed")).await, ErrorKind::Closed);
        let many = tx.get_many_with(&table, &["a", "z"], |_, _| panic!("it is closed")).await;
        fails(many, ErrorKind::Closed);
        Ok(())
    });
}

#[test]
fn a_closure_holds_no_latch_and_never_sees_a_torn_value() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        store(&db, &table, &[("row", "aa")]).await?;
        let overwrite = |value: &[u8]| {
            let commit = || yieldstore::block_on(store(&db, &table, &[("row", "bb")]));
            std::thread::scope(|scope| scope.spawn(commit).join().unwrap().unwrap());
            value.to_vec()
        };
        assert_eq!(
            db.begin().get_with(&table, "row", |it| it.map(overwrite)).await?.unwrap(),
            b"aa"
        );
        assert_eq!(
            db.begin().scan(&table).visit(|_, it| Break(overwrite(it))).await?.unwrap(),
            b"bb"
        );

        let is_over = Arc::new(AtomicBool::new(false));
        let (handle, rows, stop) = (db.clone(), table.clone(), is_over.clone());
        let writer = db.spawn(async move {
            for byte in (0..=u8::MAX).cycle().take_while(|_| !stop.load(Relaxed)) {
                let mut tx = handle.begin();
                tx.set_durability(Durability::Deferred);
                tx.put(&rows, "row", [byte; 1500]).await?;
                tx.commit().await?;
            }
            Result::Ok(())
        });
        let check = |value: Option<&[u8]>| {
            let value = value.unwrap();
            assert!(value[1..] == value[..value.len() - 1], "the value is torn");
        };
        while db.stats().commits < 10_000 {
            db.begin().get_with(&table, "row", check).await?;
            db.begin().get_many_with(&table, &["row"; 20], |_, value| check(value)).await?;
        }
        is_over.store(true, Relaxed);
        writer.await??;
        finish(db).await
    });
}

#[test]
fn lent_rows_count_as_read_in_a_serializable_transaction() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        for call in 0..3 {
            let mut tx = db.begin_with(Isolation::Serializable);
            match call {
                0 => tx.get_with(&table, "read", |_| ()).await?,
                1 => tx.get_many_with(&table, &["read"], |_, _| ()).await?,
                _ => assert!(tx.scan(&table).visit(|_, _| Break(())).await?.is_some()),
            }
            store(&db, &table, &[("read", &call.to_string())]).await?;
            tx.put(&table, "written", "").await?;
            fails(tx.commit().await, ErrorKind::Conflict);
        }
        finish(db).await
    });
}

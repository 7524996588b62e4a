//! Reads, writes and the ways a transaction ends.

use futures::future::try_join_all;
use rand::RngExt;
use yieldstore::ErrorKind;

use crate::{common, support::*};

#[test]
fn a_snapshot_has_exactly_the_commits_that_returned_before_it() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let mut snapshots = Vec::new();
        for number in 0..100 {
            let (task_db, table) = (db.clone(), table.clone());
            let write = async move { store(&task_db, &table, &[("a", &number.to_string())]).await };
            db.spawn(write).await??;
            snapshots.push(db.begin());
        }
        for (number, tx) in snapshots.iter().enumerate() {
            assert_eq!(text(tx, &table, "a").await?, number.to_string());
        }
        finish(db).await
    });
}

#[test]
fn delete_says_whether_the_key_was_there() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        store(&db, &table, &[("old", "1")]).await?;
        let mut tx = db.begin();
        tx.put(&table, "new", "2").await?;
        for (key, was_there) in
            [("old", true), ("old", false), ("new", true), ("new", false), ("never", false)]
        {
            assert_eq!(tx.delete(&table, key).await?, was_there, "{key}");
        }
        tx.commit().await?;
        assert!(!db.begin().delete(&table, "old").await?);
        finish(db).await
    });
}

#[test]
fn get_many_answers_in_input_order_with_duplicates_and_absent_keys() {
    run(async {
        let mut random = common::seeded();
        let (_folder, db, table) = fresh().await?;
        fill(&db, &table, 0..12_000).await?;
        let mut tx = db.begin();
        tx.delete(&table, 1u64.to_be_bytes()).await?;
        tx.put(&table, 12_000u64.to_be_bytes(), row(12_000)).await?;
        for count in [0, 1, 17, 20_000] {
            let mut numbers = vec![12_000u64, 5, 1, 5, 99_999, 0, 5];
            numbers.resize_with(count, || random.random_range(0..14_000));
            let keys: Vec<_> = numbers.iter().map(|number| number.to_be_bytes()).collect();
            let values = tx.get_many(&table, &keys).await?;
            assert_eq!(values.len(), count);
            for (number, value) in numbers.into_iter().zip(values) {
                let expected = (number != 1 && number <= 12_000).then(|| row(number));
                assert!(value.map(Vec::from) == expected, "row {number}");
            }
        }
        finish(db).await
    });
}

#[test]
fn many_gets_may_share_one_transaction() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        fill(&db, &table, 0..12_000).await?;
        let tx = db.begin();
        let gets = (0..1000u64).map(|number| tx.get(&table, (number * 12).to_be_bytes()));
        for (number, value) in (0..).zip(try_join_all(gets).await?) {
            assert!(*value.unwrap() == row(number * 12));
        }
        finish(db).await
    });
}

#[test]
fn rollback_undoes_every_kind_of_write_in_every_table() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let other = db.table("other").await?;
        store(&db, &table, &[("a", "1"), ("b", "2"), ("c", "3")]).await?;
        let mut tx = db.begin();
        tx.put(&table, "a", "9").await?;
        tx.put(&table, "a", "longer").await?;
        tx.delete(&table, "b").await?;
        tx.delete(&table, "c").await?;
        tx.put(&table, "c", "again").await?;
        tx.put(&other, "d", "new").await?;
        tx.rollback().await?;
        assert_eq!(listing(db.begin().scan(&table)).await?, "a=1 b=2 c=3");
        assert_eq!(listing(db.begin().scan(&other)).await?, "");
        finish(db).await
    });
}

#[test]
fn a_key_can_be_written_at_once_after_its_writer_is_dropped() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        for round in 0..100u64 {
            let mut dropped = db.begin();
            dropped.put(&table, "key", "dropped").await?;
            // The undo goes backwards, so these keep it from reaching the key early.
            for number in 0..round * 5 {
                dropped.put(&table, number.to_be_bytes(), "dropped").await?;
            }
            drop(dropped);
            store(&db, &table, &[("key", &round.to_string())]).await?;
            assert_eq!(listing(db.begin().scan(&table)).await?, format!("key={round}"));
        }
        assert_eq!(db.stats().conflicts, 0);
        finish(db).await
    });
}

#[test]
fn the_loser_of_a_conflict_can_read_but_cannot_write_or_commit() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let (mut winner, mut loser) = (db.begin(), db.begin());
        winner.put(&table, "a", "winner").await?;
        loser.put(&table, "b", "loser").await?;
        mentions(&fails(loser.put(&table, "a", "loser").await, ErrorKind::Conflict), &["again"]);
        assert_eq!(listing(loser.scan(&table)).await?, "b=loser");
        fails(loser.put(&table, "c", "loser").await, ErrorKind::Conflict);
        fails(loser.commit().await, ErrorKind::Conflict);
        winner.commit().await?;
        assert_eq!(listing(db.begin().scan(&table)).await?, "a=winner");
        finish(db).await
    });
}

#[test]
fn a_write_finds_its_row_after_the_leaf_that_was_read_has_split_or_merged() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let (present, absent) = (500u64.to_be_bytes(), 501u64.to_be_bytes());
        let neighbours = || (0..500u64).chain(502..1000).map(u64::to_be_bytes);
        for (round, are_neighbours_added) in [true, false, true].into_iter().enumerate() {
            let mut tx = db.begin();
            tx.get(&table, present).await?;
            tx.get(&table, absent).await?;

            let mut other = db.begin();
            for key in neighbours() {
                match are_neighbours_added {
                    true => other.put(&table, key, [0; 300]).await?,
                    false => assert!(other.delete(&table, key).await?),
                }
            }
            other.commit().await?;
            db.compact().await?;

            tx.put(&table, present, [round as u8]).await?;
            assert!(!tx.delete(&table, absent).await?);
            tx.commit().await?;
            assert_eq!(db.begin().get(&table, present).await?.unwrap()[..], [round as u8]);
        }
        finish(db).await
    });
}

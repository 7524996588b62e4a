//! The counters follow what the database does.

use yieldstore::ErrorKind;

use crate::{common, support::*};

#[test]
fn commits_conflicts_and_log_bytes_are_counted() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let (before, mut loser) = (db.stats(), db.begin());
        fill(&db, &table, 0..100).await?;
        fails(loser.put(&table, 0u64.to_be_bytes(), "").await, ErrorKind::Conflict);
        loser.rollback().await?;
        db.begin().commit().await?;

        let after = db.stats();
        assert_eq!(after.commits - before.commits, 2);
        assert_eq!(after.conflicts - before.conflicts, 1);
        assert!(after.log_bytes - before.log_bytes >= 100_000, "{after:?}");
        finish(db).await
    });
}

#[test]
fn data_larger_than_the_cache_and_the_log_causes_writes_and_checkpoints() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        let before = db.stats();
        fill(&db, &table, 0..20_000).await?;
        let after = db.stats();
        assert!(after.writes - before.writes >= 2500, "{after:?}");
        assert!(after.checkpoints > before.checkpoints, "{after:?}");
        finish(db).await
    });
}

#[test]
fn cold_lookups_overlap_their_reads_and_warm_ones_only_hit() {
    run(async {
        let (folder, db, table) = fresh().await?;
        fill(&db, &table, 0..2000).await?;
        db.close().await?;
        std::fs::remove_file(folder.path().join("hot")).unwrap();

        let db = common::small().open(folder.path()).await?;
        let (table, tx) = (db.table("rows").await?, db.begin());
        let keys: Vec<_> = (0..200u64).map(|number| (number * 10).to_be_bytes()).collect();
        let opened = db.stats();
        tx.get_many(&table, &keys).await?;
        let cold = db.stats();
        assert!(cold.reads - opened.reads >= 200, "{cold:?}");
        assert!(cold.peak_reads_in_flight > 1, "{cold:?}");

        for key in &keys {
            tx.get(&table, key).await?;
        }
        let warm = db.stats();
        assert_eq!((warm.reads, warm.reads_in_flight), (cold.reads, 0));
        assert!(warm.hits - cold.hits >= 200, "{warm:?}");
        assert!(cold.predicted_hits < warm.predicted_hits && warm.predicted_hits <= warm.hits);
        finish(db).await
    });
}

#[test]
fn an_update_of_eight_bytes_logs_under_ninety() {
    run(async {
        const UPDATES: u64 = 2000;
        let (_folder, db, table) = fresh().await?;
        let rows: Vec<_> = (0..UPDATES).map(|key| (key.to_be_bytes(), [7; 120])).collect();
        let mut tx = db.begin();
        tx.put_many(&table, &rows).await?;
        tx.commit().await?;
        let (before, mut tx) = (db.stats(), db.begin());
        for (key, mut value) in rows {
            value[16..24].fill(8);
            tx.put(&table, key, value).await?;
        }
        tx.commit().await?;
        let logged = db.stats().log_bytes - before.log_bytes;
        assert!(logged < 90 * UPDATES, "{} bytes each", logged / UPDATES);
        finish(db).await
    });
}

#[test]
fn a_write_of_a_row_that_has_just_been_read_visits_no_node_on_the_way() {
    run(async {
        const PAIRS: u64 = 200;
        let (_folder, db, table) = fresh().await?;
        fill(&db, &table, 0..2000).await?;
        let mut visits_of_writes = Vec::new();
        for is_read_first in [false, true] {
            let (mut tx, mut visits) = (db.begin(), 0);
            for pair in 0..PAIRS {
                let keys = [pair, pair + 1000].map(u64::to_be_bytes);
                if is_read_first {
                    tx.get(&table, keys[0]).await?;
                    tx.get_with(&table, keys[1], |_| ()).await?;
                }
                let before = db.stats().hits;
                tx.put(&table, keys[0], "changed").await?;
                tx.put(&table, keys[1], "changed").await?;
                visits += db.stats().hits - before;
            }
            tx.commit().await?;
            visits_of_writes.push(visits);
        }
        // Each descent visits a leaf and at least the root.
        assert!(visits_of_writes[1] + 4 * PAIRS <= visits_of_writes[0], "{visits_of_writes:?}");
        finish(db).await
    });
}

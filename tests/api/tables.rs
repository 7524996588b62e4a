//! Listing, renaming and dropping tables.

use yieldstore::ErrorKind::*;

use crate::{common, support::*};

#[test]
fn a_rename_keeps_rows_and_handles_and_survives_a_reopen() {
    run(async {
        let (folder, db, table) = fresh().await?;
        store(&db, &table, &[("a", "1")]).await?;
        db.table("other").await?;
        mentions(&fails(db.rename_table("rows", "other").await, AlreadyExists), &["other"]);
        mentions(&fails(db.rename_table("none", "new").await, NotFound), &["none"]);
        fails(db.rename_table("rows", "x".repeat(yieldstore::MAX_KEY_LEN + 1)).await, InvalidInput);
        db.rename_table("rows", "émoji ✓").await?;
        store(&db, &table, &[("b", "2")]).await?;
        assert!(db.existing_table("rows").await?.is_none());
        finish(db).await?;

        let db = common::small().open(folder.path()).await?;
        assert_eq!(db.table_names().await?, ["other", "émoji ✓"]);
        assert_eq!(listing(db.begin().scan(&db.table("émoji ✓").await?)).await?, "a=1 b=2");
        finish(db).await
    });
}

#[test]
fn a_dropped_table_refuses_its_handles_and_its_name_starts_empty() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        fill(&db, &table, 0..500).await?;
        let mut open = db.begin();
        open.put(&table, "late", [1; 9000]).await?;
        assert!(db.drop_table("rows").await? && !db.drop_table("rows").await?);
        mentions(&fails(open.get(&table, "late").await, NotFound), &["rows", "dropped"]);
        db.check().await?;
        open.rollback().await?;

        let again = db.table("rows").await?;
        assert_eq!(listing(db.begin().scan(&again)).await?, "");
        fails(db.begin().put(&table, "a", "1").await, NotFound);
        finish(db).await
    });
}

#[test]
fn the_pages_of_dropped_tables_are_used_again_while_the_database_stays_open() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        for _ in 0..6 {
            let (table, mut tx) = (db.table("rows").await?, db.begin());
            tx.put(&table, "large", noise(1, 3 << 20)).await?;
            tx.commit().await?;
            fill(&db, &table, 0..3000).await?;
            db.drop_table("rows").await?;
            db.compact().await?;
            assert!(db.stats().data_bytes < 1 << 20, "{:?}", db.stats());
        }
        finish(db).await
    });
}

#[test]
fn an_inspector_refuses_a_table_that_was_replaced_after_its_snapshot() {
    run(async {
        let (_folder, db, table) = fresh().await?;
        fill(&db, &table, 0..10).await?;
        let mut inspector = yieldstore::Inspector::new(&db);
        assert_eq!(inspector.table_names()?, ["rows"]);
        fill(&db, &db.table("new").await?, 0..5).await?;
        db.drop_table("rows").await?;
        db.rename_table("new", "rows").await?;
        let ignore = |_: &[u8], _: &[u8]| yieldstore::Result::Ok(());
        fails(inspector.read_rows("rows", &Default::default(), ignore), Conflict);
        drop(inspector);
        finish(db).await
    });
}

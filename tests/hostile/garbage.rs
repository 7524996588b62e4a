//! Damage in pages that hold only garbage must not stop a write, a close or an open.

use std::{os::unix::fs::FileExt, path::Path};

use futures::TryStreamExt;
use yieldstore::{Database, ErrorKind, Result};

use crate::common;

const ROWS: u32 = 6000;
const PAGE: usize = 4096;
/// The offsets of a page's kind, and of a node's level.
const KIND: usize = 4;
const LEVEL: usize = 32;

fn key(row: u32) -> Vec<u8> {
    // Groups of keys share a long beginning, so that separators are long and the tree is deep.
    [&(row / 100).to_be_bytes()[..], &[b'k'; 300], &row.to_be_bytes()].concat()
}

/// Closes a database whose table `a` has 6,000 rows, one of them large, and whose table `b` has one.
async fn create(path: &Path) -> Result<()> {
    let db = common::small().open(path).await?;
    let (a, b) = (db.table("a").await?, db.table("b").await?);
    let mut tx = db.begin();
    tx.put(&b, "healthy", "row").await?;
    for row in 0..ROWS {
        tx.put(&a, key(row), [b'v'; 500]).await?;
    }
    tx.put(&a, key(17), vec![b'L'; 600_000]).await?;
    tx.commit().await?;
    db.close().await
}

/// Flips a bit in the middle one of the pages of `file` that `wanted` accepts.
fn damage(path: &Path, file: &str, wanted: impl Fn(&[u8]) -> bool) {
    let bytes = std::fs::read(path.join(file)).unwrap();
    let pages = bytes.chunks_exact(PAGE).enumerate().skip(1);
    let found: Vec<_> = pages.filter(|(_, page)| wanted(page)).collect();
    let (number, page) = found[found.len() / 2];
    let file = std::fs::File::options().write(true).open(path.join(file)).unwrap();
    file.write_all_at(&[page[3000] ^ 1], (number * PAGE + 3000) as u64).unwrap();
    file.sync_all().unwrap();
}

/// A leaf, an inner node, and the page that lists the large value's extents.
const KINDS: [fn(&[u8]) -> bool; 3] = [
    |page| page[KIND] == 2 && page.windows(20).any(|bytes| bytes == [b'v'; 20]),
    |page| page[KIND] == 2 && page[LEVEL] == 1,
    |page| page[KIND] == 3 && page[24..28] != [b'L'; 4],
];

async fn assert_b_works(db: &Database) -> Result<()> {
    let b = db.table("b").await?;
    let mut tx = db.begin();
    assert_eq!(*tx.get(&b, "healthy").await?.unwrap(), *b"row");
    tx.put(&b, "another", "row").await?;
    tx.commit().await
}

#[tokio::test]
async fn dropping_a_damaged_table_frees_the_rest_of_it_and_leaves_a_sound_database() -> Result<()> {
    let is_root = |page: &[u8]| page[8..16] == 3u64.to_le_bytes();
    for (kind, wanted) in KINDS.into_iter().chain([is_root as fn(&[u8]) -> bool]).enumerate() {
        // The collector frees the table, or else the close does.
        for is_held in [false, true] {
            let folder = common::folder();
            create(folder.path()).await?;
            damage(folder.path(), "data", wanted);
            let db = common::small().open(folder.path()).await?;
            assert_eq!(db.check().await.unwrap_err().kind(), ErrorKind::Corruption);
            let holder = is_held.then(|| db.begin());
            assert!(db.drop_table("a").await?);
            db.compact().await?;
            assert_b_works(&db).await?;
            db.close().await?;
            drop(holder);

            let db = common::small().open(folder.path()).await?;
            db.check().await?;
            assert_b_works(&db).await?;
            if kind < KINDS.len() {
                let size = db.stats().data_bytes;
                let (c, mut tx) = (db.table("c").await?, db.begin());
                for row in 0..ROWS / 2 {
                    tx.put(&c, key(row), [b'v'; 500]).await?;
                }
                tx.commit().await?;
                db.compact().await?;
                assert!(db.stats().data_bytes <= size.max(4 << 20) + (1 << 20), "kind {kind}");
            }
            db.close().await?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn the_readable_rows_of_a_damaged_table_can_be_deleted() -> Result<()> {
    for wanted in KINDS {
        let folder = common::folder();
        create(folder.path()).await?;
        damage(folder.path(), "data", wanted);
        let db = common::small().open(folder.path()).await?;
        let a = db.table("a").await?;
        let mut unreadable = 0;
        for first in (0..ROWS).step_by(500) {
            let mut tx = db.begin();
            for row in first..first + 500 {
                if let Err(error) = tx.delete(&a, key(row)).await {
                    assert_eq!(error.kind(), ErrorKind::Corruption);
                    unreadable += 1;
                }
            }
            tx.commit().await?;
        }
        assert!(unreadable < ROWS / 3, "{unreadable} rows could not be deleted");
        assert_b_works(&db).await?;
        db.close().await?;

        let db = common::small().open(folder.path()).await?;
        assert_b_works(&db).await?;
        let a = db.table("a").await?;
        assert!(db.begin().scan(&a).range(..key(100)).try_next().await?.is_none());
        db.close().await?;
    }
    Ok(())
}

#[tokio::test]
async fn damage_among_the_old_versions_costs_only_the_snapshots_that_need_them() -> Result<()> {
    let folder = common::folder();
    create(folder.path()).await?;
    let db = common::small().open(folder.path()).await?;
    let a = db.table("a").await?;
    let reader = db.begin();
    let mut tx = db.begin();
    // These are twice the cache, so most of their pages are only on disk.
    for round in 0..3 {
        for row in 0..ROWS {
            tx.put(&a, key(row), [round; 501]).await?;
            tx.put(&a, key(row), [round; 1]).await?;
        }
    }
    damage(folder.path(), "versions", |page| {
        page[KIND] == 5 && page.windows(9).any(|it| it == [b'v'; 9])
    });
    tx.commit().await?;
    let mut failures = 0;
    for row in 100..ROWS {
        match reader.get(&a, key(row)).await {
            Ok(value) => assert!(*value.unwrap() == [b'v'; 500]),
            Err(error) => failures += u32::from(error.kind() == ErrorKind::Corruption),
        }
    }
    assert!(failures > 0);
    drop(reader);
    db.compact().await?;
    assert_b_works(&db).await?;
    db.close().await?;

    let db = common::small().open(folder.path()).await?;
    db.check().await?;
    assert_eq!(*db.begin().get(&db.table("a").await?, key(3000)).await?.unwrap(), [2]);
    db.close().await
}

#[tokio::test]
async fn writes_go_on_when_the_bitmap_of_free_pages_is_damaged() -> Result<()> {
    let folder = common::folder();
    create(folder.path()).await?;
    damage(folder.path(), "data", |page| page[KIND] == 1);
    let db = common::small().open(folder.path()).await?;
    assert_eq!(db.check().await.unwrap_err().kind(), ErrorKind::Corruption);
    let (a, c) = (db.table("a").await?, db.table("c").await?);
    let mut tx = db.begin();
    for row in 0..ROWS / 2 {
        tx.put(&c, key(row), [b'c'; 500]).await?;
        assert!(tx.delete(&a, key(row)).await?);
    }
    tx.commit().await?;
    db.compact().await?;
    db.close().await?;

    let db = common::small().open(folder.path()).await?;
    db.check().await?;
    for name in ["a", "c"] {
        assert_eq!(db.table_stats(&db.table(name).await?).await?.rows, u64::from(ROWS / 2));
    }
    assert_b_works(&db).await?;
    db.close().await
}

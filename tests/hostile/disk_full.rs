//! A full disk, which a limit on file size stands in for, since that needs no privileges.

use rustix::process::Resource;
use yieldstore::{ErrorKind::DiskFull, FarMemory, Options, Result};

use crate::{child, common, support::*};

const BATCH: u64 = 50;

#[allow(unsafe_code)]
fn limit_files_to(bytes: u64) {
    // SAFETY: Ignoring a signal installs no handler, so no code runs in a signal's context.
    let previous = unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    assert_ne!(previous, libc::SIG_ERR);
    child::limit(Resource::Fsize, Some(bytes));
}

fn free_space() {
    child::limit(Resource::Fsize, None);
}

async fn fill_the_disk(options: Options, file_limit: u64) -> Result<()> {
    let folder = common::folder();
    let db = options.clone().open(folder.path()).await?;
    let table = db.table("rows").await?;
    limit_files_to(file_limit);
    let mut acknowledged = 0;
    let outcome = loop {
        match fill(&db, &table, acknowledged..acknowledged + BATCH).await {
            Ok(()) => acknowledged += BATCH,
            failure => break failure,
        }
        assert!(acknowledged < 200_000, "the disk never filled");
    };
    let error = fails(outcome, DiskFull);
    mentions(&error, &[folder.path().join("data").to_str().unwrap(), "free some space"]);
    assert_eq!(error.io_error().unwrap().raw_os_error(), Some(libc::EFBIG));
    assert!(acknowledged * 1000 > file_limit / 2, "only {acknowledged} rows fit");

    // The refusal has cost nothing else, and the database closes and opens where it is.
    assert_eq!(count_filled(&db, &table).await?, acknowledged);
    finish(db).await?;
    let db = options.open(folder.path()).await?;
    let table = db.table("rows").await?;
    assert_eq!(count_filled(&db, &table).await?, acknowledged);
    fails(fill(&db, &table, acknowledged..acknowledged + 2000).await, DiskFull);

    let kept = acknowledged - 1000;
    let mut tx = db.begin();
    assert_eq!(tx.delete_range(&table, kept.to_be_bytes()..).await?, 1000);
    tx.commit().await?;
    db.compact().await?;
    fill(&db, &table, kept..kept + 500).await?;

    // With space freed, it goes on without being reopened.
    free_space();
    fill(&db, &table, kept + 500..kept + 3000).await?;
    assert_eq!(count_filled(&db, &table).await?, kept + 3000);
    finish(db).await
}

#[test]
fn a_log_that_cannot_grow_is_recycled() {
    let options = common::small().cache_size(64 << 20).log_size(64 << 20);
    child::isolated(|| run(fill_the_disk(options, 10 << 20)));
}

#[test]
fn a_data_file_that_cannot_grow_loses_no_acknowledged_commit() {
    child::isolated(|| run(fill_the_disk(common::small().log_size(4 << 20), 24 << 20)));
}

#[test]
fn reads_go_on_when_the_disk_fills_under_a_cache_of_dirty_pages_that_would_not_be_demoted() {
    let far = FarMemory::new(0, 8 << 20).load(0.0).demote(0.0);
    child::isolated(|| run(fill_the_disk(common::small().far_memory(far), 24 << 20)));
}

#[test]
fn a_table_can_be_opened_and_read_while_the_disk_is_full() {
    child::isolated(|| {
        run(async {
            let (_folder, db, table) = fresh().await?;
            store(&db, &table, &[("a", "1")]).await?;
            let bulk = db.table("bulk").await?;
            limit_files_to(16 << 20);
            fails(fill(&db, &bulk, 0..100_000).await, DiskFull);

            let table = &db.table("rows").await?;
            assert_eq!(db.transact(|tx| async move { text(&tx, table, "a").await }).await?, "1");
            assert_eq!(count_filled(&db, &bulk).await?, 0);
            finish(db).await
        });
    });
}

#[test]
fn a_creation_that_runs_out_of_space_can_be_repeated() {
    child::isolated(|| {
        run(async {
            for blocks in 0..4 {
                let folder = common::folder();
                limit_files_to(blocks * 4096);
                fails(common::small().open(folder.path()).await, DiskFull);
                free_space();
                let db = common::small().open(folder.path()).await?;
                fill(&db, &db.table("rows").await?, 0..10).await?;
                finish(db).await?;
            }
            Ok(())
        });
    });
}

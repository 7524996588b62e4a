//! Read-only opens, opens that do not create, and shared workers.

use std::{collections::BTreeMap, fs, os::unix::fs::PermissionsExt, path::Path};

use yieldstore::{ErrorKind::*, Runtime};

use crate::{common, support::*};

fn contents(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let files = fs::read_dir(folder).unwrap().map(Result::unwrap);
    files.map(|it| (it.file_name().into_string().unwrap(), fs::read(it.path()).unwrap())).collect()
}

#[test]
fn read_only_opens_share_a_database_and_change_no_byte() {
    run(async {
        let (folder, db, table) = fresh().await?;
        fill(&db, &table, 0..12_000).await?;
        let options = common::small().log_size(1 << 20).read_only(true);
        fails(options.clone().open(folder.path()).await, Locked);
        db.close().await?;
        let before = contents(folder.path());
        for name in before.keys() {
            fs::set_permissions(folder.path().join(name), fs::Permissions::from_mode(0o444))
                .unwrap();
        }

        let (db, second) =
            (options.clone().open(folder.path()).await?, options.open(folder.path()).await?);
        fails(common::small().open(folder.path()).await, Locked);
        let (table, mut tx) = (db.table("rows").await?, db.begin());
        assert_eq!(count_filled(&db, &table).await?, 12_000);
        mentions(&fails(tx.put(&table, "a", "1").await, ReadOnly), &["read-only"]);
        fails(tx.put(&table, "a", [1; 9000]).await, ReadOnly);
        fails(db.table("new").await, ReadOnly);
        fails(db.drop_table("rows").await, ReadOnly);
        fails(db.compact().await, ReadOnly);
        assert!(db.begin().get(&table, [0; 8]).await?.is_some());
        db.begin().commit().await?;
        db.flush().await?;
        finish(second).await?;
        finish(db).await?;
        assert!(contents(folder.path()) == before);
        Ok(())
    });
}

#[test]
fn a_read_only_open_refuses_a_database_that_needs_recovery() {
    run(async {
        let ((folder, db, table), crashed) = (fresh().await?, common::folder());
        store(&db, &table, &[("a", "1")]).await?;
        let files = contents(folder.path());
        files.iter().for_each(|(name, bytes)| fs::write(crashed.path().join(name), bytes).unwrap());
        let error =
            fails(common::small().read_only(true).open(crashed.path()).await, NeedsRecovery);
        mentions(&error, &[crashed.path().to_str().unwrap(), "open it once for writing"]);
        assert!(contents(crashed.path()) == files);
        finish(db).await
    });
}

#[test]
fn an_open_that_may_not_create_leaves_nothing_behind() {
    run(async {
        let folder = common::folder();
        for options in [common::small().create(false), common::small().read_only(true)] {
            for path in [folder.path().to_owned(), folder.path().join("missing")] {
                mentions(
                    &fails(options.clone().open(&path).await, NotFound),
                    &[path.to_str().unwrap()],
                );
            }
        }
        assert!(contents(folder.path()).is_empty());
        Ok(())
    });
}

#[test]
fn databases_on_shared_workers_close_one_by_one() {
    run(async {
        let (folders, runtime) = ([common::folder(), common::folder()], Runtime::new(1)?);
        let options = common::small().runtime(&runtime);
        let first = options.clone().open(folders[0].path()).await?;
        let second = options.clone().open(folders[1].path()).await?;
        let thread = || async { std::thread::current().id() };
        assert_eq!(first.spawn(thread()).await?, second.spawn(thread()).await?);
        fill(&first, &first.table("rows").await?, 0..100).await?;

        let endless = first.spawn(std::future::pending::<()>());
        let closing = first.clone();
        second.spawn(async move { closing.close().await }).await??;
        fails(endless.await, Closed);
        let first = options.open(folders[0].path()).await?;
        drop(runtime);
        fill(&second, &second.table("rows").await?, 0..10_000).await?;
        finish(second).await?;
        assert_eq!(count_filled(&first, &first.table("rows").await?).await?, 100);
        finish(first).await
    });
}

#[test]
fn a_task_that_closes_its_own_and_another_database_runs_to_its_end() {
    run(async {
        let (folders, options) =
            ([common::folder(), common::folder()], common::small().runtime(&Runtime::new(1)?));
        let own = options.clone().open(folders[0].path()).await?;
        let (closing, other) = (own.clone(), options.open(folders[1].path()).await?);
        own.spawn(async move { futures::try_join!(closing.close(), other.close()) })
            .await?
            .map(drop)
    });
}

#[test]
fn a_pinned_worker_runs_on_its_core_alone() {
    run(async {
        let allowed = || rustix::thread::sched_getaffinity(None).unwrap();
        let core =
            (0..rustix::thread::CpuSet::MAX_CPU).rfind(|&core| allowed().is_set(core)).unwrap();
        mentions(&fails(Runtime::pinned([core, 99_999]), InvalidInput), &["core 99999"]);
        fails(Runtime::pinned([]), InvalidInput);
        let folder = common::folder();
        let db = common::small().runtime(&Runtime::pinned([core])?).open(folder.path()).await?;
        let cores = db.spawn(async move { allowed() }).await?;
        assert!(common::IS_PORTABLE || cores.is_set(core) && cores.count() == 1);
        finish(db).await
    });
}

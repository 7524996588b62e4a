//! Many databases, or many workers, fit within the usual limit on descriptors.

use std::fs;

use rustix::process::Resource;
use yieldstore::{Database, Options, Result};

use crate::{child, common, support::*};

fn threads_and_descriptors() -> [usize; 2] {
    ["/proc/self/task", "/proc/self/fd"].map(|path| fs::read_dir(path).unwrap().count())
}

/// Opens `count` databases with 1,024 descriptors, and closes them in the order of their opening.
async fn open_many(options: Options, count: usize) -> Result<()> {
    let (folder, before) = (common::folder(), threads_and_descriptors());
    let opens = (0..count).map(|name| options.clone().open(folder.path().join(name.to_string())));
    let databases = futures::future::try_join_all(opens).await?;
    let descriptors = threads_and_descriptors()[1] - before[1];
    println!("{count} databases of {options:?}: {descriptors} descriptors");
    assert!(descriptors < 950, "too few are left for the application");
    for db in databases {
        let on_worker = |db: Database| async move {
            let table = db.table("rows").await?;
            fill(&db, &table, 0..3).await?;
            count_filled(&db, &table).await
        };
        assert_eq!(db.spawn(on_worker(db.clone())).await??, 3);
        db.close().await?;
    }
    assert_eq!(threads_and_descriptors(), before, "the last close releases the shared workers");
    Ok(())
}

#[test]
fn fifty_databases_open_with_1024_descriptors() {
    child::isolated(|| {
        child::limit(Resource::Nofile, Some(1024));
        run(async {
            open_many(Options::new(), 50).await?;
            open_many(common::small().workers(16), 50).await
        });
    });
}

#[test]
fn a_database_of_192_workers_opens_with_1024_descriptors() {
    child::isolated(|| {
        child::limit(Resource::Nofile, Some(1024));
        run(open_many(Options::new().workers(192), 1));
    });
}

#[test]
fn databases_with_default_options_share_their_workers() {
    child::isolated(|| {
        run(async {
            let folder = common::folder();
            let first = Database::open(folder.path().join("first")).await?;
            let second = Database::open(folder.path().join("second")).await?;
            let names =
                fs::read_dir("/proc/self/task").unwrap().map(|it| it.unwrap().path().join("comm"));
            let names = names.filter_map(|path| fs::read_to_string(path).ok());
            assert_eq!(names.filter(|name| name == "yieldstore-fs\n").count(), 1);

            // One may be closed from a task of the other, whose own tasks go on.
            let forever = second.spawn(std::future::pending::<()>());
            first.spawn(async move { second.close().await }).await??;
            fails(forever.await, yieldstore::ErrorKind::Closed);
            fill(&first, &first.table("rows").await?, 0..3).await?;
            finish(first).await
        });
    });
}

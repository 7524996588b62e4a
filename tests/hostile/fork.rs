//! A child of `fork` gets errors from what it inherits, and cannot harm its parent.
#![allow(unsafe_code)]

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    panic::{AssertUnwindSafe, catch_unwind},
};

use futures::{TryStreamExt, executor::block_on};
use rustix::process::{Pid, WaitOptions, waitpid};
use yieldstore::{
    Error,
    ErrorKind::{Closed, Locked},
    Result, Runtime,
};

use crate::{child, common, support::*};

/// Runs `work` in a child and ends the child. The parent gets the child's id, and `work` back.
fn fork<F: FnOnce() -> Result<()>>(work: F) -> (Pid, F) {
    // SAFETY: The test has a process of its own, in which no other thread takes the locks of the
    // standard library that the child needs. The child never returns.
    unsafe {
        match libc::fork() {
            0 => {
                libc::alarm(60);
                let outcome = catch_unwind(AssertUnwindSafe(|| work().unwrap()));
                libc::_exit(i32::from(outcome.is_err()))
            }
            id => (Pid::from_raw(id).unwrap(), work),
        }
    }
}

fn assert_succeeds(child: Pid) {
    let (_, status) = waitpid(Some(child), WaitOptions::empty()).unwrap().unwrap();
    assert_eq!(status.exit_status(), Some(0), "{status:?}");
}

#[test]
fn every_call_fails_in_a_forked_child_and_its_drops_leave_the_parent_alone() {
    child::isolated(|| {
        let (folder, other) = (common::folder(), common::folder());
        let shared = common::small().runtime(&Runtime::new(2).unwrap());
        let db = block_on(shared.clone().open(folder.path())).unwrap();
        let table = block_on(db.table("rows")).unwrap();
        block_on(fill(&db, &table, 0..1000)).unwrap();
        let (reader, mut writer) = (db.begin(), db.begin());
        block_on(writer.put(&table, 1000u64.to_be_bytes(), row(1000))).unwrap();
        let mut scan = reader.scan(&table);
        block_on(scan.try_next()).unwrap();
        let value = block_on(reader.open_value(&table, [0; 8])).unwrap().unwrap();
        let mut owned = Some((db, writer));

        let (child, _) = fork(|| {
            block_on(async {
                let (db, mut writer) = owned.take().unwrap();
                let task = db.spawn(async {});
                mentions(&fails(reader.get(&table, [0; 8]).await, Closed), &["fork"]);
                fails(reader.get_many(&table, &[[0; 8]]).await, Closed);
                fails(scan.try_next().await, Closed);
                fails(reader.scan(&table).try_next().await, Closed);
                fails(value.read_at(0, &mut [0]).await, Closed);
                fails(writer.put(&table, "b", "").await, Closed);
                let savepoint = writer.savepoint();
                fails(writer.rollback_to(savepoint).await, Closed);
                fails(db.begin().get(&table, [0; 8]).await, Closed);
                fails(db.begin().commit().await, Closed);
                fails(db.transact(|_| async { Ok::<_, Error>(()) }).await, Closed);
                fails(task.await, Closed);
                fails(db.table("rows").await, Closed);
                fails(db.backup(other.path()).await, Closed);
                for outcome in
                    [db.flush().await, db.check().await, db.compact().await, db.close().await]
                {
                    fails(outcome, Closed);
                }
                assert_eq!(db.stats().commits, 0);
                fails(shared.clone().open(other.path()).await, Closed);
                drop((db, writer));

                fails(common::small().open(folder.path()).await, Locked);
                let own = common::small().open(other.path()).await?;
                fill(&own, &own.table("rows").await?, 0..10).await?;
                finish(own).await
            })
        });
        assert_succeeds(child);

        let (db, writer) = owned.unwrap();
        fails(block_on(common::small().open(folder.path())), Locked);
        block_on(writer.commit()).unwrap();
        assert_eq!(block_on(count_filled(&db, &table)).unwrap(), 1001);
        block_on(finish(db)).unwrap();
    });
}

#[test]
fn a_forked_child_keeps_neither_the_lock_nor_the_socket_of_a_parent_that_died() {
    child::isolated(|| {
        let folder = common::folder();
        let (mut ours, mut theirs) = UnixStream::pair().unwrap();
        let (parent, _) = fork(|| {
            let db = block_on(common::small().inspectable(true).open(folder.path()))?;
            block_on(async { fill(&db, &db.table("rows").await?, 0..10).await })?;
            let _ = fork(|| {
                theirs.read_exact(&mut [0]).unwrap();
                Ok(())
            });
            std::mem::forget(db);
            Ok(())
        });
        assert_succeeds(parent);
        let connected = UnixStream::connect(folder.path().join("socket"));
        let reopened = block_on(common::small().open(folder.path()));
        ours.write_all(&[0]).unwrap();
        assert_eq!(connected.unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);
        let db = reopened.unwrap();
        assert_eq!(
            block_on(async { count_filled(&db, &db.table("rows").await?).await }).unwrap(),
            10
        );
        block_on(finish(db)).unwrap();
    });
}

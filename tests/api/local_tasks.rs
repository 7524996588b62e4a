//! The application's glommio tasks share the workers with the engine.

use std::{
    cell::Cell,
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{
    AsyncReadExt, AsyncWriteExt,
    channel::oneshot,
    future::{pending, try_join_all},
};
use yieldstore::{
    Database, ErrorKind, Result, Runtime, Table,
    glommio::{self, Latency, Shares, net::TcpListener},
};

use crate::{common, support::*};

/// Runs a test on a database with workers of its own, and on one that is a guest of shared workers.
/// Without io_uring, it checks that local tasks are refused.
fn on_both_runtimes<F>(test: impl Fn(Database, Table) -> F + Send + Sync + 'static)
where
    F: Future<Output = Result<()>> + Send,
{
    run(async move {
        for options in [common::small(), common::small().runtime(&Runtime::new(2)?)] {
            let folder = common::folder();
            let db = options.open(folder.path()).await?;
            let table = db.table("rows").await?;
            if db.stats().io_uring {
                test(db, table).await?;
            } else {
                fails(db.spawn_local(0, || async {}).await, ErrorKind::InvalidInput);
            }
        }
        Ok(())
    });
}

fn thread_name() -> String {
    std::thread::current().name().unwrap().into()
}

#[test]
fn a_local_task_stays_on_its_worker_through_commits_misses_and_timers() {
    on_both_runtimes(|db, table| async move {
        fill(&db, &table, 0..20_000).await?;
        let (shared, misses) = (db.clone(), db.stats().reads);
        let tasks = db.spawn_local_on_each(move |worker| async move {
            let not_send = Rc::new(thread_name());
            for number in (worker as u64..20_000).step_by(101) {
                let mut tx = shared.begin();
                assert!(*tx.get(&table, number.to_be_bytes()).await?.unwrap() == row(number));
                tx.put(&table, number.to_be_bytes(), "seen").await?;
                tx.commit().await?;
                glommio::timer::sleep(Duration::from_micros(10)).await;
                assert_eq!(thread_name(), *not_send);
            }
            Result::<_>::Ok(thread_name())
        });
        let names = try_join_all(tasks).await?.into_iter().collect::<Result<Vec<_>>>()?;
        assert_eq!(names, ["yieldstore-0", "yieldstore-1"]);
        assert!(db.stats().reads > misses);
        let error = fails(db.spawn_local(2, || async {}).await, ErrorKind::InvalidInput);
        mentions(&error, &["worker 2", "0 to 1"]);
        finish(db).await
    });
}

/// Starts a task that echoes one byte for each connection, and gives its address.
async fn echo(db: &Database) -> SocketAddr {
    let (sender, address) = oneshot::channel();
    db.spawn_local(0, || async {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        sender.send(listener.local_addr().unwrap()).unwrap();
        // The listener belongs to a child, which its parent's end cancels.
        glommio::spawn_local(async move {
            while let Ok(mut stream) = listener.accept().await {
                let mut byte = [0];
                stream.read_exact(&mut byte).await.unwrap();
                stream.write_all(&byte).await.unwrap();
            }
        })
        .await;
    });
    address.await.unwrap()
}

#[test]
fn sockets_commits_and_busy_tasks_of_every_kind_all_get_their_turn() {
    on_both_runtimes(|db, table| async move {
        let address = echo(&db).await;
        let stop = Arc::new(AtomicBool::new(false));
        let (shared, rows, flag) = (db.clone(), table.clone(), stop.clone());
        let read_for_ever = move |_| async move {
            while !flag.load(Relaxed) {
                shared.begin().get(&rows, "key").await.unwrap();
            }
        };
        let mut busy = db.spawn_local_on_each(read_for_ever.clone());
        busy.extend((0..4).map(|at| db.spawn(read_for_ever.clone()(at))));
        for round in 0..20 {
            store(&db, &table, &[("key", "value")]).await?;
            let mut stream = TcpStream::connect(address).unwrap();
            let mut answer = [0];
            stream.write_all(&[round]).unwrap();
            stream.read_exact(&mut answer).unwrap();
            assert_eq!(answer, [round]);
        }
        stop.store(true, Relaxed);
        try_join_all(busy).await?;
        finish(db).await
    });
}

#[test]
fn queues_of_the_application_get_their_shares() {
    on_both_runtimes(|db, table| async move {
        let shared = db.clone();
        let task = db.spawn_local(0, || async move {
            let reads = Rc::new([Cell::new(0u32), Cell::new(0)]);
            let readers = [(0, 1000), (1, 10)].map(|(at, shares)| {
                let shares = Shares::Static(shares);
                let queue =
                    glommio::executor().create_task_queue(shares, Latency::NotImportant, "");
                let (tx, table, reads) = (shared.begin(), table.clone(), reads.clone());
                let read = async move {
                    while reads[0].get() + reads[1].get() < 200_000 {
                        tx.get(&table, "key").await.unwrap();
                        reads[at].update(|count| count + 1);
                    }
                };
                glommio::spawn_local_into(read, queue).unwrap()
            });
            futures::future::join_all(readers).await;
            (reads[0].get(), reads[1].get())
        });
        let (favoured, other) = task.await?;
        assert!(other > 0 && favoured > other, "{favoured} and {other}");
        finish(db).await
    });
}

#[test]
fn closing_drops_local_tasks_and_their_children_on_their_worker() {
    struct Farewell(Option<oneshot::Sender<String>>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            self.0.take().unwrap().send(thread_name()).unwrap();
        }
    }
    on_both_runtimes(|db, _| async move {
        let (farewell, dropped_on) = oneshot::channel();
        let (started, has_started) = oneshot::channel();
        let task = db.spawn_local(1, || async {
            glommio::spawn_local(async {
                let _farewell = Farewell(Some(farewell));
                started.send(()).unwrap();
                pending::<()>().await;
            })
            .await;
        });
        has_started.await.unwrap();
        db.close().await?;
        fails(task.await, ErrorKind::Closed);
        assert_eq!(dropped_on.await.unwrap(), "yieldstore-1");
        fails(db.spawn_local(0, || async {}).await, ErrorKind::Closed);
        Ok(())
    });
}

#[test]
fn a_local_task_can_close_the_database() {
    on_both_runtimes(|db, _| async move {
        let shared = db.clone();
        db.spawn_local(0, || async move { shared.close().await }).await?
    });
}

#[test]
fn the_database_survives_a_panic_in_a_local_task_and_in_its_child() {
    on_both_runtimes(|db, table| async move {
        let address = echo(&db).await;
        let error = fails(db.spawn_local(0, || async { panic!("oh") }).await, ErrorKind::Panicked);
        mentions(&error, &["oh"]);
        assert!(TcpStream::connect(address).is_ok_and(|mut it| it.write_all(&[0]).is_ok()));
        let parents = db.spawn_local_on_each(|_| {
            glommio::spawn_local(async {
                glommio::timer::sleep(Duration::from_millis(1)).await;
                panic!("oh");
            })
        });
        for parent in parents {
            fails::<()>(parent.await, ErrorKind::Closed);
        }
        store(&db, &table, &[("key", "value")]).await?;
        let sleep = |_| glommio::timer::sleep(Duration::from_millis(1));
        try_join_all(db.spawn_local_on_each(sleep)).await?;
        finish(db).await
    });
}

#[test]
fn a_child_of_spawn_here_keeps_its_panic_to_itself_and_is_dropped_with_its_worker() {
    on_both_runtimes(|db, table| async move {
        fails(db.spawn_here(async {}).await, ErrorKind::InvalidInput);
        let (shared, rows) = (db.clone(), table.clone());
        let (started, has_started) = oneshot::channel();
        let (alive, mut ended) = oneshot::channel::<()>();
        let parent = db.spawn_local(0, || async move {
            let mut tx = shared.begin();
            shared.spawn_here(async move {
                let _alive = alive;
                tx.put(&rows, "key", "never committed").await.unwrap();
                started.send(()).unwrap();
                pending::<()>().await;
            });
            assert_eq!(*shared.spawn_here(async { Rc::new(thread_name()) }).await?, "yieldstore-0");
            shared.spawn_here(async { panic!("oh") }).await
        });
        fails::<()>(parent.await?, ErrorKind::Panicked);
        has_started.await.unwrap();
        assert_eq!(ended.try_recv(), Ok(None));
        // A panic in one of glommio's own tasks ends them all, and so frees the row.
        let ending = db.spawn_local(0, || {
            glommio::spawn_local(async {
                glommio::timer::sleep(Duration::from_millis(1)).await;
                panic!("oh")
            })
        });
        fails::<()>(ending.await, ErrorKind::Closed);
        ended.await.unwrap_err();
        let mut tx = db.begin();
        assert!(tx.update(&table, "key", |_| Some("free")).await?.is_none());
        tx.commit().await?;
        finish(db).await
    });
}

//! Tasks that stay on one worker, and may use glommio.

use crate::{Database, JoinHandle};

impl Database {
    /// Starts a *local task*, which is a glommio task that stays on one worker thread. It calls `make` on
    /// that worker, and runs the future that `make` returns. Workers are numbered from 0 to one less than
    /// [`workers`](Self::workers). It needs the crate's `glommio` feature.
    ///
    /// The future need not be `Send`. It may use the sockets, timers and channels of
    /// [`glommio`](crate::glommio), and start more tasks with [`spawn_here`](Self::spawn_here). Its
    /// transactions, their page reads and their log writes all happen on that worker. It must not block
    /// the thread.
    ///
    /// Local tasks run in a glommio task queue with 1,000 shares. The engine and the tasks of
    /// [`spawn`](Self::spawn) run in another queue with as many, and the queues take turns every 500
    /// microseconds. For other priorities, make further queues with glommio.
    ///
    /// The task is dropped if the database closes first. A panic in it becomes an error of its handle, and
    /// the database and the other tasks go on.
    ///
    /// The handle gives [`InvalidInput`](crate::ErrorKind::InvalidInput) if there is no such worker, or if
    /// the workers run without glommio because io_uring is denied or file descriptors are scarce.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// # if !db.stats().io_uring { return db.close().await; }
    /// use std::{rc::Rc, time::Duration};
    ///
    /// let (table, mut tx) = (db.table("visits").await?, db.begin());
    /// let task = db.spawn_local(0, || async move {
    ///     let name = Rc::new("ada");
    ///     yieldstore::glommio::timer::sleep(Duration::from_millis(1)).await;
    ///     tx.put(&table, *name, "1").await?;
    ///     tx.commit().await
    /// });
    /// task.await??;
    /// # db.close().await }).unwrap();
    /// ```
    #[cfg(feature = "glommio")]
    pub fn spawn_local<F>(
        &self,
        worker: usize,
        make: impl FnOnce() -> F + Send + 'static,
    ) -> JoinHandle<F::Output>
    where
        F: Future + 'static,
        F::Output: Send + 'static,
    {
        JoinHandle::new(self.0.handle.derive(|handle| handle.runtime().spawn_local(worker, make)))
    }

    /// Starts a [local task](Self::spawn_local) on the worker that calls this, such as one for each
    /// connection that a local task accepts. Neither the future nor its output need be `Send`. It needs the
    /// crate's `glommio` feature.
    ///
    /// The handle gives [`InvalidInput`](crate::ErrorKind::InvalidInput) if the calling thread is not one
    /// of this database's workers, or if that worker runs without glommio.
    ///
    /// Prefer this to glommio's own `spawn_local`, which works but has three weaknesses:
    ///
    /// - A panic in such a task ends all local tasks of its worker, whose handles then give
    ///   [`Closed`](crate::ErrorKind::Closed).
    /// - A detached task that is waiting when the worker's tasks end is never dropped, so it keeps its
    ///   sockets and its open transaction.
    /// - glommio 0.12 can use a task after freeing it, if its handle is dropped just as another thread wakes it, and a
    ///   transaction may be woken by any worker.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// # if !db.stats().io_uring { return db.close().await; }
    /// let shared = db.clone();
    /// let parent = db.spawn_local(0, || async move {
    ///     let name = std::rc::Rc::new("ada");
    ///     shared.spawn_here(async move { name.len() }).await
    /// });
    /// assert_eq!(parent.await??, 3);
    /// # db.close().await }).unwrap();
    /// ```
    #[cfg(feature = "glommio")]
    pub fn spawn_here<F: Future + 'static>(&self, future: F) -> JoinHandle<F::Output> {
        JoinHandle::new(self.0.handle.derive(|handle| handle.runtime().spawn_here(future)))
    }

    /// Starts a [local task](Self::spawn_local) on every worker, and returns their handles in order. `make`
    /// is called on each worker with that worker's number. It needs the crate's `glommio` feature.
    #[cfg(feature = "glommio")]
    pub fn spawn_local_on_each<F>(
        &self,
        make: impl FnOnce(usize) -> F + Clone + Send + 'static,
    ) -> Vec<JoinHandle<F::Output>>
    where
        F: Future + 'static,
        F::Output: Send + 'static,
    {
        let start = |worker| {
            let make = make.clone();
            self.spawn_local(worker, move || make(worker))
        };
        (0..self.workers()).map(start).collect()
    }
}

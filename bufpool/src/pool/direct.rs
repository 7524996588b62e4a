//! Writing runs of new pages past the cache and the log (the Direct Runs rule), and reading runs past the
//! cache.

use yieldstore_runtime::{JoinHandle, Result, local};

use super::Pool;
use crate::{
    attempt::Attempt,
    page::{PageId, PageKind},
    read::DirectReader,
    space::Allocation,
    write::{DirectWrite, Run},
};

impl Pool {
    /// An empty run with room for `capacity` pages. It waits while many are on their way to the disk.
    pub async fn new_run(&self, kind: PageKind, capacity: usize) -> Result<Run> {
        self.direct.new_run(kind, capacity).await
    }

    /// The right to write these pages directly, unless they have to go through the log. No await may
    /// lie between this and [`write_run`](Self::write_run), since a rollback would wait for it.
    pub fn admit_run(&self, pages: &Allocation<'_>) -> Attempt<Option<DirectWrite>> {
        self.direct.admit(&self.cache, (pages.first, pages.pages()), pages.freed_by())
    }

    /// Writes a run whose pages have been allocated. They can be read once the task has ended. Another
    /// worker computes the checksums, so that the caller can fill its next run meanwhile.
    pub fn write_run(&self, right: DirectWrite, run: Run) -> JoinHandle<Result<()>> {
        let pool = self.arc();
        let write =
            async move { pool.direct.write((&pool.cache, &*pool), pool.wal(), right, run).await };
        self.runtime.spawn_on(local::thread_index() + 1, write)
    }

    /// Waits until the run at `first` is not being written, so that it can be freed.
    pub async fn wait_for_run(&self, first: PageId) -> Result<()> {
        self.direct.wait_for(first).await
    }

    /// Reads pages of `kind` that never change past the cache, if that suits, and shows `visit` what each has
    /// after its header. On `false` the caller has to read them all in the usual way.
    pub async fn read_run(
        &self,
        (first, count): (PageId, usize),
        kind: PageKind,
        visit: impl FnMut(&[u8]),
    ) -> bool {
        let parts = (&self.cache, &*self.files, &self.runtime);
        DirectReader::suits(&self.cache, first, count)
            && self.direct_reader.read(parts, (first, count), kind, visit).await.is_some()
    }

    /// Makes the runs durable that have been written so far.
    pub async fn sync_runs(&self) -> Result<()> {
        let direct = self.direct.clone();
        self.runtime.spawn(async move { direct.sync().await }).await.flatten()
    }
}

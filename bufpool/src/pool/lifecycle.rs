//! Building a pool, starting its tasks, recovering and closing.
//!
//! The futures here are boxed, so that they are compiled once in this crate and not in each caller's.

use std::sync::{Arc, OnceLock, Weak};

use futures_util::future::{BoxFuture, join_all};
use yieldstore_runtime::{
    Error, ErrorKind, Poison, Result, Runtime,
    ablation::{self, Technique},
};
use yieldstore_wal::{Cut, Gsn};

use super::{Pool, Settings};
use crate::{
    cache::PageCache,
    eviction::{Evictor, ScanForecast, hot_list},
    files::Files,
    page::Space,
    read::Loader,
    recovery::{LostPages, Recovered, Redoer, Salvager, replay_log},
    space::{Allocator, Reach, Volume, fit_log},
    write::{
        Checkpointer, DirectWriter, Editor, LoggedPages, PageWriter, Throttle, WriteBack,
        step_volume,
    },
};

impl Pool {
    /// Starts an empty pool over `files`. It serves pages after [`recover`](Self::recover).
    pub fn start(
        runtime: &Runtime,
        files: Files,
        settings: Settings,
    ) -> BoxFuture<'_, Result<Arc<Self>>> {
        Box::pin(async move {
            let pool = Self::assemble(runtime, Arc::new(files), settings).await?;
            let write_back = pool.start_write_back().await?;
            pool.start_evictor(write_back);
            Ok(pool)
        })
    }

    async fn assemble(
        runtime: &Runtime,
        files: Arc<Files>,
        settings: Settings,
    ) -> Result<Arc<Self>> {
        let Settings { cache_size, far_memory, favours, .. } = settings;
        let (log_size, logs) = fit_log(&files, settings.log_size, runtime.workers()).await?;
        let poison = Arc::<Poison>::default();
        let paths = files.space_paths().clone();
        let cache = PageCache::new(cache_size, far_memory, runtime.workers(), favours, paths)?;
        let forecast = Arc::new(ScanForecast::new(&cache)?);
        let throttle = Arc::new(Throttle::new(
            step_volume(log_size),
            files.path().into(),
            poison.clone(),
            runtime.clone(),
        ));
        let writer = PageWriter::new(files.clone(), poison.clone()).await?;
        let logged = Arc::<LoggedPages>::default();
        let direct = DirectWriter::new(logged.clone(), files.clone(), poison.clone()).await?;
        let checkpointer = Arc::new(Checkpointer::new(
            writer,
            log_size,
            logged.clone(),
            files.clone(),
            throttle.clone(),
            poison.clone(),
        ));
        Ok(Arc::new_cyclic(|this: &Weak<Self>| Self {
            cache,
            editor: OnceLock::new(),
            loader: Arc::new(Loader::new(files.clone(), runtime.clone(), this.clone())),
            forecast,
            throttle,
            allocator: Allocator::new(files.clone(), logs),
            volume: Volume::new(files.clone(), checkpointer.clone(), poison.clone()),
            checkpointer,
            direct: Arc::new(direct),
            direct_reader: Default::default(),
            logged,
            versions_reach: Reach::default(),
            shrinking: Default::default(),
            collect_garbage: OnceLock::new(),
            files,
            poison,
            runtime: runtime.clone(),
            settings: Settings { log_size, ..settings },
            logs,
            this: this.clone(),
        }))
    }

    async fn start_write_back(&self) -> Result<Arc<WriteBack>> {
        let frames = self.cache.frames().near().len();
        let write_back =
            Arc::new(WriteBack::new(frames, self.poison.clone(), self.runtime.clone()));
        let writers = (0..write_back.tasks())
            .map(|_| PageWriter::new(self.files.clone(), self.poison.clone()));
        for (worker, writer) in join_all(writers).await.into_iter().enumerate() {
            let writer = writer?;
            let (pool, write_back) = (self.arc(), write_back.clone());
            let task = async move { write_back.run(&pool.cache, worker, writer).await };
            self.runtime.spawn_vital(worker, &self.poison, task);
        }
        Ok(write_back)
    }

    fn start_evictor(&self, write_back: Arc<WriteBack>) {
        let evictor = Arc::new(Evictor::new(
            self.loader.clone(),
            write_back,
            self.forecast.clone(),
            self.poison.clone(),
            self.runtime.clone(),
        ));
        for worker in 0..self.runtime.workers() {
            let (pool, evictor) = (self.arc(), evictor.clone());
            self.runtime.spawn_vital(worker, &self.poison, async move {
                evictor.run(&pool.cache, worker).await;
                Ok(())
            });
        }
    }

    /// Repairs torn pages, replays the log and begins a new generation. A crash at any point leaves the
    /// same work for the next open.
    pub fn recover(&self) -> BoxFuture<'_, Result<Recovered>> {
        let lost = Arc::<LostPages>::default();
        let start_redo = move |worker, share| {
            let pool = self.arc();
            let lost = lost.clone();
            self.runtime.spawn_on(worker, async move {
                pool.redoer().apply(share, &pool.files, &lost).await
            })
        };
        Box::pin(async move {
            let (recovered, latest) =
                replay_log(&self.cache, &self.checkpointer, &self.files, &self.runtime, start_redo)
                    .await?;
            self.begin_generation(latest).await?;
            if !self.files.checkpoint_at_open().is_closed() {
                self.find_end_of_data().await;
            }
            Ok(recovered)
        })
    }

    /// Runs that were written directly may lie beyond both the checkpoint's length and the pages that
    /// redo has written. Without this, the next trim of the file would cut them off.
    async fn find_end_of_data(&self) {
        let file = self.files.space(Space::Data);
        let end = self.occupancy().await.map_or(u64::MAX, |occupancy| occupancy.end.file_offset());
        file.note_written(end.min(file.allocated()));
    }

    /// Takes the place of [`recover`](Self::recover) in a folder that is open for salvage. It goes on
    /// past any damage, and leaves warnings with the folder.
    pub fn salvage(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            Salvager::new(&self.cache, &self.files, self, &self.poison, self.settings.redo)
                .run()
                .await?;
            self.files.replace_log().await?;
            // Runs that were written directly may lie anywhere in the file, whatever the bitmaps say.
            let data = self.files.space(Space::Data);
            data.note_written(data.allocated());
            // Pages may hold records that the log has lost, so the new generation starts above all.
            self.begin_generation(Gsn(1 << 62)).await
        })
    }

    fn redoer(&self) -> Redoer<'_> {
        let workers = self.runtime.workers();
        Redoer::new(&self.cache, &self.loader, self, &self.poison, self.settings.redo, workers)
    }

    /// Writes what redo has changed and starts empty logs, whose records all come after `latest`.
    async fn begin_generation(&self, latest: Gsn) -> Result<()> {
        let logs = self.logs;
        let first = Cut::first(self.runtime.entropy(), logs, self.settings.log_size, latest);
        let adopt_files = async || {
            // The log has given back its dead part by the time the double-write file asks for room.
            self.start_logs(&first).await?;
            self.files.doublewrite().adopt().await
        };
        // If a closed database cannot get that room, it must stay closed, so that it can still be read.
        let adopts_first = self.files.was_closed_and_current();
        if adopts_first {
            adopt_files().await?;
        }
        let mut turn = self.checkpointer.take_turn(&self.cache).await;
        turn.clean_all().await?;
        turn.publish(&first).await?;
        drop(turn);
        if !adopts_first {
            self.files.upgrade().await?;
            adopt_files().await?;
        }
        self.volume.measure(self.wal()).await?;
        for space in Space::ALL {
            let pool = self.arc();
            let task = async move { pool.volume.grow_ahead(pool.wal(), space).await };
            self.runtime.spawn_vital(0, &self.poison, task);
        }
        let pool = self.arc();
        let task = async move { pool.checkpointer.run(&pool.cache, pool.wal()).await };
        self.runtime.spawn_vital(logs - 1, &self.poison, task);
        Ok(())
    }

    /// Takes the place of [`recover`](Self::recover) for an open that changes nothing.
    pub fn begin_reading(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            let cut = self.files.checkpoint_at_open().cut();
            let path = self.files.path().display();
            if !self.files.checkpoint_at_open().is_closed() {
                let message = format!(
                    "{path} was not closed, and a read-only open cannot recover it; open it once \
                     for writing, or run `yieldstore check` on it"
                );
                return Err(Error::new(ErrorKind::NeedsRecovery, message));
            }
            self.become_read_only();
            // Readers ask the logs which records are durable, so there is one, which stays empty.
            self.start_logs(&Cut::first(cut.generation, 1, self.settings.log_size, cut.after)).await
        })
    }

    /// Makes every edit from now on fail as `ReadOnly`.
    pub fn become_read_only(&self) {
        let path = self.files.path().display();
        let message = format!("{path} is open read-only; open it without that option to change it");
        self.poison.set(Error::new(ErrorKind::ReadOnly, message));
    }

    async fn start_logs(&self, first: &Cut) -> Result<()> {
        let wal = self.files.start_wal(&self.runtime, first, self.poison.clone()).await?;
        let editor = Editor::new(
            wal,
            self.throttle.clone(),
            self.poison.clone(),
            self.settings.redo,
            self.logged.clone(),
        );
        assert!(self.editor.set(editor).is_ok(), "a pool recovers once");
        Ok(())
    }

    /// Starts reading the pages that were hot at the last close, for as long as that evicts nothing.
    pub fn warm_up(&self) {
        if ablation::uses(Technique::WarmStart) {
            let pool = self.arc();
            let task = async move { hot_list::load(&pool.cache, &pool.loader, &pool.files).await };
            self.runtime.spawn(task);
        }
    }

    /// Writes every dirty page, shrinks the versions space to its first `version_pages`, and gives
    /// back reserved space. Nothing may be changing pages meanwhile.
    ///
    /// With `last`, the checkpoint says that there is no log to replay, and writes are refused.
    pub fn checkpoint_at_rest(&self, version_pages: u64, last: bool) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let _no_growth = self.volume.hold().await;
            self.checkpointer.checkpoint_at_rest(&self.cache, self.wal(), version_pages, last).await
        })
    }

    /// Lists the cached pages for the next [`warm_up`](Self::warm_up). They must all be on disk.
    pub fn remember_hot_pages(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(hot_list::save(&self.cache, &self.forecast, &self.files))
    }

    /// Fails whatever is waiting, ends the pool's tasks and releases the files and the lock.
    pub fn shut_down(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.poison.set(Error::closed());
            self.loader.stop(&self.cache);
            self.files.release().await;
        })
    }

    pub(super) fn arc(&self) -> Arc<Self> {
        self.this.upgrade().expect("a borrowed pool is alive")
    }
}

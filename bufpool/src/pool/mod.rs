//! The facade: it owns the parts, and passes each call to the one whose job it is.

mod direct;
mod lifecycle;

use std::{
    fmt,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use futures_util::{future::BoxFuture, lock::Mutex as AsyncMutex};
use yieldstore_runtime::{
    Error, ErrorKind, Poison, Result, Runtime, WarningKind,
    test_hooks::{self, Rare},
};
use yieldstore_wal::{Cut, LogId, Wal};

use crate::{
    attempt::{Attempt, Claim, EditClass, Stall},
    cache::{Bookmark, Exclusive, FarMemory, Optimistic, PageCache},
    eviction::{ScanForecast, TrackedScan},
    files::Files,
    page::{Page, PageId, PageKind, Redo, Space},
    read::{self, DirectReader, Load, Loader, LoaderHome, Purpose, Retries, Wait, WaitOut},
    space::{Allocation, Allocator, Census, Occupancy, Reach, Release, Shrinker, Volume},
    stats::Stats,
    write::{Checkpointer, DirectWriter, Edit, Editor, Freeze, LoggedPages, Throttle},
};

const MAX_FETCH_PAGES: usize = 256;
/// How often a write that finds no page for its undo record waits for garbage collection. Other writers
/// may take the pages that one round frees.
const UNDO_SPACE_ROUNDS: u8 = 4;

/// Waits until garbage collection has freed what it can for a page of this space.
type CollectGarbage = Box<dyn Fn(Space) -> BoxFuture<'static, ()> + Send + Sync>;

/// How to size a pool.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The bytes of near frames.
    pub cache_size: usize,
    /// A second tier of frames.
    pub far_memory: Option<FarMemory>,
    /// The most log that recovery should have to replay.
    pub log_size: u64,
    /// Applies the changes that the pool does not understand itself.
    pub redo: Redo,
    /// Says whether a page that has just been read or formatted should outlast ordinary ones.
    pub favours: fn(&Page) -> bool,
}

/// The pages of one database, shared by all threads.
///
/// The evictor and write-back are not among the fields, since only their own tasks call them.
pub struct Pool {
    cache: PageCache,
    /// Absent until recovery has started the logs.
    editor: OnceLock<Editor>,
    loader: Arc<Loader>,
    forecast: Arc<ScanForecast>,
    throttle: Arc<Throttle>,
    checkpointer: Arc<Checkpointer>,
    direct: Arc<DirectWriter>,
    direct_reader: DirectReader,
    logged: Arc<LoggedPages>,
    allocator: Allocator,
    /// The owner of the versions space allocates its pages, so only this much is known of them.
    versions_reach: Reach,
    /// Held while a file is shrunk.
    shrinking: AsyncMutex<()>,
    volume: Volume,
    collect_garbage: OnceLock<CollectGarbage>,
    files: Arc<Files>,
    poison: Arc<Poison>,
    runtime: Runtime,
    /// Its log size is what the volume had room for at open, and so is the number of logs.
    settings: Settings,
    logs: usize,
    /// For the tasks that the pool starts, which keep it alive.
    this: Weak<Self>,
}

/// Running attempts, and reading pages in them.
impl Pool {
    /// Repeats `attempt` until it finishes or fails, waiting out each stall.
    #[inline]
    pub fn run<T>(&self, attempt: impl FnMut() -> Attempt<T>) -> impl Future<Output = Result<T>> {
        read::run(self, attempt)
    }

    /// Starts an optimistic read of a page.
    #[inline(always)]
    pub fn optimistic(&self, id: PageId) -> Attempt<Optimistic<'_>> {
        self.cache.optimistic(id)
    }

    /// The same for a [`TrackedScan`], whose visit does not make the page popular.
    #[inline]
    pub fn glance(&self, id: PageId) -> Attempt<Optimistic<'_>> {
        self.cache.glance(id)
    }

    /// Puts an optimistic read aside.
    #[inline]
    pub fn bookmark(&self, page: &Optimistic<'_>) -> Bookmark {
        self.cache.bookmark(page)
    }

    /// Goes on with such a read, unless the page has changed, moved or left the cache since.
    #[inline]
    pub fn resume(&self, bookmark: Bookmark) -> Option<Optimistic<'_>> {
        self.cache.resume(bookmark)
    }

    /// Latches a page exclusively, and checks that it is of the expected kind.
    #[inline]
    pub fn exclusive(&self, id: PageId, kind: PageKind) -> Attempt<Exclusive<'_>> {
        self.cache.exclusive(id, kind)
    }

    /// Starts fetching a page's translation and the first `len` bytes of its predicted frame into the
    /// CPU's cache.
    #[inline(always)]
    pub fn prefetch(&self, id: PageId, len: usize) {
        self.cache.prefetch(id, len);
    }

    /// Whether the page was in memory a moment ago. This does not count as an access.
    pub fn is_resident(&self, id: PageId) -> bool {
        self.cache.is_resident(id)
    }

    /// Whether the page was neither in memory nor on its way a moment ago.
    pub fn is_absent(&self, id: PageId) -> bool {
        self.cache.is_absent(id)
    }

    /// The error for a page that breaks the format. `how` continues the sentence "page 7 ...".
    #[cold]
    pub fn damaged(&self, id: PageId, how: impl fmt::Display) -> Error {
        self.cache.damaged(id, how)
    }
}

/// Reading pages before they are needed.
impl Pool {
    /// Starts reading a page, or joins the read that has begun.
    pub fn load(&self, id: PageId) -> Load<'_> {
        self.loader.load(&self.cache, id)
    }

    /// Starts reading the pages that are absent, with neighbours in one request, and hands each read
    /// to `keep`. It stops where frames run short, and returns how many pages it has dealt with.
    pub fn read_ahead<'a>(
        &'a self,
        mut ids: impl Iterator<Item = PageId>,
        purpose: Purpose,
        mut keep: impl FnMut(PageId, Load<'a>),
    ) -> usize {
        self.loader.read_ahead(&self.cache, &mut ids, purpose, &mut keep)
    }

    /// Reads the absent pages side by side, queueing for frames if need be, and waits for them. A
    /// failure is left for whoever needs the page.
    pub async fn fetch(&self, ids: &[PageId]) {
        for load in self.loader.load_all(&self.cache, ids) {
            let _ = load.await;
        }
    }

    /// The most pages that one [`fetch`](Self::fetch) on each worker should ask for.
    pub fn fetch_limit(&self) -> usize {
        (self.cache.frames().near().len() / 16 / self.runtime.workers()).clamp(1, MAX_FETCH_PAGES)
    }

    /// Registers a scan from `start` to `end`, in either direction, along the axis named by `axis`.
    pub fn track_scan(&self, axis: PageId, start: u32, end: u32) -> TrackedScan<'_> {
        self.forecast.track(&self.cache, axis, start, end)
    }

    /// The most pages that one scan should have asked for and not yet used.
    pub fn read_ahead_limit(&self) -> usize {
        self.forecast.read_ahead_limit(&self.cache)
    }
}

/// Changing pages.
impl Pool {
    /// Begins an edit, unless writers have to wait.
    #[inline]
    pub fn edit(&self, log: LogId, class: EditClass) -> Attempt<Edit<'_>> {
        self.editor().begin(&self.cache, log, class)
    }

    /// Latches a page whose contents are about to be replaced, without reading it. With `fresh` the
    /// caller promises that no record in the replayable log names the page.
    pub fn create(&self, id: PageId, fresh: bool) -> Attempt<Exclusive<'_>> {
        if id.space() == Space::Versions {
            self.versions_reach.extend(id.plus(1))?;
        }
        self.ensure_room(id, Claim::Reserve)?;
        self.cache.create(id, fresh)
    }

    /// Stalls until the file has room for page `id`, and fails as `DiskFull` if it cannot get any under
    /// this claim. [`create`](Self::create) does the same with [`Claim::Reserve`].
    pub fn ensure_room(&self, id: PageId, claim: Claim) -> Attempt<()> {
        self.files.space(id.space()).ensure_room(id, claim)
    }

    /// Whether the volume would have no room for a second copy of the data, when that was last looked at.
    #[inline]
    pub fn is_short_of_room(&self) -> bool {
        self.volume.is_short()
    }

    /// Names what a write waits for before it is refused for lack of room. The collector's own edits
    /// must not wait for it, so they take no page of the versions space and make no [`Claim::Growth`].
    pub fn set_garbage_collector(
        &self,
        collect: impl Fn(Space) -> BoxFuture<'static, ()> + Send + Sync + 'static,
    ) {
        assert!(self.collect_garbage.set(Box::new(collect)).is_ok(), "there is one collector");
    }

    async fn wait_for_room(&self, id: PageId, claim: Claim, retries: &mut Retries) -> Result<()> {
        // A task of its own does this, since others wait for it and our caller may never poll again.
        let pool = self.arc();
        let caller = Arc::new(());
        let wanted_by = Arc::downgrade(&caller);
        let grow = async move {
            pool.volume.make_room(&pool.cache, pool.wal(), (id, claim), wanted_by).await
        };
        let Err(refusal) = self.runtime.spawn(grow).await.flatten() else { return Ok(()) };
        self.poison.check()?;
        let rounds = match (id.space(), claim) {
            (Space::Versions, _) => UNDO_SPACE_ROUNDS,
            (Space::Data, Claim::Growth) => 1,
            (Space::Data, Claim::Spare | Claim::Reserve) => 0,
        };
        match self.collect_garbage.get().filter(|_| retries.count_space_wait() < rounds) {
            Some(collect) => collect(id.space()).await,
            None => return Err(refusal),
        }
        Ok(())
    }

    /// Pauses writers until the result is dropped.
    pub fn freeze(&self) -> Freeze<'_> {
        self.throttle.freeze()
    }

    /// Makes edits up to and including `class` fail as `Closed`. None is logged after this returns.
    pub fn refuse(&self, class: EditClass) -> Cut {
        self.throttle.refuse(self.wal(), class)
    }

    /// Counts a writer's wait, which has just ended, and warns of a long one.
    pub fn count_stall(&self, began: Duration, cause: &str) {
        self.throttle.count_stall(&self.cache, began, cause);
    }

    #[inline]
    fn editor(&self) -> &Editor {
        self.editor.get().expect("the pool has recovered")
    }
}

/// Allocating and freeing pages of the data space.
impl Pool {
    /// Gives a new database its first group of pages.
    pub fn format_allocator(&self, log: LogId) -> Attempt<()> {
        self.allocator.format(&self.cache, self.editor(), log)
    }

    /// Finds a page for the root of a tree.
    pub fn find_root_page(&self, log: LogId) -> Attempt<Allocation<'_>> {
        self.allocator.find_root_page(&self.cache, self.editor(), log, self.is_short_of_room())
    }

    /// Finds the lowest run of `count` free pages, and grows the space if there is none.
    pub fn find_pages(&self, log: LogId, count: usize) -> Attempt<Allocation<'_>> {
        self.allocator.find_pages(&self.cache, self.editor(), log, count)
    }

    /// Finds one free page for a split. Writers on different logs may get theirs from different bitmaps.
    pub fn find_node_page(&self, log: LogId) -> Attempt<Allocation<'_>> {
        if self.is_short_of_room() {
            return self.find_pages(log, 1);
        }
        self.allocator.find_node_page(&self.cache, self.editor(), log)
    }

    /// Has all splits take the lowest free pages, until the result is dropped.
    pub fn pack(&self) -> crate::Packing<'_> {
        self.allocator.pack()
    }

    /// Prepares to free a run that was allocated as one. The edit must rest on the pages' last
    /// changes, so that their next life starts at a higher GSN.
    pub fn prepare_release(&self, first: PageId, count: usize) -> Attempt<Release<'_>> {
        self.allocator.prepare_release(&self.cache, first, count)
    }

    /// Allocates one page and frees `old` in the same edit.
    pub fn exchange<'a>(
        &'a self,
        edit: &mut Edit<'a>,
        new: Allocation<'a>,
        old: PageId,
    ) -> Attempt<()> {
        self.allocator.exchange(&self.cache, edit, new, old)
    }

    /// Whether a page of the data space has been handed out.
    pub fn is_allocated(&self, id: PageId) -> Attempt<bool> {
        crate::space::is_allocated(&self.cache, id)
    }

    /// Reads every bitmap, one at a time.
    pub fn occupancy(&self) -> BoxFuture<'_, Result<Occupancy>> {
        Box::pin(Occupancy::measure(&self.cache, self))
    }

    /// Reads the bitmaps, ready for their pages to be claimed.
    pub fn census(&self) -> BoxFuture<'_, Result<Census<'_>>> {
        Box::pin(Census::begin(&self.cache, &self.files, self))
    }

    /// Cuts the data file after its last allocated page, and gives back the space of the log and the
    /// double-write file. It must be polled to its end.
    pub fn shrink(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            let _shrinking = self.shrinking.lock().await;
            // Growth that is under way may be for pages that have been freed since.
            drop(self.volume.hold().await);
            self.poison_on_failure(self.shrinker().shrink_data(&self.allocator, self).await)?;
            test_hooks::reached(Rare::DataFileShrunk);
            self.checkpointer.trim_files(&self.cache, self.wal()).await
        })
    }

    /// Cuts the versions file after the pages that are in use, which end where `in_use_end` says. That
    /// must count every page whose [`create`](Self::create) has returned. It must be polled to its end.
    pub async fn shrink_versions(&self, in_use_end: impl FnOnce() -> PageId) -> Result<()> {
        let _shrinking = self.shrinking.lock().await;
        self.poison_on_failure(
            self.shrinker().shrink_versions(&self.versions_reach, in_use_end).await,
        )
    }

    /// Makes a bitmap again that could not be read, unless somebody else just has. It must be polled
    /// to its end.
    async fn rebuild_bitmap(&self, id: PageId, damage: Error) -> Result<()> {
        let _no_shrink = self.shrinking.lock().await;
        // Only a damaged pointer leads to a group that the file does not have.
        if id.file_offset() >= self.files.data_len() {
            return Err(damage);
        }
        match self.load(id).await {
            Err(error) if error.kind() == ErrorKind::Corruption => {}
            readable_or_failed => return readable_or_failed,
        }
        self.run(|| self.allocator.rebuild_bitmap(&self.cache, self.editor(), id)).await?;
        let finding = format_args!(
            "a bitmap has been made again, and the free pages that it listed stay unused until the database is replaced by a backup of it ({})",
            damage.cause()
        );
        self.files.folder().warn(WarningKind::FileRemade, finding);
        Ok(())
    }

    fn shrinker(&self) -> Shrinker<'_> {
        Shrinker::new(&self.cache, self.editor(), &self.checkpointer, &self.files)
    }

    /// After a shrink has failed halfway, what is in memory may not be what the files say.
    fn poison_on_failure(&self, outcome: Result<()>) -> Result<()> {
        outcome.inspect_err(|error| {
            if error.kind() != ErrorKind::Closed {
                self.poison.set(error.clone());
            }
        })
    }
}

/// What lies beneath the pool.
impl Pool {
    /// The logs. They exist once recovery has begun a new generation.
    #[inline]
    pub fn wal(&self) -> &Wal {
        self.editor().wal()
    }

    /// The failure, if any, after which writes are refused.
    #[inline]
    pub fn poison(&self) -> &Arc<Poison> {
        &self.poison
    }

    /// The most log that recovery should have to replay.
    pub fn log_size(&self) -> u64 {
        self.settings.log_size
    }

    /// The bytes of the near frames.
    pub fn cache_size(&self) -> u64 {
        self.settings.cache_size as u64
    }

    /// The files.
    pub fn files(&self) -> &Files {
        &self.files
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        let lanes = self.loader.lanes();
        self.cache.tally().snapshot(lanes.in_flight(), lanes.peak_in_flight())
    }
}

impl WaitOut for Pool {
    #[inline(never)]
    fn wait_out<'a>(&'a self, stall: Stall, retries: &'a mut Retries) -> Wait<'a> {
        let Self { cache, poison, .. } = self;
        match stall {
            Stall::Retry => retries.pause(),
            Stall::Miss(id) => retries.load(&self.loader, cache, id),
            Stall::BitmapMiss(id) => match retries.load(&self.loader, cache, id) {
                Wait::Failed(damage) if damage.kind() == ErrorKind::Corruption => {
                    let pool = self.arc();
                    let task =
                        self.runtime.spawn(async move { pool.rebuild_bitmap(id, damage).await });
                    Wait::Other(Box::pin(async { task.await.flatten() }))
                }
                wait => wait,
            },
            Stall::Arriving(id) => Wait::Arrival(self.load(id)),
            Stall::NoFrame => Wait::Other(Box::pin(cache.wait_for_frame(poison))),
            Stall::Throttled(log, class) => {
                Wait::Other(Box::pin(self.throttle.wait(cache, self.wal(), log, class)))
            }
            Stall::NoSpace(id, claim) => {
                Wait::Other(Box::pin(self.wait_for_room(id, claim, retries)))
            }
            Stall::LogFull => {
                Wait::Other(Box::pin(self.throttle.wait_for_log_space(cache, self.wal())))
            }
            Stall::Shrinking(space) => {
                let reach = if space == Space::Data {
                    self.allocator.reach()
                } else {
                    &self.versions_reach
                };
                Wait::Other(Box::pin(reach.wait_for_fence(poison)))
            }
            Stall::Failed(error) => Wait::Failed(error),
        }
    }
}

impl LoaderHome for Pool {
    fn loader(&self) -> &Loader {
        &self.loader
    }

    fn cache(&self) -> &PageCache {
        &self.cache
    }
}

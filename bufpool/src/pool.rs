//! The pool itself, and the path from a page id to its frame.

use std::{
    fmt,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::*},
    },
};

use crossbeam_utils::CachePadded;
use yieldstore_runtime::{
    Error, Poison, Result, Runtime, Signal,
    ablation::{self, Technique},
    local, prefetch,
};
use yieldstore_wal::Wal;

use crate::{
    Attempt, Exclusive, FarMemory, Files, Optimistic, PAGE_SIZE, Page, PageId, PageKind, PageMut,
    Redo, Stall, Stats,
    allocator::Allocator,
    checkpoint::Checkpointer,
    evict::Evictors,
    far::Migration,
    frames::Frames,
    latch::Version,
    load::Loads,
    scan_forecast::ScanForecast,
    stats::{Count, Tally},
    table::{DIRTY, Entry, FAR, FAVOURED, FRESH, LOADING, Lookup, Table},
    watt::Watt,
    write_back::WriteQueue,
};

/// A page outside its preferred frame moves there on one access in this many, if the frame is free.
const MOVE_ODDS: u64 = 32;
/// The same, when another page has to make way.
const SWAP_ODDS: u64 = 512;
/// How many times the other page's value it then needs.
const SWAP_MARGIN: f32 = 4.0;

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

/// The cache of pages that all threads share.
pub struct Pool {
    pub(crate) table: Table,
    pub(crate) frames: Frames,
    pub(crate) watt: Watt,
    pub(crate) scan_forecast: ScanForecast,
    pub(crate) tally: Tally,
    pub(crate) settings: Settings,
    /// Absent during redo, when everything that a page can hold is durable already.
    pub(crate) wal: OnceLock<Arc<Wal>>,
    /// The pages that are dirty or being written.
    pub(crate) unclean: CachePadded<AtomicUsize>,
    /// The log volume up to which the checkpoint's progress lets writers go.
    pub(crate) volume_limit: AtomicU64,
    pub(crate) freezes: AtomicUsize,
    /// The first [`EditClass`](crate::EditClass) whose edits are still logged.
    pub(crate) first_accepted: AtomicU8,
    /// Signalled when a throttled writer may be able to go on.
    pub(crate) room: Signal,
    pub(crate) loads: Loads,
    pub(crate) evictors: Evictors,
    pub(crate) migration: Migration,
    pub(crate) write_queue: WriteQueue,
    pub(crate) checkpointer: futures_util::lock::Mutex<Checkpointer>,
    pub(crate) allocator: Allocator,
    pub(crate) store: Files,
    pub(crate) runtime: Runtime,
    pub(crate) poison: Arc<Poison>,
    pub(crate) this: Weak<Self>,
}

impl Pool {
    /// Starts an empty pool over `store`. It serves pages after [`recover`](Self::recover).
    pub async fn start(runtime: &Runtime, store: Files, settings: Settings) -> Result<Arc<Self>> {
        let frames = Frames::new(settings.cache_size / PAGE_SIZE, settings.far_memory)?;
        let (near, count) = (frames.near.len(), frames.len());
        assert!(near >= 128 && count < 1 << 30, "entries are indexed by 32 bits");
        let table = Table::new(count)?;
        // Epochs have to be short enough for the near tier, and must not wrap within a far page's stay.
        let (watt, scan_forecast) =
            (Watt::new(near.max(count / 8))?, ScanForecast::new(table.capacity())?);
        let evictors = Evictors::new(&frames, runtime.workers());
        let checkpointer = futures_util::lock::Mutex::new(Checkpointer::new(&store).await?);
        let pool = Arc::new_cyclic(|this| Self {
            table,
            frames,
            watt,
            scan_forecast,
            tally: Tally::default(),
            settings,
            wal: OnceLock::new(),
            unclean: CachePadded::default(),
            volume_limit: AtomicU64::new(0),
            freezes: AtomicUsize::new(0),
            first_accepted: AtomicU8::new(0),
            room: Signal::default(),
            loads: Loads::default(),
            evictors,
            migration: Migration::new(settings.far_memory, runtime.workers()),
            write_queue: WriteQueue::new(near, runtime.workers()),
            checkpointer,
            allocator: Allocator::default(),
            store,
            runtime: runtime.clone(),
            poison: Arc::default(),
            this: this.clone(),
        });
        pool.start_writers().await?;
        pool.start_evictors();
        Ok(pool)
    }

    /// Starts an optimistic read of a page.
    #[inline(always)]
    pub fn optimistic(&self, id: PageId) -> Attempt<Optimistic<'_>> {
        ablation::trace(id.0, false);
        // The prediction needs no translation, so the two cache misses overlap.
        let predicted = self.frames.preferred(id);
        let page = self.frames.page(predicted);
        if ablation::uses(Technique::Prediction) {
            prefetch(page);
        }
        let (entry, version) = self.translate(id)?;
        entry.history.record_access(self.watt.now());
        if ablation::uses(Technique::Prediction) && entry.frame() == predicted {
            self.tally.add(Count::PredictedHits, 1);
            Ok(Optimistic::new(entry, page, version))
        } else {
            self.mispredicted(entry, version, predicted)
        }
    }

    /// The same for a [`TrackedScan`](crate::TrackedScan), whose visit does not make the page popular.
    #[inline]
    pub fn glance(&self, id: PageId) -> Attempt<Optimistic<'_>> {
        ablation::trace(id.0, false);
        let (entry, version) = self.translate(id)?;
        let count = match entry.frame() {
            frame if frame == self.frames.preferred(id) => Count::PredictedHits,
            frame if self.frames.is_far(frame) => Count::FarHits,
            _ => Count::OtherHits,
        };
        self.tally.add(count, 1);
        Ok(Optimistic::new(entry, self.frames.page(entry.frame()), version))
    }

    #[inline(always)]
    fn translate(&self, id: PageId) -> Attempt<(&Entry, Version)> {
        match self.table.find(id) {
            Lookup::Found(entry, version) => Ok((entry, version)),
            Lookup::Latched(entry) if entry.has(LOADING) => Err(Stall::Miss(id)),
            Lookup::Latched(_) | Lookup::Changed => Err(Stall::Retry),
            Lookup::Absent => Err(Stall::Miss(id)),
        }
    }

    /// Latches a page exclusively, and checks that it is of the expected kind.
    #[inline]
    pub fn exclusive(&self, id: PageId, kind: PageKind) -> Attempt<Exclusive<'_>> {
        let page = self.optimistic(id)?.upgrade()?;
        if page.kind() == kind {
            Ok(page)
        } else {
            Err(self.damaged(id, "is of the wrong kind").into())
        }
    }

    /// Starts fetching a page's translation and the first `len` bytes of its predicted frame.
    #[inline(always)]
    pub fn prefetch(&self, id: PageId, len: usize) {
        prefetch(self.table.bucket(id));
        if ablation::uses(Technique::Prediction) {
            self.frames.page(self.frames.preferred(id)).prefetch(0, len);
        }
    }

    /// Whether the page was in memory a moment ago. This does not count as an access.
    pub fn is_resident(&self, id: PageId) -> bool {
        matches!(self.table.find(id), Lookup::Found(..))
    }

    /// Whether the page was neither in memory nor on its way a moment ago.
    pub fn is_absent(&self, id: PageId) -> bool {
        matches!(self.table.find(id), Lookup::Absent)
    }

    fn mispredicted<'a>(
        &'a self,
        entry: &'a Entry,
        version: Version,
        preferred: usize,
    ) -> Attempt<Optimistic<'a>> {
        let frame = entry.frame();
        if self.frames.is_far(frame) {
            self.note_far_read(entry);
            return Ok(Optimistic::new(entry, self.frames.page(frame), version));
        }
        let dice = local::random();
        if dice.is_multiple_of(MOVE_ODDS)
            && ablation::uses(Technique::Prediction)
            && (dice.is_multiple_of(SWAP_ODDS) || self.frames.near.is_free(preferred))
            && entry.latch.try_upgrade(version)
        {
            self.move_to_preferred(entry, preferred);
            entry.latch.unlock();
            return Err(Stall::Retry);
        }
        self.tally.add(Count::OtherHits, 1);
        Ok(Optimistic::new(entry, self.frames.page(frame), version))
    }

    /// Moves the near page of a latched entry to its preferred frame, unless somebody is in the way.
    #[cold]
    fn move_to_preferred(&self, entry: &Entry, preferred: usize) {
        let (current, near) = (entry.frame(), &self.frames.near);
        let page_at = |frame| PageMut::latched(self.frames.page(frame));
        if near.is_free(preferred) {
            let Some(frame) = entry.page().and_then(|id| near.take(id, 0)) else { return };
            self.move_page(entry, frame);
            return self.tally.add(Count::PagesMoved, 1);
        }
        // Pages of like worth would only keep trading places.
        let occupant = self.table.entry(self.frames.owner(preferred));
        let value = |entry: &Entry| entry.history.value(self.watt.now(), 0.0);
        if value(entry) > SWAP_MARGIN * value(occupant) && occupant.latch.try_lock() {
            if occupant.page().is_some() && occupant.frame() == preferred {
                page_at(current).swap(&mut page_at(preferred));
                self.assign(occupant, current);
                self.assign(entry, preferred);
                self.tally.add(Count::PagesMoved, 2);
            }
            occupant.latch.unlock();
        }
    }

    /// Copies the page of a latched entry to a frame that the caller has taken, and frees its own.
    pub(crate) fn move_page(&self, entry: &Entry, frame: usize) {
        let current = entry.frame();
        PageMut::latched(self.frames.page(frame)).copy_from(self.frames.page(current));
        self.assign(entry, frame);
        self.frames.release(current);
    }

    fn assign(&self, entry: &Entry, frame: usize) {
        entry.set_frame(frame);
        self.frames.set_owner(frame, self.table.index_of(entry));
    }

    /// Gives `id` the frame and an exclusively latched entry. If the page is there already, the
    /// frame goes back.
    pub(crate) fn install(&self, id: PageId, frame: usize, flags: u32) -> Option<&Entry> {
        let flags = if self.frames.is_far(frame) { flags | FAR } else { flags };
        let Some(entry) = self.table.insert(id, frame, flags) else {
            self.frames.release(frame);
            return None;
        };
        self.assign(entry, frame);
        self.watt.admit(id, &entry.history);
        Some(entry)
    }

    /// Asks the owner of a latched page, whose contents are new, whether to favour it.
    pub(crate) fn classify(&self, page: &Exclusive<'_>) {
        if (self.settings.favours)(page) != page.entry.has(FAVOURED) {
            page.entry.flags.fetch_xor(FAVOURED, Relaxed);
        }
    }

    /// Takes the page of an exclusively latched entry out of the pool.
    pub(crate) fn discard(&self, entry: &Entry) {
        if entry.flags.swap(0, AcqRel) & DIRTY != 0 {
            self.unclean.fetch_sub(1, Relaxed);
        }
        let frame = entry.frame();
        self.table.remove(entry);
        self.frames.release(frame);
    }

    /// Latches a page whose contents are about to be replaced, without reading it. With `fresh` the
    /// caller promises that no record in the replayable log names the page.
    pub fn create(&self, id: PageId, fresh: bool) -> Attempt<Exclusive<'_>> {
        if id.number() == 0 {
            return Err(self.damaged(id, "is the label, yet was allocated").into());
        }
        // Only a read that has begun is waited for, since the page may never have been written.
        match self.table.find(id) {
            Lookup::Absent => {}
            Lookup::Found(entry, version) => {
                entry.history.record_access(self.watt.now());
                return Optimistic::new(entry, self.frames.page(entry.frame()), version).upgrade();
            }
            Lookup::Latched(entry) if entry.has(LOADING) => return Err(Stall::Arriving(id)),
            Lookup::Latched(_) | Lookup::Changed => return Err(Stall::Retry),
        }
        let frame = self.take_frame(id, 0).ok_or(Stall::NoFrame)?;
        let entry = self.install(id, frame, if fresh { FRESH } else { 0 }).ok_or(Stall::Retry)?;
        entry.history.record_access(self.watt.now());
        let mut page = Exclusive::new(entry, self.frames.page(frame));
        page.blank_in = Some(self);
        page.page_mut().stamp(yieldstore_wal::Gsn::ZERO);
        Ok(page)
    }

    /// The error for a page that breaks the format.
    #[cold]
    pub fn damaged(&self, id: PageId, how: impl fmt::Display) -> Error {
        let path = self.store.space(id.space()).reader.path();
        Error::corruption(path, format_args!("page {} {how}", id.number()))
    }

    /// The logs. They exist once recovery has begun a new generation.
    #[inline]
    pub fn wal(&self) -> &Wal {
        self.wal.get().expect("the pool has recovered")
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

    /// The files.
    pub fn files(&self) -> &Files {
        &self.store
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        self.tally.snapshot()
    }

    /// Fails whatever is waiting, ends the pool's tasks and releases the files and the lock.
    pub async fn shut_down(&self) {
        self.poison.set(Error::closed());
        self.stop_loading();
        self.store.release().await;
    }

    pub(crate) fn arc(&self) -> Arc<Self> {
        self.this.upgrade().expect("a borrowed pool is alive")
    }
}

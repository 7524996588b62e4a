//! The path from a page id to its frame, and every way in which a page enters, moves or leaves.

use std::fmt;

use yieldstore_runtime::{
    Error, Poison, Result,
    ablation::{self, Technique},
    local::{self, Backoff},
    prefetch,
    test_hooks::{self, Rare},
};
use yieldstore_wal::Gsn;

use super::{
    Bookmark, CREATION_RESERVE, Entry, EntryIndex, Exclusive, FarMemory, Flags, Lookup, Optimistic,
    Shared, Tier, evictor_calls::EvictorCalls, far::TierPolicy, frames::Frames, latch::Version,
    rough_count::RoughCount, table::PageTable, unclean::UncleanPages, watt::Watt,
};
use crate::{
    attempt::{Attempt, Stall},
    page::{PAGE_SIZE, Page, PageId, PageKind, PageMut, SpacePaths},
    stats::{Count, Tally},
};

/// A page outside its preferred frame moves there on one access in this many, if the frame is free.
const MOVE_ODDS: u64 = 32;
/// The same, when another page has to make way.
const SWAP_ODDS: u64 = 512;
/// A page displaces another only if it is worth this many times as much. Two pages of like worth
/// would only keep trading places.
const SWAP_MARGIN: f32 = 4.0;

/// The pages in memory, shared by all threads.
pub(crate) struct PageCache {
    table: PageTable,
    frames: Frames,
    watt: Watt,
    tier_policy: TierPolicy,
    unclean: UncleanPages,
    /// The number of pages that are [`Flags::LEASED`].
    leases: RoughCount,
    evictor_calls: EvictorCalls,
    favours: fn(&Page) -> bool,
    paths: SpacePaths,
    tally: Tally,
}

impl PageCache {
    pub(crate) fn new(
        near_bytes: usize,
        far_memory: Option<FarMemory>,
        workers: usize,
        favours: fn(&Page) -> bool,
        paths: SpacePaths,
    ) -> Result<Self> {
        let frames = Frames::new(near_bytes / PAGE_SIZE, far_memory, workers)?;
        assert!(frames.near().len() >= 128, "the reserves of frames fit");
        assert!(frames.len() < 1 << 30, "entries are indexed by 32 bits");
        // An epoch is sized for the near tier, so that its pages can be told apart. Beside a very
        // large far tier it is longer, or the 16-bit clock would wrap during one far page's stay.
        let watt = Watt::new(frames.near().len().max(frames.len() / 4))?;
        Ok(Self {
            table: PageTable::new(frames.len())?,
            unclean: UncleanPages::new(frames.len()),
            leases: RoughCount::new(workers, frames.near().batch()),
            frames,
            watt,
            tier_policy: TierPolicy::new(far_memory, workers),
            evictor_calls: EvictorCalls::new(workers),
            favours,
            paths,
            tally: Tally::default(),
        })
    }

    #[inline]
    pub(crate) fn table(&self) -> &PageTable {
        &self.table
    }

    pub(crate) fn frames(&self) -> &Frames {
        &self.frames
    }

    pub(crate) fn watt(&self) -> &Watt {
        &self.watt
    }

    pub(crate) fn tier_policy(&self) -> &TierPolicy {
        &self.tier_policy
    }

    #[inline]
    pub(crate) fn unclean(&self) -> &UncleanPages {
        &self.unclean
    }

    pub(crate) fn evictor_calls(&self) -> &EvictorCalls {
        &self.evictor_calls
    }

    pub(crate) fn tally(&self) -> &Tally {
        &self.tally
    }

    /// The error for a page that breaks the format.
    #[cold]
    pub(crate) fn damaged(&self, id: PageId, how: impl fmt::Display) -> Error {
        self.paths.damaged(id, &how)
    }
}

/// Looking a page up.
impl PageCache {
    /// Starts an optimistic read, and counts it as an access.
    #[inline(always)]
    pub(crate) fn optimistic(&self, id: PageId) -> Attempt<Optimistic<'_>> {
        ablation::trace(id.to_bits(), false);
        // The predicted frame follows from the id alone. So the CPU can fetch it and the table entry
        // at the same time, and the two cache misses overlap.
        let predicted = self.frames.preferred(id);
        let page = self.frames.page(predicted);
        if ablation::uses(Technique::Prediction) {
            prefetch(page);
        }
        let (entry, version) = self.translate(id)?;
        self.watt.record_access(entry.history());
        if ablation::uses(Technique::Prediction) && entry.frame() == predicted {
            self.tally.add(Count::PredictedHits, 1);
            Ok(Optimistic::new(entry, page, version))
        } else {
            self.mispredicted(entry, version, predicted)
        }
    }

    /// Starts an optimistic read that neither counts as an access nor moves the page.
    #[inline]
    pub(crate) fn glance(&self, id: PageId) -> Attempt<Optimistic<'_>> {
        ablation::trace(id.to_bits(), false);
        let (entry, version) = self.translate(id)?;
        let count = match entry.frame() {
            frame if frame == self.frames.preferred(id) => Count::PredictedHits,
            frame if self.frames.is_far(frame) => Count::FarHits,
            _ => Count::OtherHits,
        };
        self.tally.add(count, 1);
        Ok(Optimistic::new(entry, self.page_of(entry), version))
    }

    #[inline]
    pub(crate) fn bookmark(&self, page: &Optimistic<'_>) -> Bookmark {
        page.bookmark(self)
    }

    /// Goes on with an optimistic read, unless the page has changed, moved or left since.
    #[inline]
    pub(crate) fn resume(&self, bookmark: Bookmark) -> Option<Optimistic<'_>> {
        let entry = self.table.entry(bookmark.entry);
        let page = Optimistic::new(entry, self.page_of(entry), bookmark.version);
        page.validate().is_ok().then_some(page)
    }

    /// Latches a page exclusively, and checks that it is of the expected kind.
    #[inline]
    pub(crate) fn exclusive(&self, id: PageId, kind: PageKind) -> Attempt<Exclusive<'_>> {
        let page = self.optimistic(id)?.upgrade()?;
        if page.kind() == kind {
            Ok(page)
        } else {
            Err(self.damaged(id, "is of the wrong kind").into())
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, id: PageId, len: usize) {
        prefetch(self.table.bucket(id));
        if ablation::uses(Technique::Prediction) {
            self.frames.page(self.frames.preferred(id)).prefetch(0, len);
        }
    }

    pub(crate) fn is_resident(&self, id: PageId) -> bool {
        matches!(self.table.find(id), Lookup::Found(..))
    }

    pub(crate) fn is_absent(&self, id: PageId) -> bool {
        matches!(self.table.find(id), Lookup::Absent)
    }

    /// The frame that an entry names at this moment.
    #[inline]
    pub(crate) fn page_of(&self, entry: &Entry) -> &Page {
        self.frames.page(entry.frame())
    }

    #[inline(always)]
    fn translate(&self, id: PageId) -> Attempt<(&Entry, Version)> {
        match self.table.find(id) {
            Lookup::Found(entry, version) => Ok((entry, version)),
            Lookup::Latched(entry) if entry.has(Flags::LOADING) => Err(Stall::Miss(id)),
            Lookup::Latched(_) | Lookup::Changed => Err(Stall::Retry),
            Lookup::Absent => Err(Stall::Miss(id)),
        }
    }

    /// Serves a page that lies outside its preferred frame. Now and then it moves the page there,
    /// so the pages that are used most end up where they are predicted.
    fn mispredicted<'a>(
        &'a self,
        entry: &'a Entry,
        version: Version,
        preferred: usize,
    ) -> Attempt<Optimistic<'a>> {
        let frame = entry.frame();
        if self.frames.is_far(frame) {
            self.tally.add(Count::FarHits, 1);
            self.maybe_request_promotion(entry, TierPolicy::promotes_on_read);
            return Ok(Optimistic::new(entry, self.frames.page(frame), version));
        }
        let dice = local::random();
        if dice.is_multiple_of(MOVE_ODDS)
            && ablation::uses(Technique::Prediction)
            && (dice.is_multiple_of(SWAP_ODDS) || self.frames.near().is_free(preferred))
            && entry.latch().try_upgrade(version)
        {
            self.move_to_preferred(entry, preferred);
            entry.latch().unlock();
            return Err(Stall::Retry);
        }
        self.tally.add(Count::OtherHits, 1);
        Ok(Optimistic::new(entry, self.frames.page(frame), version))
    }
}

/// Moving a page between frames (the One Frame rule).
impl PageCache {
    /// Moves the near page of a latched entry to its preferred frame, unless somebody is in the way.
    #[cold]
    fn move_to_preferred(&self, entry: &Entry, preferred: usize) {
        let near = self.frames.near();
        if near.is_free(preferred) {
            let Some(frame) = entry.page().and_then(|id| near.take(id, 0)) else { return };
            self.move_page(entry, frame);
            return self.tally.add(Count::PagesMoved, 1);
        }
        let occupant = self.table.entry(self.frames.owner(preferred));
        let value = |entry: &Entry| entry.history().rate(self.watt.now(), 0.0);
        if value(entry) > SWAP_MARGIN * value(occupant) && occupant.latch().try_lock() {
            // The frame's owner was only a hint, which the latch now lets us check.
            if occupant.page().is_some() && occupant.frame() == preferred {
                let current = entry.frame();
                let page_at = |frame| PageMut::latched(self.frames.page(frame));
                page_at(current).swap(&mut page_at(preferred));
                self.assign(occupant, current);
                self.assign(entry, preferred);
                self.tally.add(Count::PagesMoved, 2);
            }
            occupant.latch().unlock();
        }
    }

    /// The caller goes on with the far page where it is. An evictor moves it later.
    #[inline(never)]
    fn maybe_request_promotion(&self, entry: &Entry, draw: fn(&TierPolicy) -> bool) {
        if draw(&self.tier_policy) && self.tier_policy.request_promotion(self.table.index_of(entry))
        {
            self.evictor_calls.call();
        }
    }

    /// Moves a page to the other tier, unless it is latched or is there already, or that would leave
    /// fewer than `reserve` frames free there.
    pub(crate) fn try_migrate(&self, entry: &Entry, to: Tier, reserve: usize) -> bool {
        if !entry.latch().try_lock() {
            return false;
        }
        let arena = self.frames.arena(to);
        let elsewhere = entry.page().filter(|_| !arena.frames().contains(&entry.frame()));
        let frame = elsewhere.and_then(|id| arena.take(id, reserve));
        if let Some(frame) = frame {
            self.move_page(entry, frame);
            entry.state().toggle(Flags::FAR);
        }
        entry.latch().unlock();
        frame.is_some()
    }

    pub(crate) fn tier_of(&self, entry: &Entry) -> Tier {
        if entry.has(Flags::FAR) { Tier::Far } else { Tier::Near }
    }

    /// Copies the page of a latched entry to a frame that the caller has taken, and frees its own.
    fn move_page(&self, entry: &Entry, frame: usize) {
        let current = entry.frame();
        PageMut::latched(self.frames.page(frame)).copy_from(self.frames.page(current));
        self.assign(entry, frame);
        self.frames.release(current);
    }

    fn assign(&self, entry: &Entry, frame: usize) {
        entry.set_frame(frame);
        self.frames.set_owner(frame, self.table.index_of(entry));
    }
}

/// Bringing a page in: a new one, or one that is read.
impl PageCache {
    /// Latches a page whose contents are about to be replaced, without reading it.
    pub(crate) fn create(&self, id: PageId, fresh: bool) -> Attempt<Exclusive<'_>> {
        if id.number() == 0 {
            return Err(self.damaged(id, "is the label, yet was allocated").into());
        }
        match self.table.find(id) {
            Lookup::Absent => {}
            Lookup::Found(entry, version) => {
                self.watt.record_access(entry.history());
                return Optimistic::new(entry, self.page_of(entry), version).upgrade();
            }
            // This is no `Miss`, whose read must succeed: the page may never have been written.
            Lookup::Latched(entry) if entry.has(Flags::LOADING) => return Err(Stall::Arriving(id)),
            Lookup::Latched(_) | Lookup::Changed => return Err(Stall::Retry),
        }
        let frame = self.take_near_frame(id, 0).ok_or(Stall::NoFrame)?;
        let flags = if fresh { Flags::FRESH } else { Flags::NONE };
        let entry = self.install(id, frame, flags).ok_or(Stall::Retry)?;
        self.watt.record_access(entry.history());
        // An edit logs the page's previous GSN, and the frame still holds that of another page.
        PageMut::latched(self.frames.page(frame)).stamp(Gsn::ZERO);
        Ok(Exclusive::blank(entry, self.frames.page(frame), self))
    }

    /// Gives a page that is about to be read the frame and a lease. Its entry stays latched until
    /// [`end_read`](Self::end_read). If the page is there already, the frame goes back.
    pub(crate) fn begin_read(&self, id: PageId, frame: usize) -> Option<&Entry> {
        let entry = self.install(id, frame, Flags::LOADING | Flags::LEASED)?;
        self.leases.add(1);
        Some(entry)
    }

    /// Releases the latch of a read. The page stays only if `verify` accepts its bytes.
    pub(crate) fn end_read(
        &self,
        entry: &Entry,
        verify: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut page = Exclusive::blank(entry, self.page_of(entry), self);
        let outcome = verify(page.bytes());
        entry.state().end_load();
        if outcome.is_ok() {
            page.keep();
            self.update_favour(&page);
        } else {
            self.end_lease(entry);
        }
        outcome
    }

    /// Asks the owner of a page, whose contents are new, whether to favour it.
    pub(crate) fn update_favour(&self, page: &Exclusive<'_>) {
        if (self.favours)(page) != page.entry().has(Flags::FAVOURED) {
            page.entry().state().toggle(Flags::FAVOURED);
        }
    }

    /// Gives `id` the frame and an exclusively latched entry. If the page is there already, the
    /// frame goes back.
    fn install(&self, id: PageId, frame: usize, flags: Flags) -> Option<&Entry> {
        let flags = if self.frames.is_far(frame) { flags | Flags::FAR } else { flags };
        let Some(entry) = self.table.insert(id, frame, flags) else {
            self.frames.release(frame);
            return None;
        };
        self.assign(entry, frame);
        self.watt.admit(id, entry.history());
        Some(entry)
    }

    pub(crate) fn leases(&self) -> usize {
        self.leases.get()
    }

    /// If the lease has expired, this may end that of a later read into the same entry. At worst that
    /// page is then evicted too early and read again.
    pub(crate) fn end_lease(&self, entry: &Entry) {
        if entry.state().end_lease() {
            self.leases.add(-1);
        }
    }

    /// Ends the entry's lease if the previous call found it too.
    pub(crate) fn age_lease(&self, entry: &Entry) {
        if entry.state().age_lease() {
            self.end_lease(entry);
        }
    }
}

/// Changing a page, writing it and letting it go.
impl PageCache {
    #[inline]
    pub(crate) fn mark_dirty(&self, page: &mut Exclusive<'_>) {
        let entry = page.entry();
        entry.history().record_write(self.watt.now());
        let flags = entry.state().get();
        if flags.has_without(Flags::DIRTY, Flags::FAR) {
            return;
        }
        if flags.has(Flags::FAR) {
            self.maybe_request_promotion(entry, TierPolicy::promotes_on_write);
        }
        if flags.has(Flags::DIRTY) {
            return;
        }
        PageMut::latched(page).reset_changed_lines();
        if entry.state().set_dirty() {
            self.unclean.add_one();
            if self.unclean.is_near_limit() {
                self.evictor_calls.call();
            }
        }
    }

    /// Latches a dirty page against writers. It may spin for that: a dirty page is never being read
    /// from the disk, so whoever has it latched lets go within microseconds.
    pub(crate) fn share_if_dirty<'a>(&'a self, entry: &'a Entry) -> Option<Shared<'a>> {
        let mut backoff = Backoff::default();
        while entry.has(Flags::DIRTY) {
            if let Some(version) = entry.latch().version()
                && let Ok(page) = Optimistic::new(entry, self.page_of(entry), version).share()
            {
                return Some(page);
            }
            backoff.pause();
        }
        None
    }

    /// Notes that the writes of these entries have been synced.
    pub(crate) fn end_writes(&self, entries: &[EntryIndex]) {
        for &index in entries {
            if self.table.entry(index).state().end_write() {
                self.unclean.remove_one();
            }
        }
        self.tally.add(Count::Writes, entries.len());
        self.unclean.batch_written().notify();
    }

    /// Frees the frame of a page, unless it is latched, leased or unclean (the Sync Before Eviction
    /// rule).
    pub(crate) fn try_evict(&self, entry: &Entry) -> bool {
        if !entry.latch().try_lock() {
            return false;
        }
        let evictable = entry.page().filter(|_| !entry.has(Flags::UNCLEAN | Flags::LEASED));
        if let Some(id) = evictable {
            self.watt.retire(id, entry.history());
            self.discard(entry);
        } else {
            entry.latch().unlock();
        }
        evictable.is_some()
    }

    /// Whether the disk may lack the latest contents of a page.
    pub(crate) fn is_unclean(&self, id: PageId) -> Attempt<bool> {
        match self.table.find(id) {
            Lookup::Found(entry, _) | Lookup::Latched(entry) => Ok(entry.has(Flags::UNCLEAN)),
            Lookup::Absent => Ok(false),
            Lookup::Changed => Err(Stall::Retry),
        }
    }

    /// Drops the cached copy of a clean page, which has been overwritten on disk.
    pub(crate) fn forget(&self, id: PageId) -> Attempt<()> {
        match self.table.find(id) {
            Lookup::Absent => Ok(()),
            Lookup::Found(entry, version) if entry.latch().try_upgrade(version) => {
                self.end_lease(entry);
                self.discard(entry);
                Ok(())
            }
            Lookup::Latched(entry) if entry.has(Flags::LOADING) => Err(Stall::Arriving(id)),
            _ => Err(Stall::Retry),
        }
    }

    /// Takes the page of an exclusively latched entry out of the cache, and releases the latch.
    pub(super) fn discard(&self, entry: &Entry) {
        if entry.state().take().has(Flags::DIRTY) {
            self.unclean.remove_one();
        }
        let frame = entry.frame();
        self.table.remove(entry);
        self.frames.release(frame);
    }
}

/// The supply of free frames.
impl PageCache {
    /// Takes a near frame unless that leaves fewer than `reserve`, and calls an evictor if they run low.
    pub(crate) fn take_near_frame(&self, id: PageId, reserve: usize) -> Option<usize> {
        let frame = self.frames.near().take(id, reserve);
        if self.frames.near().is_low() {
            self.evictor_calls.call();
        }
        frame
    }

    /// A far frame for a page that is about to be read, if chance sends the page there. While the near
    /// tier has frames to spare, no far page is evicted for it.
    pub(crate) fn take_far_frame(&self, id: PageId) -> Option<usize> {
        let far = self.frames.far();
        if !self.tier_policy.loads_far() || !far.has_spare() && self.frames.near().has_spare() {
            return None;
        }
        if far.is_low() {
            self.evictor_calls.call();
        }
        far.take(id, 0).inspect(|_| test_hooks::reached(Rare::PageLoadedFar))
    }

    pub(crate) async fn wait_for_frame(&self, poison: &Poison) -> Result<()> {
        // An attempt that needs two frames and got one has given that back. So a frame is free, and
        // without this yield the attempt would spin and keep its own worker's evictor from running.
        local::yield_now().await;
        let has_frame = || {
            self.evictor_calls.call();
            self.frames.near().free() > 0
        };
        poison.until(self.evictor_calls.frames_freed(), has_frame).await
    }

    /// Whether reading more pages would soon evict others.
    pub(crate) fn is_full(&self) -> bool {
        let has_far_room = self.frames.far().has_spare() && self.tier_policy.uses_far();
        !self.frames.near().has_spare() && !has_far_room
    }

    /// Whether tasks are waiting for frames or for write-back, or soon will be.
    pub(crate) fn is_starving(&self) -> bool {
        self.frames.near().free() <= CREATION_RESERVE || self.unclean.is_over_limit()
    }

    /// Whether pages of the tier should be evicted now.
    ///
    /// Once leases cover 5/8 of the tier, only the frames for new pages are kept up, and so further
    /// misses queue. Otherwise leased leaves would push out the inner nodes that lead to them.
    pub(crate) fn needs_eviction(&self, tier: Tier) -> bool {
        let arena = self.frames.arena(tier);
        let lacks_reserve = tier == Tier::Near && arena.free() < CREATION_RESERVE;
        lacks_reserve
            || arena.is_below_target() && arena.free() + self.leases() < arena.len() / 8 * 5
    }
}

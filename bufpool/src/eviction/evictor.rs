//! Keeps frames free by sampling pages and evicting the least valuable of each sample.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use smallvec::SmallVec;
use yieldstore_runtime::{
    Poison, Runtime,
    ablation::{self, Technique},
    local, prefetch,
    test_hooks::{self, Rare},
};

use super::{ScanForecast, valuation::Valuation};
use crate::{
    cache::{
        CREATION_RESERVE, Entry, Flags, Lookup, PageCache, Tier,
        watt::{self, SAMPLE_LEN, WRITE_WEIGHT},
    },
    page::PageId,
    read::Loader,
    stats::Count,
    write::WriteBack,
};

/// How long a task that found nothing to evict waits for writes to finish or leases to end.
const PAUSE: Duration = Duration::from_micros(500);
/// A dirty victim takes along neighbours from its aligned run of this many pages.
const WRITE_CLUSTER_PAGES: u64 = 64;
/// A lease ends when two rounds of expiry in a row have found it.
const LEASE_EXPIRY_INTERVAL: Duration = Duration::from_millis(100);
const ENTRIES_PER_YIELD: usize = 8192;

/// Pages with their values.
type Sample<'a> = SmallVec<[(f32, &'a Entry); SAMPLE_LEN]>;

/// Frees frames, and moves pages between the tiers. Each worker runs one task of it.
pub(crate) struct Evictor {
    next_lease_expiry_ms: AtomicU64,
    /// Used only when the benchmarks replace sampling with Clock.
    clock_hand: AtomicUsize,
    loader: Arc<Loader>,
    write_back: Arc<WriteBack>,
    forecast: Arc<ScanForecast>,
    poison: Arc<Poison>,
    runtime: Runtime,
}

impl Evictor {
    pub(crate) fn new(
        loader: Arc<Loader>,
        write_back: Arc<WriteBack>,
        forecast: Arc<ScanForecast>,
        poison: Arc<Poison>,
        runtime: Runtime,
    ) -> Self {
        Self {
            next_lease_expiry_ms: AtomicU64::new(0),
            clock_hand: AtomicUsize::new(0),
            loader,
            write_back,
            forecast,
            poison,
            runtime,
        }
    }

    /// The task of one worker. It outlives the poison, since reads go on after writes have failed, and
    /// ends with the loader.
    pub(crate) async fn run(&self, cache: &PageCache, worker: usize) {
        while !self.loader.is_stopped() {
            cache.evictor_calls().wait_for_call(worker).await;
            self.evict_until_content(cache, worker).await;
        }
    }

    /// Works until enough near frames are free and few enough pages are unclean. It does what it can for
    /// the far tier too, but never waits on its account, since no task waits for a far frame.
    async fn evict_until_content(&self, cache: &PageCache, worker: usize) {
        let near = cache.frames().near();
        while !self.loader.is_stopped() {
            // Free frames go to queued misses first, then to new pages, and last to promotions.
            self.loader.start_queued(cache);
            cache.evictor_calls().frames_freed().notify();
            self.promote_requested(cache, worker);

            // The far tier goes first, to make room for the near tier's victims.
            if [Tier::Far, Tier::Near].map(|tier| self.evict_sample(cache, tier)).contains(&true) {
                local::yield_now().await;
                continue;
            }
            let lacks_frames = near.is_below_target() || self.loader.has_queue();
            if !lacks_frames && !self.wants_cleaning(cache) {
                return;
            }

            // There is work left, but the victims are all leased or waiting to be written.
            if cache.leases() > near.len() / 8 {
                self.expire_leases_if_due(cache).await;
            }
            if cache.is_starving() {
                self.write_back.hurry();
            }
            self.runtime.sleep(PAUSE).await;
        }
    }

    fn wants_cleaning(&self, cache: &PageCache) -> bool {
        cache.unclean().is_near_limit() && !self.poison.is_set()
    }

    /// Deals with the victims of one sample, if the tier needs it. It says whether any page has left
    /// the tier or been queued for writing.
    fn evict_sample(&self, cache: &PageCache, tier: Tier) -> bool {
        let evicts = cache.needs_eviction(tier);
        if !(evicts || self.wants_cleaning(cache)) || cache.frames().arena(tier).len() == 0 {
            return false;
        }
        let mut sample = self.sample(cache, tier);
        let victims =
            if ablation::uses(Technique::Sampling) { watt::victims(&mut sample) } else { &sample };
        for id in victims.iter().filter_map(|(_, entry)| entry.page()) {
            cache.watt().prefetch(id);
        }
        let mut made_progress = false;
        // A page may have been drawn twice, or by two tasks, and have left the tier already.
        for &(value, victim) in victims.iter().filter(|(_, victim)| cache.tier_of(victim) == tier) {
            made_progress |= if evicts && tier == Tier::Near && self.try_demote(cache, victim) {
                true
            } else if victim.has(Flags::UNCLEAN) {
                self.queue_with_neighbours(cache, victim, value)
            } else {
                evicts && cache.try_evict(victim)
            };
        }
        made_progress
    }

    /// Draws pages of a tier at random, and values them.
    ///
    /// Pages that are being written take part, although they cannot be evicted yet. Without them, when
    /// the cold pages are all waiting for the disk, the victims would be chosen among the hot ones.
    fn sample<'a>(&self, cache: &'a PageCache, tier: Tier) -> Sample<'a> {
        let frames = cache.frames();
        let can_demote = tier == Tier::Near && frames.far().free() > 0;
        // Once writes have failed, an unclean page will never become evictable.
        let stuck = if self.poison.is_set() && !can_demote { Flags::UNCLEAN } else { Flags::NONE };
        let is_candidate = |entry: &&Entry| {
            entry.page().is_some()
                && cache.tier_of(entry) == tier
                && !entry.has(Flags::LOADING | Flags::LEASED | stuck)
        };
        if !ablation::uses(Technique::Sampling) {
            return self.turn_clock(cache).filter(is_candidate).map(|entry| (0.0, entry)).collect();
        }
        let arena = frames.arena(tier);
        let entries = cache.table().entries();
        cache.watt().learn_if_due(entries.len(), || {
            let entry = &entries[local::random_below(entries.len())];
            entry.page().map(|_| entry.history())
        });
        let valuation = Valuation::new(cache, &self.forecast);
        let draw = |_| {
            if frames.far().len() == 0 {
                // With one tier any entry will do, which spares the cache miss on the frame's owner.
                return &entries[local::random_below(entries.len())];
            }
            let frame = arena.frames().start + local::random_below(arena.len());
            cache.table().entry(frames.owner(frame))
        };
        // All entries are prefetched before any is read, so that their cache misses overlap.
        let drawn: SmallVec<[&Entry; SAMPLE_LEN]> =
            (0..watt::sample_len(arena.len())).map(draw).inspect(|it| prefetch(*it)).collect();
        drawn
            .into_iter()
            .filter(is_candidate)
            .map(|entry| (valuation.value(entry), entry))
            .collect()
    }

    /// The baseline of the benchmarks: Clock, with the history as its reference bit.
    fn turn_clock<'a>(&self, cache: &'a PageCache) -> impl Iterator<Item = &'a Entry> {
        let entries = cache.table().entries();
        let hand = self.clock_hand.fetch_add(SAMPLE_LEN, Relaxed);
        (hand..hand + SAMPLE_LEN).map(|at| &entries[at % entries.len()]).filter(|entry| {
            let is_unused = entry.history().is_empty();
            entry.history().clear();
            is_unused
        })
    }

    /// Queues a dirty victim for writing, along with the dirty pages on both sides of it that are about
    /// as cold. They would soon be victims too, and in the same write they cost little.
    fn queue_with_neighbours(&self, cache: &PageCache, victim: &Entry, value: f32) -> bool {
        let Some(id) = victim.page().filter(|_| self.write_back.try_queue(cache, victim)) else {
            return false;
        };
        let try_queue = |number: u64| match cache.table().find(PageId::new(id.space(), number)) {
            Lookup::Found(entry, _) => {
                cache.watt().value(entry.history(), WRITE_WEIGHT) <= 2.0 * value
                    && self.write_back.try_queue(cache, entry)
            }
            _ => false,
        };
        // Each side ends at the first page that is not queued, since a gap would split the write.
        let first = id.number() / WRITE_CLUSTER_PAGES * WRITE_CLUSTER_PAGES;
        (first.max(1)..id.number()).rev().all(try_queue);
        (id.number() + 1..first + WRITE_CLUSTER_PAGES).all(try_queue);
        true
    }

    /// Moves a victim of the near tier to the far one, if chance sends it there and there is room. It
    /// need not be clean. Once writes have failed, this is the only way out for an unclean page.
    fn try_demote(&self, cache: &PageCache, entry: &Entry) -> bool {
        let should_demote =
            cache.tier_policy().demotes() || self.poison.is_set() && entry.has(Flags::UNCLEAN);
        let is_demoted = should_demote
            && cache.frames().far().free() > 0
            && cache.try_migrate(entry, Tier::Far, 0);
        if is_demoted {
            cache.tally().add(Count::Demotions, 1);
            if entry.has(Flags::DIRTY) {
                test_hooks::reached(Rare::DirtyPageDemoted);
            }
        }
        is_demoted
    }

    /// Grants one worker's requests for promotion, with frames that no miss is waiting for. An entry
    /// may have gone to another far page since the request. That page then comes near, which is harmless.
    fn promote_requested(&self, cache: &PageCache, worker: usize) {
        let requests = cache.tier_policy().take_promotions(worker);
        let entries = requests.iter().map(|&index| cache.table().entry(index));
        entries.clone().for_each(prefetch);
        for entry in entries.take_while(|_| !self.loader.has_queue()) {
            if entry.has(Flags::FAR) && cache.try_migrate(entry, Tier::Near, CREATION_RESERVE) {
                // Epochs pass as pages arrive. If promotions did not count, no page would age while
                // all the data fits into the two tiers.
                cache.watt().count_arrival();
                cache.tally().add(Count::Promotions, 1);
                test_hooks::reached(Rare::PagePromoted);
            }
        }
    }

    /// Leases must expire, since the future that holds one may never be polled again.
    async fn expire_leases_if_due(&self, cache: &PageCache) {
        let now = self.runtime.now();
        let next = (now + LEASE_EXPIRY_INTERVAL).as_millis() as u64;
        let claim_round = |due| (due <= now.as_millis() as u64).then_some(next);
        if self.next_lease_expiry_ms.fetch_update(Relaxed, Relaxed, claim_round).is_err() {
            return;
        }
        for (at, entry) in cache.table().entries().iter().enumerate() {
            if (at + 1).is_multiple_of(ENTRIES_PER_YIELD) {
                local::yield_now().await;
            }
            cache.age_lease(entry);
        }
    }
}

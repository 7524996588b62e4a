//! Long scans, and what they say about when a page is needed next.
//!
//! A scan moves along an *axis*, such as the leaves of one tree, and gives each page that it passes a
//! *position* on that axis. A later scan on the same axis will then reach the page after the distance
//! between them divided by its speed. That is all the pool needs to know about trees and keys.

use std::sync::{
    Arc,
    atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;
use smallvec::SmallVec;
use yieldstore_runtime::{
    Mapping, Result,
    ablation::{self, Technique},
    test_hooks::{self, Rare},
};

use crate::{
    cache::{Entry, Flags, Lookup, PageCache},
    page::PageId,
};

/// What a scan's visit is worth in its own epoch. It is so little that it only breaks ties.
const VISIT_WEIGHT: f32 = 1e-5;
/// A lone scan keeps what it reads until that is one part in this many of the cache.
const KEPT_SHARE: usize = 16;
const MAX_READ_AHEAD: usize = 1024;
/// Valuing a page costs a step for each scan in the forecast, so further scans are only counted.
const MAX_FORECAST_SCANS: usize = 64;

/// The tracked scans, and the positions that they have given to pages.
pub(crate) struct ScanForecast {
    scans: Mutex<Vec<Arc<ScanProgress>>>,
    /// The number of scans, with those that `scans` has no room for.
    count: AtomicUsize,
    /// A packed [`Visit`] for each table entry that is [`Flags::SCANNED`].
    visits: Mapping<AtomicU64>,
}

/// Where a scan began, where it is and where it will end.
struct ScanProgress {
    axis: u16,
    start: u32,
    end: u32,
    /// In epochs.
    began: f64,
    position: AtomicU32,
    /// How many of the pages that it passed it had to read. Only the scan itself changes this.
    pages_read: AtomicUsize,
}

/// Where a page lies, and the epoch in which a scan last passed it.
#[derive(Clone, Copy)]
struct Visit {
    axis: u16,
    epoch: u16,
    position: u32,
}

impl Visit {
    fn pack(self) -> u64 {
        u64::from(self.axis) << 48 | u64::from(self.epoch) << 32 | u64::from(self.position)
    }

    fn unpack(bits: u64) -> Self {
        Self { axis: (bits >> 48) as u16, epoch: (bits >> 32) as u16, position: bits as u32 }
    }
}

/// Where a scan was heading at one moment, and how fast.
struct Heading {
    axis: u16,
    position: u32,
    end: u32,
    /// Its mean speed so far. So a scan that is never polled again counts for less and less.
    distance_per_epoch: f32,
}

impl Heading {
    /// The inverse of the epochs until the scan reaches the page, or zero if it never will.
    fn value(&self, page: Visit) -> f32 {
        let ahead = self.position.min(self.end)..=self.position.max(self.end);
        if page.axis != self.axis || !ahead.contains(&page.position) {
            return 0.0;
        }
        self.distance_per_epoch / (page.position.abs_diff(self.position) as f32 + 1.0)
    }
}

/// The tracked scans at one moment.
pub(super) struct ScanOutlook<'a> {
    forecast: &'a ScanForecast,
    headings: SmallVec<[Heading; 8]>,
}

/// A scan that the pool follows until this is dropped.
pub struct TrackedScan<'a> {
    forecast: &'a ScanForecast,
    cache: &'a PageCache,
    progress: Arc<ScanProgress>,
}

impl ScanForecast {
    pub(crate) fn new(cache: &PageCache) -> Result<Self> {
        let visits = Mapping::zeroed(cache.table().capacity())?;
        Ok(Self { scans: Mutex::default(), count: AtomicUsize::new(0), visits })
    }

    pub(crate) fn track<'a>(
        &'a self,
        cache: &'a PageCache,
        axis: PageId,
        start: u32,
        end: u32,
    ) -> TrackedScan<'a> {
        let progress = Arc::new(ScanProgress {
            // Two axes may hash to the same number. Their pages are then misjudged, and no more.
            axis: axis.place_among(1 << 16) as u16,
            start,
            end,
            began: cache.watt().time(),
            position: AtomicU32::new(start),
            pages_read: AtomicUsize::new(0),
        });
        let mut scans = self.scans.lock();
        if scans.len() < MAX_FORECAST_SCANS {
            scans.push(progress.clone());
        }
        self.count.fetch_add(1, Relaxed);
        TrackedScan { forecast: self, cache, progress }
    }

    /// One scan's share of the sixteenth of the cache that may hold pages read ahead.
    pub(crate) fn read_ahead_limit(&self, cache: &PageCache) -> usize {
        let scans = self.count.load(Relaxed).max(1);
        (cache.frames().near().len() / 16 / scans).min(MAX_READ_AHEAD)
    }

    pub(super) fn outlook(&self, cache: &PageCache) -> ScanOutlook<'_> {
        let mut headings = SmallVec::new();
        if self.count.load(Relaxed) > 0 && ablation::uses(Technique::ScanForecast) {
            let now = cache.watt().time();
            headings.extend(self.scans.lock().iter().map(|scan| {
                let position = scan.position.load(Relaxed);
                let epochs = (now - scan.began).max(0.01) as f32;
                let distance_per_epoch = position.abs_diff(scan.start) as f32 / epochs;
                Heading { axis: scan.axis, position, end: scan.end, distance_per_epoch }
            }));
        }
        ScanOutlook { forecast: self, headings }
    }

    fn visit_of(&self, cache: &PageCache, entry: &Entry) -> &AtomicU64 {
        &self.visits[cache.table().index_of(entry) as usize]
    }
}

impl ScanOutlook<'_> {
    /// What scans make a page worth, in the unit of WATT's value: uses in an epoch.
    pub(super) fn value(&self, cache: &PageCache, entry: &Entry) -> f32 {
        if !entry.has(Flags::SCANNED) {
            return 0.0;
        }
        let visit = Visit::unpack(self.forecast.visit_of(cache, entry).load(Relaxed));
        let soonest = self.headings.iter().map(|scan| scan.value(visit)).fold(0.0, f32::max);
        if soonest > 0.0 {
            test_hooks::reached(Rare::ScanForecastUsed);
        }
        let age = cache.watt().now().wrapping_sub(visit.epoch);
        soonest + VISIT_WEIGHT / (f32::from(age) + 1.0)
    }
}

impl TrackedScan<'_> {
    /// Moves on to the page at `position`, which the scan is done with. `was_read` says that the
    /// scan brought the page in.
    pub fn pass(&mut self, id: PageId, position: u32, was_read: bool) {
        let cache = self.cache;
        self.progress.position.store(position, Relaxed);
        if was_read {
            self.progress.pages_read.fetch_add(1, Relaxed);
        }
        let Lookup::Found(entry, _) = cache.table().find(id) else { return };
        if was_read && self.recycles() && entry.history().is_empty() && cache.try_evict(entry) {
            return test_hooks::reached(Rare::PageRecycled);
        }
        let epoch = cache.watt().now();
        if !ablation::uses(Technique::ScanForecast) {
            return cache.watt().record_access(entry.history());
        }
        // The entry is not latched. If it goes to another page meanwhile, that page is misjudged for a
        // while. Both stores are skipped where they would change nothing, to keep the lines shared.
        let visit = Visit { axis: self.progress.axis, epoch, position }.pack();
        let stored = self.forecast.visit_of(cache, entry);
        if stored.load(Relaxed) != visit {
            stored.store(visit, Relaxed);
        }
        if !entry.has(Flags::SCANNED) {
            entry.state().set_scanned();
        }
    }

    /// Whether the scan should evict the pages that it has read as it leaves them. A long scan would
    /// otherwise flush a full cache, and with no other scan about, nobody is known to want them.
    fn recycles(&self) -> bool {
        self.progress.pages_read.load(Relaxed) > self.cache.frames().len() / KEPT_SHARE
            && self.forecast.count.load(Relaxed) == 1
            && self.cache.is_full()
            && ablation::uses(Technique::Recycling)
    }
}

impl Drop for TrackedScan<'_> {
    fn drop(&mut self) {
        self.forecast.scans.lock().retain(|scan| !Arc::ptr_eq(scan, &self.progress));
        self.forecast.count.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_worth_more_the_sooner_a_scan_reaches_it_in_either_direction() {
        let scan = |position, end| Heading { axis: 1, position, end, distance_per_epoch: 100.0 };
        let page = |axis, position| Visit { axis, epoch: 1, position };
        let values = |scan: Heading| [99, 451, 549, 699, 901].map(|at| scan.value(page(1, at)));
        assert_eq!(values(scan(500, 900)), [0.0, 0.0, 2.0, 0.5, 0.0]);
        assert_eq!(values(scan(500, 100)), [0.0, 2.0, 0.0, 0.0, 0.0]);
        assert_eq!(scan(500, 900).value(page(2, 549)), 0.0);
    }
}

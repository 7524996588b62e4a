//! Long scans, and what they say about when a page is needed next.
//!
//! A scan moves along an *axis*, and gives each page that it passes a position on it. What the two
//! mean is its own affair: the pool only divides distances by speeds.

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
    PageId, Pool,
    table::{Entry, Lookup, SWEPT},
};

/// What a scan's visit is worth in its own epoch: a tenth of a lookup's, so it only breaks ties.
const VISIT_WEIGHT: f32 = 0.01;
/// A lone scan keeps what it reads until that is one part in this many of the pool.
const KEPT_SHARE: usize = 16;
const MAX_READ_AHEAD: usize = 1024;

pub(crate) struct ScanForecast {
    courses: Mutex<Vec<Arc<Course>>>,
    count: AtomicUsize,
    /// A [`Visit`] for each table entry that is marked as swept.
    visits: Mapping<AtomicU64>,
}

struct Course {
    axis: u16,
    start: u32,
    end: u32,
    began: f64,
    position: AtomicU32,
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

/// A scan as it stood when a sample was drawn.
struct Prospect {
    axis: u16,
    position: u32,
    end: u32,
    /// Its mean speed so far, so a scan that is never polled again fades away.
    distance_per_epoch: f32,
}

impl Prospect {
    /// The inverse of the epochs until the scan reaches the page, or zero if it never will.
    fn value(&self, page: Visit) -> f32 {
        let ahead = self.position.min(self.end)..=self.position.max(self.end);
        if page.axis != self.axis || !ahead.contains(&page.position) {
            return 0.0;
        }
        self.distance_per_epoch / (page.position.abs_diff(self.position) as f32 + 1.0)
    }
}

/// The registered scans at one moment.
pub(crate) struct Forecast(SmallVec<[Prospect; 8]>);

impl ScanForecast {
    pub(crate) fn new(entries: usize) -> Result<Self> {
        let (courses, count) = Default::default();
        Ok(Self { courses, count, visits: Mapping::zeroed(entries)? })
    }
}

/// A registered scan.
pub struct TrackedScan<'a> {
    pool: &'a Pool,
    course: Arc<Course>,
    pages_read: usize,
}

impl Pool {
    /// Registers a scan from `start` to `end`, in either direction, along the axis named by `axis`.
    pub fn track_scan(&self, axis: PageId, start: u32, end: u32) -> TrackedScan<'_> {
        let (axis, position) = (axis.place_among(1 << 16) as u16, AtomicU32::new(start));
        let course = Arc::new(Course { axis, start, end, began: self.watt.time(), position });
        self.scan_forecast.courses.lock().push(course.clone());
        self.scan_forecast.count.fetch_add(1, Relaxed);
        TrackedScan { pool: self, course, pages_read: 0 }
    }

    /// The most pages that one scan should have asked for and not yet used.
    pub fn read_ahead_limit(&self) -> usize {
        (self.frames.near.len() / 16 / self.scan_forecast.count.load(Relaxed).max(1))
            .min(MAX_READ_AHEAD)
    }

    pub(crate) fn forecast(&self) -> Forecast {
        if self.scan_forecast.count.load(Relaxed) == 0 || !ablation::uses(Technique::ScanForecast) {
            return Forecast(SmallVec::new());
        }
        let now = self.watt.time();
        let prospect = |course: &Arc<Course>| {
            let position = course.position.load(Relaxed);
            let epochs = (now - course.began).max(0.01) as f32;
            let distance_per_epoch = position.abs_diff(course.start) as f32 / epochs;
            Prospect { axis: course.axis, position, end: course.end, distance_per_epoch }
        };
        Forecast(self.scan_forecast.courses.lock().iter().map(prospect).collect())
    }

    /// What scans make a page worth, in the unit of WATT's value: uses in an epoch.
    pub(crate) fn value_to_scans(&self, entry: &Entry, forecast: &Forecast) -> f32 {
        if !entry.has(SWEPT) {
            return 0.0;
        }
        let visit = Visit::unpack(self.visit_of(entry).load(Relaxed));
        let soonest = forecast.0.iter().map(|scan| scan.value(visit)).fold(0.0, f32::max);
        if soonest > 0.0 {
            test_hooks::reached(Rare::ScanForecastUsed);
        }
        soonest + VISIT_WEIGHT / (f32::from(self.watt.now().wrapping_sub(visit.epoch)) + 1.0)
    }

    fn visit_of(&self, entry: &Entry) -> &AtomicU64 {
        &self.scan_forecast.visits[self.table.index_of(entry) as usize]
    }
}

impl TrackedScan<'_> {
    /// Moves on to the page at `position`, which the scan is done with. `was_read` says that the
    /// scan brought the page in.
    pub fn pass(&mut self, id: PageId, position: u32, was_read: bool) {
        let pool = self.pool;
        self.course.position.store(position, Relaxed);
        self.pages_read += usize::from(was_read);
        let Lookup::Found(entry, _) = pool.table.find(id) else { return };
        if was_read && self.recycles() && entry.history.is_empty() && pool.try_evict(entry) {
            return test_hooks::reached(Rare::PageRecycled);
        }
        if !ablation::uses(Technique::ScanForecast) {
            return entry.history.record_access(pool.watt.now());
        }
        // If the entry goes to another page meanwhile, that page is misjudged for a while.
        let visit = Visit { axis: self.course.axis, epoch: pool.watt.now(), position }.pack();
        if pool.visit_of(entry).load(Relaxed) != visit {
            pool.visit_of(entry).store(visit, Relaxed);
        }
        if !entry.has(SWEPT) {
            entry.flags.fetch_or(SWEPT, Relaxed);
        }
    }

    fn recycles(&self) -> bool {
        let pool = self.pool;
        self.pages_read > pool.frames.len() / KEPT_SHARE
            && pool.scan_forecast.count.load(Relaxed) == 1
            && pool.is_full()
            && ablation::uses(Technique::Recycling)
    }
}

impl Drop for TrackedScan<'_> {
    fn drop(&mut self) {
        let scan_forecast = &self.pool.scan_forecast;
        scan_forecast.courses.lock().retain(|course| !Arc::ptr_eq(course, &self.course));
        scan_forecast.count.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_worth_more_the_sooner_a_scan_reaches_it_in_either_direction() {
        let scan = |position, end| Prospect { axis: 1, position, end, distance_per_epoch: 100.0 };
        let page = |axis, position| Visit { axis, epoch: 1, position };
        let values = |scan: Prospect| [99, 451, 549, 699, 901].map(|at| scan.value(page(1, at)));
        assert_eq!(values(scan(500, 900)), [0.0, 0.0, 2.0, 0.5, 0.0]);
        assert_eq!(values(scan(500, 100)), [0.0, 2.0, 0.0, 0.0, 0.0]);
        assert_eq!(scan(500, 900).value(page(2, 549)), 0.0);
    }
}

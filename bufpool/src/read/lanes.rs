//! What each worker keeps for its reads, so that a miss allocates nothing and writes no shared count.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use smallvec::SmallVec;
use yieldstore_runtime::{Destination, ReadJob, Result, Target, local};

use super::{Loader, LoaderHome, Purpose};
use crate::{
    cache::{EntryIndex, PageCache},
    page::PageId,
};

/// The most requests that a lane keeps for later.
const MAX_SPARES: usize = 1024;
/// One read in this many adds up the lanes, in case their sum is a record although none of them is.
const PEAK_ODDS: usize = 256;

pub(crate) struct Lanes {
    lanes: Box<[CachePadded<Lane>]>,
    peak_in_flight: AtomicU64,
    home: Weak<dyn LoaderHome>,
}

#[derive(Default)]
struct Lane {
    state: Mutex<LaneState>,
    /// The pages that are being read. It changes under the lock.
    in_flight: AtomicU64,
}

#[derive(Default)]
struct LaneState {
    #[expect(clippy::vec_box, reason = "the allocations are what is kept")]
    spares: Vec<Box<PageRead>>,
    anchor: Weak<Anchor>,
    peak_in_flight: u64,
}

/// What the reads of a busy lane hold in place of their home, whose reference count all lanes share.
#[repr(align(128))]
struct Anchor(Arc<dyn LoaderHome>);

impl LoaderHome for Anchor {
    fn loader(&self) -> &Loader {
        self.0.loader()
    }

    fn cache(&self) -> &PageCache {
        self.0.cache()
    }
}

/// One request for neighbouring pages, whose frames it holds exclusively.
pub(super) struct PageRead {
    /// A spare has none.
    home: Option<Arc<dyn LoaderHome>>,
    lane: usize,
    pages: Pages,
}

pub(super) struct Pages {
    pub(super) first: PageId,
    pub(super) entries: SmallVec<[EntryIndex; 2]>,
    pub(super) purpose: Purpose,
    pub(super) began: Duration,
}

impl Lanes {
    pub(super) fn new(workers: usize, home: Weak<dyn LoaderHome>) -> Self {
        let lanes = (0..workers).map(|_| CachePadded::default()).collect();
        Self { lanes, peak_in_flight: AtomicU64::new(0), home }
    }

    pub(crate) fn in_flight(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.in_flight.load(Relaxed)).sum()
    }

    pub(crate) fn peak_in_flight(&self) -> u64 {
        self.peak_in_flight.load(Relaxed)
    }

    pub(super) fn begin(&self, pages: Pages) -> Box<PageRead> {
        let index = local::thread_index() % self.lanes.len();
        let lane = &self.lanes[index];
        let mut state = lane.state.lock();
        let earlier = lane.in_flight.load(Relaxed);
        let in_flight = earlier + pages.entries.len() as u64;
        lane.in_flight.store(in_flight, Relaxed);
        if in_flight > state.peak_in_flight || local::random_below(PEAK_ODDS) == 0 {
            state.peak_in_flight = state.peak_in_flight.max(in_flight);
            self.peak_in_flight.fetch_max(self.in_flight(), Relaxed);
        }
        let own_home = || self.home.upgrade().expect("the cache is borrowed from its home");
        let home: Arc<dyn LoaderHome> = match state.anchor.upgrade() {
            Some(anchor) => anchor,
            None if earlier == 0 => own_home(),
            None => {
                let anchor = Arc::new(Anchor(own_home()));
                state.anchor = Arc::downgrade(&anchor);
                anchor
            }
        };
        let read = PageRead { home: Some(home), lane: index, pages };
        match state.spares.pop() {
            Some(mut spare) => {
                *spare = read;
                spare
            }
            None => Box::new(read),
        }
    }

    fn end(&self, read: Box<PageRead>, pages: usize) {
        let lane = &self.lanes[read.lane];
        let mut state = lane.state.lock();
        lane.in_flight.store(lane.in_flight.load(Relaxed) - pages as u64, Relaxed);
        if state.spares.len() < MAX_SPARES {
            state.spares.push(read);
        }
    }
}

// SAFETY: The frames lie in the cache, which `home` keeps alive, and a latched page does not move.
#[allow(unsafe_code)]
unsafe impl Destination for PageRead {
    fn parts(&self) -> usize {
        self.pages.entries.len()
    }

    fn is_ahead(&self) -> bool {
        self.pages.purpose != Purpose::Lookup
    }

    fn target(&mut self, part: usize) -> Target<'_> {
        let cache = self.home.as_ref().expect("the read is under way").cache();
        Target::Words(cache.page_of(cache.table().entry(self.pages.entries[part])).words())
    }
}

impl ReadJob for PageRead {
    fn finish(mut self: Box<Self>, result: Result<()>) {
        let home = self.home.take().expect("the read is under way");
        let pages = Pages { entries: std::mem::take(&mut self.pages.entries), ..self.pages };
        home.loader().lanes().end(self, pages.entries.len());
        home.loader().complete_all(home.cache(), &pages, &result);
    }
}

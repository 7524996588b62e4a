//! Reading ahead for the collector, rollback and recovery.
//!
//! Each is one task that works through records which thousands of tasks wrote side by side. Missing
//! one page at a time, it would be that much slower than they were.

use yieldstore_bufpool::{Attempt, PAGE_SIZE, PageId, Pool, Space, Stall};
use yieldstore_runtime::test_hooks::{self, Rare};

use crate::{
    header::Address,
    record::Record,
    stream::{self, FIRST_RECORD, FIXED_PAGES},
};

const MAX_STREAM_PAGES: u64 = 64;
const MAX_RECORDS: usize = 1024;
/// While the rows are cached, one record in this many is tried beforehand.
const SAMPLE: usize = 8;
/// A row may miss an inner node, then its leaf, and the same in an archive.
const MISSES_PER_ROW: usize = 4;

/// The way that a walk takes through the records.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Course {
    /// Towards the tail of a stream.
    Stream,
    /// Back through one transaction.
    Undo,
}

#[derive(Clone)]
pub(crate) struct Lookahead {
    course: Course,
    /// The stream pages that the next miss reads. It doubles, so a short walk reads little in vain.
    window: u64,
    /// The records that pass before the next look.
    covered: usize,
}

impl Lookahead {
    pub(crate) fn new(course: Course) -> Self {
        Self { course, window: 1, covered: SAMPLE }
    }

    /// The walk has passed over records without a look, so the last look may not cover the next.
    pub(crate) fn skip(&mut self) {
        self.covered = self.covered.min(SAMPLE);
    }

    /// Reads an absent stream page with its neighbours. Streams take the lowest free page, so those
    /// are likely to come next, in this stream or another.
    pub(crate) async fn fetch_page(&mut self, pool: &Pool, page: PageId) {
        if !pool.is_absent(page) {
            return;
        }
        let (here, window) = (page.number(), self.window.min(pool.fetch_limit() as u64));
        self.window = (2 * window).min(MAX_STREAM_PAGES);
        let numbers = match self.course {
            Course::Stream => here..(here + window).min(pool.files().version_pages()),
            Course::Undo => (here + 1).saturating_sub(window).max(FIXED_PAGES)..here + 1,
        };
        let pages: Vec<_> = numbers.map(|number| PageId::new(Space::Versions, number)).collect();
        Box::pin(pool.fetch(&pages)).await;
    }

    /// Call this before the work for each record. `touch` visits the leaves that the work needs.
    ///
    /// It is only a hint, so every failure is left for the work itself to meet.
    pub(crate) async fn fetch_rows(
        &mut self,
        pool: &Pool,
        address: Address,
        touch: impl Fn(&Record<'_>) -> Attempt<()>,
    ) {
        if self.covered > 0 {
            self.covered -= 1;
            return;
        }
        let mut bytes = Vec::new();
        let mut miss_of = |address| match record_at(pool, address, &mut bytes).map(|it| touch(&it))
        {
            Some(Err(Stall::Miss(page))) => Some(page),
            _ => None,
        };
        if miss_of(address).is_none() {
            self.covered = SAMPLE;
            return;
        }
        let (mut waiting, mut pages, mut scratch) = (Vec::new(), Vec::new(), Vec::new());
        let course = self.course;
        let upcoming =
            std::iter::successors(Some(address), |&at| course.next(pool, at, &mut scratch));
        for address in upcoming.take(MAX_RECORDS) {
            if let Some(page) = miss_of(address) {
                waiting.push(address);
                pages.push(page);
            }
            if pages.len() >= pool.fetch_limit() {
                break;
            }
            self.covered += 1;
        }
        test_hooks::reached(Rare::RowsFetchedAhead);
        for _ in 0..MISSES_PER_ROW {
            Box::pin(pool.fetch(&pages)).await;
            pages.clear();
            waiting.retain(|&address| miss_of(address).map(|page| pages.push(page)).is_some());
        }
    }
}

impl Course {
    /// The record after the one at `address`, if it is cached.
    fn next(self, pool: &Pool, address: Address, bytes: &mut Vec<u8>) -> Option<Address> {
        let previous = record_at(pool, address, bytes)?.previous;
        if self == Self::Undo {
            return (previous != Address::NONE).then_some(previous);
        }
        let (page, offset) = (address.page(), address.offset() + bytes.len().next_multiple_of(8));
        if offset < PAGE_SIZE && record_at(pool, Address::new(page, offset), bytes).is_some() {
            return Some(Address::new(page, offset));
        }
        stream::read_seal(pool, page).ok()?.map(|seal| Address::new(seal.next, FIRST_RECORD))
    }
}

fn record_at<'a>(pool: &Pool, address: Address, bytes: &'a mut Vec<u8>) -> Option<Record<'a>> {
    stream::read_record(pool, address, bytes).ok()?;
    Record::decode(bytes)
}

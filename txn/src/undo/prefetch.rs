//! Reading ahead for the garbage collector, rollback and recovery.
//!
//! Each of those is one task that works through records which thousands of tasks wrote side by
//! side. If it waited for one page at a time, it would be that many times slower than they were.

use yieldstore_bufpool::{Attempt, PAGE_SIZE, PageId, Pool, Space, Stall};
use yieldstore_runtime::test_hooks::{self, Rare};

use super::{
    FIXED_PAGES, UndoRecord,
    page::{self, FIRST_RECORD, Summary},
};
use crate::row::Address;

/// The most undo pages that are read at once.
const MAX_UNDO_PAGES: u64 = 64;
/// The most records that one look ahead covers.
const MAX_RECORDS: usize = 1024;
/// While the rows are cached, only one record in this many is tested for a miss.
const SAMPLE: usize = 8;
/// A row may miss an inner node and then its leaf, and the same again in an archive.
const MISSES_PER_ROW: usize = 4;

/// The order in which records are visited.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Direction {
    /// Every record, towards the tail of the undo log.
    Forward,
    /// The records of one transaction, from its newest to its oldest.
    Backward,
}

#[derive(Clone)]
pub(crate) struct Prefetcher {
    direction: Direction,
    /// How many undo pages the next miss reads. It doubles, so a short walk reads little in vain.
    window: u64,
    /// How many records pass before the next look ahead.
    covered: usize,
}

impl Prefetcher {
    pub(crate) fn new(direction: Direction) -> Self {
        Self { direction, window: 1, covered: SAMPLE }
    }

    /// Notes that the caller has jumped over records, and so may be beyond what has been fetched.
    pub(super) fn skip(&mut self) {
        self.covered = self.covered.min(SAMPLE);
    }

    /// Reads an absent undo page with its neighbours. Undo logs take the lowest free page, so the
    /// neighbours are likely to come next, in this undo log or another.
    pub(crate) async fn fetch_page(&mut self, pool: &Pool, page: PageId) {
        if !pool.is_absent(page) {
            return;
        }
        let here = page.number();
        let window = self.window.min(pool.fetch_limit() as u64);
        self.window = (2 * window).min(MAX_UNDO_PAGES);
        let numbers = match self.direction {
            Direction::Forward => here..(here + window).min(pool.files().version_pages()),
            Direction::Backward => (here + 1).saturating_sub(window).max(FIXED_PAGES)..here + 1,
        };
        let pages: Vec<_> = numbers.map(|number| PageId::new(Space::Versions, number)).collect();
        Box::pin(pool.fetch(&pages)).await;
    }

    /// Call this before the work for each record. `touch` visits the leaves that the work needs.
    ///
    /// If the record's row is not cached, this finds the page that each of the following records
    /// would miss first, and reads all of those at once. That may uncover a miss one level further
    /// down, so it repeats a few times. It is only a hint, and ignores every failure.
    pub(crate) async fn fetch_rows(
        &mut self,
        pool: &Pool,
        address: Address,
        touch: impl Fn(&UndoRecord<'_>) -> Attempt<()>,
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
        let mut waiting = Vec::new();
        let mut pages = Vec::new();
        let mut scratch = Vec::new();
        let direction = self.direction;
        let upcoming =
            std::iter::successors(Some(address), |&at| direction.next(pool, at, &mut scratch));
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

impl Direction {
    /// The record after the one at `address`, if it is cached.
    fn next(self, pool: &Pool, address: Address, bytes: &mut Vec<u8>) -> Option<Address> {
        let previous = record_at(pool, address, bytes)?.previous;
        if self == Self::Backward {
            return (previous != Address::NONE).then_some(previous);
        }
        let page = address.page();
        let offset = address.offset() + bytes.len().next_multiple_of(8);
        if offset < PAGE_SIZE && record_at(pool, Address::new(page, offset), bytes).is_some() {
            return Some(Address::new(page, offset));
        }
        Summary::read(pool, page).ok()?.map(|summary| Address::new(summary.next, FIRST_RECORD))
    }
}

fn record_at<'a>(pool: &Pool, address: Address, bytes: &'a mut Vec<u8>) -> Option<UndoRecord<'a>> {
    page::read_record(pool, address, bytes).ok()?;
    UndoRecord::decode(bytes)
}

//! The pages of fragments that have room for more.
//!
//! The list is in memory alone. A page that drops off it is listed again when one of its fragments is
//! freed, or when compaction comes by.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use yieldstore_bufpool::PageId;

/// Less room than this is not worth listing.
const MIN_ROOM: usize = 64;
/// A value is cut in two to fill a page only if that has this much room. Each cut costs its readers a page.
const WORTH_A_CUT: usize = 400;
/// This bounds the list's memory to a few MiB.
const MAX_PAGES: usize = 1 << 16;
/// How many pages a search passes over because they lie too far up.
const MAX_PASSED: usize = 64;

/// A page is listed only while it is allocated, since its entry changes only under its latch. The room
/// is a hint.
#[derive(Default)]
pub struct RoomyPages(Mutex<Lists>);

#[derive(Default)]
struct Lists {
    /// Each page after its table and its room.
    by_room: BTreeSet<(PageId, usize, PageId)>,
    by_page: BTreeMap<PageId, (PageId, usize)>,
}

impl Lists {
    fn remove(&mut self, page: PageId) {
        if let Some((table, room)) = self.by_page.remove(&page) {
            self.by_room.remove(&(table, room, page));
        }
    }
}

impl RoomyPages {
    pub(super) fn set(&self, table: PageId, page: PageId, room: usize) {
        let mut lists = self.0.lock();
        lists.remove(page);
        if room < MIN_ROOM {
            return;
        }
        // The highest page makes way, since compaction wants that one emptied anyway.
        if lists.by_page.len() >= MAX_PAGES
            && let Some((&highest, _)) = lists.by_page.last_key_value()
        {
            lists.remove(highest);
        }
        lists.by_page.insert(page, (table, room));
        lists.by_room.insert((table, room, page));
    }

    /// Keeps new fragments out of `page`.
    pub fn remove(&self, page: PageId) {
        self.0.lock().remove(page);
    }

    pub(super) fn contains(&self, page: PageId) -> bool {
        self.0.lock().by_page.contains_key(&page)
    }

    /// The fullest page of `table` that has room for `len` bytes. Failing that, with `may_cut`, the
    /// emptiest one, if it has room for a fair part of them.
    pub(super) fn choose(
        &self,
        table: PageId,
        len: usize,
        may_cut: bool,
        below: Option<PageId>,
    ) -> Option<PageId> {
        let lists = self.0.lock();
        let with_room = |from: usize, to: usize| {
            let key = |room| (table, room, PageId::data(0));
            lists.by_room.range(key(from)..key(to.max(from))).map(|&(_, _, page)| page)
        };
        let is_low = |page: &PageId| below.is_none_or(|end| *page < end);
        let whole = with_room(len, usize::MAX).take(MAX_PASSED).find(is_low);
        whole.or_else(|| {
            with_room(WORTH_A_CUT, len).rev().take(MAX_PASSED).find(is_low).filter(|_| may_cut)
        })
    }
}

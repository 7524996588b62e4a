//! Reading ahead the large values of the rows that a scan will come to.

use yieldstore_bufpool::Purpose;
use yieldstore_index::{LargeValue, LeafCopy};

use crate::{
    mvcc::View,
    row::{Content, Version},
};

const LONGEST: usize = 128 << 10;

/// The window doubles each time it is used up, so a scan that stops early has read at most twice what it needed.
#[derive(Default)]
pub(super) struct ValuesAhead {
    window: u8,
    /// How many of the next large values have been asked for.
    left: u8,
}

impl ValuesAhead {
    /// Call this before reading a large value. `upcoming` are the entries of `leaf` that follow it.
    pub(super) fn advance(
        &mut self,
        view: View<'_>,
        leaf: &LeafCopy,
        upcoming: impl Iterator<Item = usize>,
    ) {
        self.left = self.left.saturating_sub(1);
        if self.left > 0 {
            return;
        }
        let limit = view.pool().fetch_limit();
        let values = upcoming
            .filter_map(|index| Version::read(leaf.page(), leaf.node().payload(index)))
            .filter(|row| row.header.content == Content::Large && view.sees(row.header))
            .filter_map(|row| LargeValue::decode(&row.body));
        let mut pages = Vec::new();
        for value in values.take(self.window.into()) {
            self.left += 1;
            // A long value has many reads in flight by itself, and may pass the cache by.
            if value.footprint() > LONGEST {
                continue;
            }
            pages.extend(value.first_pages().take(limit - pages.len()));
            if pages.len() == limit {
                break;
            }
        }
        pages.dedup();
        view.pool().read_ahead(pages.into_iter(), Purpose::Early, |_, _| ());
        self.window = self.window.saturating_mul(2).max(1);
    }
}

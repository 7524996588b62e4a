//! The list of hot pages, which a clean close writes and the next open reads in the background.
//!
//! It is only advice. A list that is missing, damaged or out of date costs nothing but time.

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer, Priority, Result,
    test_hooks::{self, Rare},
};

use super::{ScanForecast, page_runs, valuation::Valuation};
use crate::{
    cache::PageCache,
    files::Files,
    page::{PAGE_SIZE, PageId, Space},
    read::{Loader, Purpose},
};

/// With this, a closed folder stays within 256 KiB beyond its data.
const MAX_LIST_LEN: usize = 80 << 10;
/// The hottest pages come first, in groups of this many that are each in file order.
const GROUP_PAGES: usize = 16 << 10;
const READS_IN_FLIGHT: usize = 64;

/// Replaces the list with the cached pages that have been looked up. They must all be on disk.
pub(crate) async fn save(cache: &PageCache, forecast: &ScanForecast, files: &Files) -> Result<()> {
    let list = encode(&hottest_first(cache, forecast));
    let file = files.create_hot_list().await?;
    if !list.is_empty() {
        let mut blocks = Buffer::zeroed(list.len());
        blocks.copy_from_slice(&list);
        file.write_durably(BLOCK_SIZE as u64, blocks, Priority::Log).await?;
    }
    Ok(())
}

/// Encodes as much as fits. It first gives up the groups, since one dense set is shorter than several
/// sparse ones, and then the coldest pages.
fn encode(mut pages: &[u64]) -> Vec<u8> {
    let mut group_pages = GROUP_PAGES;
    loop {
        let mut list = Vec::new();
        for group in pages.chunks(group_pages) {
            let mut group = group.to_vec();
            group.sort_unstable();
            // Pages are still evicted and read while they are listed, so one may have been seen twice.
            group.dedup();
            page_runs::encode(&group, &mut list);
            if list.len() > MAX_LIST_LEN {
                break;
            }
        }
        if list.len() <= MAX_LIST_LEN {
            return list;
        } else if group_pages < pages.len() {
            group_pages = pages.len();
        } else {
            let fitting = pages.len() * MAX_LIST_LEN / list.len();
            pages = &pages[..fitting.min(pages.len() / 8 * 7)];
        }
    }
}

fn hottest_first(cache: &PageCache, forecast: &ScanForecast) -> Vec<u64> {
    let valuation = Valuation::new(cache, forecast);
    let mut pages: Vec<_> = (cache.table().entries().iter())
        .filter(|entry| !entry.history().is_empty())
        .filter_map(|entry| Some((valuation.value(entry), entry.page()?)))
        .filter(|(_, id)| id.space() == Space::Data)
        .collect();
    pages.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
    pages.into_iter().map(|(_, id)| id.number()).collect()
}

/// Reads the listed pages, for as long as that evicts nothing.
pub(crate) async fn load(cache: &PageCache, loader: &Loader, files: &Files) -> Result<()> {
    let file = files.open_hot_list().await?;
    let data_pages = files.data_len() / PAGE_SIZE as u64;
    for offset in (BLOCK_SIZE as u64..file.size().await?).step_by(BLOCK_SIZE) {
        let block = file.read(offset, Buffer::zeroed(BLOCK_SIZE)).await?;
        let mut numbers = page_runs::decode(&block).peekable();
        while numbers.peek().is_some_and(|&number| number < data_pages) {
            if cache.is_full() || loader.is_stopped() {
                return Ok(());
            }
            let mut loads = Vec::new();
            let mut keep = |_, load| loads.push(load);
            let pages =
                numbers.by_ref().take(READS_IN_FLIGHT).filter(|&number| number < data_pages);
            loader.read_ahead(cache, &mut pages.map(PageId::data), Purpose::Lookup, &mut keep);
            for load in loads {
                if load.await.is_ok() {
                    test_hooks::reached(Rare::PagesWarmed);
                }
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_that_is_too_long_keeps_the_hottest_pages() {
        let pages: Vec<u64> = (0..400_000).map(|rank| rank * 7919 % 4_000_037).collect();
        let list = encode(&pages);
        let kept: Vec<_> = list.chunks(BLOCK_SIZE).flat_map(page_runs::decode).collect();
        assert!(list.len() <= MAX_LIST_LEN && kept.len() > 40_000, "{} pages", kept.len());
        let mut hottest = pages[..kept.len()].to_vec();
        hottest.sort_unstable();
        assert_eq!(kept, hottest);
    }
}

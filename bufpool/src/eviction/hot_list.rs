//! The list of hot pages, which a clean close writes and the next open reads in the background.
//!
//! It is only advice. A list that is missing, damaged or out of date costs nothing but time.

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer, Priority, Result,
    codec::{self, Decoder},
    test_hooks::{self, Rare},
};

use super::{ScanForecast, valuation::Valuation};
use crate::{
    cache::PageCache,
    files::Files,
    page::{PageId, Space},
    read::{Loader, Purpose},
};

/// The page numbers follow the checksum and four unused bytes. Zeroes pad the last block.
const PAGES_PER_BLOCK: usize = BLOCK_SIZE / 8 - 1;
/// The hottest pages come first, in groups of this many that are each in file order.
const GROUP_PAGES: usize = 32 * PAGES_PER_BLOCK;
const READS_IN_FLIGHT: usize = 64;

/// Replaces the list with the cached pages that have been looked up. They must all be on disk.
pub(crate) async fn save(cache: &PageCache, forecast: &ScanForecast, files: &Files) -> Result<()> {
    let mut pages = hottest_first(cache, forecast);
    let file = files.create_hot_list().await?;
    let mut offset = BLOCK_SIZE as u64;
    for group in pages.chunks_mut(GROUP_PAGES) {
        group.sort_unstable();
        let mut blocks = Buffer::zeroed(group.len().div_ceil(PAGES_PER_BLOCK) * BLOCK_SIZE);
        for (block, pages) in blocks.chunks_mut(BLOCK_SIZE).zip(group.chunks(PAGES_PER_BLOCK)) {
            for (field, id) in block[8..].as_chunks_mut().0.iter_mut().zip(pages) {
                *field = id.number().to_le_bytes();
            }
            codec::seal(block);
        }
        offset += file.write_durably(offset, blocks, Priority::Log).await?.len() as u64;
    }
    Ok(())
}

fn hottest_first(cache: &PageCache, forecast: &ScanForecast) -> Vec<PageId> {
    let valuation = Valuation::new(cache, forecast);
    let mut pages: Vec<_> = (cache.table().entries().iter())
        .filter(|entry| !entry.history().is_empty())
        .filter_map(|entry| Some((valuation.value(entry), entry.page()?)))
        .filter(|(_, id)| id.space() == Space::Data)
        .collect();
    pages.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
    pages.into_iter().map(|(_, id)| id).collect()
}

/// Reads the listed pages, for as long as that evicts nothing.
pub(crate) async fn load(cache: &PageCache, loader: &Loader, files: &Files) -> Result<()> {
    let file = files.open_hot_list().await?;
    let data_len = files.data_len();
    for offset in (BLOCK_SIZE as u64..file.size().await?).step_by(BLOCK_SIZE) {
        let block = file.read(offset, Buffer::zeroed(BLOCK_SIZE)).await?;
        let mut fields = Decoder(if codec::is_sealed(&block) { &block[8..] } else { &[] });
        let pages: Vec<_> = std::iter::from_fn(|| fields.u64().map(PageId::data))
            .filter(|id| id.file_offset() < data_len)
            .collect();
        for pages in pages.chunks(READS_IN_FLIGHT) {
            if cache.is_full() || loader.is_stopped() {
                return Ok(());
            }
            let mut loads = Vec::new();
            let mut keep = |_, load| loads.push(load);
            loader.read_ahead(cache, &mut pages.iter().copied(), Purpose::Lookup, &mut keep);
            for load in loads {
                if load.await.is_ok() {
                    test_hooks::reached(Rare::PagesWarmed);
                }
            }
        }
    }
    Ok(())
}

//! The list of hot pages, which a clean close writes and the next open reads in the background.
//!
//! It is only advice. A list that is missing, damaged or out of date costs nothing but time.

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer, Priority, Result,
    ablation::{self, Technique},
    codec::{self, Decoder},
    test_hooks::{self, Rare},
};

use crate::{PageId, Pool, Space, load::Purpose};

/// The page numbers follow the checksum and four unused bytes. Zeroes pad the last block.
const PAGES_PER_BLOCK: usize = BLOCK_SIZE / 8 - 1;
/// The hottest pages come first, in groups of this many that are each in file order.
const GROUP_PAGES: usize = 32 * PAGES_PER_BLOCK;
const READS_IN_FLIGHT: usize = 64;

impl Pool {
    /// Replaces the list with the pages that have been looked up. They must all be on disk.
    pub async fn remember_hot_pages(&self) -> Result<()> {
        let forecast = self.forecast();
        let mut pages: Vec<_> = (self.table.entries().iter())
            .filter(|entry| !entry.history.is_empty())
            .filter_map(|entry| Some((self.value(entry, &forecast), entry.page()?)))
            .filter(|(_, id)| id.space() == Space::Data)
            .collect();
        pages.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));

        let (file, mut offset) = (self.store.create_hot_list().await?, BLOCK_SIZE as u64);
        for group in pages.chunks_mut(GROUP_PAGES) {
            group.sort_unstable_by_key(|&(_, id)| id);
            let mut blocks = Buffer::zeroed(group.len().div_ceil(PAGES_PER_BLOCK) * BLOCK_SIZE);
            for (block, pages) in blocks.chunks_mut(BLOCK_SIZE).zip(group.chunks(PAGES_PER_BLOCK)) {
                for (field, (_, id)) in block[8..].as_chunks_mut().0.iter_mut().zip(pages) {
                    *field = id.number().to_le_bytes();
                }
                codec::seal(block);
            }
            offset += file.write_durably(offset, blocks, Priority::Log).await?.len() as u64;
        }
        Ok(())
    }

    /// Starts reading the listed pages, for as long as that evicts nothing.
    pub fn warm_up(&self) {
        if ablation::uses(Technique::WarmStart) {
            let pool = self.arc();
            self.runtime.spawn(async move { pool.read_hot_pages().await });
        }
    }

    async fn read_hot_pages(&self) -> Result<()> {
        let (file, end) = (self.store.open_hot_list().await?, self.store.lengths()[0]);
        for offset in (BLOCK_SIZE as u64..file.size().await?).step_by(BLOCK_SIZE) {
            let block = file.read(offset, Buffer::zeroed(BLOCK_SIZE)).await?;
            let mut fields = Decoder(if codec::is_sealed(&block) { &block[8..] } else { &[] });
            let pages: Vec<_> = std::iter::from_fn(|| fields.u64().map(PageId::data))
                .filter(|id| id.file_offset() < end)
                .collect();
            for pages in pages.chunks(READS_IN_FLIGHT) {
                if self.is_full() || self.loads.is_stopped() {
                    return Ok(());
                }
                let mut loads = Vec::new();
                self.read_ahead(pages.iter().copied(), Purpose::Lookup, |_, load| loads.push(load));
                for load in loads {
                    if load.await.is_ok() {
                        test_hooks::reached(Rare::PagesWarmed);
                    }
                }
            }
        }
        Ok(())
    }
}

//! Repairs torn pages from their copies (rule 5).

use yieldstore_runtime::test_hooks::{self, Rare, Safeguard};
use yieldstore_runtime::{BLOCK_SIZE, Buffer, ErrorKind, Result};

use yieldstore_wal::Dependencies;

use crate::{PAGE_SIZE, Pool, Space, page, write_back::MAX_BATCH_PAGES};

const REGION_LEN: u64 = (MAX_BATCH_PAGES * PAGE_SIZE) as u64;

/// Where a lane keeps the copies of its current batch.
pub(crate) fn region(lane: usize) -> u64 {
    BLOCK_SIZE as u64 + lane as u64 * REGION_LEN
}

impl Pool {
    /// Replaces each damaged page that has a copy above the checkpoint, and returns their number.
    /// Adds the GSN of every such copy to `written`.
    ///
    /// Any such copy will do, since the log holds all that followed it. A copy below the checkpoint
    /// must not be used: its write was synced, and later changes may be gone from the log.
    pub(crate) async fn repair_torn_pages(&self, written: &mut Dependencies) -> Result<usize> {
        let (file, after) = (&self.store.doublewrite, self.store.checkpoint.cut.after);
        let len = file.size().await? / BLOCK_SIZE as u64 * BLOCK_SIZE as u64;
        let mut repaired = 0;
        for start in (0..).map(region).take_while(|&start| start < len) {
            let copies =
                file.read(start, Buffer::zeroed(REGION_LEN.min(len - start) as usize)).await?;
            let mut checks = Vec::new();
            for copy in copies.chunks(PAGE_SIZE) {
                if let Some((id, gsn)) =
                    page::identify(copy).filter(|&(id, gsn)| gsn > after && id.number() > 0)
                {
                    written.add(gsn);
                    let home = &self.store.space(id.space()).reader;
                    checks.push((
                        id,
                        copy,
                        home,
                        home.read(id.file_offset(), Buffer::zeroed(PAGE_SIZE)),
                    ));
                }
            }
            for (id, copy, home, read) in checks {
                match read.await.and_then(|image| self.verify(id, &image)) {
                    Err(error)
                        if error.kind() == ErrorKind::Corruption
                            && test_hooks::is_on(Safeguard::TornPageRepair) => {}
                    intact_or_unreadable => {
                        intact_or_unreadable?;
                        continue;
                    }
                }
                let mut image = Buffer::zeroed(PAGE_SIZE);
                image.copy_from_slice(copy);
                self.store.space(id.space()).reserve(id.plus(1).file_offset()).await?;
                home.write(id.file_offset(), image).await?;
                repaired += 1;
                test_hooks::reached(Rare::TornPageRepaired);
            }
        }
        for space in [Space::Data, Space::Versions].into_iter().filter(|_| repaired > 0) {
            self.store.space(space).reader.sync().await?;
        }
        Ok(repaired)
    }
}

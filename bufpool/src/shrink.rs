//! Giving the free end of the data file back to the file system, while writers go on.

use std::sync::atomic::Ordering::AcqRel;

use yieldstore_runtime::{
    ErrorKind, Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::LogId;

use crate::{
    EditClass, PageId, Pool, Space,
    allocator::{
        BITMAP, FIRST_BITS_WORD, GROUP_PAGES, GROUP_WORDS, HAS_NEXT_WORD, RESERVED_BITS,
        ROOT_PAGES, bitmap_of,
    },
};

/// What the bitmaps say.
#[derive(Clone, Copy, Debug)]
pub struct Occupancy {
    /// Where the allocated pages would end if there were no gap between them.
    pub packed_end: PageId,
    /// Where they do end.
    pub end: PageId,
}

/// Keeps allocations below the cut.
struct Shrinking<'a>(&'a Pool);

impl Drop for Shrinking<'_> {
    fn drop(&mut self) {
        self.0.allocator.0.lock().is_shrinking = false;
        self.0.room.notify();
    }
}

impl Pool {
    /// Reads every bitmap, one at a time.
    pub async fn occupancy(&self) -> Result<Occupancy> {
        let (mut used, mut end) = (ROOT_PAGES as u64, bitmap_of(0).plus(1).number());
        for group in 0.. {
            let count = || {
                let bitmap = self.exclusive(bitmap_of(group), BITMAP)?;
                for word in 0..GROUP_WORDS {
                    let first = group as u64 * GROUP_PAGES + word as u64 * 64;
                    let bits = bitmap.word(FIRST_BITS_WORD + word);
                    used +=
                        if first < ROOT_PAGES as u64 { 0 } else { u64::from(bits.count_ones()) };
                    let highest =
                        (bits & !if word == 0 { RESERVED_BITS } else { 0 }).checked_ilog2();
                    end = highest.map_or(end, |bit| first + u64::from(bit) + 1);
                }
                Ok(bitmap.word(HAS_NEXT_WORD) != 0)
            };
            if !self.run(count).await? {
                break;
            }
        }
        Ok(Occupancy { packed_end: PageId::data(used), end: PageId::data(end) })
    }

    /// Cuts the data file after its last allocated page. It must be polled to its end.
    ///
    /// The pages that go were free before a checkpoint's cut and have not been asked for since. So
    /// they are clean, and no record that recovery would replay names them.
    pub async fn shrink(&self) -> Result<()> {
        let mut checkpointer = self.checkpointer.lock().await;
        let shrink = async {
            self.allocator.0.lock().reach = 0;
            let end = self.occupancy().await?.end.number();
            let cut = self.wal().cut();
            checkpointer.clean_all(self).await?;

            let _shrinking = Shrinking(self);
            let end = {
                let mut state = self.allocator.0.lock();
                (state.reach, state.is_shrinking) = (state.reach.max(end), true);
                PageId::data(state.reach)
            };
            let last_group = ((end.number() - 1) / GROUP_PAGES) as usize;
            let unlink = || {
                let mut edit = self.edit(LogId(0), EditClass::Commit)?;
                edit.change(self.exclusive(bitmap_of(last_group), BITMAP)?)
                    .set_word(HAS_NEXT_WORD, 0);
                self.allocator.0.lock().longest.truncate(last_group + 1);
                Ok(edit.commit()?)
            };

            self.wal().make_durable(&self.run(unlink).await?.into()).await?;
            let file = self.store.space(Space::Data);
            file.written.fetch_min(end.file_offset(), AcqRel);
            checkpointer.publish(self, cut).await?;
            file.cut(end.file_offset()).await
        };
        let outcome: Result<()> = shrink.await;
        test_hooks::reached(Rare::DataFileShrunk);
        // No later checkpoint may build on one that failed.
        outcome.inspect_err(|error| {
            if error.kind() != ErrorKind::Closed {
                self.poison.set(error.clone());
            }
        })
    }

    pub(crate) async fn wait_for_shrink(&self) -> Result<()> {
        self.poison.until(&self.room, || !self.allocator.0.lock().is_shrinking).await
    }
}

//! Giving the free end of a file of pages back to the file system, while writers go on.

use yieldstore_runtime::Result;
use yieldstore_wal::LogId;

use super::{
    Allocator,
    allocator::ROOT_PAGES,
    bitmap::{Bitmap, RESERVED_BITS, RESERVED_PAGES, page_at},
    fence::{Fence, Reach},
};
use crate::{
    attempt::{EditClass, margin_pages},
    cache::PageCache,
    files::Files,
    page::PageId,
    read::{self, WaitOut},
    write::{Checkpointer, Editor},
};

/// How much of the data space is in use.
#[derive(Clone, Copy, Debug)]
pub struct Occupancy {
    /// Where the allocated pages would end if there were no gap between them.
    pub packed_end: PageId,
    /// Where they do end.
    pub end: PageId,
}

impl Occupancy {
    /// Reads every bitmap, one at a time.
    pub(crate) async fn measure(cache: &PageCache, waiter: &dyn WaitOut) -> Result<Self> {
        // The pages that are kept for roots count as used, since nothing else can move into them.
        let mut occupancy =
            Self { packed_end: page_at(0, ROOT_PAGES), end: page_at(0, RESERVED_PAGES) };
        for group in 0.. {
            let add_group = || {
                let bitmap = Bitmap::latch(cache, group)?;
                occupancy.add(group, &bitmap);
                Ok(bitmap.has_next())
            };
            if !read::run(waiter, add_group).await? {
                break;
            }
        }
        Ok(occupancy)
    }

    fn add(&mut self, group: usize, bitmap: &Bitmap<'_>) {
        for (word, bits) in bitmap.words().enumerate() {
            let first = page_at(group, word * 64);
            if first.number() >= ROOT_PAGES as u64 {
                self.packed_end = self.packed_end.plus(bits.count_ones() as usize);
            }
            // A group that holds nothing but its bitmap can go.
            let handed_out = if word == 0 { bits & !RESERVED_BITS } else { bits };
            if let Some(highest) = handed_out.checked_ilog2() {
                self.end = first.plus(highest as usize + 1);
            }
        }
    }
}

/// Cuts a file after its last page that is in use.
///
/// A page may be cut off only if it is clean and no record that recovery would replay names it. That
/// holds for a page which was free before a checkpoint's cut and has not been asked for since:
///
/// 1. Start noting which pages are asked for, and find the last one in use.
/// 2. Make a checkpoint. This is the slow part, and nobody waits for it.
/// 3. Put up a fence above all those pages.
/// 4. Have the checkpoint promise the shorter length, and cut the file.
pub(crate) struct Shrinker<'a> {
    cache: &'a PageCache,
    editor: &'a Editor,
    checkpointer: &'a Checkpointer,
    files: &'a Files,
}

impl<'a> Shrinker<'a> {
    pub(crate) fn new(
        cache: &'a PageCache,
        editor: &'a Editor,
        checkpointer: &'a Checkpointer,
        files: &'a Files,
    ) -> Self {
        Self { cache, editor, checkpointer, files }
    }

    pub(crate) async fn shrink_data(
        &self,
        allocator: &Allocator,
        waiter: &dyn WaitOut,
    ) -> Result<()> {
        allocator.reach().reset();
        let occupancy = Occupancy::measure(self.cache, waiter).await?;
        self.checkpoint().await?;
        let fence = allocator.fence(occupancy.end);
        // This edit may need a checkpoint to get log space, so the checkpointer's turn is not held.
        let unlink = || {
            let mut edit = self.editor.begin(self.cache, LogId(0), EditClass::Commit)?;
            allocator.drop_groups_beyond(self.cache, &mut edit, &fence)?;
            edit.commit()
        };
        self.editor.wal().make_durable(&read::run(waiter, unlink).await?.into()).await?;
        self.cut_at(&fence).await
    }

    /// `in_use_end` says where the pages that are in use end.
    pub(crate) async fn shrink_versions(
        &self,
        reach: &Reach,
        in_use_end: impl FnOnce() -> PageId,
    ) -> Result<()> {
        reach.reset();
        let end = in_use_end();
        if self.files.space(end.space()).allocated() <= with_margin(end) {
            return Ok(());
        }
        self.checkpoint().await?;
        self.cut_at(&reach.fence(end)).await
    }

    async fn checkpoint(&self) -> Result<()> {
        let mut turn = self.checkpointer.take_turn(self.cache).await;
        let outcome = turn.recycle_log(self.editor.wal()).await;
        turn.finish(outcome)
    }

    async fn cut_at(&self, fence: &Fence<'_>) -> Result<()> {
        let file = self.files.space(fence.end().space());
        let mut turn = self.checkpointer.take_turn(self.cache).await;
        file.disown_from(fence.end().file_offset());
        let outcome = turn.republish().await;
        turn.finish(outcome)?;
        file.truncate(with_margin(fence.end())).await
    }
}

/// The length of a file whose pages end at `end`.
fn with_margin(end: PageId) -> u64 {
    end.plus(margin_pages(end.space())).file_offset()
}

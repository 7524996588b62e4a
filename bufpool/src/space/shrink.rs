//! Giving the free end of the data file back to the file system, while writers go on.

use yieldstore_runtime::Result;
use yieldstore_wal::LogId;

use super::{
    Allocator,
    allocator::ROOT_PAGES,
    bitmap::{Bitmap, RESERVED_BITS, RESERVED_PAGES, page_at},
};
use crate::{
    attempt::EditClass,
    cache::PageCache,
    files::Files,
    page::{PageId, Space},
    read::{self, WaitOut},
    write::{CheckpointTurn, Editor},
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

/// Cuts the data file after its last allocated page.
pub(crate) struct Shrinker<'a> {
    cache: &'a PageCache,
    allocator: &'a Allocator,
    editor: &'a Editor,
    files: &'a Files,
    waiter: &'a dyn WaitOut,
}

impl<'a> Shrinker<'a> {
    pub(crate) fn new(
        cache: &'a PageCache,
        allocator: &'a Allocator,
        editor: &'a Editor,
        files: &'a Files,
        waiter: &'a dyn WaitOut,
    ) -> Self {
        Self { cache, allocator, editor, files, waiter }
    }

    /// A page may be cut off only if it is clean and no record that recovery would replay names it.
    /// That holds for a page which was free before a checkpoint's cut and has not been asked for since:
    ///
    /// 1. Start noting which pages are asked for, and find the last allocated page.
    /// 2. Draw a cut and write all dirty pages. This is the slow part, and nobody waits for it.
    /// 3. Put up a fence above both, and durably unlink the groups beyond it.
    /// 4. Publish the cut with the shorter length, and cut the file.
    pub(crate) async fn shrink(&self, turn: &mut CheckpointTurn<'_>) -> Result<()> {
        let wal = self.editor.wal();
        self.allocator.reset_reach();
        let occupancy = Occupancy::measure(self.cache, self.waiter).await?;

        let cut = wal.cut();
        turn.clean_all().await?;

        let fence = self.allocator.fence(occupancy.end);
        let unlink = || {
            // An edit of an earlier class could wait for the checkpointer, whose turn we hold.
            let mut edit = self.editor.begin(self.cache, LogId(0), EditClass::Commit)?;
            fence.drop_later_groups(self.cache, &mut edit)?;
            Ok(edit.commit()?)
        };
        wal.make_durable(&read::run(self.waiter, unlink).await?.into()).await?;

        let file = self.files.space(Space::Data);
        file.disown_from(fence.end().file_offset());
        turn.publish(&cut).await?;
        file.truncate(fence.end().file_offset()).await
    }
}

//! The pool's part in checking a database: every allocated page has exactly one pointer to it, and is
//! intact on disk.

use futures_util::{StreamExt, stream};
use yieldstore_runtime::{Buffer, Result};

use super::bitmap::{Bitmap, RESERVED_BITS, bitmap_of};
use crate::{
    cache::PageCache,
    files::Files,
    page::{PAGE_SIZE, PageId, Space},
    read::{self, WaitOut},
};

const READS_IN_FLIGHT: usize = 16;

/// The pages of the data space that something points to.
pub struct Census<'a> {
    cache: &'a PageCache,
    files: &'a Files,
    waiter: &'a dyn WaitOut,
    /// One bit for each allocated page that nothing has claimed yet.
    unclaimed: Vec<u64>,
    /// One bit for each claimed page that has contents.
    filled: Vec<u64>,
    forgives_leaks: bool,
}

impl<'a> Census<'a> {
    /// Reads the bitmaps, ready for their pages to be claimed.
    pub(crate) async fn begin(
        cache: &'a PageCache,
        files: &'a Files,
        waiter: &'a dyn WaitOut,
    ) -> Result<Self> {
        let mut census = Self {
            cache,
            files,
            waiter,
            unclaimed: Vec::new(),
            filled: Vec::new(),
            forgives_leaks: false,
        };
        for group in 0.. {
            let first_word = census.unclaimed.len();
            let add_group = || {
                let bitmap = Bitmap::latch(cache, group)?;
                census.unclaimed.extend(bitmap.words());
                census.forgives_leaks |= bitmap.is_rebuilt();
                Ok(bitmap.has_next())
            };
            let has_next = read::run(waiter, add_group).await?;
            census.filled.resize(census.unclaimed.len(), 0);
            census.claim(bitmap_of(group))?;
            census.unclaimed[first_word] &= !RESERVED_BITS;
            if !has_next {
                break;
            }
        }
        Ok(census)
    }

    /// Notes a pointer to a page, which must be allocated and have no other.
    pub fn claim(&mut self, id: PageId) -> Result<()> {
        self.claim_unwritten(id)?;
        self.filled[id.number() as usize / 64] |= 1 << (id.number() % 64);
        Ok(())
    }

    /// The same for a page that may not have been written yet.
    pub fn claim_unwritten(&mut self, id: PageId) -> Result<()> {
        let bit = 1 << (id.number() % 64);
        match self.unclaimed.get_mut(id.number() as usize / 64) {
            Some(word) if *word & bit != 0 => {
                *word &= !bit;
                Ok(())
            }
            _ => Err(self.cache.damaged(id, "is used twice, or used while free")),
        }
    }

    /// Accepts the pages that nothing has claimed, because some are known to have been leaked.
    pub fn forgive_leaks(&mut self) {
        self.forgives_leaks = true;
    }

    /// Checks that no page has leaked, and that every claimed one is intact on disk.
    pub async fn finish(mut self) -> Result<()> {
        if let Some((word, bits)) = self.unclaimed.iter().enumerate().find(|(_, bits)| **bits != 0)
            && !self.forgives_leaks
        {
            let id = PageId::data(word as u64 * 64 + u64::from(bits.trailing_zeros()));
            return Err(self.cache.damaged(id, "is allocated but nothing points to it"));
        }
        // The pages of one word of the bitmap are read in one request.
        let file = self.files.space(Space::Data).file();
        let words =
            std::mem::take(&mut self.filled).into_iter().enumerate().filter(|(_, bits)| *bits != 0);
        let read_word = |(word, bits): (usize, u64)| async move {
            let first = PageId::data(word as u64 * 64);
            let images = Buffer::zeroed((bits.ilog2() as usize + 1) * PAGE_SIZE);
            (first, bits, file.read(first.file_offset(), images).await.unwrap_or_default())
        };
        let mut reads = stream::iter(words).map(read_word).buffered(READS_IN_FLIGHT);
        while let Some((first, bits, images)) = reads.next().await {
            for at in (0..64).filter(|at| bits >> at & 1 == 1) {
                let image = images.get(at * PAGE_SIZE..(at + 1) * PAGE_SIZE);
                // A flaw proves nothing yet: the read may have met a write in flight, or the end of the
                // file.
                if image.is_none_or(|image| self.files.verify_page(first.plus(at), image).is_err())
                {
                    self.verify_alone(first.plus(at)).await?;
                }
            }
        }
        Ok(())
    }

    /// Checks the image on disk of a page, unless a newer one is waiting to replace it.
    async fn verify_alone(&self, id: PageId) -> Result<()> {
        if read::run(self.waiter, || self.cache.is_unclean(id)).await? {
            return Ok(());
        }
        let file = self.files.space(id.space()).file();
        self.files.verify_page(id, &file.read(id.file_offset(), Buffer::zeroed(PAGE_SIZE)).await?)
    }
}

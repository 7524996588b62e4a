//! Reading a large value.

use futures_util::{StreamExt, stream::FuturesUnordered};
use yieldstore_bufpool::{Attempt, HEADER_LEN, PageId, Pool, Purpose, Stall};
use yieldstore_runtime::{Result, local, test_hooks};

use super::{EXTENT, EXTENT_PAYLOAD, Extent, Fragment, LargeValue, PAGE_PAYLOAD, RoomyPages};

const EXTENTS_IN_FLIGHT: usize = 4;
/// From this length on, a read of one extent may pass the cache by.
const DIRECT_LEN: usize = 64 << 10;

/// A large value whose extents have been looked up, so that any part of it can be read.
pub struct OpenValue {
    pointer: LargeValue,
    extents: Vec<Extent>,
    tail: Vec<u8>,
}

impl OpenValue {
    /// It checks that the list has as many extents as the length calls for. So a damaged length cannot
    /// make a reader allocate a huge buffer.
    pub async fn open(pool: &Pool, pointer: LargeValue, tail: &[u8]) -> Result<Self> {
        let extents = pointer.extents(pool).await?;
        if extents.iter().any(|extent| extent.first.number() == 0) {
            let own = extents.last().expect("there is one").first;
            return Err(pool.damaged(own, "lists fewer extents than its value has"));
        }
        Ok(Self { pointer, extents, tail: tail.to_vec() })
    }

    /// The length in bytes.
    pub fn size(&self) -> usize {
        self.pointer.size() + self.tail.len()
    }

    /// Whether the writer has marked the bytes as compressed.
    pub fn is_compressed(&self) -> bool {
        self.pointer.is_compressed()
    }

    /// Whether any of its pages lies at or beyond `end`.
    pub fn reaches(&self, end: PageId) -> bool {
        self.extents.iter().any(|extent| extent.first.plus(extent.pages) > end)
            || self.pointer.fragments().any(|fragment| fragment.page() >= end)
    }

    /// Lists the room beside its fragments, and returns the highest of their pages that has much.
    pub async fn offer_room(&self, pool: &Pool, roomy: &RoomyPages) -> Result<Option<PageId>> {
        let mut sparse = None;
        for fragment in self.pointer.fragments() {
            let is_sparse = pool.run(|| fragment.offer_room(pool, roomy)).await?;
            sparse = sparse.max(is_sparse.then_some(fragment.page()));
        }
        Ok(sparse)
    }

    /// Reads the whole value.
    pub async fn read(&self, pool: &Pool) -> Result<Vec<u8>> {
        let mut value = vec![0; self.size()];
        self.read_at(pool, 0, &mut value).await.map(|()| value)
    }

    /// Fills `out` from `offset` on. The value must reach that far.
    pub async fn read_at(&self, pool: &Pool, mut offset: usize, mut out: &mut [u8]) -> Result<()> {
        if offset + out.len() > self.pointer.extents_len() {
            pool.read_ahead(
                self.pointer.fragments().map(Fragment::page),
                Purpose::Lookup,
                |_, _| (),
            );
        }
        // Takes from `out` what the next `len` bytes of the value hold of it.
        let mut next = |len: usize| {
            let skip = offset.min(len);
            offset -= skip;
            (skip, out.split_off_mut(..(len - skip).min(out.len())).expect("it is no longer"))
        };
        let (skip, part) = next(self.pointer.extents_len());
        read_extents(pool, &self.extents, skip, part).await?;
        for fragment in self.pointer.fragments() {
            let (skip, part) = next(fragment.len());
            if !part.is_empty() {
                pool.run(|| fragment.read(pool, skip, part)).await?;
            }
        }
        let (skip, part) = next(self.tail.len());
        part.copy_from_slice(&self.tail[skip..][..part.len()]);
        Ok(())
    }
}

/// Fills `out` from `offset` on in the bytes that `extents` hold.
pub(super) async fn read_extents(
    pool: &Pool,
    extents: &[Extent],
    mut offset: usize,
    mut out: &mut [u8],
) -> Result<()> {
    let may_pass_cache = out.len() >= test_hooks::scaled(DIRECT_LEN, PAGE_PAYLOAD);
    let mut reads = FuturesUnordered::new();
    while !out.is_empty() {
        let (extent, skip) = (extents[offset / EXTENT_PAYLOAD], offset % EXTENT_PAYLOAD);
        let part =
            out.split_off_mut(..out.len().min(EXTENT_PAYLOAD - skip)).expect("it is no longer");
        offset += part.len();
        let pages = Extent::holding(
            extent.first.plus(skip / PAGE_PAYLOAD),
            skip % PAGE_PAYLOAD + part.len(),
        );
        let read = async move {
            let skip = skip % PAGE_PAYLOAD;
            if may_pass_cache && read_past_cache(pool, pages, skip, part).await {
                return Ok(());
            }
            read_through_cache(pool, pages, skip, part).await
        };
        if out.is_empty() && reads.is_empty() {
            return read.await;
        }
        reads.push(read);
        if reads.len() == EXTENTS_IN_FLIGHT {
            reads.next().await.transpose()?;
        }
    }
    while reads.next().await.transpose()?.is_some() {}
    Ok(())
}

/// Cuts `out` into the parts that consecutive pages fill, each with the bytes to skip in its page.
fn page_parts(skip: usize, out: &mut [u8]) -> impl Iterator<Item = (usize, &mut [u8])> {
    let (first, rest) = out.split_at_mut(out.len().min(PAGE_PAYLOAD - skip));
    std::iter::once((skip, first)).chain(rest.chunks_mut(PAGE_PAYLOAD).map(|part| (0, part)))
}

async fn read_past_cache(pool: &Pool, pages: Extent, skip: usize, out: &mut [u8]) -> bool {
    let mut parts = page_parts(skip, out);
    let copy = move |body: &[u8]| {
        let (skip, part) = parts.next().expect("each page has its part");
        part.copy_from_slice(&body[skip..][..part.len()]);
    };
    pool.read_run((pages.first, pages.pages), EXTENT, copy).await
}

/// It takes each page as it arrives, so that none is held while another is waited for.
async fn read_through_cache(pool: &Pool, pages: Extent, skip: usize, out: &mut [u8]) -> Result<()> {
    // This reads neighbouring pages in one request. A page that misses below waits for that request.
    pool.read_ahead(pages.ids(), Purpose::Lookup, |_, _| ());
    let mut missing = FuturesUnordered::new();
    for (id, (skip, part)) in pages.ids().zip(page_parts(skip, out)).collect::<Vec<_>>() {
        if read_page(pool, id, skip, part).is_err() {
            missing.push(pool.run(move || read_page(pool, id, skip, part)));
        }
        if !local::spend_budget() {
            local::yield_now().await;
        }
    }
    while missing.next().await.transpose()?.is_some() {}
    Ok(())
}

fn read_page(pool: &Pool, id: PageId, skip: usize, out: &mut [u8]) -> Attempt<()> {
    let page = pool.optimistic(id)?.share()?;
    if page.kind() != EXTENT {
        return Err(Stall::Failed(pool.damaged(id, "is not part of a value")));
    }
    out.copy_from_slice(&page.bytes()[HEADER_LEN + skip..][..out.len()]);
    Ok(())
}

//! Values too large for a leaf. They lie in extents, and never change once they are written.
//!
//! A value of one extent is found through that extent's first page. A longer one is cut into
//! extents of the largest size, and is found through one more extent that lists their first pages.

use futures_util::{StreamExt, stream::FuturesUnordered};
use yieldstore_bufpool::{
    Attempt, EditClass, HEADER_LEN, MAX_RUN, PAGE_SIZE, PageId, PageKind, Pool, Purpose, Stall,
};
use yieldstore_runtime::{Result, codec::Decoder, local};
use yieldstore_wal::LogId;

/// The longest value.
pub const MAX_VALUE_LEN: usize = 1 << 30;

const EXTENT: PageKind = PageKind(3);
const PAGE_PAYLOAD: usize = PAGE_SIZE - HEADER_LEN;
const EXTENT_PAYLOAD: usize = MAX_RUN * PAGE_PAYLOAD;
const READS_IN_FLIGHT: usize = 128;

const _: () = assert!(MAX_VALUE_LEN.div_ceil(EXTENT_PAYLOAD) * 8 <= EXTENT_PAYLOAD);

/// Consecutive pages that were allocated as one.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Extent {
    /// The first page.
    pub first: PageId,
    /// The number of pages.
    pub pages: usize,
}

impl Extent {
    fn holding(first: PageId, len: usize) -> Self {
        Self { first, pages: len.div_ceil(PAGE_PAYLOAD) }
    }

    /// The pages in order.
    pub fn ids(self) -> impl Iterator<Item = PageId> {
        (0..self.pages).map(move |at| self.first.plus(at))
    }
}

/// Stores a large value piece by piece.
#[derive(Default)]
pub struct ExtentWriter {
    /// The first page of each extent so far.
    list: Vec<u8>,
    len: usize,
}

impl ExtentWriter {
    /// Every piece but the last must be a multiple of this.
    pub const PIECE_LEN: usize = EXTENT_PAYLOAD;

    /// The bytes so far.
    pub fn written(&self) -> usize {
        self.len
    }

    /// Adds a piece. `allocate` provides each extent and says whether it is fresh. It must also see
    /// to it that the extent is freed if the value is never published.
    pub async fn write(
        &mut self,
        pool: &Pool,
        log: LogId,
        piece: &[u8],
        mut allocate: impl FnMut(usize) -> Attempt<(PageId, bool)>,
    ) -> Result<()> {
        assert!(self.len.is_multiple_of(EXTENT_PAYLOAD) && self.len + piece.len() <= MAX_VALUE_LEN);
        for part in piece.chunks(EXTENT_PAYLOAD) {
            let first = write_extent(pool, log, part, &mut allocate).await?;
            self.list.extend(first.number().to_le_bytes());
            self.len += part.len();
        }
        Ok(())
    }

    /// Ends a value that is not empty.
    pub async fn finish(
        self,
        pool: &Pool,
        log: LogId,
        mut allocate: impl FnMut(usize) -> Attempt<(PageId, bool)>,
    ) -> Result<LargeValue> {
        let first = match <[u8; 8]>::try_from(&self.list[..]) {
            Ok(only) => PageId::data(u64::from_le_bytes(only)),
            Err(_) => write_extent(pool, log, &self.list, &mut allocate).await?,
        };
        Ok(LargeValue { first, len: self.len })
    }
}

/// What a leaf keeps in place of a large value.
#[derive(Clone, Copy, Debug)]
pub struct LargeValue {
    first: PageId,
    len: usize,
}

impl LargeValue {
    /// The stored form: a 32-bit length and a 48-bit page number.
    pub fn encode(self) -> [u8; 10] {
        let packed = u128::from(self.first.number()) << 32 | self.len as u128;
        *packed.to_le_bytes().first_chunk().expect("sixteen bytes hold ten")
    }

    /// The inverse of [`encode`](Self::encode).
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut decoder = Decoder(bytes);
        let (len, low, high) = (decoder.u32()? as usize, decoder.u32()?, decoder.u16()?);
        let first = PageId::data(u64::from(high) << 32 | u64::from(low));
        (decoder.0.is_empty() && (1..=MAX_VALUE_LEN).contains(&len)).then_some(Self { first, len })
    }

    /// The value's extents in order, and last the one that lists them, if there is one.
    pub async fn extents(self, pool: &Pool) -> Result<Vec<Extent>> {
        let own = self.own_extent();
        if self.len <= EXTENT_PAYLOAD {
            return Ok(vec![own]);
        }
        let mut list = vec![0; self.len.div_ceil(EXTENT_PAYLOAD) * 8];
        read_extents(pool, &[own], 0, &mut list).await?;
        let extents = list.as_chunks().0.iter().enumerate().map(|(index, number)| {
            let len = EXTENT_PAYLOAD.min(self.len - index * EXTENT_PAYLOAD);
            Extent::holding(PageId::data(u64::from_le_bytes(*number)), len)
        });
        Ok(extents.chain([own]).collect())
    }

    /// The number of extents, the list included.
    pub fn extent_count(self) -> usize {
        self.len.div_ceil(EXTENT_PAYLOAD) + usize::from(self.len > EXTENT_PAYLOAD)
    }

    /// The number of pages, the list included.
    pub fn pages(self) -> usize {
        self.len.div_ceil(PAGE_PAYLOAD)
            + if self.len > EXTENT_PAYLOAD { self.own_extent().pages } else { 0 }
    }

    fn own_extent(self) -> Extent {
        let listed = self.len > EXTENT_PAYLOAD;
        Extent::holding(
            self.first,
            if listed { self.len.div_ceil(EXTENT_PAYLOAD) * 8 } else { self.len },
        )
    }

    /// The length in bytes.
    pub fn size(self) -> usize {
        self.len
    }

    /// The [`extents`](Self::extents), checked before a buffer for the whole value is made.
    pub async fn open(self, pool: &Pool) -> Result<Vec<Extent>> {
        let extents = self.extents(pool).await?;
        if extents.iter().any(|extent| extent.first.number() == 0) {
            return Err(pool.damaged(self.first, "lists fewer extents than its value has"));
        }

        Ok(extents)
    }

    /// Reads the whole value.
    pub async fn read(self, pool: &Pool) -> Result<Vec<u8>> {
        let extents = self.open(pool).await?;
        let mut value = vec![0; self.len];
        read_extents(pool, &extents, 0, &mut value).await.map(|()| value)
    }
}

async fn write_extent(
    pool: &Pool,
    log: LogId,
    bytes: &[u8],
    allocate: &mut impl FnMut(usize) -> Attempt<(PageId, bool)>,
) -> Result<PageId> {
    let (first, fresh) = pool.run(|| allocate(bytes.len().div_ceil(PAGE_PAYLOAD))).await?;
    for (index, part) in bytes.chunks(PAGE_PAYLOAD).enumerate() {
        pool.run(|| {
            let mut edit = pool.edit(log, EditClass::New)?;
            edit.format(pool.create(first.plus(index), fresh)?, EXTENT).patch(HEADER_LEN, part);
            Ok(edit.commit()?)
        })
        .await?;
    }
    Ok(first)
}

/// Fills `out` from `offset` on in the value whose [`open`](LargeValue::open) gave `extents`.
///
/// It takes each page as it arrives, so that none is held while another is waited for.
pub async fn read_extents(
    pool: &Pool,
    extents: &[Extent],
    offset: usize,
    mut out: &mut [u8],
) -> Result<()> {
    let (mut missing, end) = (FuturesUnordered::new(), offset + out.len());
    let mut at = offset;
    while at < end {
        let (extent, first) = (extents[at / EXTENT_PAYLOAD], at % EXTENT_PAYLOAD / PAGE_PAYLOAD);
        let ids = || extent.ids().skip(first).take(end.div_ceil(PAGE_PAYLOAD) - at / PAGE_PAYLOAD);
        // The reads of single pages below join these.
        pool.read_ahead(ids(), Purpose::Lookup, |_, _| ());
        for id in ids().collect::<Vec<_>>() {
            let skip = at % PAGE_PAYLOAD;
            let part =
                out.split_off_mut(..(PAGE_PAYLOAD - skip).min(end - at)).expect("it ends at `end`");
            at += part.len();
            if read_page(pool, id, skip, part).is_err() {
                missing.push(pool.run(move || read_page(pool, id, skip, part)));
            }
            if missing.len() == READS_IN_FLIGHT {
                missing.next().await.transpose()?;
            } else if !local::spend_budget() {
                local::yield_now().await;
            }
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

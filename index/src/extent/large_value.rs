//! The pointer that a leaf keeps to a large value.

use yieldstore_bufpool::{PageId, Pool};
use yieldstore_runtime::{Result, codec::Decoder};

use super::{EXTENT_PAYLOAD, Extent, MAX_VALUE_LEN, PAGE_PAYLOAD, read_extents};

/// What a leaf keeps in place of a large value.
#[derive(Clone, Copy, Debug)]
pub struct LargeValue {
    first: PageId,
    len: usize,
}

impl LargeValue {
    pub(super) fn new(first: PageId, len: usize) -> Self {
        Self { first, len }
    }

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

    /// The extent that the pointer names: the value itself, or the list of its extents.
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

    /// The [`extents`](Self::extents), after a check that the list has as many as the length calls
    /// for. So a damaged length cannot make a reader allocate a huge buffer.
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

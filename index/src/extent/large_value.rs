//! The pointer that a leaf keeps to a large value.

use yieldstore_bufpool::{PageId, Pool};
use yieldstore_runtime::{Result, codec::Decoder};

use super::{
    EXTENT_PAYLOAD, Extent, Fragment, MAX_VALUE_LEN, PAGE_PAYLOAD, Piece, read::read_extents,
};

/// The length of a pointer to extents alone. Any other has a byte of flags next.
const PLAIN_LEN: usize = 10;
const FRAGMENT_COUNT: u8 = 3;
const COMPRESSED: u8 = 0x80;

/// What a leaf keeps in place of a large value, apart from its tail.
#[derive(Clone, Copy, Debug)]
pub struct LargeValue {
    first: PageId,
    /// The bytes that lie in extents. There may be none.
    len: usize,
    fragments: [Option<Fragment>; 2],
    is_compressed: bool,
}

impl LargeValue {
    /// The longest stored form, without its tail.
    pub const MAX_POINTER_LEN: usize = PLAIN_LEN + 1 + 2 * Fragment::ENCODED_LEN;

    pub(super) fn new(
        first: PageId,
        len: usize,
        fragments: [Option<Fragment>; 2],
        is_compressed: bool,
    ) -> Self {
        Self { first, len, fragments, is_compressed }
    }

    /// The pointer to a value of `len` bytes that is one extent at `first`.
    pub fn in_extent(first: PageId, len: usize) -> Self {
        Self::new(first, len, [None; 2], false)
    }

    /// The stored form: a 32-bit length and a 48-bit page number, and then the flags, the fragments and
    /// `tail` if there are any.
    pub fn encode(self, tail: &[u8]) -> Vec<u8> {
        let packed = u128::from(self.first.number()) << 32 | self.len as u128;
        let mut out = Vec::with_capacity(Self::MAX_POINTER_LEN + tail.len());
        out.extend_from_slice(&packed.to_le_bytes()[..PLAIN_LEN]);
        let flags =
            self.fragments().count() as u8 | if self.is_compressed { COMPRESSED } else { 0 };
        if flags != 0 || !tail.is_empty() {
            out.push(flags);
            self.fragments().for_each(|fragment| out.extend(fragment.encode()));
            out.extend_from_slice(tail);
        }
        out
    }

    /// The inverse of [`encode`](Self::encode).
    pub fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let mut fields = Decoder(bytes);
        let (len, low, high) = (fields.u32()? as usize, fields.u32()?, fields.u16()?);
        let first = PageId::data(u64::from(high) << 32 | u64::from(low));
        let flags = fields.u8().unwrap_or(0);
        let mut fragments = [None; 2];
        for fragment in fragments.get_mut(..usize::from(flags & FRAGMENT_COUNT))? {
            *fragment = Some(Fragment::decode(&mut fields)?);
        }
        let value = Self { first, len, fragments, is_compressed: flags & COMPRESSED != 0 };
        (value.piece_count() > 0 && len <= MAX_VALUE_LEN).then_some((value, fields.0))
    }

    /// The same without the tail.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        Self::split(bytes).map(|(value, _)| value)
    }

    /// Whether the writer has marked the bytes as compressed.
    pub fn is_compressed(self) -> bool {
        self.is_compressed
    }

    /// The length of the value without its tail.
    pub fn size(self) -> usize {
        self.len + self.fragments().map(Fragment::len).sum::<usize>()
    }

    pub(super) fn fragments(self) -> impl Iterator<Item = Fragment> {
        self.fragments.into_iter().flatten()
    }

    pub(super) fn extents_len(self) -> usize {
        self.len
    }

    /// All that it takes, in an order in which that can be freed.
    pub async fn pieces(self, pool: &Pool) -> Result<Vec<Piece>> {
        let extents = self.extents(pool).await?.into_iter().map(Piece::Pages);
        Ok(self.fragments().map(Piece::Fragment).chain(extents).collect())
    }

    /// The value's extents in order, and last the one that lists them, if there is one.
    pub(super) async fn extents(self, pool: &Pool) -> Result<Vec<Extent>> {
        let own = self.own_extent();
        if self.len <= EXTENT_PAYLOAD {
            return Ok(Vec::from_iter((self.len > 0).then_some(own)));
        }
        let mut list = vec![0; self.len.div_ceil(EXTENT_PAYLOAD) * 8];
        read_extents(pool, &[own], 0, &mut list).await?;
        let extents = list.as_chunks().0.iter().enumerate().map(|(index, number)| {
            let len = EXTENT_PAYLOAD.min(self.len - index * EXTENT_PAYLOAD);
            Extent::holding(PageId::data(u64::from_le_bytes(*number)), len)
        });
        Ok(extents.chain([own]).collect())
    }

    /// The number of [`pieces`](Self::pieces).
    pub fn piece_count(self) -> usize {
        self.fragments().count()
            + self.len.div_ceil(EXTENT_PAYLOAD)
            + usize::from(self.len > EXTENT_PAYLOAD)
    }

    /// The bytes that it takes outside its leaf.
    pub fn footprint(self) -> usize {
        let list = if self.len > EXTENT_PAYLOAD { self.own_extent().pages } else { 0 };
        (self.len.div_ceil(PAGE_PAYLOAD) + list) * yieldstore_bufpool::PAGE_SIZE
            + self.fragments().map(Fragment::len).sum::<usize>()
    }

    /// The pages that a read of it needs first.
    pub fn first_pages(self) -> impl Iterator<Item = PageId> {
        self.own_extent().ids().chain(self.fragments().map(Fragment::page))
    }

    /// The extent that the pointer names: the value itself, or the list of its extents.
    fn own_extent(self) -> Extent {
        let listed = self.len > EXTENT_PAYLOAD;
        Extent::holding(
            self.first,
            if listed { self.len.div_ceil(EXTENT_PAYLOAD) * 8 } else { self.len },
        )
    }
}

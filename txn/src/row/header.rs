//! The version header at the start of every row's payload, and the types that it is made of.

use yieldstore_bufpool::{Page, PageId, Space};
use yieldstore_runtime::codec::{Decoder, Encode};

pub(crate) const HEADER_LEN: usize = 14;
const STAMP_BITS: u32 = 54;
const ADDRESS_BITS: u32 = 40;

/// A tick of the clock that orders writers' starts and commits. It keeps rising across restarts.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Timestamp(pub(crate) u64);

impl Timestamp {
    pub(crate) const MAX: Self = Self((1 << STAMP_BITS) - 1);
}

/// One of the oracle's slots, which a transaction borrows for as long as it writes.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct SlotId(pub(crate) u16);

/// A transaction that has written.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct WriterId {
    pub(crate) slot: SlotId,
    pub(crate) stamp: Timestamp,
}

/// The place of an undo record in the `versions` file, in units of eight bytes. It has 40 bits.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Address(pub(crate) u64);

impl Address {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const MAX_PAGES: u64 = 1 << 31;

    pub(crate) fn new(page: PageId, offset: usize) -> Self {
        Self((page.number() << 9) | (offset as u64 / 8))
    }

    pub(crate) fn page(self) -> PageId {
        PageId::new(Space::Versions, self.0 >> 9)
    }

    pub(crate) fn offset(self) -> usize {
        (self.0 as usize & 511) * 8
    }
}

/// What follows the header.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Content {
    /// The value itself.
    Inline = 0,
    /// A reference to extents.
    Large = 1,
    /// Nothing: the row is deleted.
    Tombstone = 2,
    /// The value, compressed.
    Compressed = 3,
}

impl Content {
    /// The content that the lowest two bits stand for.
    #[inline(always)]
    fn from_bits(bits: u8) -> Self {
        match bits & 3 {
            0 => Self::Inline,
            1 => Self::Large,
            2 => Self::Tombstone,
            _ => Self::Compressed,
        }
    }
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Header {
    /// The time of the writer's first write, which no other writer shares.
    pub(crate) stamp: Timestamp,
    pub(crate) content: Content,
    pub(crate) slot: SlotId,
    /// The undo record of this write. It may be gone once the stamp is below the horizon. A row
    /// from a bulk load has none.
    pub(crate) record: Address,
}

impl Header {
    #[inline(always)]
    fn unpack(bits: u128) -> Self {
        let content = Content::from_bits((bits >> STAMP_BITS) as u8);
        let record = Address((bits >> 72) as u64 & ((1 << ADDRESS_BITS) - 1));
        Self {
            stamp: Timestamp(bits as u64 & Timestamp::MAX.0),
            content,
            slot: SlotId((bits >> 56) as u16),
            record,
        }
    }

    #[inline(always)]
    pub(crate) fn read(page: &Page, offset: usize) -> Self {
        Self::unpack(u128::from(page.word_at(offset + 8)) << 64 | u128::from(page.word_at(offset)))
    }

    /// The transaction that wrote this version.
    #[inline(always)]
    pub(crate) fn writer(self) -> WriterId {
        WriterId { slot: self.slot, stamp: self.stamp }
    }

    /// Splits a payload into its header and the rest.
    #[inline]
    pub(crate) fn split(payload: &[u8]) -> Option<(Self, &[u8])> {
        let (header, rest) = payload.split_first_chunk::<HEADER_LEN>()?;
        let mut bits = [0; 16];
        bits[..HEADER_LEN].copy_from_slice(header);
        Some((Self::unpack(u128::from_le_bytes(bits)), rest))
    }

    #[inline(always)]
    fn pack(self) -> u128 {
        u128::from(self.stamp.0)
            | (self.content as u128) << STAMP_BITS
            | u128::from(self.slot.0) << 56
            | u128::from(self.record.0) << 72
    }

    #[inline]
    pub(crate) fn encode(self) -> [u8; HEADER_LEN] {
        *self.pack().to_le_bytes().first_chunk().expect("sixteen bytes hold fourteen")
    }

    /// How many of its first bytes have to be written over `old`, since the others are the same.
    #[inline(always)]
    pub(crate) fn changed_len(self, old: Self) -> usize {
        size_of::<u128>() - (self.pack() ^ old.pack()).leading_zeros() as usize / 8
    }

    /// Appends the short form that undo records hold. It is the shorter the closer the stamp is to `near`.
    #[inline(always)]
    pub(crate) fn encode_short(self, near: Timestamp, out: &mut impl Encode) {
        out.put_varint(self.stamp.0 ^ near.0);
        out.put_varint(u64::from(self.slot.0) << 2 | self.content as u64);
        out.put_varint(self.record.0);
    }

    /// Like [`split`](Self::split), for the short form.
    #[inline]
    pub(crate) fn split_short(bytes: &[u8], near: Timestamp) -> Option<(Self, &[u8])> {
        let mut fields = Decoder(bytes);
        let (stamp, writer, record) = (fields.varint()?, fields.varint()?, fields.varint()?);
        let header = Self {
            stamp: Some(Timestamp(stamp ^ near.0)).filter(|&stamp| stamp <= Timestamp::MAX)?,
            content: Content::from_bits(writer as u8),
            slot: SlotId((writer >> 2).try_into().ok()?),
            record: (record >> ADDRESS_BITS == 0).then_some(Address(record))?,
        };
        Some((header, fields.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_keeps_its_largest_value() {
        let record = Address::new(PageId::new(Space::Versions, Address::MAX_PAGES - 1), 4088);
        let header = Header {
            stamp: Timestamp::MAX,
            content: Content::Large,
            slot: SlotId(u16::MAX),
            record,
        };
        assert_eq!(Header::split(&header.encode()), Some((header, &[][..])));
        assert_eq!((record.page().number(), record.offset()), (Address::MAX_PAGES - 1, 4088));

        let mut short = Vec::new();
        header.encode_short(Timestamp(5), &mut short);
        assert_eq!(Header::split_short(&short, Timestamp(5)), Some((header, &[][..])));
        assert_eq!(Header::split_short(&short[..short.len() - 1], Timestamp(5)), None);
    }

    #[test]
    fn the_changed_bytes_turn_any_header_into_any_other() {
        let plain = Header::unpack(0);
        let headers = (0..8 * HEADER_LEN).map(|bit| Header::unpack(1 << bit)).chain([plain]);
        for (old, new) in headers.flat_map(|other| [(plain, other), (other, plain)]) {
            let (mut bytes, len) = (old.encode(), new.changed_len(old));
            bytes[..len].copy_from_slice(&new.encode()[..len]);
            assert_eq!(bytes, new.encode());
            assert!(len == 0 || old.encode()[len - 1] != bytes[len - 1]);
        }
    }
}

//! The bytes of the self-describing format. `docs/format.md` has the same table.
//!
//! The common self-describing formats write `Some(x)` as `x`, which loses `Some(None)` and
//! `Some(())`, and several have no 128-bit integers or no map keys but strings. This one has a tag
//! for each thing that serde can tell apart when it reads.

pub(super) const UNIT: u8 = 0;
pub(super) const FALSE: u8 = 1;
pub(super) const TRUE: u8 = 2;
pub(super) const NONE: u8 = 3;
/// A value follows.
pub(super) const SOME: u8 = 4;
/// An integer below 256 follows, as one byte.
pub(super) const BYTE: u8 = 5;
/// An integer follows, as a varint.
pub(super) const POSITIVE: u8 = 6;
/// The bitwise complement of a negative integer follows, as a varint.
pub(super) const NEGATIVE: u8 = 7;
pub(super) const F32: u8 = 8;
pub(super) const F64: u8 = 9;
/// A length and UTF-8 follow. It also stands for a `char`, and for a variant without data.
pub(super) const STR: u8 = 10;
/// A length and bytes follow.
pub(super) const BYTES: u8 = 11;
/// A sequence of integers below 256: a length follows, and one byte for each.
pub(super) const PACKED_SEQ: u8 = 12;
/// Values follow up to [`END`]. It also stands for a tuple.
pub(super) const SEQ: u8 = 13;
/// Keys and values follow in turn up to [`END`]. It also stands for a struct.
pub(super) const MAP: u8 = 14;
/// A variant's name and its data follow.
pub(super) const VARIANT: u8 = 15;
pub(super) const END: u8 = 16;
/// The tags from here up to [`SHORT_STR`] are the integers from 0 to 63.
pub(super) const SMALL_INT: u8 = 0x40;
/// The tags from here on are the lengths from 0 to 127 of the string that follows.
pub(super) const SHORT_STR: u8 = 0x80;

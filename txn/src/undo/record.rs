//! The records in an undo log, and their encoding.

use std::ops::Range;

use smallvec::SmallVec;
use yieldstore_bufpool::PageId;
use yieldstore_index::{Extent, Fragment, LargeValue, MAX_ENTRY_LEN, MAX_KEY_LEN, Piece, Tree};
use yieldstore_runtime::codec::{Decoder, Encode, Encoder};

use crate::row::{Address, Content, HEADER_LEN, Header, SlotId, Timestamp};

/// Where a record keeps its `progress`, the only field that ever changes.
pub(super) const PROGRESS_OFFSET: usize = 2;
/// The progress of a record that is no longer in effect: it has been rolled back, or the collector
/// has finished with it and cannot free its page yet.
pub(crate) const UNDONE: u16 = u16::MAX;

const COMMIT: u8 = 1;
const ALLOCATED: u8 = 2;
const INSERTED: u8 = 3;
/// Format version 1 wrote these three, with the old header as the row had it, and a delete without its slot.
const REPLACED_V1: u8 = 4;
const DELETED_V1: u8 = 5;
const PATCHED_V1: u8 = 6;
const DELETED: u8 = 7;
const DELETED_IN_PLACE: u8 = 8;
const ALLOCATED_FRAGMENT: u8 = 9;
const ALLOCATED_NODES: u8 = 10;
const LOADED: u8 = 11;
const REPLACED: u8 = 12;
const PATCHED: u8 = 13;
/// Set in the tag of a record that has a [`Shortcut`].
const HAS_SHORTCUT: u8 = 0x80;
/// Set in the tag of a record whose stamp is not its transaction's first.
const HAS_LATER_STAMP: u8 = 0x40;

pub(crate) struct UndoRecord<'a> {
    /// The stamp of the version that the write made, which decides when the record is collected.
    pub(crate) stamp: Timestamp,
    /// The first stamp of the record's transaction, which names it.
    pub(crate) transaction: Timestamp,
    /// The same transaction's record before this one.
    pub(crate) previous: Address,
    /// [`UNDONE`], or how many pieces of a replaced large value the collector has freed. For a load, 1
    /// says that it is being undone.
    pub(crate) progress: u16,
    pub(crate) shortcut: Option<Shortcut>,
    pub(crate) event: Event<'a>,
}

/// Lets other transactions jump over the versions that one transaction has written to one row. They
/// see none of those, and would otherwise have to go back through all of them.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Shortcut {
    /// This record holds a whole early version, and later records of the row point to it.
    Target,
    /// The address of the target.
    To(Address),
}

#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    Commit,
    /// Space that the transaction's next write or load will point to.
    Allocated(Piece),
    /// A bulk load has filled an empty table. This one record stands for all its rows. The records after
    /// `since` allocated its pieces.
    Loaded {
        tree: Tree,
        since: Address,
    },
    Wrote {
        tree: Tree,
        key: &'a [u8],
        before: Before<'a>,
    },
}

/// What a row held before a write.
#[derive(Clone, Copy)]
pub(crate) enum Before<'a> {
    Absent,
    /// The whole version. If a tombstone took its place, `deleted_by` is the slot in its header.
    Whole {
        header: Header,
        body: &'a [u8],
        deleted_by: Option<SlotId>,
    },
    /// An inline version of the same length, as a [`Delta`] from the new one. With `deleted_by`, the new
    /// one is a tombstone that has kept any kind of body behind its header, and the delta holds only a
    /// large value's pointer.
    Delta {
        header: Header,
        delta: Delta<'a>,
        deleted_by: Option<SlotId>,
    },
}

impl Before<'_> {
    /// The slot in the header of the tombstone that the write left, if it was a delete.
    #[inline]
    pub(crate) fn deleted_by(self) -> Option<SlotId> {
        match self {
            Self::Absent => None,
            Self::Whole { deleted_by, .. } | Self::Delta { deleted_by, .. } => deleted_by,
        }
    }
}

/// The old bytes of the parts of a value that a write changed, each after its offset and length.
#[derive(Clone, Copy)]
pub(crate) struct Delta<'a>(&'a [u8]);

impl<'a> Delta<'a> {
    /// Encodes the given parts of `old` into `scratch`.
    #[inline]
    pub(crate) fn new(old: &[u8], ranges: &[Range<usize>], scratch: &'a mut Vec<u8>) -> Self {
        scratch.clear();
        // Growing step by step would take a lock of the allocator, which threads may share.
        scratch.reserve(ranges.iter().map(|range| 4 + range.len()).sum());
        for range in ranges {
            scratch.put_u16(range.start as u16);
            scratch.put_u16(range.len() as u16);
            scratch.extend_from_slice(&old[range.clone()]);
        }
        Self(scratch)
    }

    /// Whether a delta can lead from the `new` version back to the `old` one.
    #[inline]
    pub(crate) fn can_undo(old: (Header, &[u8]), new: (Content, &[u8])) -> bool {
        (old.0.content, new.0) == (Content::Inline, Content::Inline) && old.1.len() == new.1.len()
    }

    /// The part of a version's body that the record of a delete in place has to hold. That is only a large
    /// value's pointer, by which the collector frees the value.
    #[inline]
    pub(crate) fn kept_by_delete(header: Header, body: &[u8]) -> Option<Range<usize>> {
        (header.content == Content::Large).then(|| 0..body.len().min(LargeValue::MAX_POINTER_LEN))
    }

    pub(crate) fn runs(self) -> impl Iterator<Item = (usize, &'a [u8])> {
        let mut rest = Decoder(self.0);
        std::iter::from_fn(move || {
            let (offset, len) = (rest.u16()?, rest.u16()?);
            Some((offset.into(), rest.bytes(len.into())?))
        })
    }

    /// Turns the new value back into the old one. The delta must [fit](Self::fits) it.
    pub(crate) fn apply(self, value: &mut [u8]) {
        self.runs().for_each(|(offset, old)| value[offset..][..old.len()].copy_from_slice(old));
    }

    /// Whether the delta is well formed and applies to a value of this length.
    pub(crate) fn fits(self, len: usize) -> bool {
        let sizes = self
            .runs()
            .map(|(offset, bytes)| (offset + bytes.len() <= len).then_some(4 + bytes.len()));
        sizes.sum::<Option<usize>>() == Some(self.0.len())
    }
}

/// Where two values of one length differ. Runs are at least eight bytes apart, since a shorter gap
/// costs less to store than another run does.
pub(crate) fn differences(old: &[u8], new: &[u8]) -> SmallVec<[Range<usize>; 8]> {
    let mut runs = SmallVec::<[Range<usize>; 8]>::new();
    let mut note = |start: usize, end: usize| match runs.last_mut() {
        Some(last) if start < last.end + 8 => last.end = end,
        _ => runs.push(start..end),
    };
    let (old_words, old_tail) = old.as_chunks();
    let (new_words, new_tail) = new.as_chunks();
    for (index, (old, new)) in old_words.iter().zip(new_words).enumerate() {
        let changed = u64::from_le_bytes(*old) ^ u64::from_le_bytes(*new);
        if changed != 0 {
            note(
                index * 8 + changed.trailing_zeros() as usize / 8,
                index * 8 + 8 - changed.leading_zeros() as usize / 8,
            );
        }
    }
    if old_tail.iter().ne(new_tail) {
        note(old_words.len() * 8, old.len());
    }
    runs
}

impl<'a> UndoRecord<'a> {
    #[inline]
    pub(crate) fn new(stamp: Timestamp, previous: Address, event: Event<'a>) -> Self {
        Self { stamp, transaction: stamp, previous, progress: 0, shortcut: None, event }
    }

    /// Writes the record to the start of `buffer`, pads it with zeroes, and returns its length.
    #[inline(always)]
    pub(super) fn encode(&self, buffer: &mut [u8]) -> usize {
        let tag = match self.event {
            Event::Commit => COMMIT,
            Event::Allocated(Piece::Pages(_)) => ALLOCATED,
            Event::Allocated(Piece::Nodes(_)) => ALLOCATED_NODES,
            Event::Allocated(Piece::Fragment(_)) => ALLOCATED_FRAGMENT,
            Event::Loaded { .. } => LOADED,
            Event::Wrote { before: Before::Absent, .. } => INSERTED,
            Event::Wrote { before: Before::Whole { deleted_by: None, .. }, .. } => REPLACED,
            Event::Wrote { before: Before::Whole { deleted_by: Some(_), .. }, .. } => DELETED,
            Event::Wrote { before: Before::Delta { deleted_by: None, .. }, .. } => PATCHED,
            Event::Wrote { before: Before::Delta { .. }, .. } => DELETED_IN_PLACE,
        };
        let mut out = Encoder::new(buffer);
        out.put_u16(0);
        out.put_u16(self.progress);
        let tag = if self.shortcut.is_some() { tag | HAS_SHORTCUT } else { tag };
        out.put(&[if self.stamp == self.transaction { tag } else { tag | HAS_LATER_STAMP }]);
        out.put_varint(self.stamp.0);
        if self.stamp != self.transaction {
            out.put_varint(self.stamp.0 - self.transaction.0);
        }
        out.put_varint(self.previous.0);
        match self.shortcut {
            Some(Shortcut::Target) => out.put_varint(Address::NONE.0),
            Some(Shortcut::To(target)) => out.put_varint(target.0),
            None => {}
        }
        match self.event {
            Event::Commit => {}
            Event::Allocated(Piece::Fragment(fragment)) => out.put(&fragment.encode()),
            Event::Loaded { tree, since } => {
                out.put_varint(tree.0.number());
                out.put_varint(since.0);
            }
            Event::Allocated(Piece::Pages(extent) | Piece::Nodes(extent)) => {
                out.put_varint(extent.first.number());
                out.put(&[extent.pages as u8]);
            }
            Event::Wrote { tree, key, before } => {
                out.put_varint(tree.0.number());
                out.put_varint(key.len() as u64);
                out.put(key);
                if let Some(slot) = before.deleted_by() {
                    out.put_u16(slot.0);
                }
                if let Before::Whole { header, body, .. }
                | Before::Delta { header, delta: Delta(body), .. } = before
                {
                    header.encode_short(self.stamp, &mut out);
                    out.put(body);
                }
            }
        }
        let len = out.written();
        out.put_u64(0);
        buffer[..2].copy_from_slice(&(len as u16).to_le_bytes());
        len
    }

    /// Reads a record from exactly its bytes.
    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Decoder(bytes.get(PROGRESS_OFFSET..)?);
        let progress = fields.u16()?;
        let tag = fields.u8()?;
        let stamp = Some(Timestamp(fields.varint()?)).filter(|&stamp| stamp < Timestamp::MAX)?;
        let lateness = if tag & HAS_LATER_STAMP == 0 { 0 } else { fields.varint()? };
        let transaction = Timestamp(stamp.0.checked_sub(lateness)?);
        let previous = Address(fields.varint()?);
        let mut shortcut = None;
        if tag & HAS_SHORTCUT != 0 {
            let target = Address(fields.varint()?);
            shortcut =
                Some(if target == Address::NONE { Shortcut::Target } else { Shortcut::To(target) });
        }
        let tag = tag & !(HAS_SHORTCUT | HAS_LATER_STAMP);
        let event = match tag {
            COMMIT => Event::Commit,
            ALLOCATED | ALLOCATED_NODES => {
                let extent =
                    Extent { first: PageId::data(fields.varint()?), pages: fields.u8()?.into() };
                Event::Allocated(if tag == ALLOCATED {
                    Piece::Pages(extent)
                } else {
                    Piece::Nodes(extent)
                })
            }
            ALLOCATED_FRAGMENT => Event::Allocated(Piece::Fragment(Fragment::decode(&mut fields)?)),
            LOADED => Event::Loaded {
                tree: Tree(PageId::data(fields.varint()?)),
                since: Address(fields.varint()?),
            },
            _ => {
                let tree = Tree(PageId::data(fields.varint()?));
                let key_len = fields.varint()? as usize;
                let key = fields.bytes(key_len).filter(|key| key.len() <= MAX_KEY_LEN)?;
                let deleted_by = match tag {
                    DELETED | DELETED_IN_PLACE => Some(SlotId(fields.u16()?)),
                    // Only recovery reads these, and it has no use for the slot.
                    DELETED_V1 => Some(SlotId(0)),
                    _ => None,
                };
                let old = match tag {
                    REPLACED_V1 | DELETED_V1 | PATCHED_V1 => Header::split(fields.0),
                    _ => Header::split_short(fields.0, stamp),
                };
                let before = match (tag, old) {
                    (INSERTED, _) => Before::Absent,
                    (REPLACED | DELETED | REPLACED_V1 | DELETED_V1, Some((header, body)))
                        if key_len + HEADER_LEN + body.len() <= MAX_ENTRY_LEN =>
                    {
                        Before::Whole { header, body, deleted_by }
                    }
                    (PATCHED | DELETED_IN_PLACE | PATCHED_V1, Some((header, body))) => {
                        Before::Delta { header, delta: Delta(body), deleted_by }
                    }
                    _ => return None,
                };
                Event::Wrote { tree, key, before }
            }
        };
        Some(Self { stamp, transaction, previous, progress, shortcut, event })
    }

    /// The header of the version that this record replaced.
    #[inline]
    pub(crate) fn replaced(&self) -> Option<Header> {
        match self.event {
            Event::Wrote {
                before: Before::Whole { header, .. } | Before::Delta { header, .. },
                ..
            } => Some(header),
            _ => None,
        }
    }

    /// The large value that only this record still points to.
    pub(crate) fn replaced_value(&self) -> Option<LargeValue> {
        self.replaced().filter(|header| header.content == Content::Large)?;
        let pointer = match self.event {
            Event::Wrote { before: Before::Whole { body, .. }, .. } => body,
            Event::Wrote { before: Before::Delta { delta, .. }, .. } => delta.runs().next()?.1,
            _ => return None,
        };
        LargeValue::decode(pointer).filter(|value| usize::from(self.progress) < value.piece_count())
    }

    /// The row at which this record left a tombstone.
    pub(crate) fn tombstone(&self) -> Option<(Tree, &'a [u8])> {
        match self.event {
            Event::Wrote { tree, key, before }
                if before.deleted_by().is_some() && self.progress != UNDONE =>
            {
                Some((tree, key))
            }
            _ => None,
        }
    }

    /// Whether the write left a tombstone or an unused large value for the collector to remove.
    #[inline]
    pub(crate) fn needs_cleanup(&self) -> bool {
        self.tombstone().is_some() || self.replaced_value().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delta_restores_the_old_value_from_little_more_than_the_changed_bytes() {
        let old: Vec<u8> = (0..100).collect();
        let mut new = old.clone();
        [3, 9, 50, 99].into_iter().for_each(|at| new[at] ^= 0xff);
        let ranges = differences(&old, &new);
        assert_eq!(ranges[..], [3..10, 50..51, 96..100]);

        let mut scratch = Vec::new();
        let delta = Delta::new(&old, &ranges, &mut scratch);
        assert!(delta.fits(100) && !delta.fits(99));
        delta.apply(&mut new);
        assert_eq!(new, old);
    }

    #[test]
    fn the_records_of_format_version_1_give_their_old_versions() {
        let old = Header {
            stamp: Timestamp(3),
            content: Content::Inline,
            slot: SlotId(2),
            record: Address(0x0406),
        };
        let old_bytes = [3, 0, 0, 0, 0, 0, 0, 2, 0, 6, 4, 0, 0, 0];
        let run = [1, 0, 2, 0, b'a', b'b'];
        for (tag, is_delete, is_delta) in [(4, false, false), (5, true, false), (6, false, true)] {
            let bytes = [&[30, 0, 0, 0, tag, 9, 0, 7, 1, b'k'][..], &old_bytes, &run].concat();
            let record = UndoRecord::decode(&bytes).unwrap();
            let Event::Wrote { tree, key, before } = record.event else { panic!("it is a write") };
            assert_eq!((record.stamp, tree.0.number(), key), (Timestamp(9), 7, &b"k"[..]));
            assert_eq!((record.replaced(), before.deleted_by().is_some()), (Some(old), is_delete));
            match before {
                Before::Delta { delta, .. } if is_delta => {
                    assert!(delta.runs().eq([(1, &b"ab"[..])]))
                }
                Before::Whole { body, .. } if !is_delta => assert_eq!(body, run),
                _ => panic!("tag {tag} has given the wrong kind of version"),
            }
        }
    }
}

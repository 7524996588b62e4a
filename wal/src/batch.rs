//! The stored form of batches and records.

use std::ops::Range;

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer,
    codec::{self, Decoder, Encode, Encoder},
};
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U16, U32, U64},
};

use crate::{Gsn, LogId, MAX_LOGS};

/// The longest payload of one record.
pub const MAX_RECORD_LEN: usize = 32 << 10;
pub(crate) const MAX_BATCH_LEN: usize = 1 << 20;
pub(crate) const HEADER_LEN: usize = size_of::<Header>();
/// The payload's length, the step of the GSN's counter, and the number of dependencies.
const MAX_RECORD_HEADER_LEN: usize = 3 + 8 + 1;

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub(crate) struct Header {
    header_checksum: U32,
    body_checksum: U32,
    generation: U64,
    /// Where the batch belongs in the file, which tells it from a stray copy.
    position: U64,
    number: U64,
    body_len: U32,
    log: U16,
    /// The number of logs for which the body begins with a count of synced batches. It is zero in
    /// format version 1, and only there.
    witnessed_logs: U16,
}

/// The body of an intact batch.
pub(crate) struct Body<'a> {
    synced: &'a [[u8; 8]],
    /// Where the records lie, counted from the start of the batch.
    pub(crate) records: Range<usize>,
}

/// How the header of a batch's next record is to be read.
#[derive(Clone, Copy)]
pub(crate) enum Framing {
    /// It has fields of fixed sizes, as in format version 1.
    Fixed,
    /// It has varints, and gives the GSN's counter as the step from this one.
    After(u64),
}

impl Body<'_> {
    /// The framing of the first record.
    pub(crate) fn framing(&self) -> Framing {
        if self.synced.is_empty() { Framing::Fixed } else { Framing::After(0) }
    }

    /// For each log, how many of its batches were synced before this batch was written.
    pub(crate) fn synced_batches(&self) -> impl Iterator<Item = u64> {
        self.synced.iter().map(|bytes| u64::from_le_bytes(*bytes))
    }
}

const _: () = assert!(HEADER_LEN == 40 && 2 * MAX_RECORD_LEN < 1 << 21);

impl Header {
    /// The start of `bytes` taken as a header, which it may not be.
    pub(crate) fn unchecked(bytes: &[u8]) -> Option<Self> {
        Self::read_from_prefix(bytes).ok().map(|(header, _)| header)
    }

    /// The header at the start of `bytes`, if a batch of this generation was written at `position`.
    pub(crate) fn parse(bytes: &[u8], generation: u64, position: u64) -> Option<Self> {
        Self::unchecked(bytes).filter(|header| {
            header.generation == generation && header.position == position && header.is_sealed()
        })
    }

    pub(crate) fn is_sealed(&self) -> bool {
        codec::is_sealed(self.as_bytes())
    }

    pub(crate) fn generation(&self) -> u64 {
        self.generation.get()
    }

    pub(crate) fn position(&self) -> u64 {
        self.position.get()
    }

    pub(crate) fn number(&self) -> u64 {
        self.number.get()
    }

    pub(crate) fn log(&self) -> usize {
        self.log.get().into()
    }

    /// The body of the batch at the start of `bytes`, if they hold it intact.
    pub(crate) fn body<'a>(&self, bytes: &'a [u8]) -> Option<Body<'a>> {
        let end = HEADER_LEN + self.body_len.get() as usize;
        let body = bytes
            .get(HEADER_LEN..end)
            .filter(|body| self.body_checksum == codec::checksum(body))?;
        let synced = body.get(..8 * usize::from(self.witnessed_logs.get()))?;
        Some(Body { synced: synced.as_chunks().0, records: HEADER_LEN + synced.len()..end })
    }
}

/// A record's dependency on a record in another log.
#[derive(Clone, Copy)]
pub(crate) struct Edge {
    /// The record before the one that has the dependency, or zero if that is the first of its batch.
    pub(crate) after: Gsn,
    pub(crate) needs: Gsn,
}

/// Records that go to disk in one write.
pub(crate) struct Batch {
    buffer: Buffer,
    /// The bytes in use, the header included.
    len: usize,
    /// Where the records begin, after the header and the counts of synced batches.
    records_start: usize,
    number: u64,
    position: u64,
    last: Gsn,
    edges: Vec<Edge>,
}

impl Batch {
    /// An empty batch in a generation with this many `logs`.
    pub(crate) fn new(buffer: Buffer, logs: usize, number: u64, position: u64) -> Self {
        let records_start = HEADER_LEN + 8 * logs;
        Self {
            buffer,
            len: records_start,
            records_start,
            number,
            position,
            last: Gsn::ZERO,
            edges: Vec::new(),
        }
    }

    /// Its place in its log, counting from 0.
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    /// Where it goes in the file.
    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    pub(crate) fn last(&self) -> Gsn {
        self.last
    }

    /// The dependencies of its records on other logs.
    pub(crate) fn edges(&self) -> &[Edge] {
        &self.edges
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn has_room_for(&self, record_len: usize) -> bool {
        self.len + record_len <= self.buffer.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == self.records_start
    }

    pub(crate) fn padded_len(&self) -> usize {
        self.len.next_multiple_of(BLOCK_SIZE)
    }

    /// The most bytes that such a record can take.
    pub(crate) const fn room_for(dependencies: usize, payload: usize) -> usize {
        MAX_RECORD_HEADER_LEN + 8 * dependencies + payload
    }

    #[inline]
    pub(crate) fn push(&mut self, gsn: Gsn, needs: &[Gsn], payload: &[u8]) {
        const { assert!(MAX_LOGS - 1 <= u8::MAX as usize) };
        let mut out = Encoder::new(&mut self.buffer[self.len..]);
        out.put_varint((payload.len() as u64) << 1 | u64::from(!needs.is_empty()));
        out.put_varint(gsn.counter() - self.last.counter());
        if !needs.is_empty() {
            out.put(&[needs.len() as u8]);
        }
        for &needs in needs {
            out.put_u64(needs.0);
            self.edges.push(Edge { after: self.last, needs });
        }
        out.put(payload);
        self.len += out.written();
        self.last = gsn;
    }

    /// Adds the header and the padding, and gives up the bytes to write. `synced_batches` has a
    /// count for each log.
    pub(crate) fn finish(
        &mut self,
        generation: u64,
        log: LogId,
        synced_batches: impl Iterator<Item = u64>,
    ) -> Buffer {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.set_len(self.len);
        buffer[self.len..].fill(0);
        let counts = buffer[HEADER_LEN..self.records_start].as_chunks_mut().0;
        let witnessed_logs = counts.len() as u16;
        counts.iter_mut().zip(synced_batches).for_each(|(out, count)| *out = count.to_le_bytes());
        let header = Header {
            header_checksum: 0.into(),
            body_checksum: codec::checksum(&buffer[HEADER_LEN..self.len]).into(),
            generation: generation.into(),
            position: self.position.into(),
            number: self.number.into(),
            body_len: ((self.len - HEADER_LEN) as u32).into(),
            log: u16::from(log.0).into(),
            witnessed_logs: witnessed_logs.into(),
        };
        buffer[..HEADER_LEN].copy_from_slice(header.as_bytes());
        codec::seal(&mut buffer[..HEADER_LEN]);
        buffer
    }
}

/// A record read back from a batch.
pub(crate) struct Record<'a> {
    pub(crate) gsn: Gsn,
    needs: &'a [[u8; 8]],
    pub(crate) payload: &'a [u8],
    stored_len: usize,
    framing: Framing,
}

impl<'a> Record<'a> {
    pub(crate) fn parse(bytes: &'a [u8], log: LogId, framing: Framing) -> Option<Self> {
        let mut decoder = Decoder(bytes);
        let (len, counter, needs) = match framing {
            Framing::Fixed => {
                let (len, word) = (decoder.u16()?, decoder.u64()?);
                (len.into(), word >> 8, word as u8)
            }
            Framing::After(counter) => {
                let (word, step) = (decoder.varint()?, decoder.varint()?);
                let needs = if word & 1 == 0 { 0 } else { decoder.u8()? };
                ((word >> 1) as usize, counter.checked_add(step)?, needs)
            }
        };
        let gsn = Some(Gsn::new(counter, log)).filter(|gsn| gsn.counter() == counter)?;
        let needs = decoder.bytes(8 * usize::from(needs))?.as_chunks().0;
        let payload = decoder.bytes(len)?;
        Some(Self { gsn, needs, payload, stored_len: bytes.len() - decoder.0.len(), framing })
    }

    pub(crate) fn needs(&self) -> impl Iterator<Item = Gsn> {
        self.needs.iter().map(|bytes| Gsn(u64::from_le_bytes(*bytes)))
    }

    pub(crate) fn stored_len(&self) -> usize {
        self.stored_len
    }

    /// The framing of the record that follows in the same batch.
    pub(crate) fn next_framing(&self) -> Framing {
        match self.framing {
            Framing::Fixed => Framing::Fixed,
            Framing::After(_) => Framing::After(self.gsn.counter()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_come_back_with_their_gsns_and_dependencies_from_headers_of_a_few_bytes() {
        let gsn = |counter| Gsn::new(counter, LogId(3));
        let elsewhere = [Gsn::new(7, LogId(0)), Gsn::new(9, LogId(1))];
        let records: [(Gsn, &[Gsn], Vec<u8>, usize); 4] = [
            (gsn(1 << 54), &elsewhere, vec![1; MAX_RECORD_LEN], MAX_RECORD_HEADER_LEN),
            (gsn((1 << 54) + 1), &[], vec![2; 63], 2),
            (gsn((1 << 54) + 2), &[], vec![3; 64], 3),
            (gsn((1 << 54) + 200), &elsewhere[..1], vec![], 4),
        ];
        let mut batch = Batch::new(Buffer::zeroed(2 * MAX_RECORD_LEN), 4, 0, 0);
        records.iter().for_each(|(gsn, needs, payload, _)| batch.push(*gsn, needs, payload));
        let bytes = batch.finish(1, LogId(3), [0; 4].into_iter());

        let body = Header::parse(&bytes, 1, 0).and_then(|header| header.body(&bytes)).unwrap();
        let (mut framing, mut rest) = (body.framing(), &bytes[body.records]);
        for (gsn, needs, payload, header_len) in &records {
            let record = Record::parse(rest, LogId(3), framing).unwrap();
            assert_eq!((record.gsn, record.payload), (*gsn, &payload[..]));
            assert_eq!(record.needs().collect::<Vec<_>>(), *needs);
            assert_eq!(record.stored_len(), header_len + 8 * needs.len() + payload.len());
            assert!(Record::parse(&rest[..record.stored_len() - 1], LogId(3), framing).is_none());
            (framing, rest) = (record.next_framing(), &rest[record.stored_len()..]);
        }
        assert!(rest.is_empty());
    }
}

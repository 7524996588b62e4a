//! The stored form of batches and records.

use std::ops::Range;

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer,
    codec::{self, Decoder},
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
/// The payload length, the number of dependencies and the GSN.
const RECORD_HEADER_LEN: usize = 2 + 1 + 7;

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
    /// The number of logs for which the body begins with a count of synced batches. Format version
    /// 1 differs only in that this is always zero.
    witnessed_logs: U16,
}

/// The body of an intact batch.
pub(crate) struct Body<'a> {
    synced: &'a [[u8; 8]],
    /// Where the records lie, counted from the start of the batch.
    pub(crate) records: Range<usize>,
}

impl Body<'_> {
    /// For each log, how many of its batches were synced before this batch was written.
    pub(crate) fn synced_batches(&self) -> impl Iterator<Item = u64> {
        self.synced.iter().map(|bytes| u64::from_le_bytes(*bytes))
    }
}

const _: () = assert!(HEADER_LEN == 40 && MAX_RECORD_LEN <= u16::MAX as usize);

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

    pub(crate) const fn record_len(dependencies: usize, payload: usize) -> usize {
        RECORD_HEADER_LEN + 8 * dependencies + payload
    }

    #[inline]
    pub(crate) fn push(&mut self, gsn: Gsn, needs: &[Gsn], payload: &[u8]) {
        const { assert!(MAX_LOGS - 1 <= u8::MAX as usize) };
        let len = Self::record_len(needs.len(), payload.len());
        let (header, mut rest) = self.buffer[self.len..][..len].split_at_mut(RECORD_HEADER_LEN);
        header[..2].copy_from_slice(&(payload.len() as u16).to_le_bytes());
        header[2..].copy_from_slice(&(gsn.counter() << 8 | needs.len() as u64).to_le_bytes());
        for &needs in needs {
            rest[..8].copy_from_slice(&needs.0.to_le_bytes());
            rest = &mut rest[8..];
            self.edges.push(Edge { after: self.last, needs });
        }
        rest.copy_from_slice(payload);
        self.len += len;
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
}

impl<'a> Record<'a> {
    pub(crate) fn parse(bytes: &'a [u8], log: LogId) -> Option<Self> {
        let mut decoder = Decoder(bytes);
        let (len, word) = (decoder.u16()?, decoder.u64()?);
        let needs = decoder.bytes(8 * usize::from(word as u8))?.as_chunks().0;
        Some(Self { gsn: Gsn::new(word >> 8, log), needs, payload: decoder.bytes(len.into())? })
    }

    pub(crate) fn needs(&self) -> impl Iterator<Item = Gsn> {
        self.needs.iter().map(|bytes| Gsn(u64::from_le_bytes(*bytes)))
    }

    pub(crate) fn stored_len(&self) -> usize {
        Batch::record_len(self.needs.len(), self.payload.len())
    }
}

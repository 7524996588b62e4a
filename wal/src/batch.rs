//! The stored form of batches and records.

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer,
    codec::{self, Decoder},
};
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U32, U64},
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
    pub(crate) number: U64,
    body_len: U32,
    pub(crate) log: U32,
}

const _: () = assert!(HEADER_LEN == 40 && MAX_RECORD_LEN <= u16::MAX as usize);

impl Header {
    /// The header at the start of `bytes`, if a batch of this generation was written at `position`.
    pub(crate) fn parse(bytes: &[u8], generation: u64, position: u64) -> Option<Self> {
        let (header, _) = Self::read_from_prefix(bytes).ok()?;
        (header.generation == generation
            && header.position == position
            && codec::is_sealed(header.as_bytes()))
        .then_some(header)
    }

    /// The length of the batch without its padding, if `bytes` hold it intact.
    pub(crate) fn intact_len(&self, bytes: &[u8]) -> Option<usize> {
        let len = HEADER_LEN + self.body_len.get() as usize;
        (self.body_checksum == codec::checksum(bytes.get(HEADER_LEN..len)?)).then_some(len)
    }
}

/// A record's dependency on a record in another log.
#[derive(Clone, Copy)]
pub(crate) struct Edge {
    pub(crate) record: Gsn,
    pub(crate) needs: Gsn,
}

/// Records that go to disk in one write.
pub(crate) struct Batch {
    buffer: Buffer,
    /// The bytes in use, the header included.
    len: usize,
    number: u64,
    offset: usize,
    last: Gsn,
    edges: Vec<Edge>,
}

impl Batch {
    pub(crate) fn new(buffer: Buffer, number: u64, offset: usize) -> Self {
        Self { buffer, len: HEADER_LEN, number, offset, last: Gsn::ZERO, edges: Vec::new() }
    }

    /// Its place in its log, counting from 0.
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    /// Its place in its segment. Zero starts a new segment.
    pub(crate) fn offset(&self) -> usize {
        self.offset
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
        self.len == HEADER_LEN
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
            self.edges.push(Edge { record: gsn, needs });
        }
        rest.copy_from_slice(payload);
        self.len += len;
        self.last = gsn;
    }

    /// Adds the header and the padding, and gives up the bytes to write.
    pub(crate) fn finish(&mut self, generation: u64, log: LogId, position: u64) -> Buffer {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.set_len(self.len);
        buffer[self.len..].fill(0);
        let header = Header {
            header_checksum: 0.into(),
            body_checksum: codec::checksum(&buffer[HEADER_LEN..self.len]).into(),
            generation: generation.into(),
            position: position.into(),
            number: self.number.into(),
            body_len: ((self.len - HEADER_LEN) as u32).into(),
            log: u32::from(log.0).into(),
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

//! Checksums and little-endian encoding, shared by every stored structure.

/// The CRC32C of `bytes`.
pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Stores the checksum of everything after the first four bytes in those four.
pub fn seal(block: &mut [u8]) {
    let sum = checksum(&block[4..]);
    block[..4].copy_from_slice(&sum.to_le_bytes());
}

/// Whether `block` is as [`seal`] left it.
pub fn is_sealed(block: &[u8]) -> bool {
    block.split_first_chunk().is_some_and(|(sum, rest)| u32::from_le_bytes(*sum) == checksum(rest))
}

/// Appends encoded values.
pub trait Encode {
    /// Appends two bytes.
    fn put_u16(&mut self, value: u16);
    /// Appends eight bytes.
    fn put_u64(&mut self, value: u64);
    /// Appends one to ten bytes of LEB128.
    fn put_varint(&mut self, value: u64);
}

impl Encode for Vec<u8> {
    #[inline]
    fn put_u16(&mut self, value: u16) {
        self.extend_from_slice(&value.to_le_bytes());
    }

    #[inline]
    fn put_u64(&mut self, value: u64) {
        self.extend_from_slice(&value.to_le_bytes());
    }

    #[inline(always)]
    fn put_varint(&mut self, value: u64) {
        if value < 1 << 56 {
            // The groups of seven bits are spread over a word, with no branch on their number.
            let mut word = (value & 0x00ff_ffff_f000_0000) << 4 | value & 0x0fff_ffff;
            word = (word & 0x0fff_c000_0fff_c000) << 2 | word & 0x0000_3fff_0000_3fff;
            word = (word & 0x3f80_3f80_3f80_3f80) << 1 | word & 0x007f_007f_007f_007f;
            let (start, last) = (self.len(), (word | 1).ilog2() as usize / 8);
            self.put_u64(word | 0x8080_8080_8080_8080 & ((1 << (last * 8)) - 1));
            self.truncate(start + last + 1);
        } else {
            put_long_varint(self, value);
        }
    }
}

#[cold]
fn put_long_varint(out: &mut Vec<u8>, value: u64) {
    let mut bytes = [0; 10];
    let mut encoder = Encoder::new(&mut bytes);
    encoder.put_varint(value);
    let len = encoder.written();
    out.extend_from_slice(&bytes[..len]);
}

/// Encodes into a buffer that has room for everything. Its position can stay in a register, which makes it
/// quicker than a vector for many small fields.
pub struct Encoder<'a> {
    buffer: &'a mut [u8],
    written: usize,
}

impl<'a> Encoder<'a> {
    /// An encoder at the start of `buffer`.
    #[inline(always)]
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, written: 0 }
    }

    /// Appends `bytes` as they are.
    #[inline(always)]
    pub fn put(&mut self, bytes: &[u8]) {
        self.buffer[self.written..][..bytes.len()].copy_from_slice(bytes);
        self.written += bytes.len();
    }

    /// The number of bytes so far.
    #[inline(always)]
    pub fn written(&self) -> usize {
        self.written
    }
}

impl Encode for Encoder<'_> {
    #[inline(always)]
    fn put_u16(&mut self, value: u16) {
        self.put(&value.to_le_bytes());
    }

    #[inline(always)]
    fn put_u64(&mut self, value: u64) {
        self.put(&value.to_le_bytes());
    }

    /// A field tends to keep its length from one record to the next, so these branches are predicted.
    #[inline(always)]
    fn put_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.put(&[value as u8 | 0x80]);
            value >>= 7;
        }
        self.put(&[value as u8]);
    }
}

/// Reads values from untrusted bytes. Each method returns `None` when the input runs out.
#[derive(Clone, Copy, Debug)]
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    /// The next `len` bytes.
    #[inline]
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// The next `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    /// The next byte.
    #[inline]
    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    /// The next two bytes.
    #[inline]
    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    /// The next four bytes.
    #[inline]
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// The next eight bytes.
    #[inline]
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// The next LEB128 number.
    #[inline]
    pub fn varint(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc32c() {
        assert_eq!(checksum(b"123456789"), 0xe306_9283);
    }

    #[test]
    fn zeroes_are_not_sealed() {
        assert!(!is_sealed(&[0; 4096]));
    }

    #[test]
    fn varints_round_trip_and_refuse_truncation() {
        for value in (0..64).flat_map(|bit| [1 << bit, (1 << bit) - 1, (u64::MAX / 3) >> bit]) {
            let mut bytes = Vec::new();
            bytes.put_varint(value);
            assert_eq!(Decoder(&bytes).varint(), Some(value));
            let mut buffer = vec![0; bytes.len()];
            Encoder::new(&mut buffer).put_varint(value);
            assert_eq!(buffer, bytes);
            assert_eq!(Decoder(&bytes[..bytes.len() - 1]).varint(), None);
        }
    }
}

//! Heap memory aligned for direct I/O.

use std::ops::{Deref, DerefMut};

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// The unit of every transfer's offset, length and alignment.
pub const BLOCK_SIZE: usize = 4096;

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C, align(4096))]
struct Block([u8; BLOCK_SIZE]);

/// Whole blocks of bytes.
#[derive(Default)]
pub struct Buffer {
    blocks: Box<[Block]>,
    len: usize,
}

impl Buffer {
    /// At least `len` zero bytes.
    pub fn zeroed(len: usize) -> Self {
        let blocks = len.div_ceil(BLOCK_SIZE);
        Self {
            blocks: (0..blocks).map(|_| Block::new_zeroed()).collect(),
            len: blocks * BLOCK_SIZE,
        }
    }

    /// Sets the length to `len` rounded up to a block. Growth past the capacity loses the contents.
    pub fn set_len(&mut self, len: usize) {
        if len > self.blocks.len() * BLOCK_SIZE {
            *self = Self::zeroed(len);
        }
        self.len = len.next_multiple_of(BLOCK_SIZE);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.blocks.as_bytes()[..self.len]
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.blocks.as_mut_bytes()[..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

//! Keys that need no allocation.

use std::{fmt, ops::Range};

/// The length of the longest key, which is that of the index of customers by name.
const CAPACITY: usize = 37;

/// A key on the stack.
#[derive(Clone, Copy)]
pub struct Key {
    bytes: [u8; CAPACITY],
    len: u8,
}

impl Key {
    pub(crate) const EMPTY: Self = Self { bytes: [0; CAPACITY], len: 0 };

    #[inline]
    pub(crate) fn then<const N: usize>(mut self, field: [u8; N]) -> Self {
        self.bytes[usize::from(self.len)..][..N].copy_from_slice(&field);
        self.len += N as u8;
        self
    }

    /// The range from this key to the last one that starts with it.
    pub(crate) fn extensions(self) -> Range<Self> {
        let mut end = Self { len: CAPACITY as u8, ..self };
        // No stored key has all ones in every field, so the excluded end leaves none out.
        end.bytes[usize::from(self.len)..].fill(u8::MAX);
        self..end
    }
}

impl AsRef<[u8]> for Key {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_ref().iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

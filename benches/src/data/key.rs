//! Keys that need no allocation.

use std::{fmt, ops::Deref};

/// One or two big-endian numbers of 8 bytes each.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub struct Key {
    words: [[u8; 8]; 2],
    is_long: bool,
}

impl Key {
    #[inline]
    pub(super) fn short(number: u64) -> Self {
        Self { words: [number.to_be_bytes(), [0; 8]], is_long: false }
    }

    #[inline]
    pub(super) fn long(first: u64, second: u64) -> Self {
        Self { words: [first.to_be_bytes(), second.to_be_bytes()], is_long: true }
    }

    /// The key with these bytes, if they have the length of one.
    #[inline]
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        match bytes.as_chunks() {
            (&[only], []) => Some(Self { words: [only, [0; 8]], is_long: false }),
            (&[first, second], []) => Some(Self { words: [first, second], is_long: true }),
            _ => None,
        }
    }

    /// The first number, which no other key of the dataset shares.
    #[inline]
    pub(super) fn number(self) -> u64 {
        u64::from_be_bytes(self.words[0])
    }
}

impl Deref for Key {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.words[..1 + usize::from(self.is_long)].as_flattened()
    }
}

impl AsRef<[u8]> for Key {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

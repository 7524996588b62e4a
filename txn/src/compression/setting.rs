//! What the catalog records of a table's compression.

/// Whether new values are compressed, and the number of the table's dictionary. It gets that number when
/// compression is first turned on, and keeps it, since old values need it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Compression(u32);

impl Compression {
    pub(crate) const BITS: u32 = 20;
    pub(crate) const NEVER: Self = Self(0);
    pub(crate) const MAX_DICTIONARY: u32 = Self::ON - 1;
    const ON: u32 = 1 << (Self::BITS - 1);

    pub(crate) fn new(is_on: bool, dictionary: u32) -> Self {
        assert!(dictionary <= Self::MAX_DICTIONARY);
        Self(dictionary | if is_on { Self::ON } else { 0 })
    }

    /// It ignores the bits above its own.
    #[inline(always)]
    pub(crate) fn from_bits(bits: u32) -> Self {
        Self(bits & ((1 << Self::BITS) - 1))
    }

    pub(crate) fn to_bits(self) -> u32 {
        self.0
    }

    #[inline(always)]
    pub(crate) fn is_on(self) -> bool {
        self.0 & Self::ON != 0
    }

    pub(crate) fn dictionary(self) -> Option<u32> {
        Some(self.0 & Self::MAX_DICTIONARY).filter(|&number| number > 0)
    }
}

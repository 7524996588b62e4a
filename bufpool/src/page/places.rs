//! Where in an array a page's frame or bucket is.

use super::id::{PageId, Space};

/// Maps page ids onto the places of an array, so that a small database touches little of it.
///
/// Both spaces give out their lowest free page. So data pages count up from the start of the array,
/// version pages count down from its end, and both wrap around. While the files fit into the cache, no
/// two pages want the same place, and the huge pages in the middle are never touched.
#[derive(Clone, Copy)]
pub(crate) struct Places {
    len: usize,
    /// One place, as a fraction of the array in 64 bits, rounded up.
    step: u64,
}

impl Places {
    pub(crate) fn new(len: usize) -> Self {
        Self { len, step: (u64::MAX / len.max(1) as u64).wrapping_add(1) }
    }

    /// The page's number modulo the length, by two multiplications in place of a division.
    /// For huge numbers it is some other place in the array.
    #[inline(always)]
    pub(crate) fn of(self, id: PageId) -> usize {
        let fraction = id.number().wrapping_mul(self.step);
        let place = ((u128::from(fraction) * self.len as u128) >> 64) as usize;
        if id.space() == Space::Data { place } else { self.len - 1 - place }
    }
}

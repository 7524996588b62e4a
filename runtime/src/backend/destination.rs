//! The memory that a read fills.
#![allow(unsafe_code)]

use std::{io, marker::PhantomData, os::fd::RawFd, sync::atomic::AtomicU64};

use crate::Buffer;

/// Memory that a read fills.
pub enum Target<'a> {
    /// Memory that only the request can reach.
    Bytes(&'a mut [u8]),
    /// A frame, which optimistic readers may still look at.
    Words(&'a [AtomicU64]),
}

/// The owner of a read's memory.
///
/// # Safety
///
/// The kernel uses a part after the call that returned it. So each part must stay valid, at the same
/// address, while the destination is moved and while these methods are called.
pub unsafe trait Destination: Send + 'static {
    /// The number of separate pieces of memory, which all have the same length.
    fn parts(&self) -> usize {
        1
    }

    /// Whether this is a read-ahead. The thread that asks for one has other work meanwhile, so
    /// another worker serves the read.
    fn is_ahead(&self) -> bool {
        false
    }

    /// One piece of the memory to fill.
    fn target(&mut self, part: usize) -> Target<'_>;
}

// SAFETY: The bytes are on the heap, and `target` leaves them there.
unsafe impl Destination for Buffer {
    fn target(&mut self, _: usize) -> Target<'_> {
        Target::Bytes(self)
    }
}

/// The part of a target that is still to be filled.
pub(crate) struct Region<'a> {
    start: *mut u8,
    len: usize,
    borrow: PhantomData<&'a mut [u8]>,
}

impl<'a> Region<'a> {
    fn new(target: Target<'a>, skip: usize) -> Self {
        let (start, len) = match target {
            Target::Bytes(bytes) => (bytes.as_mut_ptr(), bytes.len()),
            Target::Words(words) => (words.as_ptr().cast_mut().cast(), size_of_val(words)),
        };
        Self { start: start.wrapping_add(skip), len: len.saturating_sub(skip), borrow: PhantomData }
    }

    /// The rest of the part in which the first `done` bytes of `destination` end.
    pub(super) fn after(destination: &'a mut dyn Destination, done: usize) -> Self {
        let part_len = Region::new(destination.target(0), 0).len.max(1);
        Self::new(destination.target(done / part_len), done % part_len)
    }

    /// The first `len` bytes at most.
    pub(crate) fn truncated(self, len: usize) -> Self {
        Self { len: self.len.min(len), ..self }
    }

    #[cfg(linux)]
    pub(super) fn start(&self) -> *mut u8 {
        self.start
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Fills a prefix of the region in the kernel's stead.
    #[cfg(feature = "sim")]
    pub(crate) fn fill(self, bytes: &[u8]) {
        assert!(bytes.len() <= self.len);
        // SAFETY: The region is borrowed and writable, and a simulation has no other thread.
        unsafe { self.start.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }

    /// Fills a prefix of the region with one blocking read.
    pub(crate) fn pread(self, descriptor: RawFd, offset: u64) -> io::Result<usize> {
        // SAFETY: The region is borrowed and writable: it is either unique or made of atomics.
        let count = unsafe { libc::pread(descriptor, self.start.cast(), self.len, offset as _) };
        usize::try_from(count).map_err(|_| io::Error::last_os_error())
    }
}

/// The bytes of all parts together.
pub(super) fn total_len(destination: &mut dyn Destination) -> usize {
    destination.parts() * Region::new(destination.target(0), 0).len
}

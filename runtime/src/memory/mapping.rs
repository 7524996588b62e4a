//! Large zeroed arrays on huge pages, and cache prefetching.
#![allow(unsafe_code)]

use std::{ops::Deref, ptr::NonNull};

use rustix::mm::{self, MapFlags, ProtFlags};
use zerocopy::FromZeros;

use super::numa;
use crate::{Error, Result, test_hooks};

/// The alignment of a [`Mapping`].
pub const HUGE_PAGE_SIZE: usize = 2 << 20;

/// An array that starts as zeroes and takes physical memory only where it is touched.
pub struct Mapping<T> {
    items: NonNull<[T]>,
    base: *mut std::ffi::c_void,
    mapped_len: usize,
}

// SAFETY: The mapping owns its items as a `Box<[T]>` would.
unsafe impl<T: Send> Send for Mapping<T> {}
// SAFETY: Shared access gives out only `&[T]`.
unsafe impl<T: Sync> Sync for Mapping<T> {}

impl<T: FromZeros> Mapping<T> {
    /// Maps `count` items, on huge pages where the system has them.
    pub fn zeroed(count: usize) -> Result<Self> {
        const { assert!(!std::mem::needs_drop::<T>() && align_of::<T>() <= HUGE_PAGE_SIZE) };
        let len = count.saturating_mul(size_of::<T>());
        let mapped_len = len.saturating_add(HUGE_PAGE_SIZE);
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: The kernel picks an unused address, so no existing memory is replaced.
        let base = unsafe {
            mm::mmap_anonymous(std::ptr::null_mut(), mapped_len, protection, MapFlags::PRIVATE)
        }
        .map_err(|errno| {
            Error::resource(
                format_args!("map {len} bytes"),
                "lower cache_size, or raise the limit on address space (ulimit -v)",
                errno.into(),
            )
        })?;
        let start = base.map_addr(|address| address.next_multiple_of(HUGE_PAGE_SIZE));
        #[cfg(linux)]
        {
            use mm::Advice;
            // SAFETY: The range lies in the mapping, and the advice changes no contents. Where it is
            // refused, small pages serve.
            let _ = unsafe { mm::madvise(start, len, Advice::LinuxHugepage) };
            // Were the host to fork during a direct read, copy-on-write could give the data to the child.
            // So a child gets zeroes, or before Linux 4.14 no mapping at all.
            let _ = [Advice::LinuxWipeOnFork, Advice::LinuxDontFork].into_iter().find(|&advice| {
                // SAFETY: The range is the mapping, and the advice changes nothing in this process.
                unsafe { mm::madvise(base, mapped_len, advice) }.is_ok()
            });
        }
        let start = NonNull::new(start.cast()).expect("mmap does not return address zero");
        Ok(Self { items: NonNull::slice_from_raw_parts(start, count), base, mapped_len })
    }

    /// Makes the items from `first` on take their memory from NUMA node `node`. They have to start
    /// on a huge page, and to be untouched.
    pub fn bind(&self, first: usize, node: usize) -> Result<()> {
        let items = &self[first..];
        assert!(items.as_ptr().addr().is_multiple_of(HUGE_PAGE_SIZE));
        if test_hooks::is_simulated() {
            return Ok(());
        }
        bind(items, node).or_else(|cause| numa::binding_refused(node, cause))
    }
}

#[cfg(linux)]
fn bind<T>(items: &[T], node: usize) -> std::io::Result<()> {
    /// The most NUMA nodes that Linux can be built for.
    const MAX_NODES: usize = 1024;
    // For a node that no kernel has, the mask stays empty, which is refused as well.
    let mask: [u64; MAX_NODES / 64 + 1] =
        std::array::from_fn(|word| u64::from(word == node / 64 && node < MAX_NODES) << (node % 64));
    let (start, len, mode) = (items.as_ptr(), size_of_val(items), libc::MPOL_BIND as usize);
    // SAFETY: The range lies in the mapping, and a policy changes no contents. The kernel reads
    // one bit fewer of the mask than it is told, and some versions one word more.
    let status = unsafe {
        libc::syscall(libc::SYS_mbind, start, len, mode, mask.as_ptr(), MAX_NODES + 1, 0usize)
    };
    if status == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) }
}

#[cfg(not(linux))]
fn bind<T>(_: &[T], _: usize) -> std::io::Result<()> {
    Err(std::io::Error::from_raw_os_error(libc::ENOSYS))
}

impl<T> Deref for Mapping<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: The items are aligned, live as long as `self`, and began as valid zeroes.
        unsafe { self.items.as_ref() }
    }
}

impl<T> Drop for Mapping<T> {
    fn drop(&mut self) {
        // SAFETY: This is the range that `zeroed` mapped, and no borrow of it outlives `self`.
        let _ = unsafe { mm::munmap(self.base, self.mapped_len) };
    }
}

/// Asks the CPU to fetch the cache line that holds the start of `item`.
#[inline(always)]
pub fn prefetch<T>(item: &T) {
    let address = std::ptr::from_ref(item);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: A prefetch neither faults nor changes memory, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: A prefetch neither faults nor changes memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    let _ = address;
}

//! Moves bytes at any alignment into and out of memory that other threads may be racing on
//! (the Atomic Access rule).
//!
//! Rust has no such operation, but the processor does: each byte moves as if by a relaxed atomic.
#![allow(unsafe_code)]

/// Whether this architecture has [`copy`]. Others move whole words.
pub(super) const EXISTS: bool = cfg!(target_arch = "x86_64");

/// # Safety
///
/// `len` is at least 8. The ranges are valid, and are the same or do not overlap. Whatever else
/// accesses them meanwhile is an atomic or this function.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    use std::arch::{asm, x86_64::__m128i};

    /// Its start-up costs about as much as moving this much through registers.
    const STRING_MOVE_LEN: usize = 1024;

    macro_rules! move_at {
        ($at:expr, $instruction:literal, $class:ident, $type:ty) => {{
            let value: $type;
            asm!(concat!($instruction, " {}, [{}]"), out($class) value, in(reg) from.add($at),
                options(nostack, preserves_flags, readonly));
            asm!(concat!($instruction, " [{}], {}"), in(reg) to.add($at), in($class) value,
                options(nostack, preserves_flags));
        }};
    }
    // SAFETY: Every move lies within the first `len` bytes, and the last may overlap the one before.
    // The stores of a string move stay ordered with the stores before and after it.
    unsafe {
        if len < 16 {
            move_at!(0, "mov", reg, u64);
            move_at!(len - 8, "mov", reg, u64);
        } else if len < STRING_MOVE_LEN {
            (0..len / 16).for_each(|chunk| move_at!(chunk * 16, "movups", xmm_reg, __m128i));
            move_at!(len - 16, "movups", xmm_reg, __m128i);
        } else {
            asm!("rep movsb", inout("rsi") from => _, inout("rdi") to => _, inout("rcx") len => _,
                options(nostack, preserves_flags));
        }
    }
}

/// # Safety
///
/// As for [`copy`], with a length of 8.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) unsafe fn load(from: *const u8) -> u64 {
    let value;
    // SAFETY: The caller vouches for the eight bytes.
    unsafe {
        std::arch::asm!("mov {}, [{}]", lateout(reg) value, in(reg) from,
            options(nostack, preserves_flags, readonly));
    }
    value
}

/// # Safety
///
/// As for [`copy`], with a length of 16.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) unsafe fn load_wide(from: *const u8) -> [u8; 16] {
    let value: std::arch::x86_64::__m128i;
    // SAFETY: The caller vouches for the sixteen bytes.
    unsafe {
        std::arch::asm!("movups {}, [{}]", lateout(xmm_reg) value, in(reg) from,
            options(nostack, preserves_flags, readonly));
    }
    zerocopy::transmute!(value)
}

#[cfg(not(target_arch = "x86_64"))]
pub(super) unsafe fn copy(_: *const u8, _: *mut u8, _: usize) {
    unreachable!("callers ask EXISTS first")
}

#[cfg(not(target_arch = "x86_64"))]
pub(super) unsafe fn load(_: *const u8) -> u64 {
    unreachable!("callers ask EXISTS first")
}

#[cfg(not(target_arch = "x86_64"))]
pub(super) unsafe fn load_wide(_: *const u8) -> [u8; 16] {
    unreachable!("callers ask EXISTS first")
}

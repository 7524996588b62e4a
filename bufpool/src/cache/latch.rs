//! The latch word: a version, an exclusive bit and a count of shared holders.
//!
//! The low 12 bits count the shared holders, the next is the exclusive bit, and the rest is the
//! version, which rises each time the exclusive latch is released.

use std::sync::atomic::Ordering::*;

use zerocopy::FromZeros;

use super::sync::{AtomicU64, Backoff, fence};

const SHARED_MASK: u64 = (1 << 12) - 1;
const EXCLUSIVE: u64 = 1 << 12;

/// A state of a latch in which nobody held it exclusively.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Version(u64);

#[derive(Default, FromZeros)]
pub(crate) struct Latch(AtomicU64);

impl Latch {
    /// Starts an optimistic read, unless the latch is held exclusively.
    #[inline(always)]
    pub(crate) fn version(&self) -> Option<Version> {
        let word = self.0.load(Acquire);
        (word & EXCLUSIVE == 0).then_some(Version(word & !SHARED_MASK))
    }

    /// Whether everything read since `version` was taken is consistent.
    #[inline(always)]
    pub(crate) fn validate(&self, version: Version) -> bool {
        fence(Acquire);
        self.0.load(Relaxed) & !SHARED_MASK == version.0
    }

    /// Takes the exclusive latch if nobody holds the latch and it is still at `version`.
    #[inline]
    pub(crate) fn try_upgrade(&self, version: Version) -> bool {
        let won =
            self.0.compare_exchange(version.0, version.0 | EXCLUSIVE, AcqRel, Relaxed).is_ok();
        // Pairs with the fence in `validate`: a reader that sees a later store sees the bit too.
        fence(Release);
        won
    }

    pub(crate) fn try_lock(&self) -> bool {
        self.version().is_some_and(|version| self.try_upgrade(version))
    }

    /// Spins. Attempts must not call this on a page's latch (the No Latch Waits rule).
    pub(crate) fn lock(&self) {
        let mut backoff = Backoff::default();
        while !self.try_lock() {
            backoff.pause();
        }
    }

    /// Adding the exclusive bit to itself clears it and carries into the version.
    #[inline]
    pub(crate) fn unlock(&self) {
        self.0.store(self.0.load(Relaxed) + EXCLUSIVE, Release);
    }

    /// Joins the shared holders if the latch is still at `version` and their count has room.
    pub(crate) fn try_share(&self, version: Version) -> bool {
        let admit = |word| {
            (word & !SHARED_MASK == version.0 && word & SHARED_MASK != SHARED_MASK)
                .then_some(word + 1)
        };
        self.0.fetch_update(AcqRel, Relaxed, admit).is_ok()
    }

    pub(crate) fn unshare(&self) {
        self.0.fetch_sub(1, Release);
    }
}

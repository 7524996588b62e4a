//! What is happening to a resident page: one word of flags, with a method for each transition.
//!
//! A page is *unclean* while it is dirty or being written, and it can be both at once:
//!
//! ```text
//! clean --edit--> DIRTY --begin_write--> WRITING --end_write--> clean
//!                   ^                       |edit
//!                   +----end_write---- DIRTY | WRITING
//! ```

use std::{
    ops::BitOr,
    sync::atomic::{AtomicU32, Ordering::*},
};

use zerocopy::FromZeros;

/// A set of flags.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Flags(u32);

impl Flags {
    pub(crate) const NONE: Self = Self(0);
    /// The page has changes that no write has picked up.
    pub(crate) const DIRTY: Self = Self(1);
    /// A copy of the page is on its way to disk, and not yet synced.
    pub(crate) const WRITING: Self = Self(1 << 1);
    /// The disk does not have the page's latest contents for sure.
    pub(crate) const UNCLEAN: Self = Self(Self::DIRTY.0 | Self::WRITING.0);
    /// Eviction chose the page, and it waits to be written.
    pub(crate) const QUEUED: Self = Self(1 << 2);
    /// The page has never been on disk, so the log holds its whole life.
    pub(crate) const FRESH: Self = Self(1 << 3);
    /// A read into the frame is in flight, and holds the exclusive latch.
    pub(crate) const LOADING: Self = Self(1 << 4);
    /// The page is safe from eviction, because the task that missed it has not come back for it.
    pub(crate) const LEASED: Self = Self(1 << 5);
    /// The lease has already seen one round of expiry.
    const LEASE_AGED: Self = Self(1 << 6);
    /// A tracked scan has passed the page and noted its position.
    pub(crate) const SCANNED: Self = Self(1 << 7);
    /// The page's owner wants it kept longer than others.
    pub(crate) const FAVOURED: Self = Self(1 << 8);
    /// The frame is in far memory. The frame's number says so too, but an edit reads the flags anyway.
    pub(crate) const FAR: Self = Self(1 << 9);

    /// Whether any of the given flags is set.
    #[inline]
    pub(crate) fn has(self, any_of: Self) -> bool {
        self.0 & any_of.0 != 0
    }

    /// Whether `flag` is set, and none of `others` is.
    #[inline]
    pub(crate) fn has_without(self, flag: Self, others: Self) -> bool {
        self.0 & (flag.0 | others.0) == flag.0
    }

    fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }
}

impl BitOr for Flags {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The flags of one table entry.
#[derive(FromZeros)]
pub(crate) struct PageState(AtomicU32);

impl PageState {
    #[inline]
    pub(crate) fn get(&self) -> Flags {
        Flags(self.0.load(Acquire))
    }

    /// Gives a new page its first flags.
    pub(super) fn reset(&self, flags: Flags) {
        self.0.store(flags.0, Release);
    }

    /// Clears every flag, and returns what they were.
    pub(super) fn take(&self) -> Flags {
        Flags(self.0.swap(0, AcqRel))
    }

    /// Flips a flag that changes only under the exclusive latch.
    pub(super) fn toggle(&self, flag: Flags) {
        self.0.fetch_xor(flag.0, AcqRel);
    }

    pub(crate) fn set_scanned(&self) {
        self.0.fetch_or(Flags::SCANNED.0, Relaxed);
    }

    /// Makes a page dirty that is not, and says whether it was clean.
    #[inline]
    pub(super) fn set_dirty(&self) -> bool {
        !Flags(self.0.fetch_or(Flags::DIRTY.0, AcqRel)).has(Flags::WRITING)
    }

    /// Claims a dirty page for the write-back queue, unless it is queued or being written.
    pub(crate) fn try_queue(&self) -> bool {
        let busy = Flags::WRITING | Flags::QUEUED;
        self.update(|old| old.has_without(Flags::DIRTY, busy).then_some(old | Flags::QUEUED))
            .is_some()
    }

    pub(crate) fn dequeue(&self) {
        self.clear(Flags::QUEUED);
    }

    /// Claims a dirty page for a write, unless another write has it. Returns the flags from before.
    pub(crate) fn begin_write(&self) -> Option<Flags> {
        self.update(|old| {
            let new = old.without(Flags::DIRTY | Flags::FRESH) | Flags::WRITING;
            old.has_without(Flags::DIRTY, Flags::WRITING).then_some(new)
        })
    }

    /// Says whether the page is clean, which it is unless it was changed during the write.
    pub(super) fn end_write(&self) -> bool {
        !self.clear(Flags::WRITING).has(Flags::DIRTY)
    }

    pub(super) fn end_load(&self) {
        self.clear(Flags::LOADING);
    }

    /// Says whether the page was leased.
    pub(super) fn end_lease(&self) -> bool {
        self.clear(Flags::LEASED | Flags::LEASE_AGED).has(Flags::LEASED)
    }

    /// Ages the lease of a page that has arrived, and says whether it had been aged before.
    pub(super) fn age_lease(&self) -> bool {
        let age = |old: Flags| {
            old.has_without(Flags::LEASED, Flags::LOADING).then_some(old | Flags::LEASE_AGED)
        };
        self.update(age).is_some_and(|old| old.has(Flags::LEASE_AGED))
    }

    fn clear(&self, flags: Flags) -> Flags {
        Flags(self.0.fetch_and(!flags.0, AcqRel))
    }

    /// Returns the flags from before, if `change` accepted them.
    fn update(&self, change: impl Fn(Flags) -> Option<Flags>) -> Option<Flags> {
        let old = self.0.fetch_update(AcqRel, Acquire, |old| Some(change(Flags(old))?.0));
        old.ok().map(Flags)
    }
}

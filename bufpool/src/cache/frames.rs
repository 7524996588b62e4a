//! The arenas of frames, and which of them are free.

use std::{
    ops::Range,
    sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::*},
};

use crossbeam_utils::CachePadded;
use yieldstore_runtime::{HUGE_PAGE_SIZE, Mapping, Result, local, test_hooks};

use super::{FarMemory, table::EntryIndex};
use crate::page::{PAGE_SIZE, Page, PageId, Places};

/// Reads leave this many near frames free, so that a queue of them cannot starve a split.
pub(crate) const CREATION_RESERVE: usize = 16;

/// How many words of free bits a search reads beside the preferred frame, and then all over the arena.
const NEARBY_WORDS: usize = 8;
const SCATTERED_WORDS: usize = 128;

/// Threads change the shared count of free frames by up to this many at once. What they hold back stays
/// below one frame in `FRAMES_PER_CLAIM`.
const MAX_BATCH: usize = 16;
const FRAMES_PER_CLAIM: usize = 256;

/// The memory that a frame lies in.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Tier {
    /// The cache proper.
    Near,
    /// Slower memory on another NUMA node.
    Far,
}

/// All frames. The far arena follows the near one in the same mapping, so a frame's number gives its
/// address without a branch.
pub(crate) struct Frames {
    pages: Mapping<Page>,
    /// The table entry that each frame last belonged to. It is a hint, checked under the latch.
    owners: Mapping<AtomicU32>,
    near: Arena,
    /// It is empty unless there is far memory.
    far: Arena,
}

/// The frames of one tier.
pub(crate) struct Arena {
    first: usize,
    len: usize,
    places: Places,
    /// Eviction starts below half this many free frames, and stops here.
    free_target: usize,
    /// One bit for each frame, so that a particular one can be claimed.
    free_bits: Box<[AtomicU64]>,
    /// Never more than the bits that are set, so whoever lowers it is sure to find one.
    free: CachePadded<AtomicUsize>,
    /// For each worker, the free frames that it may take and that `free` leaves out.
    claims: Box<[CachePadded<AtomicUsize>]>,
    batch: usize,
}

impl Frames {
    pub(super) fn new(near_len: usize, far: Option<FarMemory>, workers: usize) -> Result<Self> {
        let far_len = far.map_or(0, |far| far.size / PAGE_SIZE);
        let first_far = near_len.next_multiple_of(HUGE_PAGE_SIZE / PAGE_SIZE);
        let pages = Mapping::zeroed(first_far + far_len)?;
        let owners = Mapping::zeroed(first_far + far_len)?;
        if let Some(far) = far {
            pages.bind(first_far, far.node)?;
        }
        let near_target =
            (near_len / 64).clamp(4 * CREATION_RESERVE, 512 * workers).min(near_len / 4);
        // This leaves room to demote all the near tier's victims at once.
        let far_target = (2 * near_target).min(far_len / 4);
        Ok(Self {
            pages,
            owners,
            near: Arena::new(0, near_len, near_target, workers),
            far: Arena::new(first_far, far_len, far_target, workers),
        })
    }

    /// The frames of both tiers.
    pub(crate) fn len(&self) -> usize {
        self.near.len + self.far.len
    }

    pub(crate) fn near(&self) -> &Arena {
        &self.near
    }

    pub(crate) fn far(&self) -> &Arena {
        &self.far
    }

    pub(crate) fn arena(&self, tier: Tier) -> &Arena {
        match tier {
            Tier::Near => &self.near,
            Tier::Far => &self.far,
        }
    }

    #[inline(always)]
    pub(crate) fn page(&self, frame: usize) -> &Page {
        &self.pages[frame]
    }

    /// The frame that a lookup predicts for the page. It is always a near one.
    #[inline(always)]
    pub(super) fn preferred(&self, id: PageId) -> usize {
        self.near.places.of(id)
    }

    pub(super) fn is_far(&self, frame: usize) -> bool {
        frame >= self.far.first
    }

    pub(crate) fn owner(&self, frame: usize) -> EntryIndex {
        self.owners[frame].load(Relaxed)
    }

    pub(super) fn set_owner(&self, frame: usize, entry: EntryIndex) {
        self.owners[frame].store(entry, Relaxed);
    }

    pub(crate) fn release(&self, frame: usize) {
        if self.is_far(frame) { &self.far } else { &self.near }.release(frame);
    }
}

impl Arena {
    fn new(first: usize, len: usize, free_target: usize, workers: usize) -> Self {
        let word = |at: usize| AtomicU64::new(u64::MAX >> 64usize.saturating_sub(len - at));
        let free_bits = (0..len).step_by(64).map(word).collect();
        Self {
            first,
            len,
            places: Places::new(len),
            free_target,
            free_bits,
            free: CachePadded::new(AtomicUsize::new(len)),
            claims: (0..workers).map(|_| CachePadded::default()).collect(),
            batch: (len / FRAMES_PER_CLAIM / workers).clamp(test_hooks::scaled(1, 2), MAX_BATCH),
        }
    }

    /// By how many frames each worker may leave a shared count wrong, plus one.
    pub(super) fn batch(&self) -> usize {
        self.batch
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn frames(&self) -> Range<usize> {
        self.first..self.first + self.len
    }

    pub(crate) fn free(&self) -> usize {
        self.free.load(Relaxed)
    }

    /// Whether eviction has yet to reach its target of free frames.
    pub(crate) fn is_below_target(&self) -> bool {
        self.free() < self.free_target
    }

    /// Whether it is time to start evicting.
    pub(super) fn is_low(&self) -> bool {
        self.free() < self.free_target / 2
    }

    /// Whether the arena is well clear of having to evict.
    pub(crate) fn has_spare(&self) -> bool {
        self.free() > 2 * self.free_target
    }

    pub(super) fn is_free(&self, frame: usize) -> bool {
        let (word, bit) = self.bit(frame);
        word.load(Relaxed) & bit != 0
    }

    /// Takes the frame that the page prefers if that is free, and otherwise any. It fails rather
    /// than leave fewer than `reserve` frames free.
    pub(crate) fn take(&self, id: PageId, reserve: usize) -> Option<usize> {
        // A frame is secured first, so the endless search below always ends.
        self.secure_frame(reserve)?;
        let place = self.places.of(id);
        if self.is_free(self.first + place) && self.claim(self.first + place) {
            return Some(self.first + place);
        }
        // While the cache fills, its free frames lie together, perhaps far from here. So after the
        // neighbourhood the search jumps about, and only then goes through every word.
        let words = self.free_bits.len();
        let nearby = (place / 64..words).take(NEARBY_WORDS);
        let scattered = (1..=SCATTERED_WORDS).map(|jump| id.plus(jump).place_among(words));
        nearby.chain(scattered).chain((0..words).cycle().skip(place / 64)).find_map(|word| {
            let bits = self.free_bits[word].load(Relaxed);
            let frame = self.first + word * 64 + bits.trailing_zeros() as usize;
            (bits != 0 && self.claim(frame)).then_some(frame)
        })
    }

    fn own_claims(&self) -> &AtomicUsize {
        &self.claims[local::thread_index() % self.claims.len()]
    }

    fn secure_frame(&self, reserve: usize) -> Option<()> {
        let claims = self.own_claims();
        if self.free() >= reserve
            && claims.fetch_update(AcqRel, Relaxed, |held| held.checked_sub(1)).is_ok()
        {
            return Some(());
        }
        let wanted = |free: usize| if free > reserve + 2 * self.batch { self.batch } else { 1 };
        let lower = |free| (free > reserve).then(|| free - wanted(free));
        let free = self.free.fetch_update(AcqRel, Relaxed, lower).ok()?;
        claims.fetch_add(wanted(free) - 1, Release);
        Some(())
    }

    fn claim(&self, frame: usize) -> bool {
        let (word, bit) = self.bit(frame);
        word.fetch_and(!bit, Acquire) & bit != 0
    }

    fn release(&self, frame: usize) {
        let (word, bit) = self.bit(frame);
        word.fetch_or(bit, Release);
        // While frames are scarce, those who wait for one have to learn of it at once.
        let claims = self.own_claims();
        if claims.fetch_add(1, AcqRel) + 1 >= self.batch || self.free() <= 2 * CREATION_RESERVE {
            self.free.fetch_add(claims.swap(0, AcqRel), Release);
        }
    }

    fn bit(&self, frame: usize) -> (&AtomicU64, u64) {
        let place = frame - self.first;
        (&self.free_bits[place / 64], 1 << (place % 64))
    }
}

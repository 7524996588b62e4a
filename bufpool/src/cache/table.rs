//! The page table, which translates a page id to its frame.
//!
//! It is a chained hash table in which each bucket is also the first entry of its chain. So most
//! lookups touch one cache line.

use std::sync::atomic::Ordering::*;

use yieldstore_runtime::{Mapping, Result};
use zerocopy::FromZeros;

use super::{
    latch::{Latch, Version},
    state::{Flags, PageState},
    sync::{AtomicU32, AtomicU64, AtomicUsize, Mutex},
    watt::History,
};
use crate::page::{PageId, Places};

/// What an entry holds in place of a page id when it has no page.
const VACANT: u64 = 0;
/// Ends a chain. Entry 0 is a bucket, so no link ever leads to it.
const END: EntryIndex = 0;

/// The position of an entry in the table. It stays valid for as long as the table lives.
pub(crate) type EntryIndex = u32;

/// A translation and the frame's header, in one cache line. It stays put while its page is resident.
#[derive(FromZeros)]
#[repr(C, align(64))]
pub(crate) struct Entry {
    /// Covers the page's bytes, `page` and `frame`.
    latch: Latch,
    page: AtomicU64,
    frame: AtomicU32,
    next: AtomicU32,
    state: PageState,
    history: History,
    /// In a bucket, covers the membership of its chain.
    chain: Latch,
}

const _: () = assert!(size_of::<Entry>() == 64);

impl Entry {
    #[inline(always)]
    pub(crate) fn page(&self) -> Option<PageId> {
        Some(self.page.load(Relaxed)).filter(|&id| id != VACANT).map(PageId::from_bits)
    }

    #[inline(always)]
    pub(crate) fn frame(&self) -> usize {
        self.frame.load(Relaxed) as usize
    }

    pub(super) fn set_frame(&self, frame: usize) {
        self.frame.store(frame as u32, Relaxed);
    }

    #[inline(always)]
    pub(super) fn latch(&self) -> &Latch {
        &self.latch
    }

    #[inline(always)]
    pub(crate) fn state(&self) -> &PageState {
        &self.state
    }

    #[inline(always)]
    pub(crate) fn history(&self) -> &History {
        &self.history
    }

    /// Whether any of the flags is set.
    #[inline]
    pub(crate) fn has(&self, any_of: Flags) -> bool {
        self.state.get().has(any_of)
    }
}

pub(crate) enum Lookup<'a> {
    /// The page is there. What is read from the entry counts once the version validates.
    Found(&'a Entry, Version),
    /// The page is there, and latched exclusively.
    Latched(&'a Entry),
    /// The chain changed during the search.
    Changed,
    Absent,
}

pub(crate) struct PageTable {
    /// The buckets, and then enough overflow entries for every frame (the Stable Entries rule).
    entries: Mapping<Entry>,
    buckets: Places,
    /// The entries from here on have never been used.
    touched: AtomicUsize,
    /// The overflow entries that have been used and are vacant again.
    recycled: Mutex<Vec<EntryIndex>>,
}

impl PageTable {
    pub(crate) fn new(frames: usize) -> Result<Self> {
        let buckets = frames + frames / 3;
        let entries = Mapping::zeroed(buckets + frames)?;
        Ok(Self {
            entries,
            buckets: Places::new(buckets),
            touched: AtomicUsize::new(buckets),
            recycled: Mutex::default(),
        })
    }

    /// The number of entries that there can ever be.
    pub(crate) fn capacity(&self) -> usize {
        self.entries.len()
    }

    /// Every entry that may hold a page.
    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries[..self.touched.load(Acquire)]
    }

    pub(crate) fn entry(&self, index: EntryIndex) -> &Entry {
        &self.entries[index as usize]
    }

    pub(crate) fn index_of(&self, entry: &Entry) -> EntryIndex {
        self.entries.element_offset(entry).expect("the entry is in this table") as u32
    }

    #[inline(always)]
    pub(crate) fn bucket(&self, id: PageId) -> &Entry {
        &self.entries[self.buckets.of(id)]
    }

    #[inline(always)]
    pub(crate) fn find(&self, id: PageId) -> Lookup<'_> {
        let bucket = self.bucket(id);
        match bucket.latch.version() {
            Some(version) if bucket.page() == Some(id) => Lookup::Found(bucket, version),
            _ => self.search_chain(bucket, id),
        }
    }

    /// Walks the chain without locking it. An entry may move to another chain meanwhile, so the
    /// chain's version is validated before each link is followed and before a miss is reported.
    fn search_chain<'a>(&'a self, bucket: &'a Entry, id: PageId) -> Lookup<'a> {
        let Some(chain) = bucket.chain.version() else { return Lookup::Changed };
        for entry in self.chain(bucket) {
            let version = entry.latch.version();
            if entry.page() == Some(id) {
                return version
                    .map_or(Lookup::Latched(entry), |version| Lookup::Found(entry, version));
            }
            if !bucket.chain.validate(chain) {
                return Lookup::Changed;
            }
        }
        if bucket.chain.validate(chain) { Lookup::Absent } else { Lookup::Changed }
    }

    fn chain<'a>(&'a self, bucket: &'a Entry) -> impl Iterator<Item = &'a Entry> {
        std::iter::successors(Some(bucket), |entry| {
            Some(entry.next.load(Relaxed)).filter(|&next| next != END).map(|next| self.entry(next))
        })
    }

    /// Adds an exclusively latched entry for `id`, unless there is one already.
    pub(super) fn insert(&self, id: PageId, frame: usize, flags: Flags) -> Option<&Entry> {
        let bucket = self.bucket(id);
        bucket.chain.lock();
        let inserted = self.chain(bucket).all(|entry| entry.page() != Some(id)).then(|| {
            let entry = if bucket.page().is_none() { bucket } else { self.extend_chain(bucket) };
            // A vacant entry can be latched by its last remover, or by an evictor that drew it by
            // chance. Both let go without locking a chain, so this wait cannot deadlock.
            entry.latch.lock();
            entry.set_frame(frame);
            entry.state.reset(flags);
            entry.page.store(id.to_bits(), Relaxed);
            entry
        });
        bucket.chain.unlock();
        inserted
    }

    /// Links a vacant overflow entry directly behind `bucket`, whose chain is locked.
    fn extend_chain(&self, bucket: &Entry) -> &Entry {
        let mut recycled = self.recycled.lock();
        let index = recycled.pop().unwrap_or_else(|| self.touched.fetch_add(1, AcqRel) as u32);
        drop(recycled);
        self.entry(index).next.store(bucket.next.load(Relaxed), Relaxed);
        bucket.next.store(index, Relaxed);
        self.entry(index)
    }

    /// Removes an exclusively latched entry and releases its latch.
    pub(super) fn remove(&self, entry: &Entry) {
        let bucket = self.bucket(entry.page().expect("a latched entry keeps its page"));
        let index = self.index_of(entry);
        bucket.chain.lock();
        entry.page.store(VACANT, Relaxed);
        let overflow = !std::ptr::eq(entry, bucket);
        if overflow {
            let before = self.chain(bucket).find(|other| other.next.load(Relaxed) == index);
            before.expect("the entry is chained").next.store(entry.next.load(Relaxed), Relaxed);
        }
        bucket.chain.unlock();
        entry.latch.unlock();
        if overflow {
            self.recycled.lock().push(index);
        }
    }
}

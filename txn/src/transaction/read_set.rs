//! What a transaction has read.
//!
//! A serializable transaction notes every read, for its commit. Any other notes them only from
//! [`Transaction::track_reads`] on, for moving its snapshot, and otherwise pays one test of a flag.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Transaction;
use crate::{
    catalog::TableRef,
    concurrency::{Interval, KeySet, Position},
};

/// What reading a leaf of a scan costs, in lookups.
const LEAF_COST: u64 = 8;
/// A snapshot moves only while reading everything again costs at most this many lookups. Without a
/// bound, a transaction that reads and locks by turns would take quadratic time.
const MAX_COST_OF_MOVING: u64 = 2048;

#[derive(Default)]
pub(super) struct Reads {
    /// Set by the first read that is not noted. No later one needs to be.
    is_untracked: AtomicBool,
    set: Option<Box<Mutex<ReadSet>>>,
    /// Where the journal stood before a serializable transaction took its snapshot.
    serializable_from: Option<Position>,
}

#[derive(Default)]
pub(super) struct ReadSet {
    pub(super) keys: KeySet,
    /// The lookups that it would take to read them again.
    pub(super) cost: u64,
}

impl Reads {
    pub(super) fn serializable(from: Position) -> Self {
        Self { set: Some(Box::default()), serializable_from: Some(from), ..Self::default() }
    }

    #[inline(always)]
    pub(super) fn serializable_from(&self) -> Option<Position> {
        self.serializable_from
    }

    /// Ends a serializable transaction's need for the journal, and returns where that began.
    #[inline(always)]
    pub(super) fn take_subscription(&mut self) -> Option<Position> {
        self.serializable_from.take()
    }

    /// The cost of what has been noted.
    pub(super) fn cost(&self) -> u64 {
        self.set.as_ref().map_or(0, |set| set.lock().cost)
    }

    /// Takes the keys that have been noted, sorted, together with their cost.
    pub(super) fn take(&mut self) -> ReadSet {
        let Some(set) = self.set.as_mut().map(|set| set.get_mut()) else {
            return ReadSet::default();
        };
        set.keys.sort();
        ReadSet { keys: std::mem::take(&mut set.keys), cost: set.cost }
    }

    /// Everything that has been read, unless some of it is not known or it is too much to read again.
    pub(super) fn for_moving(&mut self) -> Option<KeySet> {
        let set = self.set.as_mut()?.get_mut();
        (set.cost <= MAX_COST_OF_MOVING && !set.keys.is_coarse()).then(|| set.keys.clone())
    }
}

impl Transaction {
    /// Notes the reads from now on, so that [`update`](Self::update) can move the snapshot after
    /// them. It is too late once something has been read.
    pub fn track_reads(&mut self) {
        if !*self.reads.is_untracked.get_mut() {
            self.reads.set.get_or_insert_default();
        }
    }

    #[inline(always)]
    pub(super) fn note_read(&self, table: TableRef, key: &[u8]) {
        self.note(1, |keys| keys.add_key(table, key));
    }

    #[inline(always)]
    pub(super) fn note_reads(&self, table: TableRef, keys: &[&[u8]]) {
        self.note(keys.len() as u64, |set| keys.iter().for_each(|key| set.add_key(table, key)));
    }

    /// Notes the part of a scan that one leaf covers.
    #[inline(always)]
    pub(super) fn note_range(&self, table: TableRef, low: &[u8], high: Option<&[u8]>) {
        self.note(LEAF_COST, |keys| keys.add(Interval { table, low, high }));
    }

    #[inline(always)]
    fn note(&self, cost: u64, add: impl FnOnce(&mut KeySet)) {
        // The flag is tested first, so that threads which share a transaction write to it only once.
        if self.reads.is_untracked.load(Relaxed) {
            return;
        }
        match &self.reads.set {
            Some(set) => self.note_in(set, cost, add),
            None => self.reads.is_untracked.store(true, Relaxed),
        }
    }

    #[inline(never)]
    fn note_in(&self, set: &Mutex<ReadSet>, cost: u64, add: impl FnOnce(&mut KeySet)) {
        self.note_progress();
        let mut set = set.lock();
        set.cost += cost;
        if set.cost <= MAX_COST_OF_MOVING || self.reads.serializable_from.is_some() {
            add(&mut set.keys);
        }
    }
}

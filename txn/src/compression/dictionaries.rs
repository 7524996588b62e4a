//! The dictionaries that are in memory, and the samples for those that are yet to be trained.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
};

use parking_lot::{Mutex, RwLock};
use yieldstore_runtime::test_hooks;

use super::Dictionary;

/// A dictionary is trained on this many bytes, of which one value gives at most `MAX_SAMPLE_LEN`.
const TRAINING_BYTES: usize = 256 << 10;
const MAX_SAMPLE_LEN: usize = 2 << 10;

#[derive(Default)]
pub(crate) struct Dictionaries {
    trained: RwLock<BTreeMap<u32, Arc<Dictionary>>>,
    /// `None` stands for samples that are being trained on.
    sampling: Mutex<BTreeMap<u32, Option<Samples>>>,
    /// The highest number that has been given up since the open.
    highest_dropped: AtomicU32,
}

/// Values end to end, and the length of each.
#[derive(Default)]
pub(crate) struct Samples {
    pub(crate) bytes: Vec<u8>,
    pub(crate) lens: Vec<usize>,
}

/// What has come of offering a value as a sample.
pub(crate) enum Offer {
    /// Nobody has looked yet whether the catalog has the dictionary.
    Unknown,
    Taken,
    /// The caller has to train the dictionary on these, and then report how that went.
    Complete(Samples),
}

impl Dictionaries {
    #[inline]
    pub(crate) fn get(&self, number: u32) -> Option<Arc<Dictionary>> {
        self.trained.read().get(&number).cloned()
    }

    /// The dictionary's row must be durable.
    pub(crate) fn insert(&self, number: u32, dictionary: Dictionary) -> Arc<Dictionary> {
        self.trained.write().entry(number).or_insert_with(|| Arc::new(dictionary)).clone()
    }

    /// Notes that the catalog has been found not to have the dictionary yet.
    pub(crate) fn begin_sampling(&self, number: u32) {
        self.sampling.lock().entry(number).or_insert_with(|| Some(Samples::default()));
    }

    pub(crate) fn offer(&self, number: u32, value: &[u8]) -> Offer {
        let mut sampling = self.sampling.lock();
        let Some(slot) = sampling.get_mut(&number) else { return Offer::Unknown };
        let Some(samples) = slot else { return Offer::Taken };
        let sample = &value[..value.len().min(MAX_SAMPLE_LEN)];
        samples.bytes.extend_from_slice(sample);
        samples.lens.push(sample.len());
        let enough = test_hooks::scaled(TRAINING_BYTES, 24 << 10);
        slot.take_if(|samples| samples.bytes.len() >= enough).map_or(Offer::Taken, Offer::Complete)
    }

    /// Starts over after a training that has come to nothing.
    pub(crate) fn sample_again(&self, number: u32) {
        self.sampling.lock().insert(number, Some(Samples::default()));
    }

    /// Lets go of the dictionary of a dropped table.
    pub(crate) fn forget(&self, number: u32) {
        self.trained.write().remove(&number);
        self.sampling.lock().remove(&number);
    }

    /// Call this before a dictionary's row is deleted. Old snapshots may bring the dictionary back into
    /// memory, so its number is not used again until the next open.
    pub(crate) fn retire_number(&self, number: u32) {
        self.highest_dropped.fetch_max(number, SeqCst);
    }

    /// The number for a new dictionary, given the highest that the catalog has.
    pub(crate) fn next_number(&self, highest_stored: u32) -> u32 {
        highest_stored.max(self.highest_dropped.load(SeqCst)).saturating_add(1)
    }
}

//! The rows of a load, a batch at a time.

use std::time::Instant;

use crate::{Dataset, Key, measure::SampleBuffer};

/// Makes the batches, and times each from when it is handed out until the next is asked for.
pub struct Batches {
    dataset: Dataset,
    all_keys: Box<dyn Iterator<Item = Key> + Send>,
    batch_rows: usize,
    keys: Vec<Key>,
    values: Vec<u8>,
    handed_out: Option<Instant>,
    samples: SampleBuffer,
}

impl Batches {
    pub(super) fn new(
        dataset: Dataset,
        all_keys: Box<dyn Iterator<Item = Key> + Send>,
        batch_rows: usize,
        samples: SampleBuffer,
    ) -> Self {
        Self {
            dataset,
            all_keys,
            batch_rows,
            keys: Vec::new(),
            values: Vec::new(),
            handed_out: None,
            samples,
        }
    }

    /// The next keys, and one value for each, all of one length.
    pub fn next_batch(&mut self) -> Option<(&[Key], &[u8])> {
        if let Some(began) = self.handed_out.take() {
            self.samples.record(began, self.keys.len() as u64);
        }
        self.keys.clear();
        self.keys.extend(self.all_keys.by_ref().take(self.batch_rows));
        self.keys.first()?;
        self.dataset.fill_batch(&self.keys, &mut self.values);
        self.handed_out = Some(Instant::now());
        Some((&self.keys, &self.values))
    }
}

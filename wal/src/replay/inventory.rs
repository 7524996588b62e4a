//! Which batches the file holds, and whether any that was synced is missing.
//!
//! A batch that is not intact was either torn by the crash, and never acknowledged, or damaged later.
//! Other batches tell the two apart: each is written after all earlier ones of its own log are synced,
//! and records how many batches of every other log were (*synced batches have witnesses*).

use std::collections::{BTreeMap, VecDeque};

use yieldstore_runtime::BLOCK_SIZE;

use crate::{Cut, batch::Header};

/// Intact batches that follow each other both in their log and in the file.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) position: u64,
    /// The bytes of all of them, with their padding.
    pub(super) len: usize,
    pub(super) batches: u64,
}

/// How a log ends.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Ending {
    /// Nothing follows its last intact batch.
    Clean,
    /// The remains of this batch follow, which no other batch knows to have been synced.
    Torn(u64),
    /// This batch was synced, and is not intact.
    Damaged(u64),
}

struct LogInventory {
    first_needed: u64,
    /// Keyed by the number of their first batch.
    runs: BTreeMap<u64, Run>,
    /// The most batches that any batch says were synced.
    synced: u64,
}

/// What has been found of the logs of one generation.
pub(super) struct Inventory {
    generation: u64,
    logs: Vec<LogInventory>,
    /// The blocks that look like the start of a batch that is not intact, with their positions.
    remains: Vec<(u64, Header)>,
}

impl Inventory {
    pub(super) fn new(cut: &Cut) -> Self {
        let log = |&first_needed| LogInventory { first_needed, runs: BTreeMap::new(), synced: 0 };
        Self {
            generation: cut.generation,
            logs: cut.first_batches.iter().map(log).collect(),
            remains: Vec::new(),
        }
    }

    /// Takes note of the batches in `bytes`, which were read at `start`. Outside intact batches it
    /// looks at every block, so a batch is found even if the one before it is damaged.
    pub(super) fn add_segment(&mut self, start: u64, bytes: &[u8]) {
        let mut offset = 0;
        while offset < bytes.len() {
            let len = self.add_batch(start + offset as u64, &bytes[offset..], start);
            offset += len.unwrap_or(BLOCK_SIZE);
        }
    }

    /// Returns the padded length of the batch at the start of `bytes`, if there is an intact one.
    fn add_batch(&mut self, position: u64, bytes: &[u8], segment_start: u64) -> Option<usize> {
        let Some(header) = Header::parse(bytes, self.generation, position) else {
            let header = Header::unchecked(bytes)?;
            if (header.generation() == self.generation || header.position() == position)
                && !header.is_sealed()
            {
                self.remains.push((position, header));
            }
            return None;
        };
        let own = self.logs.get_mut(header.log())?;
        own.synced = own.synced.max(header.number());
        let is_needed = header.number() >= own.first_needed;
        let Some(body) = header.body(bytes) else {
            self.remains.extend(is_needed.then_some((position, header)));
            return None;
        };
        let len = body.records.end.next_multiple_of(BLOCK_SIZE);
        if is_needed {
            own.add(header.number(), Run { position, len, batches: 1 }, segment_start);
        }
        for (log, synced) in self.logs.iter_mut().zip(body.synced_batches()) {
            log.synced = log.synced.max(synced);
        }
        Some(len)
    }

    /// How the log with this index ends.
    pub(super) fn ending(&self, index: usize) -> Ending {
        let log = &self.logs[index];
        let mut missing = log.first_needed;
        while let Some(end) =
            log.runs.get(&missing).and_then(|run| missing.checked_add(run.batches))
        {
            missing = end;
        }
        // Any one field of the header may be what is damaged.
        let is_its_header = |&(position, header): &(u64, Header)| {
            let matches = [
                header.generation() == self.generation,
                header.position() == position,
                header.log() == index,
                header.number() == missing,
            ];
            let mismatches = matches.into_iter().filter(|&matches| !matches).count();
            mismatches <= usize::from(!header.is_sealed())
        };
        if missing < log.synced {
            Ending::Damaged(missing)
        } else if self.remains.iter().any(is_its_header) {
            Ending::Torn(missing)
        } else {
            Ending::Clean
        }
    }

    /// All intact batches of the log with this index, in order.
    pub(super) fn runs(&self, index: usize) -> VecDeque<Run> {
        self.logs[index].runs.values().copied().collect()
    }
}

impl LogInventory {
    /// A run stays within one segment, since it is read at once.
    fn add(&mut self, number: u64, batch: Run, segment_start: u64) {
        match self.runs.range_mut(..number).next_back() {
            Some((first, run))
                if number - first == run.batches
                    && run.position >= segment_start
                    && run.position + run.len as u64 == batch.position =>
            {
                run.batches += 1;
                run.len += batch.len;
            }
            _ => drop(self.runs.insert(number, batch)),
        }
    }
}

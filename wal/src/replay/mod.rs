//! Reading the logs back in GSN order.
//!
//! A first pass finds the batches and verifies their checksums, so damage is refused before any
//! record has been applied. The second merges the logs.

mod inventory;
mod locate;
mod reader;

use std::{fmt, ops::Range, sync::Arc};

use yieldstore_runtime::{
    BLOCK_SIZE, Error, File, Result,
    test_hooks::{self, Rare},
};

use crate::{
    Cut, Gsn, LogId, MAX_LOGS,
    segments::{self, MIN_FILE_LEN, SEGMENT_SIZES},
};
use inventory::{Ending, Inventory};
use reader::Reader;

/// Written records that a replay does not yield.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Loss {
    /// The last batch of a log, with this number, is not intact, and nothing shows that it ever was.
    TornBatch(LogId, u64),
    /// This record rests on one that is missing, and so do the rest of its log.
    OrphanedTail(Gsn),
    /// This batch was synced and is not intact, or holds nonsense. Only a salvage goes on past that.
    DamagedBatch(LogId, u64),
    /// A salvage could not read some of the file, which may have held the last batches of any log.
    UnreadableBlocks,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TornBatch(log, number) => {
                write!(f, "batch {number}, the last of log {}, is incomplete", log.0)
            }
            Self::OrphanedTail(gsn) => write!(
                f,
                "log {} builds on a missing record of another log from record {gsn} on",
                gsn.log().0
            ),
            Self::UnreadableBlocks => f.write_str("part of the log file cannot be read"),
            Self::DamagedBatch(log, number) => {
                write!(f, "batch {number} of log {} was synced, and cannot be read", log.0)
            }
        }
    }
}

/// The records above a cut that recovery keeps (*durable means replayable*).
pub struct Replay {
    readers: Vec<Reader>,
    after: Gsn,
    latest: Gsn,
    batches: u64,
    /// The readers that have to step before the next record is chosen. One whose record has been
    /// handed out waits here until the caller no longer borrows the payload.
    behind: Vec<usize>,
    losses: Vec<Loss>,
    first_missing: Option<Gsn>,
    is_salvage: bool,
}

impl Replay {
    /// Checks that `file` has not been cut short.
    pub async fn verify_length(file: &File) -> Result<()> {
        segments::checked_length(file).await.map(drop)
    }

    /// Finds the logs in `file`, which must have been synced.
    pub async fn open(file: &Arc<File>, cut: &Cut) -> Result<Self> {
        let len = segments::checked_length(file).await?;
        if cut.first_batches.is_empty() {
            return Ok(Self::new(file, cut, &Inventory::new(cut), false));
        }
        let size = cut.segment_size as usize;
        if !SEGMENT_SIZES.contains(&size)
            || !size.is_power_of_two()
            || cut.first_batches.len() > MAX_LOGS
        {
            return Err(Error::corruption(file.path(), "the checkpoint describes no possible log"));
        }
        let replay = Self::new(file, cut, &locate::locate(file, cut, len).await?, false);
        match replay.losses.iter().find(|loss| matches!(loss, Loss::DamagedBatch(..))) {
            Some(damage) => Err(Error::corruption(file.path(), damage)),
            None => Ok(replay),
        }
    }

    /// Like [`open`](Self::open), but it goes on past damage, and so may yield records without all
    /// that they rest on. Without a cut, it yields what is left of the latest generation.
    pub async fn salvage(file: &Arc<File>, cut: Option<&Cut>) -> Result<Self> {
        let len = file.size().await?;
        let mut cut = match cut {
            Some(cut) => cut.clone(),
            None => locate::guess_cut(file, len).await,
        };
        cut.first_batches.truncate(MAX_LOGS);
        let (inventory, is_whole) = if cut.first_batches.is_empty() {
            (Inventory::new(&cut), true)
        } else {
            locate::locate_anywhere(file, &cut, len).await
        };
        let mut replay = Self::new(file, &cut, &inventory, true);
        replay.losses.extend((!is_whole).then_some(Loss::UnreadableBlocks));
        Ok(replay)
    }

    fn new(file: &Arc<File>, cut: &Cut, inventory: &Inventory, is_salvage: bool) -> Self {
        let logs = cut.first_batches.len();
        let mut replay = Self {
            readers: Vec::new(),
            after: cut.after,
            latest: cut.after,
            batches: 0,
            behind: (0..logs).collect(),
            losses: Vec::new(),
            first_missing: None,
            is_salvage,
        };
        for index in 0..logs {
            let log = LogId(index as u8);
            match inventory.ending(index) {
                Ending::Clean => {}
                Ending::Torn(number) => replay.losses.push(Loss::TornBatch(log, number)),
                Ending::Damaged(number) => replay.losses.push(Loss::DamagedBatch(log, number)),
            }
            let runs = inventory.runs(index);
            replay.batches += runs.iter().map(|run| run.batches).sum::<u64>();
            replay.readers.push(Reader::new(file.clone(), log, runs));
        }
        replay
    }

    /// What this replay will be at its end. It must not have begun.
    pub async fn dry_run(&mut self) -> Result<Self> {
        let mut copy = Self {
            readers: self.readers.iter().map(Reader::twin).collect(),
            behind: self.behind.clone(),
            losses: self.losses.clone(),
            ..*self
        };
        while copy.next().await?.is_some() {}
        Ok(copy)
    }

    /// The next record and its payload.
    ///
    /// This merges the logs by GSN. A record that rests on a lost one ends its log, since all later
    /// records of that log rest on it in turn.
    pub async fn next(&mut self) -> Result<Option<(Gsn, &[u8])>> {
        loop {
            while let Some(index) = self.behind.pop() {
                let reader = &mut self.readers[index];
                match reader.step().await {
                    Err(_) if self.is_salvage => self
                        .losses
                        .push(Loss::DamagedBatch(LogId(index as u8), reader.batches_read())),
                    stepped => stepped?,
                }
            }
            let Some(gsn) = self.readers.iter().filter_map(Reader::head).min() else {
                return Ok(None);
            };
            let index = gsn.log().index();
            // What the record needs has a lower GSN, so it has come by now or never will.
            let is_missing = |&needs: &Gsn| !(self.has_kept(needs) || self.is_damaged(needs.log()));
            if let Some(missing) = self.readers[index].record()?.needs().filter(is_missing).min() {
                self.first_missing = self.first_missing.into_iter().chain([missing]).min();
                self.readers[index].discard_rest();
                self.losses.push(Loss::OrphanedTail(gsn));
                test_hooks::reached(Rare::LogTailDiscarded);
                continue;
            }
            self.readers[index].keep_head();
            self.behind.push(index);
            if gsn > self.after {
                self.latest = gsn;
                return Ok(Some((gsn, self.readers[index].record()?.payload)));
            }
        }
    }

    fn is_damaged(&self, log: LogId) -> bool {
        self.losses.iter().any(|loss| matches!(loss, Loss::DamagedBatch(other, _) if *other == log))
    }

    /// Whether a record is below the cut or has been kept.
    pub fn has_kept(&self, gsn: Gsn) -> bool {
        gsn <= self.after
            || self.readers.get(gsn.log().index()).is_some_and(|reader| gsn <= reader.kept())
    }

    /// The lowest record so far that another rests on, and that has not been kept.
    pub fn first_missing(&self) -> Option<Gsn> {
        self.first_missing
    }

    /// The cut from which a replay yields the records that this one, which began at `start`, has yet to.
    /// That holds only if the whole replay's [`first_missing`](Self::first_missing) lies above it.
    pub fn cut_so_far(&self, start: &Cut) -> Cut {
        let logs = self.readers.iter().zip(&start.first_batches);
        let current = logs.map(|(reader, first)| first + reader.batches_read().saturating_sub(1));
        Cut { after: self.latest, first_batches: current.collect(), ..*start }
    }

    /// The bytes of the batches that a replay from [`cut_so_far`](Self::cut_so_far) reads.
    pub fn remaining_len(&self) -> u64 {
        self.readers.iter().flat_map(Reader::remaining).map(|range| range.end - range.start).sum()
    }

    /// The parts of a file of `len` bytes that hold none of those batches, and that the next generation
    /// does not begin in.
    pub fn dead_ranges(&self, len: u64) -> Vec<Range<u64>> {
        let end = len - len % BLOCK_SIZE as u64;
        let mut live: Vec<_> = self.readers.iter().flat_map(Reader::remaining).collect();
        live.sort_unstable_by_key(|range| range.start);
        let mut dead = Vec::new();
        let mut start = MIN_FILE_LEN;
        for range in live.into_iter().chain(std::iter::once(end..end)) {
            dead.extend((start < range.start).then_some(start..range.start));
            start = start.max(range.end);
        }
        dead
    }

    /// How much of the batches has been read.
    pub fn percent_done(&self) -> u64 {
        100 * self.readers.iter().map(Reader::batches_read).sum::<u64>() / self.batches.max(1)
    }

    /// The highest GSN kept so far.
    pub fn latest(&self) -> Gsn {
        self.latest
    }

    /// What has been left out so far.
    pub fn losses(&self) -> &[Loss] {
        &self.losses
    }
}

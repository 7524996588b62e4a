//! Reading the logs back in GSN order.

mod locate;
mod reader;

use std::sync::Arc;

use yieldstore_runtime::{
    Error, File, Result,
    test_hooks::{self, Rare},
};

use crate::{
    Cut, Gsn, LogId, MAX_LOGS,
    segments::{self, SEGMENT_SIZES},
};
use reader::Reader;

/// The records above a cut that recovery keeps (*durable means replayable*).
pub struct Replay {
    readers: Vec<Reader>,
    after: Gsn,
    latest: Gsn,
    /// The reader whose record was handed out last. It steps on at the next call, when the caller
    /// no longer borrows the payload.
    lent: Option<usize>,
    discarded_logs: usize,
}

impl Replay {
    /// Finds the logs in `file`, which must have been synced.
    pub async fn open(file: &Arc<File>, cut: &Cut) -> Result<Self> {
        let len = segments::checked_length(file).await?;
        let mut replay = Self {
            readers: Vec::new(),
            after: cut.after,
            latest: cut.after,
            lent: None,
            discarded_logs: 0,
        };
        if cut.first_batches.is_empty() {
            return Ok(replay);
        }
        let size = cut.segment_size as usize;
        if !SEGMENT_SIZES.contains(&size)
            || !size.is_power_of_two()
            || cut.first_batches.len() > MAX_LOGS
        {
            return Err(Error::corruption(file.path(), "the checkpoint describes no possible log"));
        }
        for (index, map) in locate::locate(file, cut, len).await?.into_iter().enumerate() {
            replay.readers.push(Reader::open(file.clone(), cut, LogId(index as u8), map).await?);
        }
        Ok(replay)
    }

    /// The next record and its payload.
    ///
    /// This merges the logs by GSN. A record that rests on a lost one ends its log, since all later
    /// records of that log rest on it in turn.
    pub async fn next(&mut self) -> Result<Option<(Gsn, &[u8])>> {
        loop {
            if let Some(index) = self.lent.take() {
                self.readers[index].step().await?;
            }
            let Some(gsn) = self.readers.iter().filter_map(Reader::head).min() else {
                return Ok(None);
            };
            let index = gsn.log().index();
            // What the record needs has a lower GSN, so it has come by now or never will.
            let whole = self.readers[index].record()?.needs().all(|needs| self.has_kept(needs));
            if !whole {
                self.readers[index].discard_rest();
                self.discarded_logs += 1;
                test_hooks::reached(Rare::LogTailDiscarded);
                continue;
            }
            self.readers[index].keep_head();
            self.lent = Some(index);
            if gsn > self.after {
                self.latest = gsn;
                return Ok(Some((gsn, self.readers[index].record()?.payload)));
            }
        }
    }

    /// Whether a record is below the cut or has been kept.
    pub fn has_kept(&self, gsn: Gsn) -> bool {
        gsn <= self.after
            || self.readers.get(gsn.log().index()).is_some_and(|reader| gsn <= reader.kept())
    }

    /// How much of the batches above `cut`, which the replay began at, has been read.
    pub fn percent_done(&self, cut: &Cut) -> u64 {
        let count = |end: fn(&Reader) -> u64| -> f64 {
            let logs = self.readers.iter().zip(&cut.first_batches);
            logs.map(|(reader, &first)| end(reader).saturating_sub(first) as f64).sum()
        };
        let all = count(Reader::end_batch);
        (100.0 * count(Reader::next_batch) / all.max(1.0)) as u64
    }

    /// The highest GSN kept so far.
    pub fn latest(&self) -> Gsn {
        self.latest
    }

    /// How many logs had a written tail that rested on a lost record.
    pub fn discarded_tails(&self) -> usize {
        self.discarded_logs
    }
}

//! Reading the logs back in GSN order.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{StreamExt, future::BoxFuture, stream};
use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_runtime::{BLOCK_SIZE, Buffer, Error, File, Result};

use crate::{
    Cut, Gsn, LogId, MAX_LOGS,
    batch::{HEADER_LEN, Header, Record},
    segments::{self, FIRST_SEGMENT, SEGMENT_SIZES},
};

const SURVEY_READS_IN_FLIGHT: usize = 4;

/// The records above a cut that recovery keeps (rule 2).
pub struct Replay {
    readers: Vec<Reader>,
    after: Gsn,
    latest: Gsn,
    /// The reader whose record was handed out last.
    lent: Option<usize>,
    discarded_logs: usize,
}

/// The batches of one log, as found by looking at every block of the file.
#[derive(Clone, Default)]
struct Survey {
    /// The number and position of the first needed batch in each segment.
    starts: BTreeMap<u64, u64>,
    highest: Option<u64>,
}

struct Reader {
    file: Arc<File>,
    log: LogId,
    generation: u64,
    segment_size: u64,
    survey: Survey,
    next_batch: u64,
    /// The rest of the current segment, and its position in the file.
    chunk: (u64, Buffer),
    read_ahead: Option<(u64, BoxFuture<'static, Result<Buffer>>)>,
    /// The unread part of the current batch, within the chunk.
    unread: std::ops::Range<usize>,
    /// The record at the start of `unread`, or `None` once the log has ended.
    head: Option<Gsn>,
    kept: Gsn,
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
        for (index, survey) in survey(file, cut, len).await?.into_iter().enumerate() {
            let mut reader = Reader {
                file: file.clone(),
                log: LogId(index as u8),
                generation: cut.generation,
                segment_size: size as u64,
                survey,
                next_batch: cut.first_batches[index],
                chunk: Default::default(),
                read_ahead: None,
                unread: 0..0,
                head: None,
                kept: Gsn::ZERO,
            };
            reader.find_head().await?;
            replay.readers.push(reader);
        }
        Ok(replay)
    }

    /// The next record and its payload.
    pub async fn next(&mut self) -> Result<Option<(Gsn, &[u8])>> {
        loop {
            if let Some(index) = self.lent.take() {
                self.readers[index].step().await?;
            }
            let Some(gsn) = self.readers.iter().filter_map(|reader| reader.head).min() else {
                return Ok(None);
            };
            let index = gsn.log().index();
            // What the record needs has a lower GSN, so it has come by now or never will.
            let whole = self.readers[index].record()?.needs().all(|needs| self.has_kept(needs));
            if !whole {
                self.readers[index].head = None;
                self.discarded_logs += 1;
                test_hooks::reached(Rare::LogTailDiscarded);
                continue;
            }
            self.readers[index].kept = gsn;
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
            || self.readers.get(gsn.log().index()).is_some_and(|reader| gsn <= reader.kept)
    }

    /// How much of the batches above `cut`, which the replay began at, has been read.
    pub fn percent_done(&self, cut: &Cut) -> u64 {
        let count = |end: fn(&Reader) -> u64| -> f64 {
            let logs = self.readers.iter().zip(&cut.first_batches);
            logs.map(|(reader, &first)| end(reader).saturating_sub(first) as f64).sum()
        };
        let all = count(|reader| reader.survey.highest.map_or(0, |last| last.saturating_add(1)));
        (100.0 * count(|reader| reader.next_batch) / all.max(1.0)) as u64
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

async fn survey(file: &Arc<File>, cut: &Cut, len: u64) -> Result<Vec<Survey>> {
    let size = u64::from(cut.segment_size);
    let mut surveys = vec![Survey::default(); cut.first_batches.len()];
    let mut segments = stream::iter(0..(len - FIRST_SEGMENT) / size)
        .map(|index| file.read(FIRST_SEGMENT + index * size, Buffer::zeroed(size as usize)))
        .buffered(SURVEY_READS_IN_FLIGHT);
    let mut position = FIRST_SEGMENT;
    while let Some(segment) = segments.next().await {
        let mut started = false;
        for block in segment?.chunks(BLOCK_SIZE) {
            if let Some(header) = Header::parse(block, cut.generation, position)
                && let (log, number) = (header.log.get() as usize, header.number.get())
                && cut.first_batches.get(log).is_some_and(|&first| first <= number)
            {
                surveys[log].highest = surveys[log].highest.max(Some(number));
                if !std::mem::replace(&mut started, true) {
                    surveys[log].starts.insert(number, position);
                }
            }
            position += BLOCK_SIZE as u64;
        }
    }
    Ok(surveys)
}

impl Reader {
    fn record(&self) -> Result<Record<'_>> {
        Record::parse(&self.chunk.1[self.unread.clone()], self.log)
            .ok_or_else(|| self.damaged("holds a malformed record"))
    }

    fn damaged(&self, how: &str) -> Error {
        let what = format_args!("log {} {how} near batch {}", self.log.0, self.next_batch);
        Error::corruption(self.file.path(), what)
    }

    async fn step(&mut self) -> Result<()> {
        self.unread.start += self.record()?.stored_len();
        self.find_head().await
    }

    async fn find_head(&mut self) -> Result<()> {
        self.head = None;
        while self.unread.is_empty() {
            if self.enter_batch(self.unread.end.next_multiple_of(BLOCK_SIZE)) {
                continue;
            }
            if !(self.load_segment().await? && self.enter_batch(0)) {
                // Rule 3: a later batch shows that this one was once whole.
                let lost = self.survey.highest.is_some_and(|highest| highest > self.next_batch);
                return if lost { Err(self.damaged("has a flaw before its end")) } else { Ok(()) };
            }
        }
        let gsn = self.record()?.gsn;
        if gsn <= self.kept {
            return Err(self.damaged("is out of order"));
        }
        self.head = Some(gsn);
        Ok(())
    }

    /// Makes the batch at `offset` of the chunk current, if it is the next one and is intact.
    fn enter_batch(&mut self, offset: usize) -> bool {
        let bytes = self.chunk.1.get(offset..).unwrap_or_default();
        let len = Header::parse(bytes, self.generation, self.chunk.0 + offset as u64)
            .filter(|header| {
                header.number == self.next_batch && header.log == u32::from(self.log.0)
            })
            .and_then(|header| header.intact_len(bytes));
        if let Some(len) = len {
            self.unread = offset + HEADER_LEN..offset + len;
            self.next_batch = self.next_batch.wrapping_add(1);
        }
        len.is_some()
    }

    /// Loads the segment that starts with the next batch, and starts reading the one after it.
    async fn load_segment(&mut self) -> Result<bool> {
        let Some(position) = self.survey.starts.remove(&self.next_batch) else { return Ok(false) };
        let started = self.read_ahead.take().filter(|(ahead, _)| *ahead == position);
        let (_, read) = started.unwrap_or_else(|| self.start_read(position));
        self.read_ahead = self.survey.starts.values().next().map(|&next| self.start_read(next));
        self.chunk = (position, read.await?);
        Ok(true)
    }

    fn start_read(&self, position: u64) -> (u64, BoxFuture<'static, Result<Buffer>>) {
        let len = self.segment_size - (position - FIRST_SEGMENT) % self.segment_size;
        (position, Box::pin(self.file.read(position, Buffer::zeroed(len as usize))))
    }
}

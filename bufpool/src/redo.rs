//! Brings the pages up to date from the log, on all workers.

use std::{collections::HashSet, ops::Range, sync::Arc, time::Duration};

use yieldstore_runtime::{Error, ErrorKind, JoinHandle, Result, codec::Decoder};
use yieldstore_wal::{Cut, Dependencies, Gsn, Replay};

use crate::{
    Attempt, PageId, Pool,
    change::{self, Section},
};

/// The log bytes that are dealt out at once. One round is applied while the next is read.
const ROUND_LEN: usize = 2 << 20;
const MAX_READS_AHEAD: usize = 512;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// What recovery found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recovered {
    /// The records that were replayed.
    pub records: u64,
    /// The pages that were restored from the double-write file.
    pub torn_pages: usize,
    /// The logs whose written tail rested on a record that was lost.
    pub discarded_tails: usize,
}

/// One worker's part of a round. All changes to a page go to the same worker, in order.
#[derive(Default)]
struct Share {
    steps: Vec<u8>,
    changes: Vec<(Gsn, PageId, Gsn, Range<usize>)>,
}

impl Share {
    fn section(&self, index: usize) -> (Gsn, Section<'_>) {
        let (gsn, page, previous, ref steps) = self.changes[index];
        (gsn, Section { page, previous, steps: &self.steps[steps.clone()] })
    }
}

impl Pool {
    /// Repairs torn pages, replays the log and begins a new generation. A crash at any point leaves the
    /// same work for the next open.
    pub async fn recover(&self) -> Result<Recovered> {
        self.store.sync_all().await?;
        let mut replay = Replay::open(&self.store.log, &self.store.checkpoint.cut).await?;
        let mut written = Dependencies::default();
        let torn_pages = self.repair_torn_pages(&mut written).await?;
        let mut next_report = self.runtime.now() + PROGRESS_INTERVAL;
        let (mut records, mut applying) = (0, Vec::<JoinHandle<Result<Dependencies>>>::new());
        loop {
            let (shares, count) = self.read_round(&mut replay).await?;
            for task in applying.drain(..) {
                written.add_all(&task.await??);
            }
            if count == 0 {
                break;
            }
            records += count;
            if self.runtime.now() >= next_report {
                next_report += PROGRESS_INTERVAL;
                let (path, percent) =
                    (self.store.path().display(), replay.percent_done(&self.store.checkpoint.cut));
                tracing::info!(%path, records, percent, "replaying the log");
            }
            applying.extend(shares.into_iter().enumerate().map(|(worker, share)| {
                self.runtime.spawn_on(worker, self.arc().apply_share(share))
            }));
        }
        // A page is written only after its record is durable, so the end of that log was not torn.
        if let Some(lost) = written.iter().find(|&gsn| !replay.has_kept(gsn)) {
            return Err(Error::corruption(
                self.store.log.path(),
                format_args!("it has lost record {lost}, which a page holds"),
            ));
        }
        self.begin_generation(replay.latest()).await?;
        Ok(Recovered { records, torn_pages, discarded_tails: replay.discarded_tails() })
    }

    /// Takes the place of [`recover`](Self::recover) for an open that changes nothing.
    pub async fn begin_reading(&self) -> Result<()> {
        let (cut, path) = (&self.store.checkpoint.cut, self.store.path().display());
        if !cut.first_batches.is_empty() {
            let message = format!(
                "{path} was not closed, and a read-only open cannot recover it; open it once for \
                 writing, or run `yieldstore check` on it"
            );
            return Err(Error::new(ErrorKind::NeedsRecovery, message));
        }
        let message = format!("{path} is open read-only; open it without that option to change it");
        self.poison.set(Error::new(ErrorKind::ReadOnly, message));
        self.start_logs(&Cut::first(cut.generation, 1, self.settings.log_size, cut.after)).await
    }

    async fn read_round(&self, replay: &mut Replay) -> Result<(Vec<Share>, u64)> {
        let mut shares: Vec<Share> =
            (0..self.runtime.workers()).map(|_| Share::default()).collect();
        let (mut len, mut records) = (0, 0);
        while len < ROUND_LEN
            && let Some((gsn, record)) = replay.next().await?
        {
            let mut record = Decoder(record);
            while !record.0.is_empty() {
                let malformed = || {
                    Error::corruption(self.store.log.path(), format!("record {gsn} is malformed"))
                };
                let section = Section::parse(&mut record).ok_or_else(malformed)?;
                let share = &mut shares[section.page.place_among(self.runtime.workers())];
                let start = share.steps.len();
                share.steps.extend_from_slice(section.steps);
                share.changes.push((gsn, section.page, section.previous, start..share.steps.len()));
                len += section.steps.len() + size_of_val(&share.changes[0]);
            }
            records += 1;
        }
        Ok((shares, records))
    }

    /// Returns the GSNs of the pages that were ahead of a change already.
    async fn apply_share(self: Arc<Self>, share: Share) -> Result<Dependencies> {
        let window =
            (self.frames.near.len() / 4 / self.runtime.workers()).clamp(1, MAX_READS_AHEAD);
        let (mut next, mut written) = (0, Dependencies::default());
        while next < share.changes.len() {
            let mut absent = HashSet::with_hasher(ahash::RandomState::with_seeds(1, 2, 3, 4));
            let (first, mut loads) = (next, Vec::new());
            while next < share.changes.len() && loads.len() < window {
                let (_, section) = share.section(next);
                if !self.is_resident(section.page)
                    && absent.insert(section.page)
                    && !section.formats()
                {
                    loads.push(self.load(section.page));
                }
                next += 1;
            }
            for (gsn, section) in (first..next).map(|index| share.section(index)) {
                if self.is_too_dirty() {
                    self.poison.until(&self.room, || !self.is_too_dirty()).await?;
                }
                self.run(|| self.redo(gsn, section, &mut written)).await?;
            }
        }
        Ok(written)
    }

    /// A section that formats its page is applied whatever the disk holds. The page may go back in
    /// time, but all its later changes follow in the log.
    fn redo(&self, gsn: Gsn, section: Section<'_>, written: &mut Dependencies) -> Attempt<()> {
        let id = section.page;
        let mut page = if section.formats() {
            self.create(id, false)?
        } else {
            self.optimistic(id)?.upgrade()?
        };
        if !section.formats() && page.gsn() != section.previous {
            if page.gsn() >= gsn {
                written.add(page.gsn());
                return Ok(());
            }
            let how =
                format_args!("is at {} where the log expects {}", page.gsn(), section.previous);
            return Err(self.damaged(id, how).into());
        }
        self.mark_dirty(page.entry);
        page.blank_in = None;
        change::apply(page.page_mut(), id, section.steps, gsn, self.settings.redo).ok_or_else(
            || {
                let error = self.damaged(id, format_args!("does not accept log record {gsn}"));
                self.poison.set(error.clone());
                error.into()
            },
        )
    }
}

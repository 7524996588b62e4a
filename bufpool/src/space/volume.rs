//! Sharing the volume among the files, so that filling it never locks the user out.
//!
//! The files of pages grow before a new page is accepted (the Space Before Pages rule). The log and the
//! double-write file work in whatever room they have. So a full volume refuses one write, and stops
//! nothing else. Two reserves keep the way open for deleting:
//!
//! - New rows leave a share of the volume to the other files, which hold what a delete logs and undoes.
//! - Each file keeps a few pages of its own, even when it is closed, in case another program takes
//!   everything else.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use futures_util::lock::{Mutex as AsyncMutex, MutexGuard as AsyncMutexGuard};
use yieldstore_runtime::{
    Error, ErrorKind, Poison, Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::Wal;

use crate::{
    attempt::Claim,
    cache::PageCache,
    files::{Files, growth_step},
    page::{PAGE_SIZE, PageId, Space},
    write::Checkpointer,
};

/// New rows leave room for one part in this many of the data file's length, within these bounds.
const RESERVE_SHARE: u64 = 8;
const RESERVE_BOUNDS: (u64, u64) = (256 << 10, 256 << 20);
/// Undo records leave one part in this many of the room beside the data, up to the given length.
const WORKING_SHARE: u64 = 4;
const MAX_WORKING_ROOM: u64 = 16 << 20;
/// The log is sized for one part in this many of the room at open, at most.
const LOG_SHARE: u64 = 8;
const MIN_LOG_SIZE: u64 = 1 << 20;

/// The log size and the number of logs that suit the room which the volume has at open.
pub(crate) async fn fit_log(files: &Files, log_size: u64, workers: usize) -> Result<(u64, usize)> {
    let room = files.log().free_space().await? + files.log().size().await?;
    let log_size = log_size.min((room / LOG_SHARE).max(MIN_LOG_SIZE));
    // Each log that is in use holds on to a segment and to a page of the versions file.
    let logs = (room / MIN_LOG_SIZE).clamp(1, workers as u64);
    Ok((log_size, logs as usize))
}

/// Grows the files of pages.
pub(crate) struct Volume {
    /// Held while a file is grown, so that two decisions do not count the same free space.
    turn: AsyncMutex<()>,
    is_short: AtomicBool,
    files: Arc<Files>,
    checkpointer: Arc<Checkpointer>,
    poison: Arc<Poison>,
}

/// Why a file has not grown.
enum Refusal {
    /// It would have taken the reserve.
    Reserve,
    /// The file system has said no.
    NoSpace(Error),
}

impl Volume {
    pub(crate) fn new(
        files: Arc<Files>,
        checkpointer: Arc<Checkpointer>,
        poison: Arc<Poison>,
    ) -> Self {
        Self {
            turn: AsyncMutex::default(),
            is_short: AtomicBool::new(false),
            files,
            checkpointer,
            poison,
        }
    }

    /// Whether the room was less than twice the data, or a file could not grow, at the last look.
    #[inline]
    pub(crate) fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// The bytes that the files have, and could get.
    pub(crate) async fn measure(&self, wal: &Wal) -> Result<u64> {
        let data = self.files.space(Space::Data);
        let others = wal.file_len()
            + self.files.doublewrite().allocated()
            + self.files.space(Space::Versions).allocated();
        let room = data.file().free_space().await? + data.allocated() + others;
        self.is_short.store(room < 2 * data.allocated() + RESERVE_BOUNDS.0, Relaxed);
        Ok(room)
    }

    /// Keeps the files from growing until the result is dropped.
    pub(crate) async fn hold(&self) -> AsyncMutexGuard<'_, ()> {
        self.turn.lock().await
    }

    /// Grows a file whenever it runs low, so that writers seldom wait for that. It runs until the
    /// poison is set.
    pub(crate) async fn grow_ahead(&self, wal: &Wal, space: Space) -> Result<()> {
        let file = self.files.space(space);
        loop {
            let mut wanted = None;
            let is_wanted = || {
                wanted = file.take_wanted_len();
                wanted.is_some()
            };
            self.poison.until(file.growth_wanted(), is_wanted).await?;
            let _turn = self.turn.lock().await;
            self.try_grow(wal, space, wanted.unwrap_or(0), Claim::Spare).await?;
        }
    }

    /// Grows the file until it has room for page `id`. If the volume is full, it takes back what the log
    /// and the double-write file can spare. It must be polled to its end.
    ///
    /// `DiskFull` leaves the database as it was. Any other failure sets the poison.
    pub(crate) async fn make_room(
        &self,
        cache: &PageCache,
        wal: &Wal,
        (id, claim): (PageId, Claim),
        wanted_by: Weak<()>,
    ) -> Result<()> {
        let _turn = self.turn.lock().await;
        // The request of a dropped future may come so late that it would undo a shrink.
        if wanted_by.strong_count() == 0 {
            return Ok(());
        }
        let grown = self.grow_at_all_costs(cache, wal, id, claim).await;
        let path = self.files.space(id.space()).file().path();
        match grown.inspect_err(|error| self.poison.set(error.clone()))? {
            None => Ok(()),
            Some(Refusal::Reserve) => Err(Error::no_room(path, None)),
            Some(Refusal::NoSpace(error)) => Err(Error::no_room(path, error.io_error())),
        }
    }

    async fn grow_at_all_costs(
        &self,
        cache: &PageCache,
        wal: &Wal,
        id: PageId,
        claim: Claim,
    ) -> Result<Option<Refusal>> {
        let space = id.space();
        let needed = claim.file_len_for(id);
        if self.files.space(space).allocated() >= needed {
            return Ok(None);
        }
        // Near the end of the volume the steps get smaller, so that every page of it can be used.
        let step = growth_step(needed);
        let small_step = (step / 16).next_multiple_of(PAGE_SIZE as u64);
        let mut refusal = None;
        for len in [needed + step, needed + small_step, needed] {
            refusal = self.try_grow(wal, space, len, claim).await?;
            if refusal.is_none() {
                return Ok(None);
            }
        }
        let has_more_to_give = !wal.is_file_minimal() || !self.files.doublewrite().is_minimal();
        if matches!(refusal, Some(Refusal::NoSpace(_))) && has_more_to_give {
            test_hooks::reached(Rare::LogGaveUpSpace);
            self.checkpointer.trim_files(cache, wal).await?;
            refusal = self.try_grow(wal, space, needed, claim).await?;
        }
        Ok(refusal)
    }

    async fn try_grow(
        &self,
        wal: &Wal,
        space: Space,
        len: u64,
        claim: Claim,
    ) -> Result<Option<Refusal>> {
        // After the last checkpoint the files have been trimmed, and must stay so.
        self.poison.check()?;
        let file = self.files.space(space);
        if len <= file.allocated() {
            return Ok(None);
        }
        let room = self.measure(wal).await?;
        let refusal = if len + self.kept_from(space, len, claim, room) > room {
            Refusal::Reserve
        } else {
            match file.grow_to(len).await {
                Err(error) if error.kind() == ErrorKind::DiskFull => Refusal::NoSpace(error),
                outcome => return outcome.map(|()| None),
            }
        };
        self.is_short.store(true, Relaxed);
        Ok(Some(refusal))
    }

    /// How much of `room` the file of `space` has to leave to the others, if it grows to `len` bytes.
    /// What they hold already counts towards that, since only the data file's room stays in use for long.
    fn kept_from(&self, space: Space, len: u64, claim: Claim, room: u64) -> u64 {
        match space {
            // Nothing is deleted from a backup while it is made, so that may fill its volume.
            Space::Data if claim == Claim::Reserve || self.files.is_backup() => 0,
            Space::Data => (len / RESERVE_SHARE).clamp(RESERVE_BOUNDS.0, RESERVE_BOUNDS.1),
            // With the log and the double-write file at their least lengths, rolling back the transaction
            // that has filled this file would take a checkpoint for every few hundred rows.
            Space::Versions => {
                let data_len = self.files.space(Space::Data).allocated();
                data_len + (room.saturating_sub(data_len) / WORKING_SHARE).min(MAX_WORKING_ROOM)
            }
        }
    }
}

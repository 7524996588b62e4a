//! The space in the double-write file, which the page writers share.
//!
//! The file is a row of *slots* of one page each. Recovery looks at all of them, so a batch can use any
//! that no other batch needs. It grows when that lets a whole batch through, and without room on the
//! volume the batches go through it in pieces.

use std::{ops::Range, sync::Arc};

use futures_util::lock::Mutex as AsyncMutex;
use parking_lot::Mutex;
use yieldstore_runtime::{BLOCK_SIZE, Buffer, ErrorKind, File, Poison, Priority, Result, Signal};

use crate::page::PAGE_SIZE;

/// The file keeps this many slots even when closed, so pages can be written on a full volume.
const MIN_SLOTS: usize = 4;
/// The file grows to one part in this many of the room that its volume has for it, at most.
const VOLUME_SHARE: u64 = 8;

pub(crate) struct Doublewrite {
    file: Arc<File>,
    state: Mutex<State>,
    /// Held while the file's length changes.
    resizing: AsyncMutex<()>,
    released: Signal,
}

#[derive(Default)]
struct State {
    /// The slots that have space of the volume behind them. It is zero until the file is adopted.
    slots: usize,
    /// The runs of slots whose pages are not yet synced in place, in order.
    busy: Vec<Range<usize>>,
}

impl State {
    fn busy_end(&self) -> usize {
        self.busy.last().map_or(0, |run| run.end)
    }

    /// Takes up to `most` slots from the lowest free run that has at least `least`.
    fn take(&mut self, least: usize, most: usize) -> Option<Range<usize>> {
        let starts = [0].into_iter().chain(self.busy.iter().map(|run| run.end));
        let ends = self.busy.iter().map(|run| run.start).chain([self.slots]);
        let (at, (start, end)) =
            starts.zip(ends).enumerate().find(|(_, (start, end))| end - start >= least)?;
        let run = start..end.min(start + most);
        self.busy.insert(at, run.clone());
        Some(run)
    }
}

/// Where a slot lies in the file.
pub(crate) fn slot_offset(slot: usize) -> u64 {
    (BLOCK_SIZE + slot * PAGE_SIZE) as u64
}

impl Doublewrite {
    pub(super) fn new(file: Arc<File>) -> Self {
        Self {
            file,
            state: Mutex::default(),
            resizing: AsyncMutex::default(),
            released: Signal::default(),
        }
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// The bytes of the slots.
    pub(crate) fn allocated(&self) -> u64 {
        (self.state.lock().slots * PAGE_SIZE) as u64
    }

    /// Whether [`trim`](Self::trim) has nothing to give back.
    pub(crate) fn is_minimal(&self) -> bool {
        self.state.lock().slots <= MIN_SLOTS
    }

    /// Drops the copies of the last open, which must have been used by now, and secures the least
    /// number of slots. Later calls do nothing.
    pub(crate) async fn adopt(&self) -> Result<()> {
        let _resizing = self.resizing.lock().await;
        if self.state.lock().slots == 0 {
            self.file.resize(slot_offset(MIN_SLOTS)).await?;
            // The file may have holes, which have no space of the volume behind them.
            let zeroes = Buffer::zeroed(MIN_SLOTS * PAGE_SIZE);
            self.file.write_durably(slot_offset(0), zeroes, Priority::Log).await?;
            self.state.lock().slots = MIN_SLOTS;
        }
        Ok(())
    }

    /// Notes that the file has been emptied while no slot was in use, and has to be adopted again.
    pub(super) fn forget_slots(&self) {
        self.state.lock().slots = 0;
    }

    /// Takes a run of `wanted` slots, or a shorter one if the volume has no room for more.
    pub(crate) async fn take(&self, wanted: usize, poison: &Poison) -> Result<Range<usize>> {
        if let Some(run) = self.state.lock().take(wanted, wanted) {
            return Ok(run);
        }
        self.adopt().await?;
        self.grow_for(wanted).await?;
        let mut taken = None;
        let try_take = || {
            let mut state = self.state.lock();
            taken = state.take(wanted, wanted).or_else(|| state.take(1, wanted));
            taken.is_some()
        };
        poison.until(&self.released, try_take).await?;
        Ok(taken.expect("the wait has ended"))
    }

    /// Gives back a run whose pages are synced in place. After a failed write the run is kept, since
    /// recovery may need its copies (the Copy Before Overwrite rule).
    pub(crate) fn release(&self, run: &Range<usize>) {
        self.state.lock().busy.retain(|busy| busy != run);
        self.released.notify();
    }

    /// Cuts off the slots at the end that are not in use.
    pub(crate) async fn trim(&self) -> Result<()> {
        let _resizing = self.resizing.lock().await;
        let slots = {
            let mut state = self.state.lock();
            let slots = state.busy_end().max(MIN_SLOTS);
            if slots >= state.slots {
                return Ok(());
            }
            state.slots = slots;
            slots
        };
        self.file.resize(slot_offset(slots)).await
    }

    async fn grow_for(&self, wanted: usize) -> Result<()> {
        let _resizing = self.resizing.lock().await;
        let share = (self.file.free_space().await? + self.allocated()) / VOLUME_SHARE;
        // Whole powers of two keep batches of slowly rising size from each growing the file.
        let enough = self.state.lock().busy_end() + wanted.next_power_of_two();
        let slots = (enough as u64).min(share / PAGE_SIZE as u64) as usize;
        if slots > self.state.lock().slots {
            match self.file.resize(slot_offset(slots)).await {
                Ok(()) => self.state.lock().slots = slots,
                Err(error) if error.kind() == ErrorKind::DiskFull => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_of_slots_never_overlap_and_fill_the_lowest_gap_that_fits() {
        let mut state = State { slots: 20, busy: vec![2..5, 10..12] };
        assert_eq!(state.take(4, 4), Some(5..9));
        assert_eq!(state.take(9, 9), None);
        assert_eq!(state.take(1, 9), Some(0..2));
        assert_eq!(state.take(2, 9), Some(12..20));
        assert_eq!(state.busy, [0..2, 2..5, 5..9, 10..12, 12..20]);
    }
}

//! The only way to change pages (rule 3).

use std::{cell::Cell, ops::Range, sync::atomic::Ordering::*};

use smallvec::SmallVec;
use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_runtime::{Error, Result, ablation, codec::Encode};
use yieldstore_wal::{Dependencies, Gsn, LogId};

use crate::{
    Attempt, EditClass, Exclusive, PageKind, Pool, Stall,
    change::{self, CUSTOM, FORMAT, PATCH},
    table::{DIRTY, Entry, FAR, WRITING},
};

thread_local! {
    static RECORD: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Changes to a few pages that take effect, and are logged, as one. Dropping it changes nothing.
pub struct Edit<'a> {
    pool: &'a Pool,
    log: LogId,
    class: EditClass,
    record: Vec<u8>,
    /// Each page, and where its steps lie in the record.
    pages: SmallVec<[(Exclusive<'a>, Range<usize>); 4]>,
    dependencies: Dependencies,
}

/// Adds steps for one page. They are applied in order when the edit commits.
pub struct Change<'e> {
    record: &'e mut Vec<u8>,
    steps: &'e mut Range<usize>,
}

impl Pool {
    /// Begins an edit, unless writers have to wait.
    #[inline]
    pub fn edit(&self, log: LogId, class: EditClass) -> Attempt<Edit<'_>> {
        self.poison.check()?;
        if !(self.wal().has_room(log) && self.has_room(class)) {
            test_hooks::reached(Rare::WriterThrottled);
            return Err(Stall::Throttled(log, class));
        }
        let (pages, dependencies) = Default::default();
        Ok(Edit {
            pool: self,
            log,
            class,
            record: RECORD.try_with(Cell::take).unwrap_or_default(),
            pages,
            dependencies,
        })
    }

    #[inline]
    pub(crate) fn mark_dirty(&self, entry: &Entry) {
        entry.history.record_write(self.watt.now());
        let flags = entry.flags.load(Acquire);
        if flags & (DIRTY | FAR) == DIRTY {
            return;
        }
        if flags & FAR != 0 {
            self.note_far_write(entry);
        }
        if flags & DIRTY == 0 && entry.flags.fetch_or(DIRTY, AcqRel) & WRITING == 0 {
            self.unclean.fetch_add(1, Relaxed);
            if self.wants_cleaning() {
                self.wake_evictor();
            }
        }
    }
}

impl<'a> Edit<'a> {
    /// The log that takes the record.
    pub fn log(&self) -> LogId {
        self.log
    }

    /// What the edit is for.
    pub fn class(&self) -> EditClass {
        self.class
    }

    /// Makes the edit rest on records besides the last of each of its pages.
    #[inline]
    pub fn depend_on(&mut self, records: &Dependencies) {
        self.dependencies.add_all(records);
    }

    /// Adds a page, which stays latched until the edit ends.
    #[inline]
    pub fn change(&mut self, page: Exclusive<'a>) -> Change<'_> {
        self.dependencies.add(page.gsn());
        self.record.put_varint(page.id().packed());
        self.record.put_varint(page.gsn().0);
        self.record.put_u16(0);
        let start = self.record.len();
        self.pages.push((page, start..start));
        let (_, steps) = self.pages.last_mut().expect("just pushed");
        Change { record: &mut self.record, steps }
    }

    /// Adds a page from [`Pool::create`], zeroed and of the given kind.
    pub fn format(&mut self, page: Exclusive<'a>, kind: PageKind) -> Change<'_> {
        let change = self.change(page);
        change.record.extend([FORMAT, kind.0]);
        change
    }

    /// Logs the changes, applies them and releases the pages.
    #[inline]
    pub fn commit(mut self) -> Result<Gsn> {
        let pool = self.pool;
        // A checkpoint whose cut covers the record must find its pages dirty.
        for (page, _) in &self.pages {
            ablation::trace(page.id().0, true);
            pool.mark_dirty(page.entry);
        }
        let admit = || {
            if self.class as u8 >= pool.first_accepted.load(Relaxed) {
                Ok(())
            } else {
                Err(Error::closed())
            }
        };
        let gsn = pool.wal().append(self.log, &self.dependencies, &self.record, admit)?;
        for (page, steps) in &mut self.pages {
            let (id, steps) = (page.id(), &self.record[steps.clone()]);
            debug_assert!(page.blank_in.is_none() || steps.first() == Some(&FORMAT));
            page.blank_in = None;
            if change::apply(page.page_mut(), id, steps, gsn, pool.settings.redo).is_none() {
                let error = pool.damaged(id, "does not have the structure that it claims");
                pool.poison.set(error.clone());
                return Err(error);
            }
            if steps.first() == Some(&FORMAT) {
                pool.classify(page);
            }
        }
        Ok(gsn)
    }
}

impl Drop for Edit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.record.clear();
        let _ = RECORD.try_with(|record| record.set(std::mem::take(&mut self.record)));
    }
}

impl Change<'_> {
    /// Overwrites the bytes at `offset`.
    #[inline]
    pub fn patch(&mut self, offset: usize, bytes: &[u8]) -> &mut Self {
        self.record.push(PATCH);
        self.record.put_u16(offset as u16);
        self.append_with_length(|out| out.extend_from_slice(bytes))
    }

    /// Overwrites the word at byte offset `8 * index`.
    #[inline]
    pub fn set_word(&mut self, index: usize, value: u64) -> &mut Self {
        self.patch(index * 8, &value.to_le_bytes())
    }

    /// Calls the pool's [`Redo`](crate::Redo) function with whatever `encode` appends.
    #[inline]
    pub fn custom(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> &mut Self {
        self.record.push(CUSTOM);
        self.append_with_length(encode)
    }

    #[inline]
    fn append_with_length(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> &mut Self {
        self.record.put_u16(0);
        let start = self.record.len();
        encode(self.record);
        store_length(self.record, start);
        self
    }
}

impl Drop for Change<'_> {
    #[inline]
    fn drop(&mut self) {
        self.steps.end = self.record.len();
        store_length(self.record, self.steps.start);
    }
}

/// Stores the number of bytes from `start` on in the two before it.
#[inline]
fn store_length(record: &mut [u8], start: usize) {
    let len = (record.len() - start) as u16;
    record[start - 2..start].copy_from_slice(&len.to_le_bytes());
}

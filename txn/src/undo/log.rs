//! Appending to the undo logs, and taking pages out of them.

use std::sync::atomic::{AtomicUsize, Ordering::*};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use yieldstore_bufpool::{Attempt, Edit, EditClass, PAGE_SIZE, PageId, Pool};
use yieldstore_runtime::{Error, ErrorKind};
use yieldstore_wal::{Gsn, LogId};

use super::{
    Directory, UndoRecord,
    backpressure::Backpressure,
    free_pages::FreePages,
    page::{self, FIRST_RECORD, RECORDS, Summary},
};
use crate::row::{Address, Timestamp};

/// The undo logs of a database, one for each write-ahead log.
pub(crate) struct UndoLogs {
    tails: Box<[CachePadded<Mutex<Tail>>]>,
    started: AtomicUsize,
    free: Mutex<FreePages>,
    backpressure: Backpressure,
}

/// The page that takes an undo log's next record, and what its summary will say.
struct Tail {
    page: Option<PageId>,
    end: usize,
    highest: Timestamp,
    needs_cleanup: bool,
    /// The encoding of the records that are being appended.
    scratch: Box<[u8]>,
}

impl Default for Tail {
    fn default() -> Self {
        // It holds nearly a page of records, and then one that turns out not to fit.
        let scratch = vec![0; 2 * PAGE_SIZE].into();
        Self { page: None, end: 0, highest: Timestamp(0), needs_cleanup: false, scratch }
    }
}

/// A record that an edit is about to append. Its undo log is locked meanwhile.
pub(crate) struct Appending<'a> {
    tail: MutexGuard<'a, Tail>,
    address: Address,
    len: usize,
}

/// The same for several records, as far as they fit into the log's last page.
pub(crate) struct AppendingMany<'a> {
    tail: MutexGuard<'a, Tail>,
    page: PageId,
    len: usize,
}

impl UndoLogs {
    pub(crate) fn new(logs: usize, log_size: u64) -> Self {
        let tails = (0..logs).map(|_| CachePadded::default()).collect();
        Self {
            tails,
            started: 0.into(),
            free: Mutex::default(),
            backpressure: Backpressure::new(log_size),
        }
    }

    #[inline]
    pub(crate) fn backpressure(&self) -> &Backpressure {
        &self.backpressure
    }

    /// Adds `record` to the undo log of the edit's log, as part of the edit.
    #[inline]
    pub(crate) fn append<'a>(
        &'a self,
        pool: &'a Pool,
        edit: &mut Edit<'a>,
        record: &UndoRecord<'_>,
    ) -> Attempt<Appending<'a>> {
        let mut tail = self.tails[edit.log().index()].lock();
        let len = record.encode(&mut tail.scratch);
        let page = match tail.page {
            Some(page) if tail.end + len <= PAGE_SIZE => page,
            _ => self.grow(pool, edit.log(), edit.class(), &mut tail)?,
        };
        edit.change(pool.exclusive(page, RECORDS)?).patch(tail.end, &tail.scratch[..len]);
        tail.highest = tail.highest.max(record.stamp);
        tail.needs_cleanup |= record.needs_cleanup();
        Ok(Appending { address: Address::new(page, tail.end), tail, len })
    }

    /// Locks the undo log of `log` for several records that go into one edit, unless it has no page yet.
    pub(crate) fn append_many(&self, log: LogId) -> Option<AppendingMany<'_>> {
        let tail = self.tails[log.index()].lock();
        Some(AppendingMany { page: tail.page?, tail, len: 0 })
    }

    /// Links an empty page to the tail, in an edit of its own.
    #[cold]
    fn grow(&self, pool: &Pool, log: LogId, class: EditClass, tail: &mut Tail) -> Attempt<PageId> {
        let mut edit = pool.edit(log, class)?;
        let mut free = self.free.lock();
        let page = free.lowest();
        if page.id.number() >= Address::MAX_PAGES {
            let message = "old row versions fill 8 TiB; end the oldest open transaction";
            return Err(Error::new(ErrorKind::LimitReached, message).into());
        }
        edit.depend_on(&page.freed_by.into());
        edit.format(pool.create(page.id, page.is_fresh)?, RECORDS);
        match tail.page {
            Some(full) => {
                Summary { next: page.id, highest: tail.highest, needs_cleanup: tail.needs_cleanup }
                    .write(pool, &mut edit, full)?
            }
            None => Directory::update(pool, &mut edit, Some(page.id), Timestamp(0))?,
        }
        edit.commit()?;
        free.take(page);
        if tail.page.is_none() {
            self.started.fetch_add(1, Release);
        }
        self.backpressure.page_filled();
        let scratch = std::mem::take(&mut tail.scratch);
        let (end, highest) = (FIRST_RECORD, Timestamp(0));
        *tail = Tail { page: Some(page.id), end, highest, needs_cleanup: false, scratch };
        Ok(page.id)
    }

    /// Frees `pages`, which lie between `previous` and `next` in the undo log of `log`. Without
    /// `previous` they are its first. No record in them has a stamp above `clock`.
    pub(crate) fn unlink(
        &self,
        pool: &Pool,
        log: LogId,
        (previous, next): (Option<PageId>, PageId),
        pages: &[PageId],
        clock: Timestamp,
    ) -> Attempt<()> {
        let mut edit = pool.edit(log, EditClass::Maintenance)?;
        // Every unlinking changes the directory, so the latest one rests on all the others.
        Directory::update(pool, &mut edit, previous.is_none().then_some(next), clock)?;
        if let Some(previous) = previous {
            page::relink(pool, &mut edit, previous, next)?;
        }
        let gsn = edit.commit()?;
        self.free.lock().give(pages, gsn);
        Ok(())
    }

    /// Ends the tail page of `log` early if a lower page is free, so that the file can be cut.
    pub(crate) fn lower_tail(&self, pool: &Pool, log: LogId) -> Attempt<()> {
        let mut tail = self.tails[log.index()].lock();
        let lowest = self.free.lock().lowest().id;
        if tail.page.is_some_and(|page| lowest < page) {
            self.grow(pool, log, EditClass::Maintenance, &mut tail)?;
        }
        Ok(())
    }

    /// The number of undo logs that have a page.
    pub(crate) fn started(&self) -> usize {
        self.started.load(Acquire)
    }

    /// No page from this one on belongs to an undo log.
    pub(crate) fn end(&self) -> PageId {
        self.free.lock().end()
    }

    /// The bytes of the pages that hold records.
    pub(crate) fn size(&self) -> u64 {
        self.free.lock().in_use() * PAGE_SIZE as u64
    }

    /// The page that takes the next record of `log`.
    pub(crate) fn last_page(&self, log: LogId) -> Option<PageId> {
        self.tails[log.index()].lock().page
    }
}

impl Appending<'_> {
    /// Where the record will lie.
    #[inline]
    pub(crate) fn address(&self) -> Address {
        self.address
    }

    /// Commits the edit, and only if that succeeds moves the tail past the record.
    #[inline]
    pub(crate) fn commit(mut self, edit: Edit<'_>) -> Attempt<Gsn> {
        let gsn = edit.commit()?;
        self.tail.end += self.len.next_multiple_of(8);
        Ok(gsn)
    }
}

impl AppendingMany<'_> {
    /// Adds a record if it fits, and says where it will lie.
    #[inline(always)]
    pub(crate) fn push(&mut self, record: &UndoRecord<'_>) -> Option<Address> {
        let tail = &mut *self.tail;
        let len = record.encode(&mut tail.scratch[self.len..]);
        let offset = tail.end + self.len;
        (offset + len <= PAGE_SIZE).then_some(())?;
        self.len += len.next_multiple_of(8);
        tail.highest = tail.highest.max(record.stamp);
        tail.needs_cleanup |= record.needs_cleanup();
        Some(Address::new(self.page, offset))
    }

    /// Commits the edit with the records, and only if that succeeds moves the tail past them.
    pub(crate) fn commit<'a>(mut self, pool: &'a Pool, mut edit: Edit<'a>) -> Attempt<()> {
        let records = &self.tail.scratch[..self.len];
        edit.change(pool.exclusive(self.page, RECORDS)?).patch(self.tail.end, records);
        edit.commit()?;
        self.tail.end += self.len;
        Ok(())
    }
}

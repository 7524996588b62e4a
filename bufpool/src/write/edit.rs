//! The only way to change pages (the Edits Only rule).

use std::{
    cell::Cell,
    ops::Range,
    sync::{
        Arc,
        atomic::{
            AtomicU64,
            Ordering::{Acquire, Release},
        },
    },
};

use parking_lot::Mutex;

use smallvec::SmallVec;
use yieldstore_runtime::{
    Poison, ablation,
    codec::Encode,
    test_hooks::{self, Rare},
};
use yieldstore_wal::{Dependencies, Gsn, LogId, Wal};

use super::{LoggedPages, Throttle};
use crate::{
    attempt::{Attempt, EditClass, Stall},
    cache::{Exclusive, PageCache},
    page::{
        PageId, PageKind, Redo, Space,
        steps::{self, CUSTOM, FORMAT, PATCH, SHORT_PATCH},
    },
};

thread_local! {
    /// The buffer of this thread's last edit, kept so that the next one allocates nothing.
    static RECORD: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Begins edits. It exists once the logs have started.
pub(crate) struct Editor {
    wal: Arc<Wal>,
    throttle: Arc<Throttle>,
    poison: Arc<Poison>,
    redo: Redo,
    logged: Arc<LoggedPages>,
    /// The GSN of the latest [barrier](Edit::make_barrier), and a lock that keeps barriers in order.
    barrier: AtomicU64,
    raising_barrier: Mutex<()>,
}

/// Changes to a few pages that take effect, and are logged, as one. Dropping it changes nothing.
pub struct Edit<'a> {
    editor: &'a Editor,
    cache: &'a PageCache,
    log: LogId,
    class: EditClass,
    record: Vec<u8>,
    /// Each page, and where its steps lie in the record.
    pages: SmallVec<[(Exclusive<'a>, Range<usize>); 4]>,
    dependencies: Dependencies,
    /// The pages that it frees singly.
    freed: SmallVec<[PageId; 1]>,
    is_barrier: bool,
}

/// Adds steps for one page. They are applied in order when the edit commits.
pub struct Change<'e> {
    record: &'e mut Vec<u8>,
    steps: &'e mut Range<usize>,
}

impl Editor {
    pub(crate) fn new(
        wal: Arc<Wal>,
        throttle: Arc<Throttle>,
        poison: Arc<Poison>,
        redo: Redo,
        logged: Arc<LoggedPages>,
    ) -> Self {
        let barrier = AtomicU64::new(0);
        Self { wal, throttle, poison, redo, logged, barrier, raising_barrier: Mutex::default() }
    }

    #[inline]
    pub(crate) fn wal(&self) -> &Wal {
        &self.wal
    }

    /// Begins an edit, unless writers have to wait.
    #[inline]
    pub(crate) fn begin<'a>(
        &'a self,
        cache: &'a PageCache,
        log: LogId,
        class: EditClass,
    ) -> Attempt<Edit<'a>> {
        self.poison.check()?;
        if !self.throttle.admits(cache, &self.wal, log, class) {
            test_hooks::reached(Rare::WriterThrottled);
            return Err(Stall::Throttled(log, class));
        }
        Ok(Edit {
            editor: self,
            cache,
            log,
            class,
            record: RECORD.try_with(Cell::take).unwrap_or_default(),
            pages: SmallVec::new(),
            dependencies: Dependencies::default(),
            freed: SmallVec::new(),
            is_barrier: false,
        })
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

    /// Makes every later edit rest on this one. It is for an edit that makes pages reachable without
    /// stamping them.
    pub fn make_barrier(&mut self) {
        self.is_barrier = true;
    }

    pub(crate) fn note_freed(&mut self, id: PageId) {
        self.freed.push(id);
    }

    /// Adds a page, which stays latched until the edit ends.
    #[inline]
    pub fn change(&mut self, page: Exclusive<'a>) -> Change<'_> {
        self.dependencies.add(page.gsn());
        self.record.put_varint(page.id().packed());
        self.record.put_varint(page.gsn().0);
        // The length of the steps is filled in when the `Change` is dropped.
        self.record.put_u16(0);
        let start = self.record.len();
        self.pages.push((page, start..start));
        let (_, steps) = self.pages.last_mut().expect("just pushed");
        Change { record: &mut self.record, steps }
    }

    /// Adds a page from [`Pool::create`](crate::Pool::create), zeroed and of the given kind.
    pub fn format(&mut self, page: Exclusive<'a>, kind: PageKind) -> Change<'_> {
        let change = self.change(page);
        change.record.extend([FORMAT, kind.0]);
        change
    }

    /// Logs the changes, applies them and releases the pages. Like any part of an attempt it can
    /// stall, and has then changed nothing.
    #[inline]
    pub fn commit(mut self) -> Attempt<Gsn> {
        let Self { editor, cache, class, .. } = self;
        // The pages become dirty before the record exists. Otherwise a checkpoint could draw its cut
        // above the record, find the pages clean, and recycle the only trace of the change.
        for (page, _) in &mut self.pages {
            ablation::trace(page.id().to_bits(), true);
            cache.mark_dirty(page);
        }
        let _in_order = self.is_barrier.then(|| editor.raising_barrier.lock());
        let barrier = Gsn(editor.barrier.load(Acquire));
        if !editor.wal.is_durable(barrier) {
            self.dependencies.add(barrier);
        }
        let admit = || editor.throttle.ensure_accepted(class);
        let gsn = editor
            .wal
            .append(self.log, &self.dependencies, &self.record, admit)?
            .ok_or(Stall::LogFull)?;
        if self.is_barrier {
            editor.barrier.store(gsn.0, Release);
        }
        self.freed.iter().for_each(|&id| editor.logged.note(id, gsn));
        for (page, range) in &mut self.pages {
            let id = page.id();
            let page_steps = &self.record[range.clone()];
            debug_assert!(!page.is_blank() || steps::formats(page_steps));
            if steps::apply(page.page_mut(), id, page_steps, gsn, editor.redo).is_none() {
                // The page may be half changed. The poison keeps it from being written.
                let error = cache.damaged(id, "does not have the structure that it claims");
                editor.poison.set(error.clone());
                return Err(error.into());
            }
            if steps::formats(page_steps) {
                cache.update_favour(page);
                if id.space() == Space::Data {
                    editor.logged.note(id, gsn);
                }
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
        if bytes.len() < usize::from(SHORT_PATCH) {
            let [low, high] = (offset as u16).to_le_bytes();
            self.record.extend_from_slice(&[SHORT_PATCH | bytes.len() as u8, low, high]);
            self.record.extend_from_slice(bytes);
            return self;
        }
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

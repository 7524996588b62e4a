//! Telling watchers of the commits in their range of keys.
//!
//! 1. A writer that is about to commit notes how many watches have been started so far.
//! 2. If there are any, it gathers what it has changed in their ranges.
//! 3. It makes its writes visible and queues those changes under one lock, which puts them in order. A watch
//!    that has been started since step 1, and has no changes from step 2, is told that it lagged.
//! 4. A watcher takes a commit from its queue once that is durable.
//!
//! Step 3 has no await, and runs inside a [`Gate`]. A new watch waits until the writers that entered before
//! it have left. So it misses no commit that a later snapshot does not include. No writer ever waits for a
//! watcher: a full queue drops the commit.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};
use yieldstore_runtime::{Error, Result, Signal};
use yieldstore_wal::{Gsn, LogId};

use super::Engine;
use crate::{catalog::TableId, row::Bytes};

/// The most memory that the queue of one watch takes, and that one commit's changes for it do.
pub(crate) const MAX_QUEUED_BYTES: usize = 4 << 20;

/// What a commit has done to one key.
pub struct Change {
    /// The key.
    pub key: Bytes,
    /// What it has now.
    pub value: NewValue,
}

/// The value that a commit has left.
pub enum NewValue {
    /// The key has been deleted.
    Absent,
    /// The value.
    Carried(Bytes),
    /// The value is too long to be queued.
    Omitted,
}

/// What a watcher is told.
pub enum Notice {
    /// The changes of one commit, in the order of their keys.
    Commit(Vec<Change>),
    /// Commits have been dropped here.
    Lagged,
}

impl Change {
    pub(crate) fn size(&self) -> usize {
        let value = if let NewValue::Carried(value) = &self.value { value.len() } else { 0 };
        size_of::<Self>() + self.key.len() + value
    }
}

impl Notice {
    fn size(&self) -> usize {
        match self {
            Self::Commit(changes) => {
                size_of::<Self>() + changes.iter().map(Change::size).sum::<usize>()
            }
            Self::Lagged => 0,
        }
    }
}

pub(crate) struct Watch {
    /// How many were started before it.
    number: u64,
    table: TableId,
    low: Vec<u8>,
    high: Option<Vec<u8>>,
    queue: Mutex<Queue>,
    changed: Signal,
}

#[derive(Default)]
struct Queue {
    /// Each notice with the commit record that has to be durable first.
    notices: VecDeque<(Notice, Gsn)>,
    bytes: usize,
    /// Why nothing more will come.
    end: Option<Error>,
}

impl Watch {
    pub(crate) fn table(&self) -> TableId {
        self.table
    }

    pub(crate) fn covers(&self, key: &[u8]) -> bool {
        *key >= *self.low && self.high.as_deref().is_none_or(|high| key < high)
    }

    fn push(&self, mut notice: Notice, record: Gsn) {
        let mut queue = self.queue.lock();
        if queue.bytes + notice.size() > MAX_QUEUED_BYTES {
            notice = Notice::Lagged;
        }
        if matches!(notice, Notice::Lagged) {
            queue.notices.pop_back_if(|(last, _)| matches!(last, Notice::Lagged));
        }
        queue.bytes += notice.size();
        queue.notices.push_back((notice, record));
    }
}

/// What one commit has to tell each watch.
pub(crate) type Deliveries = Vec<(Arc<Watch>, Notice)>;

pub(crate) struct Watches {
    /// Whether `list` has any, which can be read without its lock.
    is_used: AtomicBool,
    list: RwLock<Vec<Arc<Watch>>>,
    /// How many have ever been added to `list`.
    started: AtomicU64,
    /// For each log, the writers inside a gate that entered in an even and in an odd phase.
    inside: Box<[CachePadded<[AtomicUsize; 2]>]>,
    phase: AtomicUsize,
    changing_phase: Mutex<()>,
    order: Mutex<()>,
}

/// Held from before a writer looks for new watches until its commit is visible.
struct Gate<'a>(&'a AtomicUsize);

impl<'a> Gate<'a> {
    #[inline]
    fn enter(watches: &'a Watches, log: LogId) -> Self {
        let inside = &watches.inside[log.index()][watches.phase.load(SeqCst) % 2];
        inside.fetch_add(1, SeqCst);
        Self(inside)
    }
}

impl Drop for Gate<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Watches {
    pub(super) fn new(logs: usize) -> Self {
        Self {
            is_used: AtomicBool::new(false),
            list: RwLock::default(),
            started: AtomicU64::new(0),
            inside: (0..logs).map(|_| CachePadded::default()).collect(),
            phase: AtomicUsize::new(0),
            changing_phase: Mutex::default(),
            order: Mutex::default(),
        }
    }

    #[inline]
    pub(crate) fn is_used(&self) -> bool {
        self.is_used.load(SeqCst)
    }

    pub(crate) fn list(&self) -> Vec<Arc<Watch>> {
        self.list.read().clone()
    }

    fn change_list(&self, change: impl FnOnce(&mut Vec<Arc<Watch>>)) {
        let mut list = self.list.write();
        change(&mut list);
        self.is_used.store(!list.is_empty(), SeqCst);
    }

    /// How many watches have been started. Each of them is in the list by now, unless it has ended.
    #[inline]
    pub(crate) fn started(&self) -> u64 {
        self.started.load(SeqCst)
    }

    /// Adds a watch, and waits for the commits that are becoming visible without knowing of it.
    fn add(&self, make: impl FnOnce(u64) -> Watch) -> Arc<Watch> {
        let _turn = self.changing_phase.lock();
        let watch = Arc::new(make(self.started()));
        self.change_list(|list| list.push(watch.clone()));
        self.started.fetch_add(1, SeqCst);
        // A writer may have read the phase long before it counted itself, so both have to empty.
        for _ in 0..2 {
            let phase = self.phase.fetch_add(1, SeqCst) % 2;
            while self.inside.iter().any(|inside| inside[phase].load(SeqCst) > 0) {
                std::thread::yield_now();
            }
        }
        watch
    }

    /// Calls `make_visible`, and queues the notices of the commit with this record. The writer has gathered
    /// its `deliveries` for the first `known` watches.
    #[inline]
    pub(crate) fn publish(
        &self,
        known: u64,
        deliveries: Option<Deliveries>,
        record: Gsn,
        make_visible: impl FnOnce(),
    ) {
        let _gate = Gate::enter(self, record.log());
        if deliveries.is_none() && self.started() <= known {
            return make_visible();
        }
        let mut deliveries = deliveries.unwrap_or_default();
        for newer in self.list.read().iter().filter(|watch| watch.number >= known) {
            // It may have joined the list in time for the gathering, and then it has missed nothing.
            if !deliveries.iter().any(|(watch, _)| Arc::ptr_eq(watch, newer)) {
                deliveries.push((newer.clone(), Notice::Lagged));
            }
        }
        let order = self.order.lock();
        make_visible();
        let push = |(watch, notice): (Arc<Watch>, _)| {
            watch.push(notice, record);
            watch
        };
        let watches: Vec<_> = deliveries.into_iter().map(push).collect();
        drop(order);
        watches.iter().for_each(|watch| watch.changed.notify());
    }

    /// Ends the watches of a table, or all.
    pub(crate) fn end(&self, table: Option<TableId>, why: Error) {
        for watch in self.list().iter().filter(|it| table.is_none_or(|table| table == it.table)) {
            watch.queue.lock().end.get_or_insert_with(|| why.clone());
            watch.changed.notify();
        }
    }
}

/// The receiving end of a watch. It does not keep the database open.
pub struct Watcher {
    engine: Arc<Engine>,
    watch: Arc<Watch>,
}

impl Watcher {
    /// Begins to watch the keys from `low` and below `high`.
    pub(crate) fn start(
        engine: &Arc<Engine>,
        table: TableId,
        low: Vec<u8>,
        high: Option<Vec<u8>>,
    ) -> Result<Self> {
        let watch = engine.watches().add(|number| Watch {
            number,
            table,
            low,
            high,
            queue: Mutex::default(),
            changed: Signal::default(),
        });
        let watcher = Self { engine: engine.clone(), watch };
        engine.ensure_open().map(|()| watcher)
    }

    /// Waits for the next notice. Dropping the future loses none.
    pub async fn next(&self) -> Result<Notice> {
        let wal = self.engine.pool().wal();
        let Watch { queue, changed, .. } = &*self.watch;
        loop {
            let first_record = || {
                let queue = queue.lock();
                let first = queue.notices.front().map(|&(_, record)| Ok(record));
                first.or_else(|| queue.end.clone().map(Err))
            };
            let record = changed.until_some(first_record).await?;
            wal.make_durable(&record.into()).await?;
            let mut queue = queue.lock();
            if let Some((notice, _)) = queue.notices.pop_front_if(|(_, it)| wal.is_durable(*it)) {
                queue.bytes -= notice.size();
                return Ok(notice);
            }
        }
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.engine.watches().change_list(|list| list.retain(|it| !Arc::ptr_eq(it, &self.watch)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watch_that_starts_during_a_commit_gets_its_changes_or_lags_but_not_both() {
        let watches = Watches::new(1);
        let known = watches.started();
        let [in_time, too_late] = [(); 2].map(|()| {
            watches.add(|number| Watch {
                number,
                table: TableId(1),
                low: Vec::new(),
                high: None,
                queue: Mutex::default(),
                changed: Signal::default(),
            })
        });
        let deliveries = vec![(in_time.clone(), Notice::Commit(Vec::new()))];
        watches.publish(known, Some(deliveries), Gsn::ZERO, || ());
        let lags = |watch: &Watch| {
            let queue = watch.queue.lock();
            Vec::from_iter(queue.notices.iter().map(|(it, _)| matches!(it, Notice::Lagged)))
        };
        assert_eq!([lags(&in_time), lags(&too_late)], [[false], [true]]);
    }
}

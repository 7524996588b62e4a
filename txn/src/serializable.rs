//! Serializable transactions, by validating what they have read.
//!
//! Writers commit one at a time, each after finding that no commit since its snapshot has touched
//! its reads. So the order of commits is a serial order, and every snapshot is a point in it: a
//! transaction that only reads needs no validation.

use parking_lot::Mutex;
use yieldstore_index::{LeafCopy, Seek, Tree};
use yieldstore_runtime::{
    Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::Dependencies;

use crate::{
    Handle, Transaction, bytes,
    engine::CONFLICTS,
    header::Header,
    read::{Version, malformed_row},
    successor,
    transaction::conflict,
    view::View,
};

/// A read set that grows beyond this is made coarser.
const MAX_BYTES: usize = 256 << 10;

/// The keys of a table from `low` and below `high`.
struct Interval {
    tree: Tree,
    low: Vec<u8>,
    high: Option<Vec<u8>>,
}

impl Interval {
    fn size(&self) -> usize {
        size_of::<Self>() + self.low.len() + self.high.as_ref().map_or(0, Vec::len)
    }

    fn touches(&self, other: &Self) -> bool {
        let reaches = |high: &Option<Vec<u8>>, low| high.as_ref().is_none_or(|high| high >= low);
        self.tree == other.tree
            && reaches(&self.high, &other.low)
            && reaches(&other.high, &self.low)
    }

    fn absorb(&mut self, other: &mut Self) {
        self.low = std::mem::take(&mut self.low).min(std::mem::take(&mut other.low));
        self.high = self.high.take().zip(other.high.take()).map(|(a, b)| a.max(b));
    }
}

#[derive(Default)]
pub(crate) struct ReadSet {
    intervals: Vec<Interval>,
    bytes: usize,
}

impl ReadSet {
    fn add(&mut self, mut interval: Interval) {
        if let Some(mut last) = self.intervals.pop_if(|last| last.touches(&interval)) {
            self.bytes -= last.size();
            interval.absorb(&mut last);
        }
        self.bytes += interval.size();
        self.intervals.push(interval);
        if self.bytes > test_hooks::scaled(MAX_BYTES, 4096) {
            self.coarsen();
        }
    }

    /// Joins the intervals that touch and, unless that halves them, every other pair of neighbours.
    /// Covering more can only add conflicts.
    fn coarsen(&mut self) {
        let count = self.intervals.len();
        self.intervals.sort_unstable_by(|a, b| (a.tree.0, &a.low).cmp(&(b.tree.0, &b.low)));
        self.join(Interval::touches);
        if self.intervals.len() > count / 2 {
            let mut turn = false;
            self.join(|kept, next| {
                turn = !turn && kept.tree == next.tree;
                turn
            });
        }
        self.bytes = self.intervals.iter().map(Interval::size).sum();
    }

    fn join(&mut self, mut should: impl FnMut(&Interval, &Interval) -> bool) {
        self.intervals
            .dedup_by(|next, kept| should(kept, next).then(|| kept.absorb(next)).is_some());
    }
}

impl Handle {
    /// Takes a snapshot, for a transaction that is serializable with others of its kind.
    pub fn begin_serializable(&self) -> Transaction {
        let mut transaction = self.begin();
        transaction.reads = Some(Box::new(Mutex::default()));
        transaction
    }
}

impl Transaction {
    #[inline]
    pub(crate) fn note_read(&self, tree: Tree, key: &[u8]) {
        if self.reads.is_some() {
            self.note_range(tree, key, Some(&successor(key)));
        }
    }

    #[inline]
    pub(crate) fn note_range(&self, tree: Tree, low: &[u8], high: Option<&[u8]>) {
        if let Some(reads) = &self.reads {
            reads.lock().add(Interval { tree, low: low.to_vec(), high: high.map(<[u8]>::to_vec) });
        }
    }

    pub(crate) async fn validate_and_publish(mut self, durably: bool) -> Result<Dependencies> {
        // A task of its own, so that other commits never wait for a future that nobody polls.
        let session = self.session.clone();
        let task = self.engine().runtime.clone().spawn(async move {
            let turn = session.engine.validating.lock().await;
            let latest = Transaction::new(session.clone());
            let reads = self.reads.take().map(|reads| reads.into_inner().intervals);
            for interval in reads.iter().flatten() {
                if self.view().has_changed(latest.view(), interval).await? {
                    drop((turn, latest));
                    session.engine.counters.add(CONFLICTS, 1);
                    test_hooks::reached(Rare::ValidationFailed);
                    return self.rollback().await.and(Err(conflict()));
                }
            }
            drop(latest);
            self.publish(durably).await
        });
        task.await.flatten()
    }
}

impl View<'_> {
    /// Whether `latest` sees a write in the interval that this view does not.
    async fn has_changed(self, latest: View<'_>, interval: &Interval) -> Result<bool> {
        let (pool, tree) = (&*self.engine.pool, interval.tree);
        let mut rows = RawRows::new(tree, interval);
        while let Some((key, newest)) = rows.next(self, |header| !self.sees(header)).await? {
            let committed = latest.visible(tree, &key, Some(newest)).await?;
            if committed.is_some_and(|version| !self.sees(version.header)) {
                return Ok(true);
            }
        }
        // The row of a delete that has been collected is in the archive.
        let Some(shadow) = pool.run(|| self.shadow_of(tree)).await? else { return Ok(false) };
        let mut rows = RawRows::new(shadow, interval);
        while let Some((key, archived)) = rows.next(self, |_| true).await? {
            let newest = pool.run(|| crate::read::newest(pool, tree, &key)).await?;
            let is_own = newest.as_ref().is_some_and(|newest| self.is_own(newest.header));
            let committed = latest.visible(tree, &key, newest).await?;
            if !is_own && committed.is_none_or(|version| version.header != archived.header) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// The newest versions in an interval, whoever wrote them.
struct RawRows<'i> {
    tree: Tree,
    from: Option<Vec<u8>>,
    high: Option<&'i [u8]>,
    leaf: LeafCopy,
    entries: std::ops::Range<usize>,
}

impl<'i> RawRows<'i> {
    fn new(tree: Tree, Interval { low, high, .. }: &'i Interval) -> Self {
        Self {
            tree,
            from: Some(low.clone()),
            high: high.as_deref(),
            leaf: LeafCopy::default(),
            entries: 0..0,
        }
    }

    async fn next(
        &mut self,
        view: View<'_>,
        wanted: impl Fn(Header) -> bool,
    ) -> Result<Option<(bytes::Bytes, Version)>> {
        let pool = &*view.engine.pool;
        loop {
            let (node, page) = (self.leaf.node(), self.leaf.page());
            if let Some(index) =
                self.entries.find(|&at| wanted(Header::read(page, node.payload(at).offset)))
            {
                let version = Version::read(page, node.payload(index));
                let version = version.ok_or_else(|| malformed_row(pool, self.leaf.id()))?;
                return Ok(Some((bytes::key(node, index), version)));
            }
            let Some(from) = self.from.take() else { return Ok(None) };
            let seek = Seek::From(&from);
            pool.run(|| self.tree.copy_leaf(pool, seek, &mut self.leaf)).await?;
            self.entries = self.leaf.entries_between(&from, self.high);
            self.from =
                self.leaf.fence().filter(|fence| seek.passes(fence, self.high)).map(<[u8]>::to_vec);
        }
    }
}

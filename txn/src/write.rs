//! Puts and deletes. The first writer of a row wins.

use yieldstore_bufpool::{Allocation, Attempt, Edit, EditClass, PageId, Pool, Stall};
use yieldstore_index::{Extent, ExtentWriter, MAX_ENTRY_LEN, MAX_KEY_LEN, MAX_VALUE_LEN, Tree};
use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_runtime::{Error, ErrorKind, Result};

use yieldstore_wal::LogId;

use crate::{
    Transaction,
    engine::{CONFLICTS, Engine},
    header::{Address, Content, HEADER_LEN, Header},
    oracle::WriterId,
    read::malformed_row,
    record::{Before, Delta, Event, Record, differences},
    rollback,
    transaction::{Writer, conflict},
    view::View,
};

/// A transaction is short until it has made this many writes.
const SHORT_WRITES: u64 = 256;

enum Outcome {
    Done { existed: bool },
    Taken(WriterId),
    Reverting(WriterId),
}

impl Transaction {
    /// Sets the value of `key`.
    #[inline]
    pub async fn put(&mut self, tree: Tree, key: &[u8], value: &[u8]) -> Result<()> {
        if key.len() > MAX_KEY_LEN {
            return Err(too_large(ErrorKind::KeyTooLarge, "key", key.len(), MAX_KEY_LEN));
        }
        self.prepare_write().await?;
        if key.len() + HEADER_LEN + value.len() > MAX_ENTRY_LEN {
            return Box::pin(self.put_large(tree, key, value)).await;
        }
        self.write(tree, key, Content::Inline, value).await.map(drop)
    }

    /// Removes `key`, and says whether it was there.
    pub async fn delete(&mut self, tree: Tree, key: &[u8]) -> Result<bool> {
        self.prepare_write().await?;
        self.note_read(tree, key);
        self.write(tree, key, Content::Tombstone, &[]).await
    }

    async fn put_large(&mut self, tree: Tree, key: &[u8], value: &[u8]) -> Result<()> {
        if value.len() > MAX_VALUE_LEN {
            return Err(too_large(ErrorKind::ValueTooLarge, "value", value.len(), MAX_VALUE_LEN));
        }
        self.begin_steps()?;
        self.finish_large(tree, key, ExtentWriter::default(), value, None).await
    }

    /// Adds the last piece to a value that [`begin_steps`](Self::begin_steps) began, and publishes it.
    pub(crate) async fn finish_large(
        &mut self,
        tree: Tree,
        key: &[u8],
        mut extents: ExtentWriter,
        last: &[u8],
        below: Option<PageId>,
    ) -> Result<()> {
        self.add_piece(&mut extents, last, below).await?;
        let (pool, log, allocate) = self.extent_allocator(below);
        let stored = extents.finish(pool, log, allocate).await?;
        self.write(tree, key, Content::Large, &stored.encode()).await.map(drop)
    }

    /// With `below`, it fails as `LimitReached` rather than take a page from that one on.
    pub(crate) async fn add_piece(
        &mut self,
        extents: &mut ExtentWriter,
        piece: &[u8],
        below: Option<PageId>,
    ) -> Result<()> {
        let (pool, log, allocate) = self.extent_allocator(below);
        extents.write(pool, log, piece, allocate).await
    }

    fn extent_allocator(
        &mut self,
        below: Option<PageId>,
    ) -> (&Pool, LogId, impl FnMut(usize) -> Attempt<(PageId, bool)>) {
        let (View { engine, .. }, writer) = self.split_borrow();
        let (pool, writer) = (&*engine.pool, writer.as_mut().expect("the steps have begun"));
        let log = writer.log;
        let find = move |pages| {
            let allocation = pool.find_pages(log, pages)?;
            if below.is_some_and(|end| allocation.first.plus(pages) > end) {
                return Err(Error::new(ErrorKind::LimitReached, "no lower pages are free").into());
            }
            Ok((allocation, pages))
        };
        (pool, log, move |pages| writer.allocate(engine, || find(pages), |_, _, _| Ok(())))
    }

    /// Starts an operation that allocates pages and then publishes them with one write. If it is
    /// dropped or fails before that, the transaction's next step frees them.
    pub(crate) fn begin_steps(&mut self) -> Result<(&Engine, &mut Writer)> {
        let (view, writer) = self.split_borrow();
        let writer = Writer::lend(view.engine, writer, view.engine.pool.wal().local_log())?;
        writer.unfinished_after = Some(writer.last);
        Ok((view.engine, writer))
    }

    /// Refuses a doomed transaction, and undoes an operation that was left unfinished.
    #[inline]
    pub(crate) async fn prepare_write(&mut self) -> Result<()> {
        self.ensure_no_conflict()?;
        if self.is_half_done {
            return Err(half_done());
        }
        self.undo_unfinished().await
    }

    #[inline]
    pub(crate) fn ensure_no_conflict(&self) -> Result<()> {
        self.engine().ensure_open()?;
        if self.lost_to.is_some() { Err(conflict()) } else { Ok(()) }
    }

    #[inline]
    pub(crate) async fn undo_unfinished(&mut self) -> Result<()> {
        if let (view, Some(writer)) = self.split_borrow()
            && let Some(start) = writer.unfinished_after
        {
            test_hooks::reached(Rare::UnfinishedPutUndone);
            Box::pin(rollback::undo(
                view.engine,
                writer.log,
                writer.id.stamp,
                &mut writer.last,
                start,
            ))
            .await?;
            writer.unfinished_after = None;
        }
        Ok(())
    }

    #[inline]
    pub(crate) async fn write(
        &mut self,
        tree: Tree,
        key: &[u8],
        content: Content,
        body: &[u8],
    ) -> Result<bool> {
        loop {
            let (view, writer) = self.split_borrow();
            let engine = view.engine;
            if engine.streams.backlog.is_overdrawn() && !holds_few_rows(writer.as_ref()) {
                Box::pin(engine.wait_for_collector()).await?;
            }
            let mut collided = false;
            let attempt = || try_write(view, writer, (tree, key), content, body, &mut collided);
            let outcome = engine.pool.run(attempt).await;
            match engine.ensure_open().and(outcome)? {
                Outcome::Done { existed } => return Ok(existed),
                // The row is about to be as it was, so there is no conflict to report.
                Outcome::Reverting(rival) => Box::pin(engine.await_writer(rival)).await?,
                Outcome::Taken(rival) => {
                    engine.counters.add(CONFLICTS, 1);
                    self.lost_to = Some(rival);
                    return Err(conflict());
                }
            }
        }
    }
}

/// Whether a short transaction is under way. It is slowed down last, since others wait for its rows.
#[inline]
fn is_short(writer: Option<&Writer>) -> bool {
    writer.is_some_and(|writer| writer.writes < SHORT_WRITES)
}

/// The same, except that a transaction which has only stored a large value holds no row yet.
#[inline]
fn holds_few_rows(writer: Option<&Writer>) -> bool {
    writer.is_some_and(|writer| (1..SHORT_WRITES).contains(&writer.writes))
}

/// One attempt at a write (rule 1).
fn try_write(
    view: View<'_>,
    writer: &mut Option<Writer>,
    (tree, key): (Tree, &[u8]),
    content: Content,
    body: &[u8],
    collided: &mut bool,
) -> Attempt<Outcome> {
    let (engine, pool) = (view.engine, &*view.engine.pool);
    let log = writer.as_ref().map_or_else(|| pool.wal().local_log(), |writer| writer.log);
    let class = if is_short(writer.as_ref()) { EditClass::Continuing } else { EditClass::New };
    let mut edit = pool.edit(log, class)?;
    // The archive is read first, because finding it may need the very leaf that is to be latched.
    let horizon = engine.oracle.horizon();
    let archived = view.archived(tree, key)?.map(|version| version.header);
    let row = engine.contention.row(pool, log, (tree, key), collided)?;
    let old = row
        .payload()
        .map(|payload| Header::split(payload).ok_or_else(|| malformed_row(pool, row.leaf())))
        .transpose()?;
    if let Some((header, _)) = old.filter(|(header, _)| !view.sees(*header)) {
        let rival = WriterId { slot: header.slot, stamp: header.stamp };
        if !engine.oracle.is_open(rival) && engine.oracle.commit_of(rival).is_none() {
            return Err(malformed_row(pool, row.leaf()).into());
        }
        return Ok(if engine.oracle.is_aborting(rival) {
            Outcome::Reverting(rival)
        } else {
            Outcome::Taken(rival)
        });
    }
    if old.is_none() && view.is_archived() {
        // The tombstone of a write that this snapshot does not see may have been collected.
        if let Some(Header { slot, stamp, .. }) = archived {
            return Ok(Outcome::Taken(WriterId { slot, stamp }));
        } else if horizon != engine.oracle.horizon() {
            return Err(Stall::Retry);
        }
    }
    let existed = old.is_some_and(|(header, _)| header.content != Content::Tombstone);
    if content == Content::Tombstone && !existed {
        return Ok(Outcome::Done { existed });
    }
    if !row.fits(HEADER_LEN + body.len()) {
        return Err(row.split(pool, log, HEADER_LEN + body.len()));
    }

    // Rule 4. So recovery never finds a row with two uncommitted versions by different writers.
    if old.is_some() {
        edit.depend_on(&view.seen.lock());
    }
    let writer = Writer::lend(engine, writer, log)?;
    let in_place = old.filter(|(header, old)| {
        (header.content, content, old.len()) == (Content::Inline, Content::Inline, body.len())
    });
    let changed = in_place.map(|(_, old)| differences(old, body));
    let before = match (old, &changed) {
        (Some((header, old)), Some(changed)) => {
            Before::Delta { header, delta: Delta::new(old, changed, &mut writer.scratch) }
        }
        (Some((header, body)), None) => {
            Before::Whole { header, body, deleted: content == Content::Tombstone }
        }
        (None, _) => Before::Absent,
    };
    let WriterId { slot, stamp } = writer.id;
    let record = Record {
        stamp,
        previous: writer.last,
        progress: 0,
        event: Event::Wrote { tree, key, before },
    };
    let appending = engine.streams.append(pool, &mut edit, &record)?;
    let address = appending.address;
    let header = Header { stamp, content, slot, record: address }.encode();
    match changed {
        Some(changed) => {
            let runs = changed.into_iter().map(|range| (HEADER_LEN + range.start, &body[range]));
            row.patch(&mut edit, std::iter::once((0, &header[..])).chain(runs));
        }
        None => row.put(&mut edit, &[&header, body]),
    }
    appending.commit(edit)?;
    (writer.last, writer.unfinished_after, writer.writes) = (address, None, writer.writes + 1);
    Ok(Outcome::Done { existed })
}

impl Writer {
    #[inline]
    fn lend<'w>(engine: &Engine, writer: &'w mut Option<Self>, log: LogId) -> Result<&'w mut Self> {
        match writer {
            Some(writer) => Ok(writer),
            None => {
                let id = engine.oracle.begin_writing()?;
                Ok(writer.insert(Self {
                    id,
                    log,
                    last: Address::NONE,
                    unfinished_after: None,
                    writes: 0,
                    scratch: Vec::new(),
                }))
            }
        }
    }

    /// Allocates pages that a rollback will free. `fill` may add their contents to the same edit.
    pub(crate) fn allocate<'a>(
        &mut self,
        engine: &'a Engine,
        find: impl FnOnce() -> Attempt<(Allocation<'a>, usize)>,
        fill: impl FnOnce(&mut Edit<'a>, PageId, bool) -> Attempt<()>,
    ) -> Attempt<(PageId, bool)> {
        let mut edit = engine.pool.edit(self.log, EditClass::New)?;
        let (allocation, pages) = find()?;
        let (first, fresh) = (allocation.first, allocation.fresh);
        fill(&mut edit, first, fresh)?;
        let event = Event::Allocated(Extent { first, pages });
        let record = Record { stamp: self.id.stamp, previous: self.last, progress: 0, event };
        let appending = engine.streams.append(&engine.pool, &mut edit, &record)?;
        let address = appending.address;
        edit.allocate(allocation);
        appending.commit(edit)?;
        self.last = address;
        Ok((first, fresh))
    }
}

#[cold]
fn half_done() -> Error {
    let message = "an operation on several rows was dropped or failed halfway; roll the transaction \
                   back, wholly or to an earlier savepoint";
    Error::new(ErrorKind::InvalidInput, message)
}

#[cold]
pub(crate) fn too_large(kind: ErrorKind, what: &str, len: usize, limit: usize) -> Error {
    Error::new(
        kind,
        format!("the {what} has {len} bytes and the limit is {limit}; shorten or split it"),
    )
}

//! A transaction's life: its snapshot, its slot, and how it ends.

use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use yieldstore_bufpool::EditClass;
use yieldstore_runtime::{Error, ErrorKind, JoinHandle, Result};
use yieldstore_wal::{Dependencies, LogId};

use crate::{
    engine::{COMMITS, Engine, Session},
    header::Address,
    oracle::WriterId,
    record::{Event, Record},
    rollback,
    savepoint::Savepoints,
    serializable::ReadSet,
    snapshot::Snapshot,
    view::View,
};

/// A snapshot, and the writes made on top of it. Dropping it rolls them back in the background.
pub struct Transaction {
    pub(crate) session: Arc<Session>,
    pub(crate) snapshot: Snapshot,
    /// Whether the snapshot is still in the register.
    reading: bool,
    /// Set if the log had failed, so that commits which reported that failure stay unseen.
    durable_only: bool,
    /// The commits that this transaction has seen and that may not be durable (rule 4).
    pub(crate) seen: Mutex<Dependencies>,
    pub(crate) writer: Option<Writer>,
    /// Whoever got to a row first. This transaction can then only roll back.
    pub(crate) lost_to: Option<WriterId>,
    /// Set while an operation on several rows is under way. If it stays set, the future was dropped.
    pub(crate) is_half_done: bool,
    /// What a serializable transaction has read.
    pub(crate) reads: Option<Box<Mutex<ReadSet>>>,
    pub(crate) savepoints: Option<Box<Savepoints>>,
}

pub(crate) struct Writer {
    pub(crate) id: WriterId,
    pub(crate) log: LogId,
    /// The newest record that is in effect.
    pub(crate) last: Address,
    /// What `last` was before an operation of several steps that has not finished.
    pub(crate) unfinished_after: Option<Address>,
    pub(crate) writes: u64,
    pub(crate) scratch: Vec<u8>,
}

/// The transaction that another one lost a row to.
pub struct Rival {
    engine: Arc<Engine>,
    id: WriterId,
}

impl Rival {
    /// Waits until it has committed or rolled back, so that a retry is not in vain.
    pub async fn finished(&self) -> Result<()> {
        self.engine.await_writer(self.id).await
    }
}

impl Engine {
    pub(crate) async fn await_writer(&self, id: WriterId) -> Result<()> {
        self.pool.poison().until(self.oracle.released(id), || !self.oracle.is_open(id)).await
    }
}

pub(crate) fn conflict() -> Error {
    let message = "another transaction got to the same key first; run this one again, as \
                   Database::transact does";
    Error::new(ErrorKind::Conflict, message)
}

impl Transaction {
    #[inline]
    pub(crate) fn new(session: Arc<Session>) -> Self {
        let engine = &*session.engine;
        let durable_only = engine.pool.wal().has_stopped() && !engine.has_deferred();
        let snapshot = engine.oracle.snapshots.open(session.shard, || engine.oracle.now());
        Self {
            session,
            snapshot,
            reading: true,
            durable_only,
            seen: Mutex::default(),
            writer: None,
            lost_to: None,
            is_half_done: false,
            reads: None,
            savepoints: None,
        }
    }

    #[inline(always)]
    pub(crate) fn engine(&self) -> &Engine {
        &self.session.engine
    }

    /// The engine, the snapshot's part and the writer's part, borrowed apart.
    pub(crate) fn split_borrow(&mut self) -> (View<'_>, &mut Option<Writer>) {
        let own = self.writer.as_ref().map(|writer| writer.id);
        let view = View {
            engine: &self.session.engine,
            snapshot: self.snapshot,
            own,
            durable_only: self.durable_only,
            seen: &self.seen,
        };
        (view, &mut self.writer)
    }

    #[inline(always)]
    pub(crate) fn view(&self) -> View<'_> {
        let own = self.writer.as_ref().map(|writer| writer.id);
        View {
            engine: self.engine(),
            snapshot: self.snapshot,
            own,
            durable_only: self.durable_only,
            seen: &self.seen,
        }
    }

    /// The transaction that this one has lost a row to, if any.
    pub fn rival(&self) -> Option<Rival> {
        self.lost_to.map(|id| Rival { engine: self.session.engine.clone(), id })
    }

    /// Commits. With `durably`, returns only once recovery would keep this transaction and every one
    /// whose writes it has seen.
    pub async fn commit(mut self, durably: bool) -> Result<()> {
        if self.lost_to.is_some() {
            self.rollback().await?;
            return Err(conflict());
        }
        self.prepare_write().await?;
        let session = self.session.clone();
        let (engine, began) =
            (&*session.engine, self.writer.is_some().then(|| session.engine.runtime.now()));
        let needs = if self.reads.is_some() && self.writer.is_some() {
            Box::pin(self.validate_and_publish(durably)).await?
        } else {
            self.publish(durably).await?
        };
        if durably {
            engine.pool.wal().make_durable(&needs).await?;
        }
        began.inspect(|&began| engine.commit_latencies.record(engine.runtime.now() - began));
        engine.counters.add(COMMITS, 1);
        Ok(())
    }

    /// Makes the writes visible, and returns the records that must be durable for them to last.
    #[inline]
    pub(crate) async fn publish(&mut self, durably: bool) -> Result<Dependencies> {
        let mut needs = std::mem::take(self.seen.get_mut());
        let engine = &*self.session.engine;
        engine.add_deferred(&mut needs);
        if let Some(&Writer { id, log, last, .. }) = self.writer.as_ref() {
            let record =
                Record { stamp: id.stamp, previous: last, progress: 0, event: Event::Commit };
            let append = || {
                let mut edit = engine.pool.edit(log, EditClass::Commit)?;
                edit.depend_on(&needs);
                Ok(engine.streams.append(&engine.pool, &mut edit, &record)?.commit(edit)?)
            };
            // Nothing from here to the end can be interrupted.
            let gsn = engine.pool.run(append).await?;
            self.writer = None;
            if durably {
                needs.add(gsn);
            } else {
                engine.note_deferred(gsn);
            }
            engine.oracle.commit(id, gsn, engine.pool.wal());
            engine.alarm.writer_finished();
        }
        self.stop_reading();
        Ok(needs)
    }

    /// Undoes the writes.
    pub async fn rollback(mut self) -> Result<()> {
        self.stop_reading();
        let engine = &*self.session.engine;
        engine.ensure_open()?;
        let Some(writer) = &mut self.writer else { return Ok(()) };
        engine.oracle.begin_abort(writer.id);
        // Others may wait for these rows, so whatever cannot be undone at once goes to a task. This
        // future may never be polled again.
        if rollback::abort(engine, writer).now_or_never().is_some() {
            self.writer = None;
        }
        match self.abort_in_background() {
            Some(task) => task.await,
            None => Ok(()),
        }
    }

    #[inline]
    fn abort_in_background(&mut self) -> Option<JoinHandle<()>> {
        let mut writer = self.writer.take()?;
        let engine = self.session.engine.clone();
        engine.oracle.begin_abort(writer.id);
        Some(
            self.engine().runtime.spawn(async move { rollback::abort(&engine, &mut writer).await }),
        )
    }

    #[inline]
    fn stop_reading(&mut self) {
        if std::mem::take(&mut self.reading) {
            self.engine().oracle.snapshots.close(self.session.shard, self.snapshot);
            self.engine().alarm.reader_finished();
        }
    }
}

impl Drop for Transaction {
    #[inline]
    fn drop(&mut self) {
        self.stop_reading();
        self.abort_in_background();
    }
}

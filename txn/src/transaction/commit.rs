//! How a transaction ends.

use std::sync::atomic::{Ordering::SeqCst, fence};

use futures_util::FutureExt;
use tracing::Instrument;
use yieldstore_runtime::{JoinHandle, Result};
use yieldstore_wal::Dependencies;

use super::{Transaction, writer::Writer, written_keys::WrittenKeys};

impl Transaction {
    /// Commits. With `durably`, returns only once recovery would keep this transaction and every one
    /// whose writes it has seen.
    pub async fn commit(mut self, durably: bool) -> Result<()> {
        let outcome = self.try_commit(durably).await;
        if self.has_lost() {
            self.rollback().await?;
        }
        outcome
    }

    /// The same, except that a transaction which [has lost](Self::has_lost) is left to the caller.
    /// Any other is good for nothing but being dropped, even if this future is dropped first.
    pub fn try_commit(&mut self, durably: bool) -> impl Future<Output = Result<()>> {
        let span = tracing::trace_span!("commit", durably, has_written = self.writer.is_some());
        self.publish_and_wait(durably).instrument(span)
    }

    async fn publish_and_wait(&mut self, durably: bool) -> Result<()> {
        self.prepare_write().await?;
        let began = self.writer.is_some().then(|| self.engine().runtime().now());
        if let Some(writes) =
            self.writer.as_mut().map(Writer::direct_writes).filter(|it| it.need_sync())
        {
            Box::pin(writes.sync(self.session.engine().pool())).await?;
        }
        if self.writer.is_some() && !self.is_unwatched {
            let known = self.engine().watches().started();
            let is_watched = self.engine().watches().is_used();
            let deliveries = if is_watched { self.gather_for_watches().await } else { Vec::new() };
            if let Some(writer) = &mut self.writer {
                writer.tell_at_commit(known, deliveries);
            }
        }
        let needs = match self.reads.serializable_from() {
            Some(from) if self.writer.is_some() => self.validate_and_publish(from, durably).await?,
            _ => self.publish(durably).await?,
        };
        let engine = self.engine();
        if durably {
            engine.pool().wal().make_durable(&needs).await?;
        }
        engine.metrics().count_commit(began.map(|began| engine.runtime().now() - began));
        Ok(())
    }

    /// Makes the writes visible, and returns the records that must be durable for them to last.
    #[inline]
    async fn publish(&mut self, durably: bool) -> Result<Dependencies> {
        let mut needs = self.take_needs();
        if let Some(writer) = &self.writer {
            let engine = self.engine();
            let journal = engine.journal();
            if journal.is_wanted() {
                let writes = WrittenKeys::new(self, writer).read().await;
                let attempt = || {
                    let commit = || writer.commit(engine, &mut needs, durably);
                    journal.commit_and_record(writes.as_ref(), commit)
                };
                engine.pool().run(attempt).await?;
            } else {
                engine.pool().run(|| writer.commit(engine, &mut needs, durably)).await?;
                // A serializable transaction that has begun meanwhile may not see this commit.
                fence(SeqCst);
                if journal.is_wanted() {
                    journal.record(WrittenKeys::new(self, writer).read_cached());
                }
            }
        }
        self.finish(durably);
        Ok(needs)
    }

    /// The commits that this one may not outlive.
    #[inline]
    pub(super) fn take_needs(&mut self) -> Dependencies {
        let mut needs = std::mem::take(self.seen.get_mut());
        self.engine().deferred().add_to(&mut needs, self.engine().pool().wal());
        needs
    }

    /// Lets others go on, without waiting for the disk. No await may lie between the writer's commit
    /// and this, or a dropped future would roll back what has been committed.
    #[inline]
    pub(super) fn finish(&mut self, durably: bool) {
        if let Some(writer) = self.writer.take() {
            writer.announce_end(self.engine(), durably);
        }
        if let Some(contender) = self.contender.take() {
            contender.release_all();
        }
        self.stop_reading();
    }

    /// Undoes the writes.
    pub async fn rollback(mut self) -> Result<()> {
        self.stop_reading();
        let engine = self.session.engine();
        engine.ensure_open()?;
        let Some(writer) = &mut self.writer else { return Ok(()) };
        engine.store().oracle().begin_abort(writer.id());
        // Others may wait for these rows, and this future may never be polled again. So whatever
        // cannot be undone without waiting goes to a task.
        if writer.abort(engine).now_or_never().is_some() {
            self.writer = None;
        }
        match self.abort_in_background() {
            Some(task) => task.await,
            None => Ok(()),
        }
    }

    #[inline]
    pub(super) fn abort_in_background(&mut self) -> Option<JoinHandle<()>> {
        Some(self.writer.take()?.spawn_abort(self.session.engine()))
    }
}

//! How a transaction ends.

use futures_util::FutureExt;
use yieldstore_runtime::{JoinHandle, Result};
use yieldstore_wal::Dependencies;

use super::{Transaction, errors::conflict};

impl Transaction {
    /// Commits. With `durably`, returns only once recovery would keep this transaction and every one
    /// whose writes it has seen.
    pub async fn commit(mut self, durably: bool) -> Result<()> {
        if self.lost_to.is_some() {
            self.rollback().await?;
            return Err(conflict());
        }
        self.prepare_write().await?;
        let session = self.session.clone();
        let engine = session.engine();
        let began = self.writer.is_some().then(|| engine.runtime().now());
        let needs = if self.reads.is_some() && self.writer.is_some() {
            self.validate_and_publish(durably).await.flatten()?
        } else {
            self.publish(durably).await?
        };
        if durably {
            engine.pool().wal().make_durable(&needs).await?;
        }
        engine.metrics().count_commit(began.map(|began| engine.runtime().now() - began));
        Ok(())
    }

    /// Makes the writes visible, and returns the records that must be durable for them to last.
    #[inline]
    pub(super) async fn publish(&mut self, durably: bool) -> Result<Dependencies> {
        let engine = self.session.engine();
        let store = engine.store();
        let wal = store.pool().wal();
        let mut needs = std::mem::take(self.seen.get_mut());
        engine.deferred().add_to(&mut needs, wal);
        if let Some(writer) = &self.writer {
            let record = store.pool().run(|| writer.append_commit(store, &needs)).await?;
            // There is no await from here on, so a dropped future cannot leave the commit record
            // logged and the slot taken.
            if durably {
                needs.add(record);
            } else {
                engine.deferred().note(record, wal);
            }
            store.oracle().commit(writer.id(), record, wal);
            engine.gc().writer_finished();
            self.writer = None;
        }
        self.stop_reading();
        Ok(needs)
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

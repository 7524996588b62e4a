//! The log and the vote, as openraft 0.10 calls them.

use std::{fmt::Debug, io, ops::RangeBounds};

use openraft_0_10::{
    LogIdOptionExt, LogState, RaftLogReader, RaftTypeConfig,
    storage::{IOFlushed, RaftLogStorage},
    type_config::alias::LogIdOf,
};

use super::types::Types;
use crate::{
    fault::Fault,
    log::{Extent, Log},
};

/// A node's log and vote, from [`open`](super::open). It works only beside the
/// [`StateMachine`](super::StateMachine) that came with it.
#[derive(Debug)]
pub struct LogStore<C: RaftTypeConfig> {
    log: Log<Types<C>>,
}

impl<C: RaftTypeConfig> LogStore<C> {
    pub(super) fn new(log: Log<Types<C>>) -> Self {
        Self { log }
    }
}

impl<C: RaftTypeConfig> RaftLogReader<C> for LogStore<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<C::Entry>> {
        self.log.entries(range).await.map_err(Fault::into_io)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<C::Entry>> {
        self.log.batch(start..end).await.map_err(Fault::into_io)
    }

    async fn read_vote(&mut self) -> io::Result<Option<C::Vote>> {
        self.log.vote().await.map_err(Fault::into_io)
    }
}

impl<C: RaftTypeConfig> RaftLogStorage<C> for LogStore<C> {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<C>> {
        let Extent { last_purged_log_id, last_log_id } =
            self.log.extent().await.map_err(Fault::into_io)?;
        Ok(LogState { last_purged_log_id, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        Self::new(self.log.clone())
    }

    async fn save_vote(&mut self, vote: &C::Vote) -> io::Result<()> {
        self.log.save_vote(vote).await.map_err(Fault::into_io)
    }

    async fn save_committed(&mut self, committed: Option<LogIdOf<C>>) -> io::Result<()> {
        self.log.save_committed(&committed).await.map_err(Fault::into_io)
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<C>>> {
        self.log.committed().await.map_err(Fault::into_io)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<C>) -> io::Result<()>
    where
        I: IntoIterator<Item = C::Entry> + Send,
        I::IntoIter: Send,
    {
        // openraft 0.10 may apply an entry as soon as this returns. An apply does not wait for the
        // disk (rule 3), so the entry has to be durable by then and not only by the callback.
        self.log.append(entries).await.map_err(Fault::into_io)?;
        callback.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<C>>) -> io::Result<()> {
        self.log.truncate(last.next_index()).await.map_err(Fault::into_io)
    }

    async fn purge(&mut self, last: LogIdOf<C>) -> io::Result<()> {
        self.log.purge(&last).await.map_err(Fault::into_io)
    }
}

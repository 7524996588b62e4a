//! The log and the vote, as openraft 0.9 calls them.

use std::{fmt::Debug, ops::RangeBounds};

use openraft::{
    ErrorSubject, LogState, RaftLogReader, RaftTypeConfig, Vote,
    storage::{LogFlushed, RaftLogStorage},
};

use super::{
    error::Answer,
    types::{LogIdOf, Types},
};
use crate::log::{Extent, Log};

/// A node's log and vote, from [`open`](crate::open). It works only beside the
/// [`StateMachine`](crate::StateMachine) that came with it.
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
    ) -> Answer<C, Vec<C::Entry>> {
        self.log.entries(range).await.map_err(|fault| fault.reading(ErrorSubject::Logs))
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Answer<C, Vec<C::Entry>> {
        self.log.batch(start..end).await.map_err(|fault| fault.reading(ErrorSubject::Logs))
    }
}

impl<C: RaftTypeConfig> RaftLogStorage<C> for LogStore<C> {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Answer<C, LogState<C>> {
        let Extent { last_purged_log_id, last_log_id } =
            self.log.extent().await.map_err(|fault| fault.reading(ErrorSubject::Logs))?;
        Ok(LogState { last_purged_log_id, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        Self::new(self.log.clone())
    }

    async fn save_vote(&mut self, vote: &Vote<C::NodeId>) -> Answer<C, ()> {
        self.log.save_vote(vote).await.map_err(|fault| fault.writing(ErrorSubject::Vote))
    }

    async fn read_vote(&mut self) -> Answer<C, Option<Vote<C::NodeId>>> {
        self.log.vote().await.map_err(|fault| fault.reading(ErrorSubject::Vote))
    }

    async fn save_committed(&mut self, committed: Option<LogIdOf<C>>) -> Answer<C, ()> {
        self.log.save_committed(&committed).await.map_err(|fault| fault.writing(ErrorSubject::Logs))
    }

    async fn read_committed(&mut self) -> Answer<C, Option<LogIdOf<C>>> {
        self.log.committed().await.map_err(|fault| fault.reading(ErrorSubject::Logs))
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<C>) -> Answer<C, ()>
    where
        I: IntoIterator<Item = C::Entry> + Send,
        I::IntoIter: Send,
    {
        // openraft 0.9 waits for the callback before it goes on, so returning earlier gains nothing.
        self.log.append(entries).await.map_err(|fault| fault.writing(ErrorSubject::Logs))?;
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogIdOf<C>) -> Answer<C, ()> {
        self.log.truncate(first.index).await.map_err(|fault| fault.writing(ErrorSubject::Logs))
    }

    async fn purge(&mut self, last: LogIdOf<C>) -> Answer<C, ()> {
        self.log.purge(&last).await.map_err(|fault| fault.writing(ErrorSubject::Logs))
    }
}

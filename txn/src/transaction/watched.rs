//! Gathering what a writer has changed in the ranges that are watched.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_index::LargeValue;
use yieldstore_runtime::Result;

use super::{
    Transaction,
    written_keys::{KeySink, WrittenKeys},
};
use crate::{
    catalog::TableRef,
    engine::{Change, Deliveries, MAX_QUEUED_BYTES, NewValue, Notice, Watch},
    row::{
        Bytes, Content, Version,
        long_key::{Directory, Listed, MAX_SHORT_LEN, row_key},
    },
};

/// A longer value is not sent to watchers.
const MAX_CARRIED_LEN: usize = 64 << 10;

/// The rows that a writer has written for one watch.
struct Gathered {
    watch: Arc<Watch>,
    table: Option<TableRef>,
    /// The rows in the range, and all rows of long keys, which do not show where their key lies.
    rows: BTreeSet<Vec<u8>>,
    bytes: usize,
}

impl KeySink for Vec<Gathered> {
    fn add_written(&mut self, table: TableRef, row: Option<&[u8]>) {
        let is_wanted = |it: &&mut Gathered| {
            it.watch.table() == table.id()
                && row.is_none_or(|row| row.len() > MAX_SHORT_LEN || it.watch.covers(row))
        };
        for gathered in self.iter_mut().filter(is_wanted) {
            gathered.table = Some(table);
            match row.filter(|_| gathered.bytes <= MAX_QUEUED_BYTES) {
                Some(row) if gathered.rows.insert(row.to_vec()) => {
                    gathered.bytes += size_of::<Change>() + row.len()
                }
                Some(_) => {}
                None => gathered.bytes = MAX_QUEUED_BYTES + 1,
            }
        }
    }
}

impl Gathered {
    /// The keys in the range that the rows stand for. A write to a long key writes all its rows.
    fn keys(&self) -> BTreeSet<Vec<u8>> {
        let (mut long, short): (Vec<_>, _) =
            self.rows.iter().partition(|row| row.len() > MAX_SHORT_LEN);
        let mut keys: BTreeSet<_> = short.into_iter().cloned().collect();
        let mut directories = HashMap::from([(Vec::new(), Directory::default())]);
        let mut unread = usize::MAX;
        // Each pass finds the directories of one more level.
        while std::mem::replace(&mut unread, long.len()) > long.len() {
            long.retain(|row| {
                match directories.get(Directory::base_of(row)).map(|directory| directory.read(row))
                {
                    Some(Listed::Key(key)) => _ = keys.insert(key),
                    Some(Listed::Directory(next)) => {
                        _ = directories.insert(next.base().to_vec(), next)
                    }
                    Some(Listed::Foreign) | None => return true,
                }
                false
            });
        }
        keys.retain(|key| self.watch.covers(key));
        keys
    }
}

impl Transaction {
    /// What this writer's commit has to tell the watches. What cannot be read makes them lag, and so
    /// costs nobody a commit.
    pub(super) fn gather_for_watches(&self) -> BoxFuture<'_, Deliveries> {
        async move {
            let writer = self.writer.as_ref().expect("it has written");
            let watches = self.engine().watches().list();
            let new = |watch| Gathered { watch, table: None, rows: BTreeSet::new(), bytes: 0 };
            let all: Vec<_> = watches.iter().cloned().map(new).collect();
            let Some(all) = WrittenKeys::with_sink(self, writer, all).walk().await else {
                return watches.into_iter().map(|watch| (watch, Notice::Lagged)).collect();
            };
            let mut deliveries = Vec::new();
            for gathered in all {
                let Some(table) = gathered.table else { continue };
                match self.notice_of(table, &gathered).await.unwrap_or(Notice::Lagged) {
                    Notice::Commit(changes) if changes.is_empty() => {}
                    notice => deliveries.push((gathered.watch, notice)),
                }
            }
            deliveries
        }
        .boxed()
    }

    async fn notice_of(&self, table: TableRef, gathered: &Gathered) -> Result<Notice> {
        if gathered.bytes > MAX_QUEUED_BYTES {
            return Ok(Notice::Lagged);
        }
        let keys = gathered.keys();
        let mut changes = Vec::with_capacity(keys.len());
        let mut bytes = 0;
        for key in keys {
            let value = self.new_value(table, &row_key(&key)).await?;
            let change = Change { key: Bytes::from_vec(key), value };
            bytes += change.size();
            if bytes > MAX_QUEUED_BYTES {
                return Ok(Notice::Lagged);
            }
            changes.push(change);
        }
        Ok(Notice::Commit(changes))
    }

    async fn new_value(&self, table: TableRef, row: &[u8]) -> Result<NewValue> {
        let view = self.view();
        let Some(version) = view.find(table, row).await?.filter(Version::is_live) else {
            return Ok(NewValue::Absent);
        };
        if version.header.content == Content::Large
            && LargeValue::decode(&version.body).is_some_and(|it| it.size() > MAX_CARRIED_LEN)
        {
            return Ok(NewValue::Omitted);
        }
        let value = view.value_of(version).await?.filter(|value| value.len() <= MAX_CARRIED_LEN);
        Ok(value.map_or(NewValue::Omitted, NewValue::Carried))
    }
}

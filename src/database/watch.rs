//! Waiting for commits.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use futures_core::{Stream, stream::BoxStream};
use futures_util::stream;
use yieldstore_runtime::ProcessBound;
use yieldstore_txn::{self as inner, NewValue, Notice};

use crate::{Database, Error, KeyRange, Result, Table, Value, transaction::range::Interval};

/// What a [`Watcher`] reports. Keys and values are [`Value`]s, unless the table is typed.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Event<K = Value, V = Value> {
    /// The changes that one commit made in the watched range, in the order of their keys. There is at least
    /// one.
    Commit(Vec<Change<K, V>>),
    /// Some commits are missing here, for example because the watcher was too slow. Read the
    /// range again in a new transaction, which includes them all. The stream goes on with later commits.
    Lagged,
}

/// What a commit did to one key, as reported in [`Event::Commit`].
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Change<K = Value, V = Value> {
    /// The commit set the key to this value.
    Put(K, V),
    /// The commit set the key to a value of over 64 KiB, which the event leaves out. Read it in a
    /// transaction, which may see a later value.
    PutLarge(K),
    /// The commit deleted the key, or otherwise left it without a value.
    Delete(K),
}

impl<K, V> Change<K, V> {
    /// Returns the key that was written.
    pub fn key(&self) -> &K {
        let (Self::Put(key, _) | Self::PutLarge(key) | Self::Delete(key)) = self;
        key
    }
}

/// A stream of [`Event`]s, from [`Database::watch`]. Dropping it ends the watch.
///
/// When the database closes or the table is dropped, the stream gives the commits that it still has, then
/// the error [`Closed`](crate::ErrorKind::Closed) or [`NotFound`](crate::ErrorKind::NotFound), and ends. It does
/// not keep the database open. Dropping the future of its next event loses nothing.
#[must_use = "dropping a watcher ends the watch"]
pub struct Watcher<K = Value, V = Value>(Option<ProcessBound<Events<K, V>>>);

type Events<K, V> = BoxStream<'static, Result<Event<K, V>>>;

impl Database {
    /// Returns a stream of every later commit that writes a key in `range`. Pass `..` for the whole table.
    ///
    /// Commits arrive in their order, and only once they are on the disk. If you begin a transaction after
    /// this call has returned, every commit is either visible to that transaction or reported by the
    /// watcher, and some may be both. A row that is only locked, or is written with the value that it had,
    /// may be reported too.
    ///
    /// No writer waits for a watcher. Each watcher queues up to 4 MiB of changes. It gets [`Event::Lagged`]
    /// in place of commits that do not fit, in place of a bulk load, and in place of a commit that was
    /// under way when the watch began. While the database has no watcher, commits do no work for this.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let db = yieldstore::Options::new().temporary().await?;
    /// use futures::TryStreamExt;
    /// use yieldstore::Event;
    ///
    /// let jobs = db.table("jobs").await?;
    /// let mut watcher = db.watch(&jobs, ..).await?;
    /// let mut tx = db.begin();
    /// tx.put(&jobs, "1", "send mail").await?;
    /// tx.commit().await?;
    ///
    /// let Some(Event::Commit(changes)) = watcher.try_next().await? else { panic!() };
    /// assert_eq!(&**changes[0].key(), b"1");
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn watch(&self, table: &Table, range: impl KeyRange) -> Result<Watcher> {
        self.watch_as(table, Interval::of_range(&range), Ok).await
    }

    /// Returns a stream of every later commit that writes a key which starts with `prefix`. See
    /// [`watch`](Self::watch) for what the stream guarantees.
    pub async fn watch_prefix(&self, table: &Table, prefix: impl AsRef<[u8]>) -> Result<Watcher> {
        self.watch_as(table, Interval::of_prefix(prefix.as_ref()), Ok).await
    }

    pub(crate) async fn watch_as<K, V>(
        &self,
        table: &Table,
        Interval { low, high }: Interval,
        decode: impl Fn(Change) -> Result<Change<K, V>> + Send + 'static,
    ) -> Result<Watcher<K, V>>
    where
        K: 'static,
        V: 'static,
    {
        let watcher = self.handle()?.watch(table.tree_in(self.id())?, low, high);
        let watcher = watcher.map_err(Error::from_inner)?;
        // A drop of the table before the watch began has not ended it.
        table.tree_in(self.id())?;
        let events = stream::try_unfold((watcher, decode), |(watcher, decode)| async move {
            let event = match watcher.next().await.map_err(Error::from_inner)? {
                Notice::Lagged => Event::Lagged,
                Notice::Commit(changes) => Event::Commit(
                    changes.into_iter().map(public).map(&decode).collect::<Result<_>>()?,
                ),
            };
            Ok(Some((event, (watcher, decode))))
        });
        Ok(Watcher(Some(ProcessBound::new(Box::pin(events)))))
    }
}

fn public(inner::Change { key, value }: inner::Change) -> Change {
    match value {
        NewValue::Carried(value) => Change::Put(Value(key), Value(value)),
        NewValue::Omitted => Change::PutLarge(Value(key)),
        NewValue::Absent => Change::Delete(Value(key)),
    }
}

impl<K, V> Stream for Watcher<K, V> {
    type Item = Result<Event<K, V>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let event = match self.0.as_mut().map(ProcessBound::get_mut) {
            Some(Ok(events)) => std::task::ready!(events.as_mut().poll_next(context)),
            Some(Err(inherited)) => Some(Err(Error::from_inner(inherited))),
            None => None,
        };
        if !matches!(event, Some(Ok(_))) {
            self.0 = None;
        }
        Poll::Ready(event)
    }
}

impl<K, V> fmt::Debug for Watcher<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}

//! Scans as streams.

use std::{
    fmt,
    future::poll_fn,
    ops::ControlFlow,
    pin::Pin,
    task::{Context, Poll},
};

use futures_core::{FusedStream, Stream, future::BoxFuture};
use yieldstore_runtime::ProcessBound;
use yieldstore_txn::{Bytes, Cursor, Step, TableRef};

use super::range::Interval;
use crate::{Error, KeyRange, Result, Value};

/// A stream of keys and values, from [`Transaction::scan`](crate::Transaction::scan). It ends after an error.
///
/// Narrow and turn it before its first row. Several ranges and prefixes give the keys that are in all.
///
/// ```
/// # futures::executor::block_on(async {
/// # let folder = tempfile::tempdir().unwrap();
/// # let db = yieldstore::Database::open(folder.path()).await?;
/// use futures::TryStreamExt;
///
/// let (fruit, mut tx) = (db.table("fruit").await?, db.begin());
/// for name in ["apple", "apricot", "banana"] {
///     tx.put(&fruit, name, "").await?;
/// }
/// let (last, _) = tx.scan(&fruit).prefix("ap").rev().try_next().await?.unwrap();
/// assert_eq!(&*last, b"apricot");
/// # db.close().await }).unwrap();
/// ```
#[must_use = "a scan reads nothing until it is polled"]
pub struct Scan<'t>(ProcessBound<State<'t>>);

type Row = yieldstore_runtime::Result<Option<(Bytes, Bytes)>>;

#[expect(
    clippy::large_enum_variant,
    reason = "a short scan should allocate nothing for its cursor"
)]
enum State<'t> {
    /// No row has been asked for, so the range and the direction can still change.
    Planned {
        transaction: &'t yieldstore_txn::Transaction,
        tree: TableRef,
        keys: Interval,
        reverse: bool,
    },
    /// The cursor is at rest, and hands out the rows that it has in memory without a future.
    Ready(Cursor<'t>),
    /// The cursor has moved into a future that fetches its next row, and comes back with the row.
    Waiting(BoxFuture<'t, (Cursor<'t>, Row)>),
    /// The next poll yields this error.
    Failed(Error),
    Ended,
}

impl<'t> Scan<'t> {
    pub(crate) fn new(source: Result<(&'t yieldstore_txn::Transaction, TableRef)>) -> Self {
        let plan = |(transaction, tree)| State::Planned {
            transaction,
            tree,
            keys: Interval::default(),
            reverse: false,
        };
        Self(ProcessBound::new(source.map_or_else(State::Failed, plan)))
    }

    /// Keeps the keys in `range`. A range whose start is past its end is empty.
    pub fn range(self, range: impl KeyRange) -> Self {
        self.replan(|keys, _| keys.intersect(Interval::of_range(&range)))
    }

    /// Keeps the keys that start with `prefix`.
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        self.replan(|keys, _| keys.intersect(Interval::of_prefix(prefix.as_ref())))
    }

    /// Reverses the order.
    pub fn rev(self) -> Self {
        self.replan(|_, reverse| *reverse = !*reverse)
    }

    /// Lends each key and value to `visit`, until that breaks or the rows end. Returns what it broke with.
    ///
    /// This is faster than the stream, which makes two owned [`Value`]s for each row. The closure holds up no
    /// writer. After a break the scan can go on, with the next row.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// use std::ops::ControlFlow::{Break, Continue};
    ///
    /// let (jobs, mut tx) = (db.table("jobs").await?, db.begin());
    /// tx.put_many(&jobs, &[("1", "done"), ("2", "waiting"), ("3", "waiting")]).await?;
    /// let is_waiting = |key: &[u8], state: &[u8]| match state {
    ///     b"waiting" => Break(key.to_vec()),
    ///     _ => Continue(()),
    /// };
    /// assert_eq!(tx.scan(&jobs).visit(is_waiting).await?, Some(b"2".to_vec()));
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn visit<B>(
        &mut self,
        mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<B>,
    ) -> Result<Option<B>> {
        let mut scratch = Vec::new();
        loop {
            if let Ok(state) = self.0.get_mut()
                && let ControlFlow::Break(found) = state.visit_at_hand(&mut scratch, &mut visit)
            {
                return Ok(Some(found));
            }
            let row = poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await;
            let Some((key, value)) = row.transpose()? else { return Ok(None) };
            if let ControlFlow::Break(found) = visit(&key, &value) {
                return Ok(Some(found));
            }
        }
    }

    fn replan(mut self, change: impl FnOnce(&mut Interval, &mut bool)) -> Self {
        let Ok(state) = self.0.get_mut() else { return self };
        match state {
            State::Planned { keys, reverse, .. } => change(keys, reverse),
            State::Failed(_) => {}
            _ => {
                let message = "the scan has begun; call range, prefix and rev before its first row";
                *state = State::Failed(Error::invalid_input(message));
            }
        }
        self
    }
}

impl State<'_> {
    fn begin(&mut self) {
        if let State::Planned { transaction, tree, keys, reverse } = self {
            let Interval { low, high } = std::mem::take(keys);
            *self = State::Ready(transaction.cursor(*tree, low, high, *reverse));
        }
    }

    /// Visits the rows that need no waiting.
    #[inline]
    fn visit_at_hand<B>(
        &mut self,
        scratch: &mut Vec<u8>,
        visit: &mut impl FnMut(&[u8], &[u8]) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.begin();
        match self {
            State::Ready(cursor) => cursor.visit_at_hand(scratch, visit),
            _ => ControlFlow::Continue(()),
        }
    }

    #[inline]
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<(Value, Value)>>> {
        if let State::Ready(cursor) = self {
            match cursor.try_next() {
                Step::Row(index) => {
                    let (key, value) = cursor.row(index);
                    return Poll::Ready(Some(Ok((Value(key), Value(value)))));
                }
                Step::End => *self = State::Ended,
                Step::Wait => {}
            }
        }
        self.poll_slowly(context)
    }

    /// Handles every case but a row that is in memory already.
    fn poll_slowly(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<(Value, Value)>>> {
        let mut future = match std::mem::replace(self, State::Ended) {
            planned @ State::Planned { .. } => {
                *self = planned;
                self.begin();
                return self.poll(context);
            }
            State::Ready(mut cursor) => Box::pin(async move {
                let row = cursor.next().await;
                (cursor, row)
            }),
            State::Waiting(future) => future,
            State::Failed(error) => return Poll::Ready(Some(Err(error))),
            State::Ended => return Poll::Ready(None),
        };
        let Poll::Ready((cursor, row)) = future.as_mut().poll(context) else {
            *self = State::Waiting(future);
            return Poll::Pending;
        };
        if let Ok(Some(_)) = row {
            *self = State::Ready(cursor);
        }
        Poll::Ready(
            row.map_err(Error::from_inner)
                .transpose()
                .map(|row| row.map(|(key, value)| (Value(key), Value(value)))),
        )
    }
}

impl Stream for Scan<'_> {
    type Item = Result<(Value, Value)>;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match self.0.get_mut() {
            Ok(state) => state.poll(context),
            Err(inherited) => {
                self.0 = ProcessBound::new(State::Ended);
                Poll::Ready(Some(Err(Error::from_inner(inherited))))
            }
        }
    }
}

impl FusedStream for Scan<'_> {
    fn is_terminated(&self) -> bool {
        matches!(self.0.get(), Ok(State::Ended))
    }
}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}

//! Scans as streams.

use std::{
    fmt,
    future::poll_fn,
    ops::ControlFlow,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_core::{FusedStream, Stream};
use yieldstore_runtime::ProcessBound;

use super::{
    range::Interval,
    scan_state::{Plan, State},
};
use crate::{Error, KeyRange, Result, Table, Transaction, Value};

/// A stream of keys and values, from [`Transaction::scan`](crate::Transaction::scan). It ends after an error.
///
/// Call [`range`](Self::range), [`prefix`](Self::prefix) and [`rev`](Self::rev) before reading the first
/// row. With several ranges and prefixes, the scan gives the keys that match all of them.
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
pub struct Scan<'t>(ProcessBound<Source<'t>>);

#[expect(
    clippy::large_enum_variant,
    reason = "a short scan should allocate nothing for its cursor"
)]
enum Source<'t> {
    Borrowed(State<'t>),
    Owned(OwnedState),
}

self_cell::self_cell! {
    struct OwnedState {
        owner: Arc<Transaction>,
        #[not_covariant]
        dependent: State,
    }
}

impl Source<'_> {
    #[inline]
    fn with_state<T>(&mut self, work: impl for<'t> FnOnce(&mut State<'t>) -> T) -> T {
        match self {
            Self::Borrowed(state) => work(state),
            Self::Owned(cell) => cell.with_dependent_mut(|_, state| work(state)),
        }
    }
}

/// A stream of keys without their values, from [`Scan::keys`].
#[must_use = "a scan reads nothing until it is polled"]
#[derive(Debug)]
pub struct Keys<'t>(Scan<'t>);

impl Scan<'static> {
    /// Returns a scan of `table` that owns its transaction, or shares it through an `Arc`. It borrows
    /// nothing, so a web handler can return it as a response. The snapshot stays open until the scan is
    /// dropped.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let db = yieldstore::Options::new().temporary().await?;
    /// use std::sync::Arc;
    /// use yieldstore::Scan;
    ///
    /// let (orders, users) = (db.table("orders").await?, db.table("users").await?);
    /// let snapshot = Arc::new(db.begin());
    /// let orders: Scan<'static> = Scan::owning(snapshot.clone(), &orders).prefix("2026");
    /// let users: Scan<'static> = Scan::owning(snapshot, &users);
    /// # db.close().await }).unwrap();
    /// ```
    pub fn owning(transaction: impl Into<Arc<Transaction>>, table: &Table) -> Self {
        let state =
            OwnedState::new(transaction.into(), |transaction| State::new(transaction, table));
        Self(ProcessBound::new(Source::Owned(state)))
    }
}

impl<'t> Scan<'t> {
    #[inline]
    pub(crate) fn borrowing(transaction: &'t Transaction, table: &Table) -> Self {
        Self(ProcessBound::new(Source::Borrowed(State::new(transaction, table))))
    }

    /// Limits the scan to the keys in `range`. A range whose start is past its end is empty. Call it before
    /// reading the first row.
    pub fn range(self, range: impl KeyRange) -> Self {
        self.replan(|plan| plan.keys.intersect(Interval::of_range(&range)))
    }

    /// Limits the scan to the keys that start with `prefix`. Call it before reading the first row.
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        self.replan(|plan| plan.keys.intersect(Interval::of_prefix(prefix.as_ref())))
    }

    /// Reverses the order of the scan. Call it before reading the first row.
    pub fn rev(self) -> Self {
        self.replan(|plan| plan.reverse = !plan.reverse)
    }

    /// Turns the scan into a stream of keys alone. It reads no large value that is stored apart from its
    /// key, and decompresses no value.
    pub fn keys(self) -> Keys<'t> {
        Keys(self.replan(|plan| plan.is_keys_only = true))
    }

    /// Passes each key and value to `visit` as slices, until it returns `Break` or the rows end. Returns
    /// the value inside that `Break`, or `None` if the rows ended.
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
            if let Ok(source) = self.0.get_mut()
                && let ControlFlow::Break(found) =
                    source.with_state(|state| state.visit_at_hand(&mut scratch, &mut visit))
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

    #[inline]
    fn replan(mut self, change: impl FnOnce(&mut Plan)) -> Self {
        if let Ok(source) = self.0.get_mut() {
            source.with_state(|state| state.replan(change));
        }
        self
    }
}

impl Stream for Scan<'_> {
    type Item = Result<(Value, Value)>;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match self.0.get_mut() {
            Ok(source) => source.with_state(|state| state.poll(context)),
            Err(inherited) => {
                self.0 = ProcessBound::new(Source::Borrowed(State::Ended));
                Poll::Ready(Some(Err(Error::from_inner(inherited))))
            }
        }
    }
}

impl FusedStream for Scan<'_> {
    fn is_terminated(&self) -> bool {
        self.0.get().is_ok_and(|source| match source {
            Source::Borrowed(state) => state.has_ended(),
            Source::Owned(cell) => cell.with_dependent(|_, state| state.has_ended()),
        })
    }
}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}

impl Stream for Keys<'_> {
    type Item = Result<Value>;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        Pin::new(&mut self.0).poll_next(context).map_ok(|(key, _)| key)
    }
}

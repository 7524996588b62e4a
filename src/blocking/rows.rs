//! Iterators and cursors.

use futures_core::Stream;
use futures_util::{FutureExt, StreamExt};

use crate::{KeyRange, Keys, Result, Scan, Value, block_on};

/// A blocking iterator over a scan or a watcher. Each item is a `Result`.
#[derive(Debug)]
#[must_use = "an iterator reads nothing until it is advanced"]
pub struct Iter<S>(pub(super) S);

impl<S> Iter<S> {
    /// Turns any of the crate's streams into an iterator.
    pub fn new(stream: S) -> Self {
        Self(stream)
    }
}

impl<S: Stream + Unpin> Iterator for Iter<S> {
    type Item = S::Item;

    #[inline]
    fn next(&mut self) -> Option<S::Item> {
        // Most rows are at hand, and need no waker.
        self.0.next().now_or_never().unwrap_or_else(|| block_on(self.0.next()))
    }
}

impl<'t> Iter<Scan<'t>> {
    /// Limits the scan to the keys in `range`. Call it before reading the first row.
    pub fn range(self, range: impl KeyRange) -> Self {
        Self(self.0.range(range))
    }

    /// Limits the scan to the keys that start with `prefix`. Call it before reading the first row.
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        Self(self.0.prefix(prefix))
    }

    /// Reverses the order of the scan. Call it before reading the first row.
    pub fn rev(self) -> Self {
        Self(self.0.rev())
    }

    /// Turns the scan into an iterator over the keys alone, which reads no large value.
    pub fn keys(self) -> Iter<Keys<'t>> {
        Iter(self.0.keys())
    }
}

/// A [cursor](crate::Cursor) whose calls block.
#[derive(Debug)]
pub struct Cursor<'t>(crate::Cursor<'t>);

impl<'t> Cursor<'t> {
    pub(super) fn new(cursor: crate::Cursor<'t>) -> Self {
        Self(cursor)
    }

    /// Moves to the first row whose key is `key` or above, and returns it.
    /// See [`Cursor::seek`](crate::Cursor::seek).
    pub fn seek(&mut self, key: impl AsRef<[u8]>) -> Result<Option<(Value, Value)>> {
        block_on(self.0.seek(key))
    }

    /// Moves to the next higher key, and returns its row. See [`Cursor::next`](crate::Cursor::next).
    #[expect(clippy::should_implement_trait, reason = "a `for` loop could not change the rows")]
    pub fn next(&mut self) -> Result<Option<(Value, Value)>> {
        block_on(self.0.next())
    }

    /// Moves to the next lower key, and returns its row. See [`Cursor::previous`](crate::Cursor::previous).
    pub fn previous(&mut self) -> Result<Option<(Value, Value)>> {
        block_on(self.0.previous())
    }

    /// Sets the value of any key in the table, without moving the cursor.
    /// See [`Cursor::put`](crate::Cursor::put).
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        block_on(self.0.put(key, value))
    }

    /// Removes the row at which the cursor stands, and says whether it was still there.
    /// See [`Cursor::delete`](crate::Cursor::delete).
    pub fn delete(&mut self) -> Result<bool> {
        block_on(self.0.delete())
    }
}

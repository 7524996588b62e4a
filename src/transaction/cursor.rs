//! Moving through a table in both directions, and changing it on the way.

use std::{collections::VecDeque, fmt, ops::Bound};

use futures_util::TryStreamExt;

use crate::{Error, Result, Table, Transaction, Value};

/// The most rows, and about the most bytes, that a cursor reads ahead.
const MAX_ROWS_AHEAD: usize = 1024;
const MAX_BYTES_AHEAD: usize = 256 << 10;

/// A position in a table, from [`Transaction::cursor`]. Unlike a [`Scan`](crate::Scan), it can turn around, jump
/// and change rows. It always sees its transaction's own writes.
///
/// ```
/// # futures::executor::block_on(async {
/// # let db = yieldstore::Options::new().temporary().await?;
/// let (stock, mut tx) = (db.table("stock").await?, db.begin());
/// tx.put_many(&stock, &[("apples", [3]), ("pears", [1]), ("plums", [7])]).await?;
///
/// let mut cursor = tx.cursor(&stock);
/// while let Some((fruit, count)) = cursor.next().await? {
///     match count[0] - 1 {
///         0 => _ = cursor.delete().await?,
///         left => cursor.put(fruit, [left]).await?,
///     }
/// }
/// assert_eq!(&*cursor.seek("b").await?.unwrap().0, b"plums");
/// assert_eq!(&*cursor.previous().await?.unwrap().1, [2]);
/// # db.close().await }).unwrap();
/// ```
pub struct Cursor<'t> {
    transaction: &'t mut Transaction,
    table: Table,
    position: Position,
    /// The rows that follow the position, with none left out.
    ahead: VecDeque<(Value, Value)>,
    direction: Direction,
    /// How many rows to read next. It doubles while the cursor keeps going one way.
    batch_len: usize,
}

enum Position {
    /// The cursor has not moved yet.
    Nowhere,
    At(Value),
    /// It has run off the table in this direction.
    Beyond(Direction),
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Direction {
    Ascending,
    Descending,
}

impl Transaction {
    /// Returns a cursor in `table` that has no position yet. Its first [`next`](Cursor::next) gives the
    /// first row, and its first [`previous`](Cursor::previous) the last.
    pub fn cursor(&mut self, table: &Table) -> Cursor<'_> {
        Cursor {
            transaction: self,
            table: table.clone(),
            position: Position::Nowhere,
            ahead: VecDeque::new(),
            direction: Direction::Ascending,
            batch_len: 1,
        }
    }
}

impl Cursor<'_> {
    /// Moves to the first row whose key is `key` or above, and returns it. If there is none, the cursor stands
    /// after the last row.
    pub async fn seek(&mut self, key: impl AsRef<[u8]>) -> Result<Option<(Value, Value)>> {
        self.forget_rows_ahead();
        self.direction = Direction::Ascending;
        self.read_ahead(Bound::Included(key.as_ref())).await?;
        Ok(self.take_row())
    }

    /// Moves to the next higher key, and returns its row. After the last row it returns `None`.
    pub async fn next(&mut self) -> Result<Option<(Value, Value)>> {
        self.step(Direction::Ascending).await
    }

    /// Moves to the next lower key, and returns its row. Before the first row it returns `None`.
    pub async fn previous(&mut self) -> Result<Option<(Value, Value)>> {
        self.step(Direction::Descending).await
    }

    /// Returns the key at which the cursor stands, even if that row has been deleted since. It is `None`
    /// before the first move, and after the cursor has moved past either end.
    pub fn key(&self) -> Option<&[u8]> {
        if let Position::At(key) = &self.position { Some(key) } else { None }
    }

    /// Sets the value of any key in the cursor's table, as [`Transaction::put`] does. The cursor stays where it
    /// is, and will come to the row if that lies in its way.
    pub async fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let key = key.as_ref();
        let is_passed = self.key().is_some_and(|own| match self.direction {
            Direction::Ascending => key <= own,
            Direction::Descending => key >= own,
        });
        if !is_passed {
            self.forget_rows_ahead();
        }
        self.transaction.put(&self.table, key, value).await
    }

    /// Removes the row at which the cursor stands, and says whether it was still there. The cursor stays at
    /// that key. If it stands at no key, the call fails with
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput).
    pub async fn delete(&mut self) -> Result<bool> {
        let Position::At(key) = &self.position else {
            let message = "the cursor stands at no row; move it with seek, next or previous first";
            return Err(Error::invalid_input(message));
        };
        self.transaction.delete(&self.table, key).await
    }

    /// Borrows the cursor's transaction, for any other read or write between two moves.
    pub fn transaction(&mut self) -> &mut Transaction {
        self.forget_rows_ahead();
        self.transaction
    }

    #[cfg(feature = "typed")]
    pub(crate) fn reader(&self) -> &Transaction {
        self.transaction
    }

    async fn step(&mut self, direction: Direction) -> Result<Option<(Value, Value)>> {
        self.transaction.tree(&self.table)?;
        self.transaction.inner()?.ensure_open().map_err(Error::from_inner)?;
        if std::mem::replace(&mut self.direction, direction) != direction {
            self.forget_rows_ahead();
        }
        if self.ahead.is_empty() {
            let from = match &self.position {
                Position::Beyond(end) if *end == direction => return Ok(None),
                Position::Nowhere | Position::Beyond(_) => Bound::Unbounded,
                Position::At(key) => Bound::Excluded(key.clone()),
            };
            self.read_ahead(from.as_ref().map(|key| &key[..])).await?;
        }
        Ok(self.take_row())
    }

    /// It changes nothing unless it finishes, so its future may be dropped.
    async fn read_ahead(&mut self, from: Bound<&[u8]>) -> Result<()> {
        let scan = self.transaction.scan(&self.table);
        let mut scan = match self.direction {
            Direction::Ascending => scan.range((from, Bound::Unbounded)),
            Direction::Descending => scan.range((Bound::Unbounded, from)).rev(),
        };
        let mut rows = VecDeque::from_iter(scan.try_next().await?);
        let mut bytes = rows.front().map_or(0, |(key, value)| key.len() + value.len());
        // Only the first row is needed, so an error in a later one can wait until the cursor gets there.
        while rows.len() < self.batch_len
            && bytes < MAX_BYTES_AHEAD
            && let Ok(Some((key, value))) = scan.try_next().await
        {
            bytes += key.len() + value.len();
            rows.push_back((key, value));
        }
        self.ahead = rows;
        self.batch_len = (2 * self.batch_len).min(MAX_ROWS_AHEAD);
        Ok(())
    }

    fn take_row(&mut self) -> Option<(Value, Value)> {
        let row = self.ahead.pop_front();
        self.position = match &row {
            Some((key, _)) => Position::At(key.clone()),
            None => Position::Beyond(self.direction),
        };
        row
    }

    fn forget_rows_ahead(&mut self) {
        self.ahead.clear();
        self.batch_len = 1;
    }
}

impl fmt::Debug for Cursor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cursor").field("table", &self.table).finish_non_exhaustive()
    }
}

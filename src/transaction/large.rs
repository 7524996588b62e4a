//! Values that are read and written in pieces.

use std::{fmt, marker::PhantomData, sync::Arc};

use yieldstore_runtime::{Process, ProcessBound};
use yieldstore_txn::row_key;

use super::value_io::Reading;
use crate::{Error, Result, Table, Transaction};

/// A reader for any part of one value, from [`Transaction::open_value`].
///
/// It also has a position, which starts at 0, and implements `AsyncRead`, `AsyncBufRead` and `AsyncSeek`:
/// always those of `futures`, and with the crate's `tokio` feature those of tokio.
pub struct ValueReader<'t> {
    value: Arc<ProcessBound<yieldstore_txn::ValueReader>>,
    len: usize,
    reading: Reading,
    /// The value's pages last only as long as its transaction, which is either borrowed or held here.
    transaction: PhantomData<&'t Transaction>,
    _owned: Option<Arc<Transaction>>,
}

/// A writer that takes a row's value in pieces, from [`Transaction::create_value`].
///
/// The row changes only at [`finish`](Self::finish), so dropping the writer leaves it as it was.
#[must_use = "the row changes only when the writer is finished"]
pub struct ValueWriter<'t> {
    inner: yieldstore_txn::ValueWriter<'t>,
    owner: Process,
}

impl Transaction {
    /// Opens the value of `key` for reading in pieces, without holding all of it in memory. It returns
    /// `None` if the table has no such key.
    pub async fn open_value(
        &self,
        table: &Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<ValueReader<'_>>> {
        let tree = self.tree(table)?;
        let key = row_key(key.as_ref());
        let reader = self.inner()?.open_value(tree, &key).await.map_err(Error::from_inner)?;
        Ok(reader.map(|value| ValueReader {
            len: value.size(),
            value: Arc::new(ProcessBound::new(value)),
            reading: Reading::default(),
            transaction: PhantomData,
            _owned: None,
        }))
    }

    /// Returns the length in bytes of the value of `key`, or `None` if the table has no such key. No part
    /// of a large value is read, unless it is compressed.
    pub async fn value_len(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<usize>> {
        let tree = self.tree(table)?;
        self.inner()?.value_len(tree, &row_key(key.as_ref())).await.map_err(Error::from_inner)
    }

    /// Returns a writer that takes a new value for `key` in pieces. The length need not be known in
    /// advance, and the writer holds only 256 KiB of the value in memory.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (films, mut tx) = (db.table("films").await?, db.begin());
    /// let mut writer = tx.create_value(&films, "short")?;
    /// for frame in 0..100 {
    ///     writer.write([frame; 10_000]).await?;
    /// }
    /// writer.finish().await?;
    ///
    /// let (film, mut part) = (tx.open_value(&films, "short").await?.unwrap(), [0; 4]);
    /// film.read_at(499_998, &mut part).await?;
    /// assert_eq!((film.len(), part), (1_000_000, [49, 49, 50, 50]));
    /// # db.close().await }).unwrap();
    /// ```
    pub fn create_value(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
    ) -> Result<ValueWriter<'_>> {
        let tree = self.tree(table)?;
        let inner =
            self.inner_mut()?.create_value(tree, key.as_ref()).map_err(Error::from_inner)?;
        Ok(ValueWriter::new(inner))
    }
}

impl ValueReader<'static> {
    /// Opens the value of `key` as [`Transaction::open_value`] does, but owns the transaction or shares it
    /// through an `Arc`. The reader borrows nothing, so a handler can return it as a response.
    pub async fn owning(
        transaction: impl Into<Arc<Transaction>>,
        table: &Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Self>> {
        let transaction = transaction.into();
        let reader = transaction.open_value(table, key).await?;
        let parts = reader.map(|ValueReader { value, len, reading, .. }| (value, len, reading));
        Ok(parts.map(|(value, len, reading)| Self {
            value,
            len,
            reading,
            transaction: PhantomData,
            _owned: Some(transaction),
        }))
    }
}

impl ValueReader<'_> {
    pub(super) fn reading(
        &mut self,
    ) -> (&mut Reading, &Arc<ProcessBound<yieldstore_txn::ValueReader>>, usize) {
        (&mut self.reading, &self.value, self.len)
    }

    /// Returns the length of the value in bytes.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Says whether the value has no bytes.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Fills `out` with the bytes from `offset` on, and returns their number, which is less than the length
    /// of `out` only where the value ends. It reads only the pages that hold those bytes.
    pub async fn read_at(&self, offset: usize, out: &mut [u8]) -> Result<usize> {
        self.value
            .get()
            .map_err(Error::from_inner)?
            .read_at(offset, out)
            .await
            .map_err(Error::from_inner)
    }
}

impl<'t> ValueWriter<'t> {
    pub(super) fn new(inner: yieldstore_txn::ValueWriter<'t>) -> Self {
        Self { inner, owner: Process::current() }
    }
}

impl ValueWriter<'_> {
    /// Appends `bytes` to the value. After an error or a dropped future the writer cannot be used any more,
    /// but the transaction can go on.
    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.owner.check().map_err(Error::from_inner)?;
        self.inner.write(bytes.as_ref()).await.map_err(Error::from_inner)
    }

    /// Stores the bytes that were written as the value of the key, within the transaction. It can conflict
    /// as [`put`](Transaction::put) does.
    ///
    /// If the key has over 1,000 bytes and the future is dropped halfway, the transaction can only roll
    /// back, wholly or to a savepoint.
    pub async fn finish(self) -> Result<()> {
        self.owner.check().map_err(Error::from_inner)?;
        self.inner.finish().await.map_err(Error::from_inner)
    }
}

impl fmt::Debug for ValueReader<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ValueReader").field("len", &self.len()).finish_non_exhaustive()
    }
}

impl fmt::Debug for ValueWriter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ValueWriter").finish_non_exhaustive()
    }
}

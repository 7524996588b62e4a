//! Values that are read and written in pieces.

use std::fmt;

use yieldstore_runtime::Process;

use crate::{Error, Result, Table, Transaction};

/// A value from [`Transaction::open_value`], of which any part can be read.
pub struct ValueReader<'t> {
    inner: yieldstore_txn::ValueReader<'t>,
    owner: Process,
}

/// A value on its way into a row, from [`Transaction::create_value`].
///
/// The row changes only at [`finish`](Self::finish), so dropping the writer leaves it as it was.
#[must_use = "the row changes only when the writer is finished"]
pub struct ValueWriter<'t> {
    inner: yieldstore_txn::ValueWriter<'t>,
    owner: Process,
}

impl Transaction {
    /// The value of `key`, without holding it in memory.
    pub async fn open_value(
        &self,
        table: &Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<ValueReader<'_>>> {
        let tree = self.tree(table)?;
        let key = key.as_ref();
        let reader = self.inner()?.open_value(tree, key).await.map_err(Error::from_inner)?;
        Ok(reader.map(|inner| ValueReader { inner, owner: Process::current() }))
    }

    /// Begins a value for `key`, of a length that need not be known. The writer holds 256 KiB of it.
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

impl ValueReader<'_> {
    /// The length in bytes.
    pub fn len(&self) -> usize {
        self.inner.size()
    }

    /// Whether the length is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Fills `out` with the bytes from `offset` on, and returns their number, which is smaller than
    /// `out` only where the value ends. It reads only the pages that hold them.
    pub async fn read_at(&self, offset: usize, out: &mut [u8]) -> Result<usize> {
        self.owner.check().map_err(Error::from_inner)?;
        self.inner.read_at(offset, out).await.map_err(Error::from_inner)
    }
}

impl<'t> ValueWriter<'t> {
    pub(super) fn new(inner: yieldstore_txn::ValueWriter<'t>) -> Self {
        Self { inner, owner: Process::current() }
    }
}

impl ValueWriter<'_> {
    /// Adds `bytes` to the value. After an error or a dropped future the writer is of no more use,
    /// but the transaction is.
    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.owner.check().map_err(Error::from_inner)?;
        self.inner.write(bytes.as_ref()).await.map_err(Error::from_inner)
    }

    /// Makes the value the row's. It can conflict as [`put`](Transaction::put) does.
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

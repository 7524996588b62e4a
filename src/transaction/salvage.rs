//! Reading what can be read of a damaged table.

use futures_core::Stream;
use futures_util::stream;
use yieldstore_runtime::ProcessBound;
use yieldstore_txn as inner;

use crate::{Error, Result, Table, Transaction, Value};

/// A readable row or an unreadable range of keys, from [`Transaction::salvage`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Salvaged {
    /// The key and the value of a row that could be read.
    Row(Value, Value),
    /// Keys whose rows, if there were any, cannot be read.
    #[non_exhaustive]
    Gap {
        /// The lowest key of the unreadable range.
        from: Vec<u8>,
        /// The first key after the unreadable range, or `None` if that reaches to the table's end.
        until: Option<Vec<u8>>,
        /// The error that made the range unreadable.
        cause: Error,
    },
}

impl Transaction {
    /// Reads the table's rows in key order as [`scan`](Self::scan) does, but goes on past damaged pages and
    /// reports which keys they hide.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// use futures::TryStreamExt;
    /// use yieldstore::Salvaged;
    ///
    /// let (table, tx) = (db.table("users").await?, db.begin());
    /// let mut items = tx.salvage(&table)?;
    /// while let Some(item) = items.try_next().await? {
    ///     match item {
    ///         Salvaged::Row(key, value) => println!("{key:?}: {value:?}"),
    ///         Salvaged::Gap { from, until, .. } => eprintln!("lost {from:?} to {until:?}"),
    ///         _ => {}
    ///     }
    /// }
    /// # db.close().await }).unwrap();
    /// ```
    pub fn salvage(
        &self,
        table: &Table,
    ) -> Result<impl Stream<Item = Result<Salvaged>> + Send + Unpin + use<'_>> {
        let salvage = ProcessBound::new(self.inner()?.salvage(self.tree(table)?));
        let items = stream::try_unfold(salvage, |mut salvage| async {
            let next = salvage.get_mut().map_err(Error::from_inner)?.next();
            let item = next.await.map_err(Error::from_inner)?.map(|item| match item {
                inner::Salvaged::Row(key, value) => Salvaged::Row(Value(key), Value(value)),
                inner::Salvaged::Gap(from, until, cause) => {
                    Salvaged::Gap { from, until, cause: Error::from_inner(cause) }
                }
            });
            Ok(item.map(|item| (item, salvage)))
        });
        Ok(Box::pin(items))
    }
}

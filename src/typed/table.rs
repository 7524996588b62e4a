//! The handle of a typed table.

use std::{
    any::type_name,
    fmt,
    marker::PhantomData,
    ops::{Bound, RangeBounds},
    sync::Arc,
};

use serde::{Serialize, de::DeserializeOwned};
use yieldstore_runtime::ErrorKind;

use super::{
    key::KeyFormat,
    order::{self, IsLess},
    problem::Problem,
    value::ValueFormat,
};
use crate::{Error, Result, StartsWith, Table, Transaction, TypedScan, Value};

/// A table whose keys and values are serde types. It needs the `typed` feature.
///
/// Keys scan in the order that `#[derive(Ord)]` gives. `Uuid`, `IpAddr`, `PathBuf`, `Reverse` and chrono's
/// dates and times scan in their own order too. A key whose order cannot be kept for certain is refused.
/// Serde cannot see an `Ord` that is written by hand, so check such a key type with
/// [`with_order_check`](Self::with_order_check).
///
/// Values are stored with the names of their fields and variants, so their type can change. Reading a row
/// that does not fit the type fails with [`TypeMismatch`](crate::ErrorKind::TypeMismatch). The crate's
/// `docs/guide.md` lists which changes are compatible.
///
/// ```
/// # futures::executor::block_on(async {
/// # let folder = tempfile::tempdir().unwrap();
/// # let db = yieldstore::Database::open(folder.path()).await?;
/// use futures::TryStreamExt;
///
/// let scores = db.typed_table::<(String, i32), f32>("scores").await?;
/// let mut tx = db.begin();
/// for (name, round) in [("ada", 10), ("ada", -1), ("bob", 2)] {
///     scores.put(&mut tx, &(name.to_owned(), round), &0.5).await?;
/// }
/// let rows = scores.starting_with(&tx, "ada")?;
/// let rounds: Vec<_> = rows.map_ok(|(key, _)| key.1).try_collect().await?;
/// assert_eq!(rounds, [-1, 10]);
/// # db.close().await }).unwrap();
/// ```
pub struct TypedTable<K, V> {
    table: Table,
    keys: Arc<KeyFormat>,
    values: ValueFormat<V>,
    is_less: Option<IsLess>,
    key_type: PhantomData<fn() -> K>,
}

type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> TypedTable<K, V> {
    /// Returns the value of `key`, or `None` if the table has no such key.
    pub async fn get(&self, tx: &Transaction, key: &K) -> Result<Option<V>> {
        let value = tx.get(&self.table, self.encode_key(key)?).await?;
        value.map(|value| self.decode_value(&value)).transpose()
    }

    /// Returns the values of `keys`, in their order. The lookups overlap, as in [`Transaction::get_many`].
    pub async fn get_many(&self, tx: &Transaction, keys: &[K]) -> Result<Vec<Option<V>>> {
        let keys = keys.iter().map(|key| self.encode_key(key)).collect::<Result<Vec<_>>>()?;
        let values = tx.get_many(&self.table, &keys).await?.into_iter();
        values.map(|value| value.map(|value| self.decode_value(&value)).transpose()).collect()
    }

    /// Returns the value of `key` and locks the key against other writers, as
    /// [`Transaction::get_for_update`] does.
    pub async fn get_for_update(&self, tx: &mut Transaction, key: &K) -> Result<Option<V>> {
        let value = tx.get_for_update(&self.table, self.encode_key(key)?).await?;
        value.map(|value| self.decode_value(&value)).transpose()
    }

    /// Sets the value of `key`.
    ///
    /// It fails with [`InvalidInput`](crate::ErrorKind::InvalidInput) if the key or the value would not
    /// read back the same, or if the key might not scan in its order. The transaction then stays usable.
    ///
    /// If the encoded key has over 1,000 bytes and the future is dropped halfway, the transaction can only
    /// roll back, wholly or to a savepoint.
    pub async fn put(&self, tx: &mut Transaction, key: &K, value: &V) -> Result<()> {
        let (key, value) = self.encode_row(tx, key, value).await?;
        tx.put(&self.table, key, value).await
    }

    /// The bytes of a row that is about to be written.
    pub(super) async fn encode_row(
        &self,
        tx: &Transaction,
        key: &K,
        value: &V,
    ) -> Result<(Vec<u8>, Vec<u8>)> {
        let row = (self.encode_new_key(key)?, self.encode_value(value)?);
        self.check_place(tx, &row.0).await.map(|()| row)
    }

    pub(super) fn encode_new_key(&self, key: &K) -> Result<Vec<u8>> {
        self.keys.encode_new(key).map_err(|problem| self.refuse_key(problem))
    }

    pub(super) fn encode_value(&self, value: &V) -> Result<Vec<u8>> {
        self.values.encode(value).map_err(|problem| self.refuse_value(problem))
    }

    /// Holds a key that is about to be written against its stored neighbours, if the handle checks the order.
    pub(super) async fn check_place(&self, tx: &Transaction, key: &[u8]) -> Result<()> {
        if self.checks_order() { Box::pin(self.check_new_order(tx, key)).await } else { Ok(()) }
    }

    /// The same against another key that is about to be written.
    pub(super) fn check_pair(&self, one: &[u8], other: &[u8]) -> Result<()> {
        if one == other || self.are_in_order(one, other)? {
            return Ok(());
        }
        Err(self.refuse_key(Problem::new("its fields do not sort as its Ord does")))
    }

    /// Removes `key`, and says whether it was there.
    ///
    /// If the encoded key has over 1,000 bytes and the future is dropped halfway, the transaction can only
    /// roll back, wholly or to a savepoint.
    pub async fn delete(&self, tx: &mut Transaction, key: &K) -> Result<bool> {
        tx.delete(&self.table, self.encode_key(key)?).await
    }

    /// Removes the keys in `range`, and returns their number.
    pub async fn delete_range(
        &self,
        tx: &mut Transaction,
        range: impl RangeBounds<K>,
    ) -> Result<u64> {
        tx.delete_range(&self.table, self.encode_range(range)?).await
    }

    /// Returns a stream of the rows whose keys are in `range`. Pass `..` for all rows.
    pub fn range<'t>(
        &self,
        tx: &'t Transaction,
        range: impl RangeBounds<K>,
    ) -> Result<TypedScan<'t, K, V>> {
        Ok(TypedScan::new(tx.scan(&self.table).range(self.encode_range(range)?), self))
    }

    /// Returns a stream of the rows whose key is a tuple or a struct that begins with `fields`, which is
    /// one value or a shorter tuple. The fields must be whole: to find the strings that begin with some text,
    /// use [`range`](Self::range).
    ///
    /// If the fields have other types than those of the key, it fails with
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput). Note that a plain `7` is an `i32`. With
    /// [`starting_with`](Self::starting_with), the compiler checks the types instead.
    pub fn prefix<'t>(
        &self,
        tx: &'t Transaction,
        fields: &(impl Serialize + ?Sized),
    ) -> Result<TypedScan<'t, K, V>> {
        Ok(TypedScan::new(tx.scan(&self.table).prefix(self.encode_prefix(fields)?), self))
    }

    pub(super) fn encode_prefix(&self, fields: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
        self.keys.encode_prefix::<K>(fields).map_err(|problem| {
            Error::invalid_input(format!(
                "no key of type {} in table {:?} begins with this {}: {problem}; give the key's \
                 first fields in their own types, which starting_with checks when you compile",
                type_name::<K>(),
                self.table.name(),
                std::any::type_name_of_val(fields),
            ))
        })
    }

    /// Returns a stream of the rows whose key begins with `fields`, which is the first field of a tuple or
    /// a shorter tuple. The compiler checks their types, and infers those of number literals.
    ///
    /// ```
    /// # use yieldstore::{Transaction, TypedTable};
    /// # fn example(orders: TypedTable<(u64, u64), String>, tx: Transaction) {
    /// let of_customer = orders.starting_with(&tx, &7);
    /// # }
    /// ```
    ///
    /// ```compile_fail,E0308
    /// # use yieldstore::{Transaction, TypedTable};
    /// # fn example(orders: TypedTable<(u64, u64), String>, tx: Transaction) {
    /// let of_customer = orders.starting_with(&tx, &7u32);
    /// # }
    /// ```
    pub fn starting_with<'t, P: Serialize + ?Sized>(
        &self,
        tx: &'t Transaction,
        fields: &P,
    ) -> Result<TypedScan<'t, K, V>>
    where
        K: StartsWith<P>,
    {
        self.prefix(tx, fields)
    }

    /// Makes this handle check the stored order against the key type's own `Ord`, which is worth
    /// doing if that is written by hand.
    ///
    /// `put` then reads the rows on either side of its key, and fails with
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) if the key does not belong between them. A scan
    /// that meets keys out of order fails with [`TypeMismatch`](crate::ErrorKind::TypeMismatch).
    #[must_use]
    pub fn with_order_check(self) -> Self
    where
        K: Ord,
    {
        Self { is_less: Some(order::is_less::<K>), ..self }
    }

    async fn check_new_order(&self, tx: &Transaction, key: &[u8]) -> Result<()> {
        for neighbour in order::neighbours(tx, &self.table, key).await?.into_iter().flatten() {
            self.check_pair(&neighbour, key)?;
        }
        Ok(())
    }

    pub(super) fn check_stored_order(&self, one: &[u8], other: &[u8]) -> Result<()> {
        match self.are_in_order(one, other)? {
            true => Ok(()),
            false => Err(self.mismatch("key", Problem::new("it is out of the order of its Ord"))),
        }
    }

    /// Whether `Ord` puts two different keys in the order of their bytes.
    fn are_in_order(&self, one: &[u8], other: &[u8]) -> Result<bool> {
        let Some(is_less) = self.is_less else { return Ok(true) };
        is_less(&self.keys, one.min(other), one.max(other)).map_err(|it| self.mismatch("key", it))
    }

    pub(super) fn encode_key(&self, key: &K) -> Result<Vec<u8>> {
        self.keys.encode(key).map_err(|problem| self.refuse_key(problem))
    }

    pub(super) fn encode_range(&self, range: impl RangeBounds<K>) -> Result<Bounds> {
        let encode = |bound| match bound {
            Bound::Included(key) => self.encode_key(key).map(Bound::Included),
            Bound::Excluded(key) => self.encode_key(key).map(Bound::Excluded),
            Bound::Unbounded => Ok(Bound::Unbounded),
        };
        Ok((encode(range.start_bound())?, encode(range.end_bound())?))
    }

    pub(super) fn decode_key(&self, bytes: &[u8]) -> Result<K> {
        self.keys.decode(bytes).map_err(|problem| self.mismatch("key", problem))
    }

    pub(super) fn decode_row(&self, row: Option<(Value, Value)>) -> Result<Option<(K, V)>> {
        row.map(|(key, value)| Ok((self.decode_key(&key)?, self.decode_value(&value)?))).transpose()
    }

    pub(super) fn decode_value(&self, bytes: &[u8]) -> Result<V> {
        self.values.decode(bytes).map_err(|problem| self.mismatch("value", problem))
    }

    #[cold]
    fn refuse_key(&self, why: Problem) -> Error {
        Error::invalid_input(format!(
            "table {:?} cannot have this key of type {}: {why}; store it as integers, strings or an \
             array of bytes that sort as it does",
            self.table.name(),
            type_name::<K>()
        ))
    }

    #[cold]
    fn refuse_value(&self, why: Problem) -> Error {
        let advice = match self.values {
            ValueFormat::SelfDescribing => "make its Serialize and Deserialize agree",
            _ => "change the type, or move the rows to a new table with the default codec",
        };
        Error::invalid_input(format!(
            "table {:?} cannot store this value of type {} with its {} codec: {why}; {advice}",
            self.table.name(),
            type_name::<V>(),
            self.values.name()
        ))
    }

    #[cold]
    fn mismatch(&self, part: &str, why: Problem) -> Error {
        let name = self.table.name();
        let message = format!(
            "a {part} in table {name:?} is not of its type: {why}; read it with the type that wrote it"
        );
        Error::new(ErrorKind::TypeMismatch, message)
    }
}

impl<K, V> TypedTable<K, V> {
    pub(super) fn new(table: Table, keys: KeyFormat, values: ValueFormat<V>) -> Self {
        Self { table, keys: Arc::new(keys), values, is_less: None, key_type: PhantomData }
    }

    /// Returns a handle of this table as a [`Table`] of bytes, whose keys and values are the encoded ones.
    pub fn untyped(&self) -> &Table {
        &self.table
    }

    pub(super) fn checks_order(&self) -> bool {
        self.is_less.is_some()
    }
}

impl<K, V> Clone for TypedTable<K, V> {
    fn clone(&self) -> Self {
        Self { table: self.table.clone(), keys: self.keys.clone(), ..*self }
    }
}

impl<K, V> fmt::Debug for TypedTable<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedTable").field(&self.table.name()).finish()
    }
}

//! Tables of typed keys and values, on top of the byte API.

use std::{
    any::type_name,
    fmt,
    marker::PhantomData,
    ops::{Bound, RangeBounds},
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_core::Stream;
use futures_util::StreamExt;
use serde::{Serialize, de::DeserializeOwned};
use yieldstore_runtime::ErrorKind;

use crate::{Database, Error, Result, Scan, Table, Transaction};

/// A table whose keys and values are serde types. It needs the `typed` feature.
///
/// Keys sort as integers, strings and tuples of them do, through the `memcomparable` crate. `put`
/// refuses a key that it cannot read back, such as an `IpAddr`: use its bytes. That crate panics at
/// a variant beyond an enum's first 256. Values are stored by `postcard`, which keeps no field names,
/// so version a type with an enum.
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
/// let rounds: Vec<_> = scores.prefix(&tx, "ada")?.map_ok(|(key, _)| key.1).try_collect().await?;
/// assert_eq!(rounds, [-1, 10]);
/// # db.close().await }).unwrap();
/// ```
pub struct TypedTable<K, V> {
    table: Table,
    types: PhantomData<fn() -> (K, V)>,
}

/// A stream of typed rows, from a [`TypedTable`].
#[must_use = "a scan reads nothing until it is polled"]
pub struct TypedScan<'t, K, V> {
    scan: Scan<'t>,
    table: TypedTable<K, V>,
}

impl Database {
    /// Opens or creates a table with these types, and records their names, without module paths.
    /// Opening it with others is [`TypeMismatch`](crate::ErrorKind::TypeMismatch).
    pub async fn typed_table<K, V>(&self, name: impl AsRef<str>) -> Result<TypedTable<K, V>>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        self.typed_table_as(name, format!("{} -> {}", type_name::<K>(), type_name::<V>())).await
    }

    /// The same with the names given, such as `u64 -> Account`. Use it once a type has another name,
    /// be it through your change, a library's or the compiler's.
    pub async fn typed_table_as<K, V>(
        &self,
        name: impl AsRef<str>,
        types: impl AsRef<str>,
    ) -> Result<TypedTable<K, V>>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        let types = types.as_ref();
        let Some((key, value)) = types.split_once("->") else {
            let problem =
                format!("{types:?} names no key and value; give them as in \"u64 -> Account\"");
            return Err(Error::invalid_input(problem));
        };
        let types = format!("{} -> {}", short_name(key), short_name(value));
        let table = self.open_table(name.as_ref(), &types, true).await?;
        Ok(TypedTable { table: table.expect("it is created"), types: PhantomData })
    }
}

/// Drops the module paths, lifetimes and spaces, which change with refactoring and with the compiler.
fn short_name(name: &str) -> String {
    let words =
        name.split_inclusive(|letter: char| !(letter.is_alphanumeric() || "_:".contains(letter)));
    let name: String = words.filter_map(|word| word.rsplit("::").next()).map(str::trim).collect();
    ["'static", "'_"]
        .iter()
        .fold(name, |name, it| name.replace(&format!("<{it}>"), "").replace(&format!("{it},"), ""))
}

fn encode_key(key: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
    memcomparable::to_vec(&key).map_err(|error| {
        Error::invalid_input(format!(
            "the key has no ordered form: {error}; use integers, strings and tuples"
        ))
    })
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> TypedTable<K, V> {
    /// The value of `key`.
    pub async fn get(&self, tx: &Transaction, key: &K) -> Result<Option<V>> {
        let value = tx.get(&self.table, encode_key(key)?).await?;
        value.map(|value| self.decode_value(&value)).transpose()
    }

    /// The values of `keys`, in their order, with their misses overlapping.
    pub async fn get_many(&self, tx: &Transaction, keys: &[K]) -> Result<Vec<Option<V>>> {
        let keys = keys.iter().map(encode_key).collect::<Result<Vec<_>>>()?;
        let values = tx.get_many(&self.table, &keys).await?.into_iter();
        values.map(|value| value.map(|value| self.decode_value(&value)).transpose()).collect()
    }

    /// The value of `key`, which is claimed as by [`Transaction::get_for_update`].
    pub async fn get_for_update(&self, tx: &mut Transaction, key: &K) -> Result<Option<V>> {
        let value = tx.get_for_update(&self.table, encode_key(key)?).await?;
        value.map(|value| self.decode_value(&value)).transpose()
    }

    /// Sets the value of `key`.
    pub async fn put(&self, tx: &mut Transaction, key: &K, value: &V) -> Result<()> {
        let value = postcard::to_allocvec(value).map_err(|error| {
            Error::invalid_input(format!(
                "the value cannot be stored: {error}; use a type that postcard supports"
            ))
        })?;
        let key = encode_key(key)?;
        if self.decode_key(&key).is_err() {
            return Err(Error::invalid_input(format!(
                "a scan could not read back a key of type {}; store it as an integer, a string or an \
                 array of bytes",
                type_name::<K>()
            )));
        }
        tx.put(&self.table, key, value).await
    }

    /// Removes `key`, and says whether it was there.
    pub async fn delete(&self, tx: &mut Transaction, key: &K) -> Result<bool> {
        tx.delete(&self.table, encode_key(key)?).await
    }

    /// Removes the keys in `range`, and returns their number.
    pub async fn delete_range(
        &self,
        tx: &mut Transaction,
        range: impl RangeBounds<K>,
    ) -> Result<u64> {
        tx.delete_range(&self.table, encode_range(range)?).await
    }

    /// The rows whose keys are in `range`, which is `..` for all.
    pub fn range<'t>(
        &self,
        tx: &'t Transaction,
        range: impl RangeBounds<K>,
    ) -> Result<TypedScan<'t, K, V>> {
        Ok(TypedScan {
            scan: tx.scan(&self.table).range(encode_range(range)?),
            table: self.clone(),
        })
    }

    /// The rows whose key is a tuple that begins with `fields`: one value, or a shorter tuple.
    pub fn prefix<'t>(
        &self,
        tx: &'t Transaction,
        fields: &(impl Serialize + ?Sized),
    ) -> Result<TypedScan<'t, K, V>> {
        Ok(TypedScan {
            scan: tx.scan(&self.table).prefix(encode_key(fields)?),
            table: self.clone(),
        })
    }

    fn decode_key(&self, bytes: &[u8]) -> Result<K> {
        // The decoder panics where its input runs out, so it is given more, and must not use it.
        let mut decoder = memcomparable::Deserializer::new(Padded { bytes, overrun: 0 });
        let key = K::deserialize(&mut decoder).map_err(|error| self.mismatch("key", error))?;
        match decoder.into_inner() {
            Padded { bytes: [], overrun: 0 } => Ok(key),
            _ => Err(self.mismatch("key", "it has another length")),
        }
    }

    fn decode_value(&self, bytes: &[u8]) -> Result<V> {
        match postcard::take_from_bytes(bytes) {
            Ok((value, [])) => Ok(value),
            Ok(_) => Err(self.mismatch("value", "it has bytes left over")),
            Err(error) => Err(self.mismatch("value", error)),
        }
    }

    #[cold]
    fn mismatch(&self, part: &str, why: impl fmt::Display) -> Error {
        let name = self.table.name();
        let message = format!(
            "a {part} in table {name:?} is not of its type: {why}; read it with the type that wrote it"
        );
        Error::new(ErrorKind::TypeMismatch, message)
    }
}

type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

fn encode_range<K: Serialize>(range: impl RangeBounds<K>) -> Result<Bounds> {
    use Bound::*;
    let encode = |bound| match bound {
        Included(key) => encode_key(key).map(Included),
        Excluded(key) => encode_key(key).map(Excluded),
        Unbounded => Ok(Unbounded),
    };
    Ok((encode(range.start_bound())?, encode(range.end_bound())?))
}

/// Bytes that are followed by endless zeroes.
struct Padded<'a> {
    bytes: &'a [u8],
    overrun: usize,
}

impl bytes::Buf for Padded<'_> {
    fn remaining(&self) -> usize {
        usize::MAX
    }

    fn chunk(&self) -> &[u8] {
        if self.bytes.is_empty() { &[0; 16] } else { self.bytes }
    }

    fn advance(&mut self, count: usize) {
        self.overrun += count.saturating_sub(self.bytes.len());
        self.bytes = self.bytes.get(count..).unwrap_or_default();
    }
}

impl<K, V> TypedTable<K, V> {
    /// The table of bytes underneath.
    pub fn untyped(&self) -> &Table {
        &self.table
    }
}

impl<K, V> Clone for TypedTable<K, V> {
    fn clone(&self) -> Self {
        Self { table: self.table.clone(), types: PhantomData }
    }
}

impl<K, V> fmt::Debug for TypedTable<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedTable").field(&self.table.name()).finish()
    }
}

impl<K, V> TypedScan<'_, K, V> {
    /// Reverses the order. Call it before the first row.
    pub fn rev(self) -> Self {
        Self { scan: self.scan.rev(), ..self }
    }
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> Stream
    for TypedScan<'_, K, V>
{
    type Item = Result<(K, V)>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let (row, table) = (ready!(self.scan.poll_next_unpin(context)), &self.table);
        Poll::Ready(
            row.map(|row| {
                row.and_then(|(k, v)| Ok((table.decode_key(&k)?, table.decode_value(&v)?)))
            }),
        )
    }
}

impl<K, V> fmt::Debug for TypedScan<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TypedScan").finish_non_exhaustive()
    }
}

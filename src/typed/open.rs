//! Opening a typed table, which holds its types and its codec against its description.

use std::any::type_name;

use futures_util::TryStreamExt;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    key::KeyFormat,
    value::{ValueFormat, is_self_describing},
};
use crate::{
    Codec, Database, Error, ErrorKind, Result, Table, TypedTable,
    database::description::{Description, KeyRecord},
};

impl Database {
    /// Opens or creates a table with keys of type `K` and values of type `V`. The table records the names
    /// of the types, without module paths, and opening it with other types fails with
    /// [`TypeMismatch`](crate::ErrorKind::TypeMismatch).
    ///
    /// A new table gets the [`SelfDescribing`](crate::SelfDescribing) codec, and one that has
    /// [`Postcard`](crate::Postcard) keeps it. If the table exists as a table of bytes, it gets these types
    /// for good, and its rows are not checked against them. [`table`](Self::table) still opens it as bytes.
    pub async fn typed_table<K, V>(&self, name: impl AsRef<str>) -> Result<TypedTable<K, V>>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        self.open_typed(name.as_ref(), None, None).await
    }

    /// Opens or creates a table as [`typed_table`](Self::typed_table) does, but takes the names of the
    /// types from `types`, such as `u64 -> Account`. Use it with the names that the table has recorded once
    /// a type is called something else, whether you, a library or the compiler renamed it.
    pub async fn typed_table_as<K, V>(
        &self,
        name: impl AsRef<str>,
        types: impl AsRef<str>,
    ) -> Result<TypedTable<K, V>>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        self.open_typed(name.as_ref(), Some(types.as_ref()), None).await
    }

    /// Opens or creates a typed table whose values are stored by the [`Codec`] `C`. Opening it with another
    /// codec fails with [`TypeMismatch`](crate::ErrorKind::TypeMismatch).
    ///
    /// Pass `None` as `types` to use the names of `K` and `V`, or give the names as you would to
    /// [`typed_table_as`](Self::typed_table_as).
    pub async fn typed_table_with<K, V, C>(
        &self,
        name: impl AsRef<str>,
        types: Option<&str>,
    ) -> Result<TypedTable<K, V>>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
        C: Codec,
    {
        self.open_typed(name.as_ref(), types, Some(ValueFormat::of::<C>()?)).await
    }

    async fn open_typed<K: DeserializeOwned, V: Serialize + DeserializeOwned>(
        &self,
        name: &str,
        types: Option<&str>,
        codec: Option<ValueFormat<V>>,
    ) -> Result<TypedTable<K, V>> {
        let types = names_of::<K, V>(types)?;
        // Another open may describe the table in between, and then this one starts over.
        loop {
            let (table, stored) = self.find_table(name).await?.unzip();
            let mut description = Description::parse(stored.as_deref().unwrap_or_default());
            let mut is_new = description.types().is_empty();
            if is_new {
                description.set_types(&types);
                let is_custom = matches!(codec, Some(ValueFormat::Custom { .. }));
                if let Some(table) = table.as_ref().filter(|_| !is_custom) {
                    is_new = !self.holds_postcard(table).await?;
                }
            }
            let (keys, values) = agree::<K, V>(name, &mut description, &types, codec, is_new)?;

            let wanted = description.to_string();
            let table = match table {
                Some(table) if stored.as_ref() == Some(&wanted) => Some(table),
                table => match self.describe_table(name, stored.as_deref(), &wanted).await {
                    Err(error) if error.kind() == ErrorKind::ReadOnly && table.is_some() => table,
                    outcome => outcome?,
                },
            };
            if let Some(table) = table {
                return Ok(TypedTable::new(table, keys, values));
            }
        }
    }

    /// Whether a table that was filled as bytes has the rows of a typed table of format version 1, as
    /// it does after loading a dump of one.
    async fn holds_postcard(&self, table: &Table) -> Result<bool> {
        let tx = self.begin();
        let first = tx.scan(table).try_next().await?;
        Ok(first.is_some_and(|(_, value)| !is_self_describing(&value)))
    }
}

/// Holds the types and the codec against `description`, and brings that up to date.
fn agree<K: DeserializeOwned, V: Serialize + DeserializeOwned>(
    name: &str,
    description: &mut Description,
    types: &str,
    codec: Option<ValueFormat<V>>,
    is_new: bool,
) -> Result<(KeyFormat, ValueFormat<V>)> {
    if description.types() != types {
        return Err(mismatch(format!(
            "table {name:?} holds {} and not {types}; open it with its own types, or with \
             typed_table_as and those names if the new types can read its rows",
            description.types()
        )));
    }
    if is_new {
        description.set_codec(codec.unwrap_or(ValueFormat::SelfDescribing).name());
    }
    let stored_codec = description.codec();
    let values = codec.or_else(|| ValueFormat::built_in(stored_codec));
    let Some(values) = values.filter(|values| values.name() == stored_codec) else {
        return Err(mismatch(format!(
            "table {name:?} stores its values with the codec {stored_codec:?}; open it with \
             typed_table_with and that codec"
        )));
    };
    let stored_keys = description.keys();
    if stored_keys.is_none() && !is_new {
        return Ok((KeyFormat::memcomparable(), values));
    }
    let (keys, record) = KeyFormat::ordered::<K>(stored_keys.as_ref())
        .map_err(|found| changed_keys(name, &stored_keys.unwrap_or_default(), &found))?;
    description.set_keys(&record);
    Ok((keys, values))
}

fn changed_keys(name: &str, stored: &KeyRecord, found: &KeyRecord) -> Error {
    let stored = if stored.text.is_empty() { "another shape" } else { &stored.text };
    mismatch(format!(
        "the keys of table {name:?} have {stored}, and the key type has {}; a key type can only gain \
         variants at the end of an enum, so keep its old names with #[serde(rename)], or copy the \
         rows to a new table",
        found.text
    ))
}

fn mismatch(message: String) -> Error {
    Error::new(yieldstore_runtime::ErrorKind::TypeMismatch, message)
}

/// The names that a table records for its types: the given ones, or else the compiler's.
fn names_of<K, V>(given: Option<&str>) -> Result<String> {
    let (key, value) = match given {
        None => (type_name::<K>(), type_name::<V>()),
        Some(types) => types.split_once("->").ok_or_else(|| {
            Error::invalid_input(format!(
                "{types:?} names no key and value; give them as in \"u64 -> Account\""
            ))
        })?,
    };
    Ok(format!("{} -> {}", short_name(key), short_name(value)))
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

//! What the catalog records about a table's contents.
//!
//! A description is text. Its first line names the types of a typed table, and each further line is
//! `tag=value`. Lines with other tags than those used here are kept as they are.

use std::fmt;

use futures_util::TryStreamExt;
use yieldstore_runtime::ErrorKind;

use crate::{Database, Error, Result, Table};

/// The names of the built-in codecs.
pub(crate) const SELF_DESCRIBING: &str = "self-describing";
pub(crate) const POSTCARD: &str = "postcard";

/// The codec of the values. Without this line it is postcard.
const VALUES: &str = "values";
/// A [`KeyRecord`] but for its text. Without this line the keys are those of `memcomparable`.
const KEYS: &str = "keys";
/// The text of the [`KeyRecord`], if there is room for it.
const KEY_SHAPE: &str = "key-shape";

/// How many shapes a table remembers, so that a program from before a new variant still opens it.
const MAX_DIGESTS: usize = 16;

/// What a table records of its key type.
#[derive(Clone, Default)]
pub(crate) struct KeyRecord {
    /// Whether some keys have other bytes than `memcomparable` gives them.
    pub(crate) is_extended: bool,
    /// The hashes of the key type's shape and of its earlier shapes, the latest first.
    pub(crate) digests: Vec<u32>,
    /// The number of variants of each enum in the latest shape.
    pub(crate) variants: Vec<u32>,
    /// That shape, for people and tools. It may be empty.
    pub(crate) text: String,
}

#[derive(Clone, Default)]
pub(crate) struct Description {
    types: String,
    lines: Vec<String>,
}

impl Description {
    pub(crate) fn parse(text: &str) -> Self {
        let mut lines = text.split('\n').map(str::to_owned);
        Self { types: lines.next().unwrap_or_default(), lines: lines.collect() }
    }

    /// The names of the types, such as `u64 -> Account`. They are empty for a table of bytes.
    pub(crate) fn types(&self) -> &str {
        &self.types
    }

    pub(crate) fn codec(&self) -> &str {
        self.get(VALUES).unwrap_or(POSTCARD)
    }

    /// A malformed line gives a record without digests, which matches no type.
    pub(crate) fn keys(&self) -> Option<KeyRecord> {
        let mut fields = self.get(KEYS)?.split(' ');
        let is_extended = fields.next() != Some("m");
        let mut numbers = |radix| {
            let list = fields.next().unwrap_or_default().split(',');
            list.map_while(|number| u32::from_str_radix(number, radix).ok()).collect()
        };
        let text = self.get(KEY_SHAPE).unwrap_or_default().to_owned();
        Some(KeyRecord { is_extended, digests: numbers(16), variants: numbers(10), text })
    }

    fn get(&self, tag: &str) -> Option<&str> {
        self.lines.iter().find_map(|line| value_of(line, tag))
    }

    /// Whether a table with this description reads rows that were written under `other`.
    fn reads_rows_of(&self, other: &Self) -> bool {
        let codecs = [self.codec(), other.codec()];
        // The rows of the built-in codecs show which of the two wrote them.
        let values_agree = codecs[0] == codecs[1]
            || codecs.iter().all(|codec| [SELF_DESCRIBING, POSTCARD].contains(codec));
        let keys_agree = match (self.keys(), other.keys()) {
            (Some(own), Some(others)) => own.digests.iter().any(|it| others.digests.contains(it)),
            (Some(only), None) | (None, Some(only)) => !only.is_extended,
            (None, None) => true,
        };
        self.types == other.types && values_agree && keys_agree
    }
}

#[cfg_attr(
    not(feature = "typed"),
    expect(dead_code, reason = "only typed tables describe themselves")
)]
impl Description {
    pub(crate) fn set_types(&mut self, types: &str) {
        types.clone_into(&mut self.types);
    }

    pub(crate) fn set_codec(&mut self, name: &str) {
        self.set(VALUES, Some(name));
    }

    /// Records as much of `keys` as there is room for. Without the earlier digests and the numbers of
    /// variants, any change of the key type is refused.
    pub(crate) fn set_keys(&mut self, keys: &KeyRecord) {
        let digests: Vec<_> =
            keys.digests.iter().take(MAX_DIGESTS).map(|it| format!("{it:08x}")).collect();
        let variants: Vec<_> = keys.variants.iter().map(u32::to_string).collect();
        let dialect = if keys.is_extended { "x" } else { "m" };
        let line = format!("{dialect} {} {}", digests.join(","), variants.join(","));
        let shortest = format!("{dialect} {}", digests[0]);
        let text = Some(keys.text.as_str()).filter(|text| !text.is_empty() && !text.contains('\n'));
        for (line, text) in [(line.trim_end(), text), (line.trim_end(), None), (&shortest, None)] {
            self.set(KEYS, Some(line));
            self.set(KEY_SHAPE, text);
            if self.to_string().len() <= yieldstore_txn::MAX_DESCRIPTION_LEN {
                break;
            }
        }
    }

    /// Replaces, adds or removes the line with this tag.
    fn set(&mut self, tag: &str, value: Option<&str>) {
        let at = self.lines.iter().position(|line| value_of(line, tag).is_some());
        let old = at.map_or(self.lines.len()..self.lines.len(), |at| at..at + 1);
        self.lines.splice(old, value.map(|value| format!("{tag}={value}")));
    }
}

fn value_of<'l>(line: &'l str, tag: &str) -> Option<&'l str> {
    line.strip_prefix(tag)?.strip_prefix('=')
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.types)?;
        self.lines.iter().try_for_each(|line| write!(f, "\n{line}"))
    }
}

impl Database {
    /// Returns the description of the table called `name`, or `None` if there is no such table. For a typed
    /// table, that is a text which records its types, its codec and the layout of its keys. For a table of
    /// bytes it is empty.
    ///
    /// Pass it to [`table_described_as`](Self::table_described_as) when you copy rows as bytes.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// db.typed_table::<u32, String>("users").await?;
    /// let description = db.table_description("users").await?.unwrap();
    /// db.table_described_as("copy", &description).await?;
    /// assert!(db.typed_table::<u64, String>("copy").await.is_err());
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn table_description(&self, name: impl AsRef<str>) -> Result<Option<String>> {
        Ok(self.find_table(name.as_ref()).await?.map(|(_, description)| description))
    }

    /// Opens or creates the table called `name`, so that you can copy into it, as bytes, the rows of a
    /// table that has the given [description](Self::table_description).
    ///
    /// A new table gets the description, and so does an empty one that has none. If the table is typed and
    /// would misread those rows, the call fails with [`TypeMismatch`](crate::ErrorKind::TypeMismatch).
    pub async fn table_described_as(
        &self,
        name: impl AsRef<str>,
        description: impl AsRef<str>,
    ) -> Result<Table> {
        let (name, wanted) = (name.as_ref(), description.as_ref());
        loop {
            let stored = match self.find_table(name).await? {
                None => None,
                Some((table, stored)) => {
                    if !stored.is_empty() || wanted.is_empty() || self.has_rows(&table).await? {
                        return check_readable(name, &stored, wanted).map(|()| table);
                    }
                    Some(stored)
                }
            };
            if let Some(table) = self.describe_table(name, stored.as_deref(), wanted).await? {
                return Ok(table);
            }
        }
    }

    /// The table called `name` and its description, if there is one.
    pub(crate) async fn find_table(&self, name: &str) -> Result<Option<(Table, String)>> {
        let found = self.handle()?.table(name, false).await.map_err(Error::from_inner)?;
        Ok(found.map(|(state, description)| (Table::new(self.id(), state, name), description)))
    }

    /// Changes a table's description from `old` to `new`, or creates the table if `old` is `None`. It
    /// gives `None`, and changes nothing, if somebody else has done so first.
    pub(crate) async fn describe_table(
        &self,
        name: &str,
        old: Option<&str>,
        new: &str,
    ) -> Result<Option<Table>> {
        let state =
            self.handle()?.describe_table(name, old, new).await.map_err(Error::from_inner)?;
        Ok(state.map(|state| Table::new(self.id(), state, name)))
    }

    async fn has_rows(&self, table: &Table) -> Result<bool> {
        let tx = self.begin();
        Ok(tx.scan(table).try_next().await?.is_some())
    }
}

fn check_readable(name: &str, stored: &str, incoming: &str) -> Result<()> {
    let (own, other) = (Description::parse(stored), Description::parse(incoming));
    if own.types().is_empty() || other.types().is_empty() || own.reads_rows_of(&other) {
        return Ok(());
    }
    let message = format!(
        "table {name:?} is described as {stored:?}, and would misread rows of {incoming:?}; put \
         those into a new table"
    );
    Err(Error::new(ErrorKind::TypeMismatch, message))
}

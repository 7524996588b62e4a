//! From a version to its value, which may lie outside the row and may be compressed.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_index::{LargeValue, OpenValue};
use yieldstore_runtime::{Error, Result, codec::Decoder};

use super::View;
use crate::{
    catalog::{TableRef, dictionary_name},
    compression::{self, Dictionary, VALUE_LENS, label},
    row::{Bytes, Content, Version},
};

impl<'a> View<'a> {
    /// The value of a version, with a large one read in full.
    pub(crate) async fn value_of(self, version: Version) -> Result<Option<Bytes>> {
        match version.header.content {
            Content::Inline => Ok(Some(version.body)),
            Content::Tombstone => Ok(None),
            Content::Compressed => self.decompress(&version.body).await.map(Some),
            Content::Large => self.read_large(version).await.map(Some),
        }
    }

    fn read_large(self, version: Version) -> BoxFuture<'a, Result<Bytes>> {
        async move { self.read_all(&self.open_large(&version).await?).await }.boxed()
    }

    pub(crate) async fn open_large(self, version: &Version) -> Result<OpenValue> {
        let (pointer, tail) = LargeValue::split(&version.body)
            .ok_or_else(|| self.damage("a row has a malformed pointer"))?;
        OpenValue::open(self.pool(), pointer, tail).await
    }

    /// Reads a large value, and decompresses it if need be.
    pub(crate) async fn read_all(self, value: &OpenValue) -> Result<Bytes> {
        if !value.is_compressed() {
            return value.read(self.pool()).await.map(Bytes::from_vec);
        }
        if value.size() > *VALUE_LENS.end() {
            return Err(self.damage("a compressed value is too long"));
        }
        self.decompress(&value.read(self.pool()).await?).await
    }

    async fn decompress(self, stored: &[u8]) -> Result<Bytes> {
        compression::ensure_available()?;
        let damage = || self.damage("a compressed value is malformed");
        let mut fields = Decoder(stored);
        let number = fields.varint().and_then(|it| u32::try_from(it).ok()).ok_or_else(damage)?;
        let mut dictionary = self.store().dictionaries().get(number);
        if number > 0 && dictionary.is_none() {
            dictionary = Some(self.load_dictionary(number).await?.ok_or_else(damage)?);
        }
        compression::decompress(fields.0, dictionary.as_deref())
            .map(Bytes::from_vec)
            .ok_or_else(damage)
    }

    /// Brings a dictionary from the catalog into memory, unless it has not been trained.
    pub(crate) fn load_dictionary(
        self,
        number: u32,
    ) -> BoxFuture<'a, Result<Option<Arc<Dictionary>>>> {
        async move {
            let row = self.find(TableRef::CATALOG, &dictionary_name(number)).await?;
            let bytes = match row.filter(Version::is_live) {
                Some(row) if row.header.content == Content::Large => {
                    Bytes::from_vec(self.open_large(&row).await?.read(self.pool()).await?)
                }
                Some(row) if !row.body.is_empty() => row.body,
                _ => return Ok(None),
            };
            let dictionary = label::unwrap(number, &bytes).and_then(Dictionary::new);
            let dictionary = dictionary.ok_or_else(|| self.damage("a dictionary is malformed"))?;
            // The row may be so new that a crash would lose it, and values must not outlive it.
            let seen = self.seen().lock().clone();
            self.pool().wal().make_durable(&seen).await?;
            Ok(Some(self.store().dictionaries().insert(number, dictionary)))
        }
        .boxed()
    }

    #[cold]
    fn damage(self, what: &str) -> Error {
        Error::corruption(self.store().path(), what)
    }
}

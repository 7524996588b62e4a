//! Turning a value into what is stored, and training a table's dictionary on the way.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_index::MAX_ENTRY_LEN;
use yieldstore_runtime::Result;

use super::Transaction;
use crate::{
    catalog::{TableRef, dictionary_name},
    compression::{self, Dictionary, Offer, VALUE_LENS, label},
    engine::Session,
    row::{Content, HEADER_LEN},
};

/// From this length on, a value can leave so much of a leaf empty that it is better cut in two.
const OVERFLOW_LEN: usize = 500;

/// A value as it will be stored.
#[derive(Clone, Copy)]
pub(super) struct Stored<'v> {
    bytes: &'v [u8],
    is_compressed: bool,
}

impl<'v> Stored<'v> {
    /// `compressed` is what [`Transaction::compress`] has made of `value`.
    #[inline(always)]
    pub(super) fn new(value: &'v [u8], compressed: &'v Option<Vec<u8>>) -> Self {
        Self { bytes: compressed.as_deref().unwrap_or(value), is_compressed: compressed.is_some() }
    }

    #[inline(always)]
    pub(super) fn bytes(self) -> &'v [u8] {
        self.bytes
    }

    pub(super) fn is_compressed(self) -> bool {
        self.is_compressed
    }

    /// What its row says that it is, if it lies there.
    #[inline(always)]
    pub(super) fn content(self) -> Content {
        if self.is_compressed { Content::Compressed } else { Content::Inline }
    }

    /// Whether it can lie in the row of `key`.
    #[inline(always)]
    pub(super) fn fits_with(self, key: &[u8]) -> bool {
        key.len() + HEADER_LEN + self.bytes.len() <= MAX_ENTRY_LEN
    }

    #[inline(always)]
    pub(super) fn may_overflow(self) -> bool {
        self.bytes.len() >= OVERFLOW_LEN
    }
}

impl Transaction {
    /// The compressed form of `value`, if the table wants that and it is worth having.
    #[inline(always)]
    pub(super) async fn compress(&self, table: TableRef, value: &[u8]) -> Result<Option<Vec<u8>>> {
        let setting = table.compression();
        if !setting.is_on() || !VALUE_LENS.contains(&value.len()) {
            return Ok(None);
        }
        let number = setting.dictionary().unwrap_or(0);
        let mut dictionary = self.engine().store().dictionaries().get(number);
        if dictionary.is_none() && number > 0 && compression::ensure_available().is_ok() {
            dictionary = self.find_or_train_dictionary(number, value).await?;
        }
        Ok(compression::compress(value, dictionary.as_deref().map(|it| (number, it))))
    }

    /// The write that completes the samples waits for the training, so that a load does not run on
    /// without a dictionary.
    #[cold]
    fn find_or_train_dictionary<'a>(
        &'a self,
        number: u32,
        value: &'a [u8],
    ) -> BoxFuture<'a, Result<Option<Arc<Dictionary>>>> {
        async move {
            let dictionaries = self.engine().store().dictionaries();
            match dictionaries.offer(number, value) {
                Offer::Taken => {}
                Offer::Unknown => {
                    let latest = Transaction::begin(&self.session);
                    if latest.view().load_dictionary(number).await?.is_none() {
                        dictionaries.begin_sampling(number);
                    }
                }
                Offer::Complete(samples) => {
                    let session = self.session.clone();
                    let train = move || compression::train(&samples.bytes, &samples.lens);
                    let task = async move {
                        let engine = session.engine();
                        let trained = engine.runtime().unblock(train).await.ok().flatten();
                        // The values do without a dictionary until a later training succeeds.
                        if publish_dictionary(&session, number, trained).await.is_none() {
                            engine.store().dictionaries().sample_again(number);
                        }
                    };
                    self.engine().runtime().spawn(task).await?;
                }
            }
            Ok(dictionaries.get(number))
        }
        .boxed()
    }
}

/// Stores a dictionary durably, and only then lets values use it.
async fn publish_dictionary(
    session: &Arc<Session>,
    number: u32,
    bytes: Option<Vec<u8>>,
) -> Option<()> {
    let bytes = bytes?;
    let dictionary = Dictionary::new(&bytes)?;
    let (name, bytes) = (dictionary_name(number), label::wrap(number, &bytes));
    let mut transaction = Transaction::begin(session);
    // Without its empty row the table has been dropped. A row that is not empty never changes.
    transaction.get(TableRef::CATALOG, &name).await.ok()?.filter(|row| row.is_empty())?;
    transaction.put_stored(TableRef::CATALOG, &name, Stored::new(&bytes, &None)).await.ok()?;
    transaction.commit(true).await.ok()?;
    session.engine().store().dictionaries().insert(number, dictionary);
    Some(())
}

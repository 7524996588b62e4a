//! Reading and writing a value in pieces.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_bufpool::PageId;
use yieldstore_index::{ExtentWriter, LargeValue, MAX_VALUE_LEN, OpenValue};
use yieldstore_runtime::{
    Error, ErrorKind, Result,
    test_hooks::{self, Rare},
};

use super::{
    Transaction,
    bulk_load::Load,
    compress::Stored,
    errors::{check_lens, too_large},
};
use crate::{
    catalog::TableRef,
    mvcc::VersionStore,
    row::{
        Bytes, Content, Version,
        long_key::{MAX_SHORT_LEN, row_key},
    },
};

const PIECE_LEN: usize = ExtentWriter::PIECE_LEN;

/// A value that is read in pieces. Its pages may be freed once its transaction has ended, so it must not
/// be read after that. It keeps the database open no longer than its transaction does.
pub struct ValueReader {
    store: Arc<VersionStore>,
    source: Source,
}

enum Source {
    /// A value that lay in its row, or was compressed.
    Memory(Bytes),
    Pages(OpenValue),
}

/// A value on its way into a row. If it is dropped, the transaction's next step frees its pages.
pub struct ValueWriter<'t> {
    transaction: &'t mut Transaction,
    /// The bulk load that takes the row, if one does.
    load: Option<&'t mut Load>,
    table: TableRef,
    key: Bytes,
    extents: ExtentWriter,
    buffer: Vec<u8>,
    /// Compaction sets this to keep the value out of the end of the file.
    below: Option<PageId>,
    /// Set during a write, so that one which is dropped or fails leaves no gap in the value.
    is_broken: bool,
}

impl Transaction {
    /// The value of `key`, with nothing of a large one read yet.
    pub async fn open_value(&self, table: TableRef, key: &[u8]) -> Result<Option<ValueReader>> {
        self.note_read(table, key);
        let opened = async {
            match self.view().find(table, key).await?.filter(Version::is_live) {
                Some(version) => self.reader_of(version).await.map(Some),
                None => Ok(None),
            }
        };
        let opened = opened.await;
        self.engine().ensure_open().and(opened)
    }

    /// The length of the value of `key`. Only a compressed value is read for that.
    pub fn value_len<'a>(
        &'a self,
        table: TableRef,
        key: &'a [u8],
    ) -> BoxFuture<'a, Result<Option<usize>>> {
        async move {
            self.note_read(table, key);
            let found = self.view().find(table, key).await;
            let Some(version) = self.engine().ensure_open().and(found)?.filter(Version::is_live)
            else {
                return Ok(None);
            };
            match LargeValue::split(&version.body)
                .filter(|_| version.header.content == Content::Large)
            {
                Some((value, tail)) if !value.is_compressed() => {
                    Ok(Some(value.size() + tail.len()))
                }
                _ => self.reader_of(version).await.map(|reader| Some(reader.size())),
            }
        }
        .boxed()
    }

    pub(crate) async fn reader_of(&self, version: Version) -> Result<ValueReader> {
        let view = self.view();
        let source = if version.header.content == Content::Large {
            match view.open_large(&version).await? {
                value if value.is_compressed() => Source::Memory(view.read_all(&value).await?),
                value => Source::Pages(value),
            }
        } else {
            Source::Memory(view.value_of(version).await?.unwrap_or_default())
        };
        Ok(ValueReader { store: self.engine().shared_store(), source })
    }

    /// Begins a value for `key`.
    pub fn create_value(&mut self, table: TableRef, key: &[u8]) -> Result<ValueWriter<'_>> {
        check_lens(key, &[])?;
        Ok(ValueWriter::new(self, None, table, key))
    }

    /// Gives the row `key` the bytes of `source` as they are stored, in pages below `end`.
    pub(crate) async fn relocate_value(
        &mut self,
        table: TableRef,
        key: &[u8],
        source: OpenValue,
        end: PageId,
    ) -> Result<()> {
        let session = self.session.clone();
        let extents = ExtentWriter::default().compressed(source.is_compressed());
        let mut writer =
            ValueWriter { extents, below: Some(end), ..ValueWriter::new(self, None, table, key) };
        let mut piece = vec![0; PIECE_LEN.min(source.size())];
        for offset in (0..source.size()).step_by(PIECE_LEN) {
            let piece = &mut piece[..PIECE_LEN.min(source.size() - offset)];
            source.read_at(session.engine().pool(), offset, piece).await?;
            writer.write(piece).await?;
        }
        writer.finish().await?;
        self.is_unwatched = true;
        Ok(())
    }

    /// Stores a value outside its row, but for what fits into a body of `room` bytes.
    pub(super) fn put_large<'a>(
        &'a mut self,
        table: TableRef,
        key: &'a [u8],
        value: Stored<'a>,
        room: usize,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            self.begin_steps()?;
            let body =
                writer_for(value, room).finish(&mut self.supply(table), value.bytes()).await?;
            self.publish_large(table, key, &body).await
        }
        .boxed()
    }

    /// Points the row to a value whose last piece has been added.
    async fn publish_large(&mut self, table: TableRef, key: &[u8], body: &[u8]) -> Result<()> {
        self.writer.as_mut().expect("the steps have begun").direct_writes().land().await?;
        self.write(table, key, Content::Large, body).await.map(drop)
    }
}

/// A writer for `value`, which keeps as much in the row as fits into a body of `room` bytes.
pub(super) fn writer_for(value: Stored<'_>, room: usize) -> ExtentWriter {
    let tail_len = room.saturating_sub(LargeValue::MAX_POINTER_LEN).min(value.bytes().len() - 1);
    if tail_len > 0 {
        test_hooks::reached(Rare::ValueOverflowed);
    }
    ExtentWriter::default().compressed(value.is_compressed()).with_tail(tail_len)
}

impl ValueReader {
    /// The length in bytes.
    pub fn size(&self) -> usize {
        match &self.source {
            Source::Memory(bytes) => bytes.len(),
            Source::Pages(value) => value.size(),
        }
    }

    /// Fills `out` from `offset` on, as far as the value goes, and returns how far that is.
    pub async fn read_at(&self, offset: usize, out: &mut [u8]) -> Result<usize> {
        let offset = offset.min(self.size());
        let len = out.len().min(self.size() - offset);
        let mut read = Ok(());
        match &self.source {
            Source::Memory(bytes) => out[..len].copy_from_slice(&bytes[offset..][..len]),
            Source::Pages(value) => {
                read = value.read_at(self.store.pool(), offset, &mut out[..len]).await
            }
        }
        self.store.ensure_open().and(read).map(|()| len)
    }
}

impl<'t> ValueWriter<'t> {
    pub(super) fn new(
        transaction: &'t mut Transaction,
        load: Option<&'t mut Load>,
        table: TableRef,
        key: &[u8],
    ) -> Self {
        Self {
            transaction,
            extents: ExtentWriter::default().in_bulk(load.is_some()),
            load,
            table,
            key: Bytes::from_slice(key),
            buffer: Vec::new(),
            below: None,
            is_broken: false,
        }
    }

    /// Adds `bytes` to the value.
    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.ensure_whole()?;
        self.is_broken = true;
        let len = self.extents.written() + self.buffer.len() + bytes.len();
        if len > MAX_VALUE_LEN {
            return Err(too_large(ErrorKind::ValueTooLarge, "value", len, MAX_VALUE_LEN));
        }
        while !bytes.is_empty() {
            if self.buffer.len() == PIECE_LEN {
                self.begin().await?;
                let mut supply = self.transaction.supply(self.table).below(self.below);
                self.extents.write(&mut supply, &self.buffer).await?;
                self.buffer.clear();
            }
            let (now, rest) = bytes.split_at(bytes.len().min(PIECE_LEN - self.buffer.len()));
            self.buffer.extend_from_slice(now);
            bytes = rest;
        }
        self.is_broken = false;
        Ok(())
    }

    /// Makes the value the row's.
    pub async fn finish(mut self) -> Result<()> {
        self.ensure_whole()?;
        if self.extents.written() == 0 && self.below.is_none() {
            return match self.load {
                Some(load) => load.add(self.transaction, &self.key, &self.buffer).await,
                None => self.transaction.put_long(self.table, &self.key, &self.buffer).await,
            };
        }
        self.begin().await?;
        let Self { transaction, table, key, .. } = self;
        let mut supply = transaction.supply(table).below(self.below);
        let body = self.extents.finish(&mut supply, &self.buffer).await?;
        match self.load {
            Some(load) if load.is_building() => {
                load.add_row(transaction, &key, Content::Large, &body).await
            }
            _ if self.below.is_some() => transaction.publish_large(table, &key, &body).await,
            load => {
                let start = transaction.last_finished();
                transaction.publish_large(table, &row_key(&key), &body).await?;
                transaction.mark(table, &key, Content::Inline, start).await?;
                load.into_iter().for_each(Load::end_row);
                Ok(())
            }
        }
    }

    async fn begin(&mut self) -> Result<()> {
        if let Some(load) = self.load.as_mut().filter(|_| self.key.len() > MAX_SHORT_LEN) {
            Box::pin(load.attach(self.transaction)).await?;
        }
        match &self.load {
            _ if self.extents.written() > 0 => {}
            Some(load) if load.is_building() => {}
            Some(_) => _ = self.transaction.begin_steps()?,
            None => {
                self.transaction.prepare_write().await?;
                self.transaction.begin_steps()?;
            }
        }
        Ok(())
    }

    fn ensure_whole(&self) -> Result<()> {
        let message = "an earlier write to this value was dropped or failed; begin the value again";
        if self.is_broken { Err(Error::new(ErrorKind::InvalidInput, message)) } else { Ok(()) }
    }
}

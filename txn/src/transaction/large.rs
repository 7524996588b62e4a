//! Reading and writing a value in pieces.

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_bufpool::{Attempt, PageId, Pool};
use yieldstore_index::{Extent, ExtentWriter, MAX_KEY_LEN, MAX_VALUE_LEN, read_extents};
use yieldstore_runtime::{Error, ErrorKind, Result};
use yieldstore_wal::LogId;

use super::{Transaction, errors::too_large};
use crate::{
    catalog::TableRef,
    row::{Bytes, Content, Version},
};

const PIECE_LEN: usize = ExtentWriter::PIECE_LEN;

/// A value that stays readable for as long as its transaction is borrowed.
pub struct ValueReader<'t> {
    transaction: &'t Transaction,
    len: usize,
    inline: Bytes,
    /// The extents of a large value, followed by the one that lists them if there is such a list.
    extents: Vec<Extent>,
}

/// A value on its way into a row. If it is dropped, the transaction's next step frees its pages.
pub struct ValueWriter<'t> {
    transaction: &'t mut Transaction,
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
    pub async fn open_value(&self, table: TableRef, key: &[u8]) -> Result<Option<ValueReader<'_>>> {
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

    pub(crate) async fn reader_of(&self, version: Version) -> Result<ValueReader<'_>> {
        if version.header.content != Content::Large {
            let inline = version.body;
            let len = inline.len();
            return Ok(ValueReader { transaction: self, len, inline, extents: Vec::new() });
        }
        let value = self.view().large_value(&version)?;
        let extents = value.open(self.engine().pool()).await?;
        Ok(ValueReader { transaction: self, len: value.size(), inline: Bytes::new(), extents })
    }

    /// Begins a value for `key`.
    pub fn create_value(&mut self, table: TableRef, key: &[u8]) -> Result<ValueWriter<'_>> {
        if key.len() > MAX_KEY_LEN {
            return Err(too_large(ErrorKind::KeyTooLarge, "key", key.len(), MAX_KEY_LEN));
        }
        Ok(ValueWriter {
            transaction: self,
            table,
            key: Bytes::from_slice(key),
            extents: ExtentWriter::default(),
            buffer: Vec::new(),
            below: None,
            is_broken: false,
        })
    }

    /// Gives `key` the value of `source`, in pages below `below` if that is given.
    pub(crate) async fn copy_value(
        &mut self,
        table: TableRef,
        key: &[u8],
        source: &ValueReader<'_>,
        below: Option<PageId>,
    ) -> Result<()> {
        if source.extents.is_empty() {
            return self.put(table, key, &source.inline).await;
        }
        let mut writer = ValueWriter { below, ..self.create_value(table, key)? };
        let mut piece = vec![0; PIECE_LEN.min(source.len)];
        for offset in (0..source.len).step_by(PIECE_LEN) {
            let len = source.read_at(offset, &mut piece).await?;
            writer.write(&piece[..len]).await?;
        }
        writer.finish().await
    }

    /// Stores a value that does not fit into a leaf.
    pub(super) fn put_large<'a>(
        &'a mut self,
        table: TableRef,
        key: &'a [u8],
        value: &'a [u8],
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            if value.len() > MAX_VALUE_LEN {
                return Err(too_large(
                    ErrorKind::ValueTooLarge,
                    "value",
                    value.len(),
                    MAX_VALUE_LEN,
                ));
            }
            self.begin_steps()?;
            self.finish_large(table, key, ExtentWriter::default(), value, None).await
        }
        .boxed()
    }

    /// Adds the last piece to a value that [`begin_steps`](Self::begin_steps) began, and publishes it.
    async fn finish_large(
        &mut self,
        table: TableRef,
        key: &[u8],
        mut extents: ExtentWriter,
        last: &[u8],
        below: Option<PageId>,
    ) -> Result<()> {
        self.add_piece(&mut extents, last, below).await?;
        let (pool, log, allocate) = self.extent_allocator(below);
        let stored = extents.finish(pool, log, allocate).await?;
        self.write(table, key, Content::Large, &stored.encode()).await.map(drop)
    }

    async fn add_piece(
        &mut self,
        extents: &mut ExtentWriter,
        piece: &[u8],
        below: Option<PageId>,
    ) -> Result<()> {
        let (pool, log, allocate) = self.extent_allocator(below);
        extents.write(pool, log, piece, allocate).await
    }

    /// A function that allocates a run of pages. With `below`, it fails as `LimitReached` rather than
    /// take a page from that one on.
    fn extent_allocator(
        &mut self,
        below: Option<PageId>,
    ) -> (&Pool, LogId, impl FnMut(usize) -> Attempt<(PageId, bool)>) {
        let store = self.session.engine().store();
        let pool = store.pool();
        let writer = self.writer.as_mut().expect("the steps have begun");
        let log = writer.log();
        let find = move |pages| {
            let allocation = pool.find_pages(log, pages)?;
            if below.is_some_and(|end| allocation.first.plus(pages) > end) {
                return Err(Error::new(ErrorKind::LimitReached, "no lower pages are free").into());
            }
            Ok((allocation, pages))
        };
        (pool, log, move |pages| writer.allocate(store, || find(pages), |_, _, _| Ok(())))
    }
}

impl ValueReader<'_> {
    /// The length in bytes.
    pub fn size(&self) -> usize {
        self.len
    }

    /// Whether any of its pages lies at or beyond `end`.
    pub(crate) fn reaches(&self, end: PageId) -> bool {
        self.extents.iter().any(|extent| extent.first.plus(extent.pages) > end)
    }

    /// Fills `out` from `offset` on, as far as the value goes, and returns how far that is.
    pub async fn read_at(&self, offset: usize, out: &mut [u8]) -> Result<usize> {
        let engine = self.transaction.engine();
        let offset = offset.min(self.len);
        let len = out.len().min(self.len - offset);
        let mut read = Ok(());
        if self.extents.is_empty() {
            out[..len].copy_from_slice(&self.inline[offset..][..len]);
        } else {
            read = read_extents(engine.pool(), &self.extents, offset, &mut out[..len]).await;
        }
        engine.ensure_open().and(read).map(|()| len)
    }
}

impl ValueWriter<'_> {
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
                self.transaction.add_piece(&mut self.extents, &self.buffer, self.below).await?;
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
            return self.transaction.put(self.table, &self.key, &self.buffer).await;
        }
        self.begin().await?;
        self.transaction
            .finish_large(self.table, &self.key, self.extents, &self.buffer, self.below)
            .await
    }

    async fn begin(&mut self) -> Result<()> {
        if self.extents.written() == 0 {
            self.transaction.prepare_write().await?;
            self.transaction.begin_steps()?;
        }
        Ok(())
    }

    fn ensure_whole(&self) -> Result<()> {
        let message = "an earlier write to this value was dropped or failed; begin the value again";
        if self.is_broken { Err(Error::new(ErrorKind::InvalidInput, message)) } else { Ok(()) }
    }
}

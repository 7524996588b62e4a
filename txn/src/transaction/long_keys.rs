//! Writes to keys that are not [plain](is_plain_key).
//!
//! The other writes take the key of a row. These write the row of a long key's value in the same way, and
//! then put or delete its markers. If that fails, a write to one key is undone. If it is dropped between
//! the two it stays half done, and the transaction can only roll back.

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_runtime::Result;

use super::{Transaction, errors::check_lens, writer::Writer};
use crate::{
    catalog::TableRef,
    row::{
        Address, Bytes, Content,
        long_key::{MAX_KEY_LEN, MAX_SHORT_LEN, is_plain_key, markers, row_key},
    },
};

impl Transaction {
    /// Does what [`put`](Self::put) does, for a key of any length.
    pub fn put_long<'a>(
        &'a mut self,
        table: TableRef,
        key: &'a [u8],
        value: &'a [u8],
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            check_lens(key, value)?;
            self.prepare_write().await?;
            let start = self.last_finished();
            self.put_prepared(table, &row_key(key), value).await?;
            self.mark(table, key, Content::Inline, start).await
        }
        .boxed()
    }

    /// Does what [`delete`](Self::delete) does.
    pub fn delete_long<'a>(
        &'a mut self,
        table: TableRef,
        key: &'a [u8],
    ) -> BoxFuture<'a, Result<bool>> {
        async move {
            let start = self.last_finished();
            let existed = self.delete(table, &row_key(key)).await?;
            if existed {
                self.mark(table, key, Content::Tombstone, start).await?;
            }
            Ok(existed)
        }
        .boxed()
    }

    /// Does what [`update`](Self::update) does.
    pub async fn update_long<V: AsRef<[u8]>>(
        &mut self,
        table: TableRef,
        key: &[u8],
        mut change: impl FnMut(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Bytes>> {
        check_lens(key, &[])?;
        let mut exists = false;
        let change = |old: Option<&[u8]>| {
            let new = change(old);
            exists = new.is_some();
            new
        };
        let start = self.last_finished();
        let old = self.update(table, &row_key(key), change).await?;
        let marked = self.claim_markers(table, key, exists, start).await;
        // The write has been undone then, so nothing else guards what the closure has seen.
        marked.inspect_err(|_| self.note_read(table, &row_key(key))).map(|()| old)
    }

    /// Does what [`get_for_update`](Self::get_for_update) does. A key that cannot be written needs no claim.
    pub fn get_long_for_update<'a>(
        &'a mut self,
        table: TableRef,
        key: &'a [u8],
    ) -> BoxFuture<'a, Result<Option<Bytes>>> {
        async move {
            if check_lens(key, &[]).is_err() {
                return self.prepare_write().await.map(|()| None);
            }
            let start = self.last_finished();
            let value = self.get_for_update(table, &row_key(key)).await?;
            self.claim_markers(table, key, value.is_some(), start).await.map(|()| value)
        }
        .boxed()
    }

    /// Sets the values of many keys of any length. Of two rows with one key, the later counts.
    pub fn put_many<'a>(
        &'a mut self,
        table: TableRef,
        rows: Vec<(&'a [u8], &'a [u8])>,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            rows.iter().try_for_each(|(key, value)| check_lens(key, value))?;
            if rows.iter().all(|(key, _)| is_plain_key(key)) {
                return self.put_rows(table, rows).await;
            }
            let keys: Vec<_> = rows.iter().map(|(key, _)| row_key(key)).collect();
            let stored = keys.iter().zip(&rows).map(|(key, (_, value))| (&key[..], *value));
            self.put_rows(table, stored.collect()).await?;
            self.mark_all(table, rows.into_iter().map(|(key, _)| key).collect(), Content::Inline)
                .await
        }
        .boxed()
    }

    /// Removes many keys of any length, and says how many of them were there.
    pub fn delete_many<'a>(
        &'a mut self,
        table: TableRef,
        keys: Vec<&'a [u8]>,
    ) -> BoxFuture<'a, Result<u64>> {
        async move {
            self.prepare_write().await?;
            self.delete_keys(table, keys).await
        }
        .boxed()
    }

    /// The same in a transaction that has been prepared.
    pub(super) async fn delete_keys(
        &mut self,
        table: TableRef,
        mut keys: Vec<&[u8]>,
    ) -> Result<u64> {
        let mut long: Vec<_> = keys.extract_if(.., |key| key.len() > MAX_SHORT_LEN).collect();
        let long_rows: Vec<_> = long.iter().map(|key| row_key(key)).collect();
        let mut rows = keys;
        rows.extend(long_rows.iter().map(|row| &row[..]));
        self.note_reads(table, &rows);
        rows.sort_unstable();
        rows.dedup();
        let existed = self.delete_sorted(table, &rows).await?;
        long.retain(|key| key.len() <= MAX_KEY_LEN);
        self.mark_all(table, long, Content::Tombstone).await.map(|()| existed)
    }

    /// Writes the markers of a key even if it is absent and stays so, since scans and watchers learn of a
    /// claim only through them. Only a row that is there can be deleted.
    async fn claim_markers(
        &mut self,
        table: TableRef,
        key: &[u8],
        exists: bool,
        start: Address,
    ) -> Result<()> {
        self.mark(table, key, Content::Inline, start).await?;
        if exists { Ok(()) } else { self.mark(table, key, Content::Tombstone, start).await }
    }

    async fn mark_all(
        &mut self,
        table: TableRef,
        keys: Vec<&[u8]>,
        content: Content,
    ) -> Result<()> {
        let was_half_done = std::mem::replace(&mut self.is_half_done, true);
        for key in keys.into_iter().filter(|key| key.len() > MAX_SHORT_LEN) {
            self.write_markers(table, key, content).await?;
        }
        self.is_half_done = was_half_done;
        Ok(())
    }

    /// Where the undo records of the next operation will begin.
    pub(super) fn last_finished(&self) -> Address {
        self.writer.as_ref().map_or(Address::NONE, Writer::last_finished)
    }

    /// Gives the markers of `key` this content. A short key has none. If that fails, all that the
    /// transaction has done after `start` is undone.
    pub(super) async fn mark(
        &mut self,
        table: TableRef,
        key: &[u8],
        content: Content,
        start: Address,
    ) -> Result<()> {
        if key.len() <= MAX_SHORT_LEN {
            return Ok(());
        }
        let was_half_done = std::mem::replace(&mut self.is_half_done, true);
        let outcome = self.write_markers(table, key, content).await;
        if outcome.is_err() {
            self.writer.iter_mut().for_each(|writer| writer.mark_unfinished_after(start));
            Box::pin(self.undo_unfinished()).await?;
        }
        self.is_half_done = was_half_done;
        outcome
    }

    async fn write_markers(&mut self, table: TableRef, key: &[u8], content: Content) -> Result<()> {
        for marker in markers(key) {
            Box::pin(self.write(table, &marker, content, &[])).await?;
        }
        Ok(())
    }
}

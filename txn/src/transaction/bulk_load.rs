//! Filling an empty table from sorted rows.
//!
//! The rows go into a tree that nothing points to, whose pages bypass the log. When they are synced, one
//! edit makes its root the table's, with one undo record for all rows. From then on they are uncommitted
//! versions like any others.

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_bufpool::EditClass;
use yieldstore_index::TreeBuilder;
use yieldstore_runtime::{
    Error, ErrorKind, Result, local,
    test_hooks::{self, Rare},
};

use super::{
    Loss, Transaction, ValueWriter,
    compress::Stored,
    errors::{check_lens, conflict, half_done},
    large::writer_for,
};
use crate::{
    catalog::TableRef,
    concurrency::RowId,
    row::{
        Address, Content, HEADER_LEN, Header, WriterId,
        long_key::{MAX_SHORT_LEN, row_key},
    },
    undo::Event,
};

/// What a leaf counts as in a task's budget.
const OPERATIONS_PER_LEAF: u32 = 8;

/// A bulk load that is under way. Until it has finished, its transaction can only roll back.
pub struct BulkLoader<'t> {
    transaction: &'t mut Transaction,
    load: Load,
}

pub(super) struct Load {
    table: TableRef,
    /// It is absent if the tree still holds versions that others may need. The rows are then put one by one.
    builder: Option<TreeBuilder>,
    /// What the rows are marked with.
    writer: WriterId,
    /// The transaction's last record before the load.
    since: Address,
    rows: u64,
    last_key: Vec<u8>,
    /// Set from the check of a key until its row is in.
    is_within_row: bool,
}

impl Transaction {
    /// Begins to fill a table in which this transaction sees no row.
    pub fn bulk_load(&mut self, table: TableRef) -> BoxFuture<'_, Result<BulkLoader<'_>>> {
        async move {
            self.prepare_write().await?;
            if self.cursor(table, Vec::new(), None, false).next_version().await?.is_some() {
                let message =
                    "a bulk load needs an empty table; use put_many to add rows to this one";
                return Err(Error::new(ErrorKind::InvalidInput, message));
            }
            let view = self.view();
            let is_bare = view.pool().run(|| table.tree().is_bare(view.pool())).await?;
            let builder = (is_bare && view.archive_of(table)?.is_none()).then(TreeBuilder::default);
            let (_, writer) = self.begin_steps()?;
            let since = writer.last();
            let writer = WriterId { stamp: writer.latest_stamp(), ..writer.id() };
            self.is_half_done = true;
            let load = Load {
                table,
                builder,
                writer,
                since,
                rows: 0,
                last_key: Vec::new(),
                is_within_row: false,
            };
            Ok(BulkLoader { transaction: self, load })
        }
        .boxed()
    }
}

impl BulkLoader<'_> {
    /// Adds a row. A key that is too long or out of order is refused, and leaves the load as it was.
    #[inline]
    pub async fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        check_lens(key, value)?;
        self.load.begin_row(key)?;
        self.load.add(self.transaction, key, value).await
    }

    /// Begins a row whose value comes in pieces. The load cannot go on unless that is finished.
    pub fn create_value(&mut self, key: &[u8]) -> Result<ValueWriter<'_>> {
        check_lens(key, &[])?;
        self.load.begin_row(key)?;
        let table = self.load.table;
        Ok(ValueWriter::new(self.transaction, Some(&mut self.load), table, key))
    }

    /// Whether `key` may come next.
    pub fn accepts(&self, key: &[u8]) -> bool {
        self.load.accepts(key)
    }

    /// Makes the rows the table's, within the transaction, and returns their number.
    pub async fn finish(self) -> Result<u64> {
        let Self { transaction, mut load } = self;
        if load.is_within_row {
            return Err(half_done());
        }
        let rows = load.rows;
        load.attach(transaction).await?;
        transaction.is_half_done = false;
        Ok(rows)
    }
}

impl Load {
    pub(super) fn is_building(&self) -> bool {
        self.builder.is_some()
    }

    #[inline]
    fn accepts(&self, key: &[u8]) -> bool {
        self.rows == 0 || *key > *self.last_key
    }

    #[inline]
    fn begin_row(&mut self, key: &[u8]) -> Result<()> {
        if self.is_within_row {
            return Err(half_done());
        }
        if !self.accepts(key) {
            return Err(self.out_of_order(key));
        }
        self.last_key.clear();
        self.last_key.extend_from_slice(key);
        self.is_within_row = true;
        Ok(())
    }

    #[inline]
    pub(super) fn end_row(&mut self) {
        self.is_within_row = false;
        self.rows += 1;
    }

    #[cold]
    fn out_of_order(&self, key: &[u8]) -> Error {
        let show = |key: &[u8]| key[..key.len().min(64)].escape_ascii().to_string();
        let message = format!(
            "a bulk load needs its keys in ascending order and without repeats, but row {} has \"{}\" \
             after \"{}\"; sort the rows by their keys' bytes, or use put_many",
            self.rows + 1,
            show(key),
            show(&self.last_key)
        );
        Error::new(ErrorKind::InvalidInput, message)
    }

    #[inline]
    fn header(&self, content: Content) -> [u8; HEADER_LEN] {
        let WriterId { slot, stamp } = self.writer;
        Header { stamp, content, slot, record: Address::NONE }.encode()
    }

    /// Adds a plain row if the present leaf has room for it.
    #[inline]
    fn try_add(&mut self, key: &[u8], value: &[u8]) -> bool {
        let header = self.header(Content::Inline);
        let is_added = key.len() <= MAX_SHORT_LEN
            && !self.table.compression().is_on()
            && Stored::new(value, &None).fits_with(key)
            && self.builder.as_mut().is_some_and(|builder| builder.try_push(key, [&header, value]));
        if is_added {
            self.end_row();
        }
        is_added
    }

    /// Adds a row that has been begun.
    #[inline]
    pub(super) async fn add(
        &mut self,
        transaction: &mut Transaction,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        if self.try_add(key, value) {
            Ok(())
        } else {
            self.add_slowly(transaction, key, value).await
        }
    }

    fn add_slowly<'a>(
        &'a mut self,
        transaction: &'a mut Transaction,
        key: &'a [u8],
        value: &'a [u8],
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            transaction.ensure_no_conflict()?;
            if key.len() > MAX_SHORT_LEN {
                self.attach(transaction).await?;
            }
            let Some(builder) = &self.builder else {
                let start = transaction.last_finished();
                transaction.put_prepared(self.table, &row_key(key), value).await?;
                return transaction
                    .mark(self.table, key, Content::Inline, start)
                    .await
                    .map(|()| self.end_row());
            };
            let compressed = transaction.compress(self.table, value).await?;
            let value = Stored::new(value, &compressed);
            let room = builder.room_to_fill(key).map(|room| room - HEADER_LEN);
            let room = room.filter(|&room| value.may_overflow() && room < value.bytes().len());
            let room = match room {
                None if value.fits_with(key) => {
                    return self.add_row(transaction, key, value.content(), value.bytes()).await;
                }
                Some(room) if value.fits_with(key) => room,
                _ => 0,
            };
            let writer = writer_for(value, room).in_bulk(true);
            let body = writer.finish(&mut transaction.supply(self.table), value.bytes()).await?;
            self.add_row(transaction, key, Content::Large, &body).await
        }
        .boxed()
    }

    /// Gives the builder a row whose body fits into a leaf.
    pub(super) async fn add_row(
        &mut self,
        transaction: &mut Transaction,
        key: &[u8],
        content: Content,
        body: &[u8],
    ) -> Result<()> {
        transaction.note_progress();
        local::charge(OPERATIONS_PER_LEAF);
        if !local::spend_budget() {
            local::yield_now().await;
        }
        let header = self.header(content);
        let builder = self.builder.as_mut().expect("it is building");
        builder.push(&mut transaction.supply(self.table), key, [&header, body]).await?;
        self.end_row();
        Ok(())
    }

    /// Makes the rows so far the table's. Any later ones are put one by one, as the rows of a long key
    /// have to be, since they do not ascend.
    pub(super) async fn attach(&mut self, transaction: &mut Transaction) -> Result<()> {
        transaction.ensure_no_conflict()?;
        let Self { table, since, rows, .. } = *self;
        let Some(builder) = self.builder.take().filter(|_| rows > 0) else { return Ok(()) };
        let mut built = builder.finish(&mut transaction.supply(table)).await?;
        let (engine, view, writer, _) = transaction.split_borrow();
        let writer = writer.as_mut().expect("the steps have begun");
        let pool = engine.pool();
        writer.direct_writes().sync(pool).await?;
        let tree = table.tree();
        let attach = || {
            let mut edit = pool.edit(writer.log(), EditClass::New)?;
            // A row that has come and gone since the snapshot has left its trace in the archive.
            if !tree.attach(pool, &mut edit, &mut built)? || view.archive_of(table)?.is_some() {
                return Ok(false);
            }
            let event = Event::Loaded { tree, since };
            writer.commit_with_record(engine.store(), edit, (self.writer.stamp, event))?;
            writer.note_writes(writer.last(), rows);
            Ok(true)
        };
        let is_attached = pool.run(attach).await;
        if !engine.ensure_open().and(is_attached)? {
            transaction.lose(Loss { row: RowId::new(table.id(), &self.last_key), obstacle: None });
            return Err(conflict());
        }
        transaction.empty_ranges.clear();
        test_hooks::reached(Rare::TreeLoaded);
        Ok(())
    }
}

//! Large values that no row owns any more, and that wait in a hidden table to be freed.
//!
//! A row there is keyed by the stamp of the write that replaced the value, so the oldest comes first.
//! Its header counts the pieces that have been freed.

use yieldstore_bufpool::{Attempt, Claim, Edit};
use yieldstore_index::{LargeValue, Tree};
use yieldstore_runtime::{
    Result,
    test_hooks::{self, Rare},
};

use crate::{
    catalog::{HiddenTable, hidden_header},
    gc::{PAGES_PER_ROUND, editor::Editor, planning::Plan},
    row::{Address, Content, Timestamp, Version, first_row, malformed_row},
    undo::{Progress, UndoRecord},
};

/// What the list still holds.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Left {
    Nothing,
    /// Values that an old snapshot may see.
    InUse,
    /// Values that can be freed now.
    Unused,
}

#[derive(Clone, Copy)]
pub(crate) struct RetiredValues<'a> {
    editor: Editor<'a>,
}

impl<'a> RetiredValues<'a> {
    pub(crate) fn new(editor: Editor<'a>) -> Self {
        Self { editor }
    }

    /// Takes over the large value that the record at `address` replaced.
    pub(crate) async fn take_from_record(
        self,
        address: Address,
        record: &UndoRecord<'_>,
        value: LargeValue,
    ) -> Result<()> {
        let pool = self.editor.pool();
        let retire = || {
            let mut edit = self.insert(record.stamp, value, record.progress)?;
            Progress::latch(pool, address)?.set(&mut edit, value.piece_count() as u16);
            edit.commit()
        };
        pool.run(retire).await.map(|_| test_hooks::reached(Rare::LargeValueRetired))
    }

    /// Takes over the large value of a row in a dropped table, and removes the row.
    pub(crate) async fn take_from_row(self, tree: Tree, key: &[u8]) -> Result<()> {
        let pool = self.editor.pool();
        let malformed = || malformed_row(pool, tree.0);
        let newest = pool.run(|| Version::newest(pool, tree, key)).await?;
        let value = newest.and_then(|it| LargeValue::decode(&it.body)).ok_or_else(malformed)?;
        let retire = || {
            let mut edit = self.insert(Timestamp(0), value, 0)?;
            let row = tree.row(pool, key)?;
            row.payload().ok_or_else(malformed)?;
            row.remove(&mut edit);
            edit.commit()
        };
        pool.run(retire).await.map(|_| test_hooks::reached(Rare::DroppedTableFreed))
    }

    /// Begins an edit that lists a value. The caller adds the change that takes the value from its
    /// old owner, so that it has exactly one owner at any time.
    fn insert(self, stamp: Timestamp, value: LargeValue, freed: u16) -> Attempt<Edit<'a>> {
        let list = self.editor.find_or_create(HiddenTable::Retired)?;
        let pointer = value.encode(&[]);
        let key = [&stamp.0.to_be_bytes()[..], &pointer].concat();
        let mut edit = self.editor.edit()?;
        let row = list.row(self.editor.pool(), &key)?;
        self.editor.put(
            &mut edit,
            row,
            &[&hidden_header(stamp, Content::Large, freed), &pointer],
            Claim::Reserve,
        )?;
        Ok(edit)
    }

    /// Frees a share of the values in `list` that no snapshot can see.
    pub(super) async fn free_some(self, list: Tree, plan: &Plan) -> Result<Left> {
        for _ in 0..PAGES_PER_ROUND {
            let Some((key, row)) = first_row(self.editor.pool(), list, &[]).await? else {
                return Ok(Left::Nothing);
            };
            if row.header.stamp >= plan.lowest_watermark && !plan.old.is_empty() {
                return Ok(Left::InUse);
            }
            if let Err(error) = self.free(list, &key, &row).await {
                self.editor.forgive_lost_pages(error).await?;
                self.editor.remove(list, &key).await?;
            }
            self.editor.merge(list, &key).await?;
            // The undo logs are not collected meanwhile, and writers should not wait for the last value.
            self.editor.credit_page();
        }
        Ok(Left::Unused)
    }

    /// Frees one value's remaining pieces, one to an edit. The last edit removes its row.
    async fn free(self, list: Tree, key: &[u8], Version { header, body }: &Version) -> Result<()> {
        let pool = self.editor.pool();
        let malformed = || malformed_row(pool, list.0);
        let pieces = LargeValue::decode(body).ok_or_else(malformed)?.pieces(pool).await?;
        let left = pieces.get(header.record.0 as usize..).filter(|left| !left.is_empty());
        for (piece, freed) in left.ok_or_else(malformed)?.iter().zip(header.record.0 as u16 + 1..) {
            pool.run(|| {
                let mut edit = self.editor.edit()?;
                let row = list.row(pool, key)?;
                row.payload().ok_or_else(malformed)?;
                piece.release(pool, &mut edit, self.editor.store().roomy_pages())?;
                if usize::from(freed) == pieces.len() {
                    row.remove(&mut edit);
                } else {
                    let header = hidden_header(header.stamp, Content::Large, freed);
                    row.patch(&mut edit, [(0, &header[..])]);
                }
                edit.commit()
            })
            .await?;
        }
        Ok(())
    }
}

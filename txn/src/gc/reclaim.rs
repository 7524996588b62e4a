//! Freeing the hidden tables: dropped ones, and the archives of snapshots that have ended.

use std::collections::BTreeMap;

use yieldstore_bufpool::{Page, PageId};
use yieldstore_index::{Cleared, Span, Tree};
use yieldstore_runtime::Result;

use super::{PAGES_PER_ROUND, editor::Editor, plan::Plan, retired::RetiredValues};
use crate::{
    catalog::{self, CATALOG, Entry, HIDDEN_MARK, HiddenTable},
    mvcc::{Snapshot, VersionStore},
    row::{Content, Header, Timestamp, first_row, successor},
};

/// The dropped tables that the collector has met, and how far each is from being freed.
#[derive(Default)]
pub(super) struct DroppedTables(BTreeMap<PageId, Stage>);

#[derive(Clone, Copy, Eq, PartialEq)]
enum Stage {
    /// Transactions from before the drop are open.
    InUse,
    /// They have ended, but those with a stamp up to this one may still be undoing their writes.
    RollingBack(Timestamp),
    /// Its root stays until the close, because undo records may still name it.
    Emptied,
}

impl DroppedTables {
    pub(super) fn has_pages_to_free(&self) -> bool {
        self.0.values().any(|&stage| stage != Stage::Emptied)
    }

    /// Whether the table, which was dropped at `stamp`, has pages to free that nobody can reach.
    fn is_due(&mut self, store: &VersionStore, plan: &Plan, tree: Tree, stamp: Timestamp) -> bool {
        let stage = self.0.entry(tree.0).or_insert(Stage::InUse);
        if *stage == Stage::InUse && stamp < plan.lowest_watermark {
            *stage = Stage::RollingBack(store.oracle().clock());
        }
        matches!(*stage, Stage::RollingBack(clock) if clock < plan.horizon)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Reclaimer<'a> {
    editor: Editor<'a>,
    plan: &'a Plan,
}

impl<'a> Reclaimer<'a> {
    pub(super) fn new(editor: Editor<'a>, plan: &'a Plan) -> Self {
        Self { editor, plan }
    }

    /// Frees a share of the first hidden table that nobody needs, and says whether it found one.
    /// Without `dropped`, no transaction is open and the undo logs are no longer needed.
    pub(super) async fn free_some(self, mut dropped: Option<&mut DroppedTables>) -> Result<bool> {
        let pool = self.editor.pool();
        let mut from = vec![HIDDEN_MARK];
        while let Some((name, row)) = first_row(pool, CATALOG, &from).await? {
            let table = HiddenTable::parse(&name).ok_or_else(|| catalog::malformed(pool))?;
            let tree = Entry::decode(pool, &row.body)?.tree;
            let is_unused = match table {
                HiddenTable::Retired => {
                    RetiredValues::new(self.editor).free_unseen(tree, self.plan).await?
                }
                HiddenTable::Archive { at, watermark, .. } => {
                    self.plan.archives.iter().all(|it| it.snapshot != Snapshot { at, watermark })
                }
                HiddenTable::Dropped(_) => dropped.as_mut().is_none_or(|dropped| {
                    dropped.is_due(self.editor.store(), self.plan, tree, row.header.stamp)
                }),
            };
            if is_unused {
                let is_dropped = matches!(table, HiddenTable::Dropped(_));
                if self.clear(tree, is_dropped).await? {
                    match dropped.filter(|_| is_dropped) {
                        Some(dropped) => drop(dropped.0.insert(tree.0, Stage::Emptied)),
                        None => self.remove_table(tree, &name).await?,
                    }
                }
                return Ok(true);
            }
            from = successor(&name);
        }
        Ok(false)
    }

    /// Frees a share of a tree, and says whether only an empty root is left.
    async fn clear(self, tree: Tree, owns_values: bool) -> Result<bool> {
        let editor = self.editor;
        if tree == CATALOG {
            return Err(catalog::malformed(editor.pool()));
        }
        let is_owner = |page: &Page, payload: Span| {
            owns_values && Header::read(page, payload.offset).content == Content::Large
        };
        let cleared =
            tree.clear(editor.pool(), editor.log(), editor.class(), PAGES_PER_ROUND, is_owner);
        let Cleared::UpTo(owners) = cleared.await? else { return Ok(true) };
        for key in owners {
            RetiredValues::new(editor).take_from_row(tree, &key).await?;
        }
        Ok(false)
    }

    /// Frees the root of a cleared table and removes its catalog row, in one edit.
    async fn remove_table(self, tree: Tree, name: &[u8]) -> Result<()> {
        let pool = self.editor.pool();
        pool.run(|| {
            let mut edit = self.editor.edit()?;
            let row = CATALOG.row(pool, name)?;
            let _root = tree.free_root(pool, &mut edit)?;
            row.payload().ok_or_else(|| catalog::malformed(pool))?;
            row.remove(&mut edit);
            Ok(edit.commit()?)
        })
        .await?;
        self.editor.merge(CATALOG, name).await
    }
}

//! Taking hidden tables apart, in steps that can each be the last before a crash.

use futures_util::TryFutureExt;
use yieldstore_bufpool::Page;
use yieldstore_index::{Cleared, Span, Tree};
use yieldstore_runtime::Result;

use super::retired::{Left, RetiredValues};
use crate::{
    catalog::{self, CATALOG, Entry, HIDDEN_MARK, HiddenTable, Role, is_data_row},
    gc::{PAGES_PER_ROUND, editor::Editor, planning::Plan},
    row::{Content, Header, first_row, successor},
};

#[derive(Clone, Copy)]
pub(crate) struct Reclaimer<'a> {
    editor: Editor<'a>,
}

impl<'a> Reclaimer<'a> {
    pub(crate) fn new(editor: Editor<'a>) -> Self {
        Self { editor }
    }

    /// Frees every hidden table in the catalog. No transaction may be open.
    pub(crate) async fn free_all(self) -> Result<()> {
        let pool = self.editor.pool();
        let plan = Plan::default();
        let all = async {
            let mut from = vec![HIDDEN_MARK];
            while let Some((name, row)) = first_row(pool, CATALOG, &from).await? {
                from = successor(&name);
                if is_data_row(&name) {
                    continue;
                }
                let entry = Entry::decode(pool, &row.body)?;
                if matches!(entry.role, Role::User | Role::Archive) {
                    while !self.free_some_of(&name, entry.tree, entry.role == Role::User).await? {
                        while self.free_retired(&plan).await? {}
                    }
                }
            }
            while self.free_retired(&plan).await? {}
            Ok(())
        };
        all.await.or_else(|error| self.editor.forgive(error))
    }

    /// Frees a share of a table that nobody uses, and says whether it is gone.
    pub(crate) async fn free_some(self, table: HiddenTable) -> Result<bool> {
        let pool = self.editor.pool();
        let owns_values = matches!(table, HiddenTable::Dropped(_));
        let share = async {
            let Some(tree) = pool.run(|| table.find(pool)).await? else { return Ok(true) };
            self.free_some_of(&table.name(), tree, owns_values).await
        };
        // Only damage to the catalog itself gets this far.
        share.await.or_else(|error| self.editor.forgive(error).map(|()| true))
    }

    /// Frees a share of the retired values that no snapshot can see, and their list after the last.
    /// Says whether more can be freed now.
    pub(crate) async fn free_retired(self, plan: &Plan) -> Result<bool> {
        let pool = self.editor.pool();
        let share = async {
            let Some(list) = pool.run(|| HiddenTable::Retired.find(pool)).await? else {
                return Ok(false);
            };
            let name = HiddenTable::Retired.name();
            let share = || RetiredValues::new(self.editor).free_some(list, plan);
            // A second try comes before the whole list is given up, since a failed read may succeed by then.
            match share().or_else(|_| share()).await {
                Ok(Left::Unused) => return Ok(true),
                Ok(Left::InUse) => return Ok(false),
                Ok(Left::Nothing) if !plan.old.is_empty() => return Ok(false),
                Ok(Left::Nothing) => {}
                Err(error) => self.editor.forgive_lost_pages(error).await?,
            }
            Ok(!self.free_some_of(&name, list, false).await?)
        };
        share.await.or_else(|error| self.editor.forgive(error).map(|()| false))
    }

    /// The parts of a tree that cannot be read are cut out and leaked, and the rest is freed. If that
    /// does not help, all that is left of it is leaked.
    async fn free_some_of(self, name: &[u8], tree: Tree, owns_values: bool) -> Result<bool> {
        let editor = self.editor;
        if tree == CATALOG {
            return Err(catalog::malformed(editor.pool()));
        }
        let share = || async {
            match self.clear(tree, owns_values).await {
                Ok(true) => self.remove_table(name, tree).await.map(|()| true),
                other => other,
            }
        };
        let outcome = share().await;
        let Err(error) = outcome else { return outcome };
        editor.forgive_lost_pages(error).await?;
        match tree.cut_out_damage(editor.pool(), editor.log(), editor.class()).await {
            Ok(true) => return Ok(false),
            Ok(false) => {}
            Err(error) => editor.forgive(error)?,
        }
        // A read that has failed may succeed by now.
        match share().await {
            Ok(is_gone) => return Ok(is_gone),
            Err(error) => editor.forgive(error)?,
        }
        editor.remove(CATALOG, name).await.map(|()| true)
    }

    /// Frees a share of a tree, and says whether only its root is left.
    async fn clear(self, tree: Tree, owns_values: bool) -> Result<bool> {
        let editor = self.editor;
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
    async fn remove_table(self, name: &[u8], tree: Tree) -> Result<()> {
        let pool = self.editor.pool();
        pool.run(|| {
            let mut edit = self.editor.edit()?;
            let row = CATALOG.row(pool, name)?;
            let _root = tree.free_root(pool, &mut edit)?;
            row.payload().ok_or_else(|| catalog::malformed(pool))?;
            row.remove(&mut edit);
            edit.commit()
        })
        .await?;
        self.editor.merge(CATALOG, name).await
    }
}

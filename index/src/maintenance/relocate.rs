//! Moving nodes towards the start of the file, so that its end can be cut off.

use yieldstore_bufpool::{Attempt, Edit, EditClass, PageId, Pool};
use yieldstore_runtime::{
    Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::LogId;

use crate::{
    node::{NODE, child_bytes},
    structure::copy_of,
    tree::{Descent, Tree, forward::leave_forward},
};

impl Tree {
    /// Moves the nodes on the way to `key` that lie at or beyond `end` to free pages below it, for
    /// as long as there are any. It leaves the root to [`move_root`](Self::move_root).
    pub async fn relocate(self, pool: &Pool, log: LogId, key: &[u8], end: PageId) -> Result<()> {
        while pool.run(|| self.relocate_one(pool, log, key, end)).await? {}
        Ok(())
    }

    /// Adds to `edit` that the root moves into that of `empty`, a new tree at a lower page. The old
    /// name keeps working until [`free_root`](Self::free_root) is called on it.
    pub fn move_root<'a>(self, pool: &'a Pool, edit: &mut Edit<'a>, empty: Self) -> Attempt<()> {
        let root = Descent::new(self).visit(pool)?;
        let old = root.guard.upgrade()?;
        copy_of(pool, root)?.log(edit, pool.exclusive(empty.0, NODE)?);
        leave_forward(edit, old, empty.0);
        Ok(())
    }

    fn relocate_one(self, pool: &Pool, log: LogId, key: &[u8], end: PageId) -> Attempt<bool> {
        let path = self.path(pool, key)?;
        let Some([parent, child]) = path.array_windows().find(|[_, child]| child.at.id >= end)
        else {
            return Ok(false);
        };
        let mut edit = pool.edit(log, EditClass::New)?;
        let (parent_page, old) = (parent.at.guard.upgrade()?, child.at.guard.upgrade()?);
        let allocation = pool.find_pages(log, 1)?;
        let new = allocation.first;
        if new >= end {
            return Ok(false);
        }
        copy_of(pool, child.at)?.log(&mut edit, pool.create(new, allocation.fresh)?);
        edit.change(parent_page)
            .patch(parent.at.node.child_offset(parent.child), &child_bytes(new));
        edit.depend_on(&old.gsn().into());
        pool.exchange(&mut edit, allocation, old.id())?;
        edit.commit()?;
        test_hooks::reached(Rare::NodeRelocated);
        Ok(true)
    }
}

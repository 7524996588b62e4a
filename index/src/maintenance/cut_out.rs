//! Cutting the unreadable parts out of a tree that is being freed, so that the rest can be.

use yieldstore_bufpool::{Attempt, EditClass, PageId, Pool};
use yieldstore_runtime::Result;
use yieldstore_wal::LogId;

use crate::{
    node::{NODE, Node, child_bytes, step},
    scan::Leaves,
    tree::{Descent, Tree},
};

impl Tree {
    /// Removes every pointer to a node that cannot be read, and says whether there was any. The pages
    /// behind those pointers stay allocated. Nobody else may be using the tree.
    ///
    /// It fails if no readable node would be left.
    pub async fn cut_out_damage(self, pool: &Pool, log: LogId, class: EditClass) -> Result<bool> {
        // The nodes behind a forward belong to the tree that has moved, which is in use.
        if pool.run(|| self.is_forward(pool)).await? {
            return Ok(false);
        }
        let mut has_cut = false;
        let mut from = Vec::new();
        loop {
            let mut leaves = Leaves::starting_at(pool, self, from.clone());
            let damage = loop {
                match leaves.next().await {
                    Ok(Some(_)) => from = leaves.copy.fence().unwrap_or_default().to_vec(),
                    Ok(None) => return Ok(has_cut),
                    Err(damage) => break damage,
                }
            };
            let mut fork = None;
            let reached = pool.run(|| self.last_fork(pool, &from, &mut fork)).await;
            let Some((id, child)) = fork.filter(|_| reached.is_err()) else { return Err(damage) };
            pool.run(|| remove_child(pool, log, class, id, child)).await?;
            has_cut = true;
        }
    }

    /// Descends towards `key`, and keeps in `fork` the last node on the way that has more than one
    /// child, with the position of the child that was taken.
    fn last_fork(self, pool: &Pool, key: &[u8], fork: &mut Option<(PageId, usize)>) -> Attempt<()> {
        let mut descent = Descent::new(self);
        *fork = None;
        loop {
            let at = descent.visit(pool)?;
            if at.node.level() == 0 {
                return Ok(());
            }
            let child = at.node.child_index(key);
            let has_siblings = at.node.count() > 0;
            descent.advance(pool, at, child)?;
            if has_siblings {
                *fork = Some((at.id, child));
            }
        }
    }
}

/// A neighbour of the child takes over its range of keys.
fn remove_child(
    pool: &Pool,
    log: LogId,
    class: EditClass,
    id: PageId,
    child: usize,
) -> Attempt<()> {
    let mut edit = pool.edit(log, class)?;
    let page = pool.exclusive(id, NODE)?;
    let node = Node::new(&page);
    // Separator `i` holds the pointer to child `i + 1`, and the first child has none.
    let new_first = (child == 0).then(|| (node.child_offset(0), child_bytes(node.child(1))));
    let mut change = edit.change(page);
    if let Some((offset, pointer)) = new_first {
        change.patch(offset, &pointer);
    }
    step::remove(&mut change, child.saturating_sub(1));
    drop(change);
    edit.commit()?;
    Ok(())
}

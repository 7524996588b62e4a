//! Joining underfull nodes, and shortening the tree.

use yieldstore_bufpool::{Attempt, EditClass, Pool};
use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_runtime::{Result, local};
use yieldstore_wal::LogId;

use super::{
    nodes::{MERGED_LIMIT, copy_of, free},
    xmerge::{SPARSE, xmerge},
};
use crate::{
    node::{CAPACITY, Image, Part, child_bytes, step},
    tree::{Descent, Tree, Visit},
};

/// One in this many removals that leave a leaf sparse, but not underfull, tries an XMerge.
const XMERGE_ODDS: usize = 3;

/// Whether to call [`Tree::merge`] after some `removals` that leave a leaf like this.
pub(crate) fn is_worth_merging(entries: usize, used: usize, removals: usize) -> bool {
    is_underfull(entries, used) || used < SPARSE && local::random_below(XMERGE_ODDS) < removals
}

fn is_underfull(entries: usize, used: usize) -> bool {
    entries == 0 || used < CAPACITY / 8 * 3
}

impl Tree {
    /// Merges the underfull nodes on the way to `key` with their siblings, for as long as any fit.
    pub async fn merge(self, pool: &Pool, log: LogId, key: &[u8]) -> Result<()> {
        while pool.run(|| self.merge_once(pool, log, key)).await? {}
        Ok(())
    }

    /// Makes the first of these changes that is possible on the way to `key`, and says whether it
    /// made one:
    ///
    /// 1. Join an underfull node with its left or right sibling, trying the lowest level first.
    /// 2. Replace a root that has a single child by that child.
    /// 3. Pack the leaf and its neighbours into one leaf fewer.
    pub(crate) fn merge_once(self, pool: &Pool, log: LogId, key: &[u8]) -> Attempt<bool> {
        let path = self.path(pool, key)?;
        for [parent, child] in path.array_windows().rev() {
            if !is_underfull(child.at.node.count(), child.at.node.used()) {
                continue;
            }
            // Separator `i` stands between children `i` and `i + 1`.
            let separators = [
                parent.child.checked_sub(1),
                Some(parent.child).filter(|&at| at < parent.at.node.count()),
            ];
            for separator in separators.into_iter().flatten() {
                let left = Descent::into_child(parent.at, separator)?.visit(pool)?;
                let right = Descent::into_child(parent.at, separator + 1)?.visit(pool)?;
                if left.id == right.id {
                    return Err(pool.damaged(parent.at.id, "points to a child twice").into());
                }
                if join(pool, log, parent.at, separator, left, right)? {
                    return Ok(true);
                }
            }
        }
        match path[..] {
            [root, child, ..] if root.at.node.count() == 0 => {
                pull_up(pool, log, root.at, child.at).map(|()| true)
            }
            [.., parent, leaf] => xmerge(pool, log, parent, leaf.at),
            _ => Ok(false),
        }
    }
}

/// Joins the two children on either side of `separator`, and says whether they fit into one node.
/// If one is an empty leaf it is simply freed, and the other is not rewritten.
fn join(
    pool: &Pool,
    log: LogId,
    parent: Visit<'_>,
    separator: usize,
    left: Visit<'_>,
    right: Visit<'_>,
) -> Attempt<bool> {
    let is_empty_leaf = |side: Visit<'_>| side.node.level() == 0 && side.node.count() == 0;
    let (left_empty, right_empty) = (is_empty_leaf(left), is_empty_leaf(right));
    let mut merged = None;
    if !left_empty && !right_empty {
        merged = merged_image(parent, separator, left, right);
        if merged.is_none() {
            return Ok(false);
        }
    }
    let mut edit = pool.edit(log, EditClass::Maintenance)?;
    let parent_page = parent.guard.upgrade()?;
    let left_page = left.guard.upgrade()?;
    let right_page = right.guard.upgrade()?;
    let (kept, freed) = if left_empty { (right_page, left_page) } else { (left_page, right_page) };
    free(pool, &mut edit, &freed)?;
    let mut change = edit.change(parent_page);
    change.patch(parent.node.child_offset(separator), &child_bytes(kept.id()));
    step::remove(&mut change, separator);
    drop(change);
    match merged {
        Some(mut image) => image.log(&mut edit, kept),
        // The entries stay as they are, but their key range has grown, so the node is stamped
        // (*structure changes are atomic*).
        None => drop(edit.change(kept)),
    }
    edit.commit()?;
    if left.node.level() > 0 {
        test_hooks::reached(Rare::InnerNodesMerged);
    }
    Ok(true)
}

/// The node that holds the entries of both, if they fit. Between inner nodes, the separator comes
/// down from the parent.
fn merged_image(
    parent: Visit<'_>,
    separator: usize,
    left: Visit<'_>,
    right: Visit<'_>,
) -> Option<Image> {
    let (left, right) = (left.node, right.node);
    // An inner node with a single child is worth removing whatever the result's size.
    let limit = if left.count().min(right.count()) == 0 { CAPACITY } else { MERGED_LIMIT };
    (left.used() + right.used() <= limit).then_some(())?;
    let (key, payload) = (parent.node.key(separator), child_bytes(right.child(0)));
    let pulled_down = (left.level() > 0).then_some(Part::One { key: &key, payload: &payload });
    let parts = [
        Some(Part::Entries(left, 0..left.count())),
        pulled_down,
        Some(Part::Entries(right, 0..right.count())),
    ];
    let parts: Vec<_> = parts.into_iter().flatten().collect();
    Image::new(left.shape(), &parts, 0).filter(|image| image.node().used() <= limit)
}

/// Moves an only child's contents into the root.
fn pull_up(pool: &Pool, log: LogId, root: Visit<'_>, child: Visit<'_>) -> Attempt<()> {
    let mut edit = pool.edit(log, EditClass::Maintenance)?;
    let (root_page, child_page) = (root.guard.upgrade()?, child.guard.upgrade()?);
    free(pool, &mut edit, &child_page)?;
    copy_of(pool, child)?.log(&mut edit, root_page);
    test_hooks::reached(Rare::RootPulledUp);
    edit.commit().map(drop)
}

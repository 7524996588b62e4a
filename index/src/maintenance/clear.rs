//! Freeing a whole tree. It stays a sound tree after every edit, so the work can resume after a
//! crash.

use yieldstore_bufpool::{Attempt, Edit, EditClass, Exclusive, Page, Pool};
use yieldstore_runtime::Result;
use yieldstore_wal::LogId;

use crate::{
    node::{NODE, Node, Span},
    scan::{LeafCopy, ReadAhead, Seek},
    structure,
    tree::{Tree, forward::FORWARD},
};

/// How far clearing has come.
pub enum Cleared {
    /// Only an empty root, or a forward, is left.
    Wholly,
    /// More is left, and these keys have to be removed before the next call.
    UpTo(Vec<Vec<u8>>),
}

impl Tree {
    /// Empties and frees up to `limit` leaves of a tree that nobody else uses.
    ///
    /// `owns_pages` says whether a payload points to pages of its own, such as a large value.
    /// Clearing stops at a leaf with such entries and returns their keys, for the caller to free
    /// and remove.
    pub async fn clear(
        self,
        pool: &Pool,
        log: LogId,
        class: EditClass,
        limit: usize,
        owns_pages: impl Fn(&Page, Span) -> bool,
    ) -> Result<Cleared> {
        if pool.run(|| self.is_forward(pool)).await? {
            return Ok(Cleared::Wholly);
        }
        let mut from = Vec::new();
        let mut copy = LeafCopy::default();
        let mut emptied = 0;
        let mut ahead = ReadAhead::new(pool, self);
        while emptied < limit {
            pool.run(|| ahead.copy_leaf(Seek::From(&from), None, &mut copy)).await?;
            let node = copy.node();
            let owners = (0..node.count()).filter(|&at| owns_pages(copy.page(), node.payload(at)));
            let keys: Vec<_> = owners.map(|at| node.key(at)).collect();
            if !keys.is_empty() {
                return Ok(Cleared::UpTo(keys));
            }
            if node.count() > 0 {
                pool.run(|| {
                    let mut edit = pool.edit(log, class)?;
                    self.row(pool, &from)?.empty_leaf(&mut edit);
                    edit.commit()
                })
                .await?;
                emptied += 1;
            }
            if copy.id() == self.0 {
                return Ok(Cleared::Wholly);
            }
            self.merge(pool, log, &from).await?;
            from = copy.fence().unwrap_or_default().to_vec();
        }
        Ok(Cleared::UpTo(Vec::new()))
    }

    /// Frees the root of a cleared tree as part of `edit`. The result must outlive the commit.
    pub fn free_root<'a>(self, pool: &'a Pool, edit: &mut Edit<'a>) -> Attempt<Exclusive<'a>> {
        let kind = if self.is_forward(pool)? { FORWARD } else { NODE };
        let root = pool.exclusive(self.0, kind)?;
        if kind == NODE && (Node::new(&root).count() > 0 || Node::new(&root).level() > 0) {
            return Err(pool.damaged(self.0, "is the root of more than one table").into());
        }
        structure::free(pool, edit, &root).map(|()| root)
    }
}

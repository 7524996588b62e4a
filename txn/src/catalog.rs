//! The catalog: an ordinary table, at a fixed root, that maps names to the roots of the others.

use yieldstore_bufpool::{Attempt, EditClass, PageId, Pool};
use yieldstore_index::Tree;
use yieldstore_runtime::{Error, Result};
use yieldstore_wal::LogId;

/// The first page that a new database allocates.
pub(crate) const CATALOG: Tree = Tree(PageId::data(2));

pub(crate) fn create(pool: &Pool) -> Attempt<()> {
    let mut edit = pool.edit(LogId(0), EditClass::Maintenance)?;
    let allocation = pool.find_root_page(LogId(0))?;
    assert_eq!(Tree::create(&mut edit, pool.create(allocation.first, allocation.fresh)?), CATALOG);
    edit.allocate(allocation);
    Ok(edit.commit().map(drop)?)
}

/// Whose table it is.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Role {
    User = 0,
    /// A [`Hidden::Shadow`](crate::hidden::Hidden::Shadow), which owns no large value.
    Shadow = 1,
    Retired = 2,
}

/// A user's entry goes on with the names of the table's types, if it has any.
pub(crate) const ENTRY_LEN: usize = 8;
const ROLE_SHIFT: u32 = 56;

pub(crate) fn encode(tree: Tree, role: Role) -> [u8; ENTRY_LEN] {
    (tree.0.number() | (role as u64) << ROLE_SHIFT).to_le_bytes()
}

pub(crate) fn decode(pool: &Pool, value: &[u8]) -> Result<(Tree, Role)> {
    let entry = u64::from_le_bytes(*value.first_chunk().ok_or_else(|| malformed(pool))?);
    let role = [Role::User, Role::Shadow, Role::Retired].get((entry >> ROLE_SHIFT) as usize);
    Ok((Tree(PageId::data(entry)), *role.ok_or_else(|| malformed(pool))?))
}

#[cold]
pub(crate) fn malformed(pool: &Pool) -> Error {
    pool.damaged(CATALOG.0, "leads to a malformed table entry")
}

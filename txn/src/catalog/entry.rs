//! The rows of the catalog.

use yieldstore_bufpool::{Attempt, EditClass, PageId, Pool};
use yieldstore_index::Tree;
use yieldstore_runtime::{Error, Result};
use yieldstore_wal::LogId;

use crate::compression::Compression;

/// Its root is the first page that a new database allocates.
pub(crate) const CATALOG: Tree = Tree(PageId::data(2));

const COMPRESSION_SHIFT: u32 = 36;
const ROLE_SHIFT: u32 = COMPRESSION_SHIFT + Compression::BITS;

/// Makes the empty catalog of a new database.
pub(crate) fn create(pool: &Pool) -> Attempt<()> {
    let mut edit = pool.edit(LogId(0), EditClass::Maintenance)?;
    let allocation = pool.find_root_page(LogId(0))?;
    assert_eq!(Tree::create(&mut edit, pool.create(allocation.first, allocation.fresh)?), CATALOG);
    edit.allocate(allocation);
    edit.commit().map(drop)
}

/// What a table is for, which decides who owns the large values that its rows point to.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Role {
    /// A user's table, dropped or not. It owns its large values.
    User = 0,
    /// Part of the archive. It points to large values that it does not own.
    Archive = 1,
    /// The list of retired large values. It owns the extents that have not been freed yet.
    Retired = 2,
    /// Not a table. The row says that unreadable garbage has been leaked.
    LeakMark = 3,
}

/// The value of a catalog row.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub(crate) tree: Tree,
    pub(crate) role: Role,
    pub(crate) compression: Compression,
    /// The public crate's description of a typed table. It is empty for any other.
    pub(crate) types: &'a [u8],
}

impl<'a> Entry<'a> {
    pub(super) const UNTYPED_LEN: usize = 8;

    pub(crate) fn untyped(tree: Tree, role: Role) -> Self {
        Self { tree, role, compression: Compression::NEVER, types: &[] }
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        let word = self.tree.0.number()
            | u64::from(self.compression.to_bits()) << COMPRESSION_SHIFT
            | (self.role as u64) << ROLE_SHIFT;
        [&word.to_le_bytes(), self.types].concat()
    }

    pub(crate) fn decode(pool: &Pool, value: &'a [u8]) -> Result<Self> {
        let (word, types) = value.split_first_chunk().ok_or_else(|| malformed(pool))?;
        let word = u64::from_le_bytes(*word);
        let roles = [Role::User, Role::Archive, Role::Retired, Role::LeakMark];
        let role = *roles.get((word >> ROLE_SHIFT) as usize).ok_or_else(|| malformed(pool))?;
        let tree = Tree(PageId::data(word & ((1 << COMPRESSION_SHIFT) - 1)));
        let compression = Compression::from_bits((word >> COMPRESSION_SHIFT) as u32);
        Ok(Self { tree, role, compression, types })
    }
}

#[cold]
pub(crate) fn malformed(pool: &Pool) -> Error {
    pool.damaged(CATALOG.0, "leads to a malformed table entry")
}

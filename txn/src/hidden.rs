//! Tables that the engine keeps for itself. Nobody sees their versions, and none outlives an open.
//!
//! The catalog lists them under names that start with a byte which UTF-8 never uses.

use yieldstore_bufpool::{Attempt, PageId, Pool, Stall};
use yieldstore_index::Tree;
use yieldstore_runtime::codec::Decoder;

use crate::{
    Bytes,
    catalog::{self, CATALOG, Role},
    collect::Janitor,
    header::{Address, Content, HEADER_LEN, Header, SlotId, Timestamp},
    read::{self},
    snapshot::Snapshot,
};

pub(crate) const MARK: u8 = 0xff;

#[derive(Clone, Copy)]
pub(crate) enum Hidden {
    /// The replaced large values that an archive may point to, by the stamp that replaced them. In
    /// place of an address, a row's header counts the extents that have been freed.
    Retired,
    /// What a snapshot sees of the rows that have changed in a table.
    Shadow(Snapshot, Tree),
    /// A user's table, until its pages have been freed.
    Dropped(Tree),
}

impl Hidden {
    pub(crate) fn name(self) -> Bytes {
        let fields: &[u64] = match self {
            Self::Retired => &[],
            Self::Shadow(Snapshot { at, watermark }, tree) => &[at.0, watermark.0, tree.0.number()],
            Self::Dropped(tree) => &[tree.0.number()],
        };
        [MARK].into_iter().chain(fields.iter().flat_map(|field| field.to_le_bytes())).collect()
    }

    pub(crate) fn parse(name: &[u8]) -> Option<Self> {
        let (mut fields, tree) =
            (Decoder(name.strip_prefix(&[MARK])?), |root| Tree(PageId::data(root)));
        match [fields.u64(), fields.u64(), fields.u64()] {
            [None, ..] => Some(Self::Retired),
            [Some(root), None, _] => Some(Self::Dropped(tree(root))),
            [Some(at), Some(watermark), root] => {
                let snapshot = Snapshot { at: Timestamp(at), watermark: Timestamp(watermark) };
                Some(Self::Shadow(snapshot, tree(root?)))
            }
        }
    }

    pub(crate) fn find(self, pool: &Pool) -> Attempt<Option<Tree>> {
        let entry = read::newest(pool, CATALOG, &self.name())?;
        Ok(entry.map(|entry| catalog::decode(pool, &entry.body)).transpose()?.map(|(tree, _)| tree))
    }
}

pub(crate) fn header(stamp: Timestamp, content: Content, progress: u16) -> [u8; HEADER_LEN] {
    Header { stamp, content, slot: SlotId(0), record: Address(progress.into()) }.encode()
}

impl Janitor<'_> {
    pub(crate) fn find_or_create(self, table: Hidden) -> Attempt<Tree> {
        let pool = &*self.engine.pool;
        if let Some(tree) = table.find(pool)? {
            return Ok(tree);
        }
        let (mut edit, name) = (pool.edit(self.log, self.class)?, table.name());
        let (row, len) = (CATALOG.row(pool, &name)?, HEADER_LEN + catalog::ENTRY_LEN);
        if row.payload().is_some() {
            return Err(Stall::Retry);
        }
        if !row.fits(len) {
            return Err(row.split(pool, self.log, len));
        }
        let allocation = pool.find_pages(self.log, 1)?;
        let tree = Tree::create(&mut edit, pool.create(allocation.first, allocation.fresh)?);
        let role = if let Hidden::Retired = table { Role::Retired } else { Role::Shadow };
        row.put(
            &mut edit,
            &[&header(Timestamp(0), Content::Inline, 0), &catalog::encode(tree, role)],
        );
        edit.allocate(allocation);
        Ok(edit.commit().map(|_| tree)?)
    }
}

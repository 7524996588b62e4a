//! Tables that the engine keeps for itself. Their rows have no history, and every open and close
//! frees them.

use yieldstore_bufpool::{Attempt, EditClass, PageId, Pool, Stall};
use yieldstore_index::Tree;
use yieldstore_runtime::codec::Decoder;
use yieldstore_wal::LogId;

use super::{CATALOG, Entry, Role};
use crate::row::{Address, Bytes, Content, HEADER_LEN, Header, SlotId, Timestamp, Version};

/// The first byte of a hidden table's name. UTF-8 never uses it, so no user's table can clash.
pub(crate) const HIDDEN_MARK: u8 = 0xff;

#[derive(Clone, Copy)]
pub(crate) enum HiddenTable {
    /// The replaced large values that an archive may still point to.
    Retired,
    /// What the snapshot with these times sees of the rows that have changed in the table `of`.
    Archive { at: Timestamp, watermark: Timestamp, of: Tree },
    /// A user's table, until its pages have been freed.
    Dropped(Tree),
}

impl HiddenTable {
    /// Its key in the catalog.
    pub(crate) fn name(self) -> Bytes {
        let fields: &[u64] = match self {
            Self::Retired => &[],
            Self::Archive { at, watermark, of } => &[at.0, watermark.0, of.0.number()],
            Self::Dropped(tree) => &[tree.0.number()],
        };
        let fields = fields.iter().flat_map(|field| field.to_le_bytes());
        [HIDDEN_MARK].into_iter().chain(fields).collect()
    }

    pub(crate) fn parse(name: &[u8]) -> Option<Self> {
        let mut fields = Decoder(name.strip_prefix(&[HIDDEN_MARK])?);
        let tree = |root| Tree(PageId::data(root));
        Some(match [fields.u64(), fields.u64(), fields.u64()] {
            [None, ..] => Self::Retired,
            [Some(root), None, _] => Self::Dropped(tree(root)),
            [Some(at), Some(watermark), root] => Self::Archive {
                at: Timestamp(at),
                watermark: Timestamp(watermark),
                of: tree(root?),
            },
        })
    }

    pub(crate) fn find(self, pool: &Pool) -> Attempt<Option<Tree>> {
        let Some(row) = Version::newest(pool, CATALOG, &self.name())? else { return Ok(None) };
        Ok(Some(Entry::decode(pool, &row.body)?.tree))
    }

    pub(crate) fn find_or_create(self, pool: &Pool, log: LogId, class: EditClass) -> Attempt<Tree> {
        if let Some(tree) = self.find(pool)? {
            return Ok(tree);
        }
        let name = self.name();
        let role = if let Self::Retired = self { Role::Retired } else { Role::Archive };
        let len = HEADER_LEN + Entry::untyped(CATALOG, role).encode().len();
        let mut edit = pool.edit(log, class)?;
        let row = CATALOG.row(pool, &name)?;
        if row.payload().is_some() {
            // Another worker has just created it.
            return Err(Stall::Retry);
        }
        if !row.fits(len) {
            return Err(row.split(pool, log, len));
        }
        let allocation = pool.find_pages(log, 1)?;
        let tree = Tree::create(&mut edit, pool.create(allocation.first, allocation.fresh)?);
        let header = hidden_header(Timestamp(0), Content::Inline, 0);
        row.put(&mut edit, &[&header, &Entry::untyped(tree, role).encode()]);
        edit.allocate(allocation);
        Ok(edit.commit().map(|_| tree)?)
    }
}

/// The header of a row that no transaction wrote. It has no undo record, so the field for that
/// record's address is free to hold `progress`.
pub(crate) fn hidden_header(stamp: Timestamp, content: Content, progress: u16) -> [u8; HEADER_LEN] {
    Header { stamp, content, slot: SlotId(0), record: Address(progress.into()) }.encode()
}

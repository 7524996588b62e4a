//! Tables that the engine keeps for itself. Their rows have no history, and every open and close
//! frees them.

use std::borrow::Cow;

use yieldstore_bufpool::{Attempt, Claim, Edit, EditClass, PageId, Pool, Stall};
use yieldstore_index::{Row, Tree};
use yieldstore_wal::LogId;

use super::{CATALOG, Entry, Role};
use crate::row::{
    Address, Bytes, Content, HEADER_LEN, Header, SlotId, Timestamp, Version,
    long_key::{MAX_SHORT_LEN, hash},
};

/// The first byte of a hidden table's name. UTF-8 never uses it, so no user's table can clash.
pub(crate) const HIDDEN_MARK: u8 = 0xff;
/// The name of the row whose presence says that pages have been leaked.
const LEAK_MARK: [u8; 2] = [HIDDEN_MARK, b'l'];
/// The start of the row that holds a table's long name, before the digits of its hash.
const FULL_NAME: [u8; 2] = [HIDDEN_MARK, b'n'];
const HASH_DIGITS: usize = 40;

#[derive(Clone, Copy, Debug)]
pub(crate) enum HiddenTable {
    /// The replaced large values that the archive may still point to.
    Retired,
    /// One of the archive's trees. The clock at the open and a number keep their names apart, also
    /// from a tree that damage has kept an earlier open from freeing.
    Archive(Timestamp, u64),
    /// A user's table, or the place that its root has moved from, until its pages have been freed.
    Dropped(Tree),
}

impl HiddenTable {
    /// Its key in the catalog.
    pub(crate) fn name(self) -> Bytes {
        let mut name = Bytes::from_slice(&[HIDDEN_MARK]);
        match self {
            Self::Retired => {}
            Self::Archive(opened, number) => {
                name.push(b'a');
                name.extend([opened.0, number].into_iter().flat_map(u64::to_be_bytes));
            }
            Self::Dropped(tree) => name.extend(tree.0.number().to_le_bytes()),
        }
        name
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
        let mut edit = pool.edit(log, class)?;
        let row = vacant_row(pool, log, &name)?;
        // Freeing a large value needs this list. A full file may still have one of the pages kept for roots.
        let is_needed = matches!(self, Self::Retired) && pool.is_short_of_room();
        let allocation =
            if is_needed { pool.find_root_page(log)? } else { pool.find_pages(log, 1)? };
        let tree = Tree::create(&mut edit, pool.create(allocation.first, allocation.fresh)?);
        let role = if let Self::Retired = self { Role::Retired } else { Role::Archive };
        put_entry(&mut edit, row, Entry::untyped(tree, role));
        edit.allocate(allocation);
        edit.commit()?;
        Ok(tree)
    }
}

/// Records for good that some allocated pages have no owner, so that a check does not take that
/// for new damage.
pub(crate) fn mark_leak(pool: &Pool, log: LogId) -> Attempt<()> {
    let mut edit = pool.edit(log, EditClass::Maintenance)?;
    if Version::newest(pool, CATALOG, &LEAK_MARK)?.is_none() {
        let row = vacant_row(pool, log, &LEAK_MARK)?;
        put_entry(&mut edit, row, Entry::untyped(Tree(PageId::data(0)), Role::LeakMark));
    } else {
        // Another log may have made the mark. A crash that loses it has to lose this log's leak too.
        let marked = CATALOG.row(pool, &LEAK_MARK)?.gsn();
        if pool.wal().is_durable(marked) {
            return Ok(());
        }
        edit.depend_on(&marked.into());
    }
    edit.commit().map(drop)
}

/// Latches the place for a new entry. It stalls if that has just been taken, or has no room.
fn vacant_row<'a, 'k>(pool: &'a Pool, log: LogId, name: &'k [u8]) -> Attempt<Row<'a, 'k>> {
    let row = CATALOG.row(pool, name)?;
    let len = HEADER_LEN + Entry::UNTYPED_LEN;
    if row.payload().is_some() {
        Err(Stall::Retry)
    } else if row.fits(len) {
        Ok(row)
    } else {
        Err(row.split(pool, log, len, Claim::Reserve))
    }
}

fn put_entry<'a>(edit: &mut Edit<'a>, row: Row<'a, '_>, entry: Entry<'_>) {
    row.put(edit, &[&hidden_header(Timestamp(0), Content::Inline, 0), &entry.encode()]);
}

/// The header of a row that no transaction wrote. It has no undo record, so the field for that
/// record's address is free to hold `progress`.
pub(crate) fn hidden_header(stamp: Timestamp, content: Content, progress: u16) -> [u8; HEADER_LEN] {
    Header { stamp, content, slot: SlotId(0), record: Address(progress.into()) }.encode()
}

/// The name of the row that holds a compression dictionary, and is empty until that has been trained.
/// Unlike the other hidden rows, it is written by transactions and outlasts a close.
pub(crate) fn dictionary_name(number: u32) -> [u8; 6] {
    let [a, b, c, d] = number.to_be_bytes();
    [HIDDEN_MARK, b'd', a, b, c, d]
}

/// The inverse of [`dictionary_name`].
pub(crate) fn dictionary_number(name: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(name.strip_prefix(&[HIDDEN_MARK, b'd'])?.try_into().ok()?))
}

/// Whether a row of the catalog holds a dictionary or a long name, and not an [`Entry`].
pub(crate) fn is_data_row(name: &[u8]) -> bool {
    dictionary_number(name).is_some()
        || name.len() == 2 + HASH_DIGITS && name.starts_with(&FULL_NAME)
}

/// The key of a user's table in the catalog. A name that is too long for that is cut, and gets a zero
/// byte and its hash.
pub(crate) fn entry_name(name: &str) -> Cow<'_, [u8]> {
    if name.len() <= MAX_SHORT_LEN {
        return name.as_bytes().into();
    }
    let start = &name[..name.floor_char_boundary(MAX_SHORT_LEN - 1 - HASH_DIGITS)];
    let digits: String = hash(name.as_bytes()).iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{start}\0{digits}").into_bytes().into()
}

/// The row that holds the whole name of a table, if `entry_name` may be that of a long one.
pub(crate) fn full_name_row(entry_name: &[u8]) -> Option<Vec<u8>> {
    let (start, digits) = entry_name.split_last_chunk::<HASH_DIGITS>()?;
    (start.last() == Some(&0)).then(|| [&FULL_NAME[..], digits].concat())
}

//! The layout of a page of undo records.

use yieldstore_bufpool::{
    Attempt, Edit, Exclusive, HEADER_LEN, PAGE_SIZE, Page, PageId, PageKind, Pool, Space,
};
use yieldstore_runtime::{Error, Result};

use super::{UNDONE, UndoRecord, record::PROGRESS_OFFSET};
use crate::row::{Address, Timestamp};

pub(super) const RECORDS: PageKind = PageKind(5);
const SUMMARY_WORD: usize = HEADER_LEN / 8;
pub(super) const FIRST_RECORD: usize = (SUMMARY_WORD + 3) * 8;

/// What is written into a page when it is full. It lets the collector pass most pages without
/// decoding their records.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    /// The next page of the same undo log.
    pub(crate) next: PageId,
    /// The highest stamp of any record in the page.
    pub(crate) highest: Timestamp,
    /// Whether any record [needs cleanup](UndoRecord::needs_cleanup).
    pub(crate) needs_cleanup: bool,
}

impl Summary {
    /// The summary of a page, or `None` while that is the tail of its undo log.
    pub(super) fn read(pool: &Pool, id: PageId) -> Attempt<Option<Self>> {
        let page = pool.optimistic(id)?;
        let summary = Self::decode(&page);
        let kind = page.kind();
        page.validate()?;
        if kind == RECORDS { Ok(summary) } else { Err(not_a_record(pool, id).into()) }
    }

    fn decode(page: &Page) -> Option<Self> {
        let next = PageId::new(Space::Versions, page.word(SUMMARY_WORD));
        (next.number() != 0).then(|| Self {
            next,
            highest: Timestamp(page.word(SUMMARY_WORD + 1)),
            needs_cleanup: page.word(SUMMARY_WORD + 2) != 0,
        })
    }

    pub(super) fn write<'a>(self, pool: &'a Pool, edit: &mut Edit<'a>, id: PageId) -> Attempt<()> {
        let words = [self.next.number(), self.highest.0, self.needs_cleanup.into()];
        edit.change(pool.exclusive(id, RECORDS)?)
            .patch(SUMMARY_WORD * 8, words.map(u64::to_le_bytes).as_flattened());
        Ok(())
    }
}

/// Makes the full page `id` lead to `next`.
pub(super) fn relink<'a>(
    pool: &'a Pool,
    edit: &mut Edit<'a>,
    id: PageId,
    next: PageId,
) -> Attempt<()> {
    edit.change(pool.exclusive(id, RECORDS)?).set_word(SUMMARY_WORD, next.number());
    Ok(())
}

/// Marks the records at `addresses`, which lie in the page `id`, as no longer in effect.
pub(crate) fn mark_undone<'a>(
    pool: &'a Pool,
    edit: &mut Edit<'a>,
    id: PageId,
    addresses: &[Address],
) -> Attempt<()> {
    let mut change = edit.change(pool.exclusive(id, RECORDS)?);
    for address in addresses {
        change.patch(address.offset() + PROGRESS_OFFSET, &UNDONE.to_le_bytes());
    }
    Ok(())
}

/// Copies the record at `address` into `out`, which is left empty at the end of a page's records.
pub(crate) fn read_record(pool: &Pool, address: Address, out: &mut Vec<u8>) -> Attempt<()> {
    let page = pool.optimistic(address.page())?;
    let len = usize::from(page.word_at(address.offset()) as u16);
    let kind = page.kind();
    out.clear();
    page.append_to(address.offset(), len.min(PAGE_SIZE), out);
    page.validate()?;
    let plausible =
        kind == RECORDS && address.offset() >= FIRST_RECORD && address.offset() + len <= PAGE_SIZE;
    if plausible { Ok(()) } else { Err(not_a_record(pool, address.page()).into()) }
}

/// Decodes what [`read_record`] copied.
pub(crate) fn decode<'a>(pool: &Pool, address: Address, bytes: &'a [u8]) -> Result<UndoRecord<'a>> {
    UndoRecord::decode(bytes).ok_or_else(|| not_a_record(pool, address.page()))
}

#[cold]
pub(crate) fn not_a_record(pool: &Pool, id: PageId) -> Error {
    pool.damaged(id, "does not hold the row version that it should")
}

/// The [`progress`](UndoRecord::progress) field of a record, with its page latched.
pub(crate) struct Progress<'a> {
    page: Exclusive<'a>,
    offset: usize,
}

impl<'a> Progress<'a> {
    pub(crate) fn latch(pool: &'a Pool, address: Address) -> Attempt<Self> {
        Ok(Self {
            page: pool.exclusive(address.page(), RECORDS)?,
            offset: address.offset() + PROGRESS_OFFSET,
        })
    }

    pub(crate) fn get(&self) -> u16 {
        self.page.word_at(self.offset) as u16
    }

    pub(crate) fn set(self, edit: &mut Edit<'a>, progress: u16) {
        edit.change(self.page).patch(self.offset, &progress.to_le_bytes());
    }
}

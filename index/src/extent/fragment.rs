//! Pages that hold the ends of several values.
//!
//! ```text
//! page header | table | the lengths of 32 slots | their bytes, in slot order and without gaps
//! ```

use std::{collections::BTreeMap, ops::Range};

use yieldstore_bufpool::{
    Attempt, Census, Change, Edit, Exclusive, HEADER_LEN, PAGE_SIZE, Page, PageId, PageKind,
    PageMut, Pool,
};
use yieldstore_runtime::{
    Result,
    codec::Decoder,
    test_hooks::{self, Rare},
};

use super::RoomyPages;

pub(crate) const FRAGMENTS: PageKind = PageKind(7);
/// The root that the table had when the page was made. It only keeps tables apart.
const TABLE_WORD: usize = HEADER_LEN / 8;
const LENGTHS_OFFSET: usize = HEADER_LEN + 8;
const SLOTS: usize = 32;
const BYTES_OFFSET: usize = LENGTHS_OFFSET + 2 * SLOTS;
/// The bytes that one page has for fragments.
pub(super) const CAPACITY: usize = PAGE_SIZE - BYTES_OFFSET;

/// Some bytes in a shared page.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Fragment {
    page: PageId,
    slot: u8,
    len: u16,
}

/// A view of a page of fragments.
#[derive(Clone, Copy)]
pub(super) struct Slots<'a>(pub(super) &'a Page);

impl Slots<'_> {
    fn len(self, slot: usize) -> usize {
        usize::from(self.0.word_at(LENGTHS_OFFSET + 2 * slot) as u16)
    }

    fn start(self, slot: usize) -> usize {
        BYTES_OFFSET + (0..slot).map(|earlier| self.len(earlier)).sum::<usize>()
    }

    /// A bit for each slot that is in use.
    fn taken(self) -> u32 {
        (0..SLOTS).map(|slot| u32::from(self.len(slot) > 0) << slot).sum()
    }

    /// The longest fragment that it can take.
    pub(super) fn room(self) -> usize {
        if self.taken() == u32::MAX { 0 } else { PAGE_SIZE.saturating_sub(self.start(SLOTS)) }
    }

    pub(super) fn table(self) -> PageId {
        PageId::data(self.0.word(TABLE_WORD))
    }
}

impl Fragment {
    /// The length of the stored form.
    pub(super) const ENCODED_LEN: usize = 9;

    /// The stored form: a 48-bit page number, the slot and a 16-bit length.
    pub fn encode(self) -> [u8; Self::ENCODED_LEN] {
        let [a, b, c, d, e, f, ..] = self.page.number().to_le_bytes();
        let [low, high] = self.len.to_le_bytes();
        [a, b, c, d, e, f, self.slot, low, high]
    }

    /// The inverse of [`encode`](Self::encode).
    pub fn decode(fields: &mut Decoder<'_>) -> Option<Self> {
        let page = PageId::data(u64::from(fields.u32()?) | u64::from(fields.u16()?) << 32);
        let slot = fields.u8().filter(|&slot| usize::from(slot) < SLOTS)?;
        let len = fields.u16().filter(|&len| (1..=CAPACITY).contains(&len.into()))?;
        Some(Self { page, slot, len })
    }

    pub(super) fn page(self) -> PageId {
        self.page
    }

    pub(super) fn len(self) -> usize {
        self.len.into()
    }

    /// Has `edit` put `bytes` into a page that has [room](Slots::room) for them.
    pub(super) fn add<'a>(edit: &mut Edit<'a>, page: Exclusive<'a>, bytes: &[u8]) -> Self {
        let slot = Slots(&page).taken().trailing_ones() as u8;
        let fragment = Self { page: page.id(), slot, len: bytes.len() as u16 };
        set_slot(&mut edit.change(page), slot, bytes);
        fragment
    }

    /// The same for a page that has just been allocated.
    pub(super) fn add_to_new<'a>(
        edit: &mut Edit<'a>,
        page: Exclusive<'a>,
        table: PageId,
        bytes: &[u8],
    ) -> Self {
        let fragment = Self { page: page.id(), slot: 0, len: bytes.len() as u16 };
        set_slot(edit.format(page, FRAGMENTS).set_word(TABLE_WORD, table.number()), 0, bytes);
        fragment
    }

    /// Has `edit` free the slot, and the page along with its last one.
    pub(super) fn release<'a>(
        self,
        pool: &'a Pool,
        edit: &mut Edit<'a>,
        roomy: &RoomyPages,
    ) -> Attempt<()> {
        let page = pool.optimistic(self.page)?.upgrade()?;
        self.place_in(pool, &page)?;
        let slots = Slots(&page);
        if slots.taken().is_power_of_two() {
            edit.release(pool.prepare_release(self.page, 1)?);
            roomy.remove(self.page);
            test_hooks::reached(Rare::FragmentPageFreed);
        } else {
            roomy.set(slots.table(), self.page, slots.room() + self.len());
        }
        set_slot(&mut edit.change(page), self.slot, &[]);
        Ok(())
    }

    /// Fills `out` with its bytes after the first `skip`.
    pub(super) fn read(self, pool: &Pool, skip: usize, out: &mut [u8]) -> Attempt<()> {
        let page = pool.optimistic(self.page)?.share()?;
        out.copy_from_slice(&page.bytes()[self.place_in(pool, &page)?][skip..][..out.len()]);
        Ok(())
    }

    /// Lists the room in its page for new fragments, and says whether that is much.
    pub(super) fn offer_room(self, pool: &Pool, roomy: &RoomyPages) -> Attempt<bool> {
        let page = pool.optimistic(self.page)?.share()?;
        self.place_in(pool, &page)?;
        let slots = Slots(&page);
        roomy.set(slots.table(), self.page, slots.room());
        Ok(slots.room() >= CAPACITY / 4)
    }

    /// Where its bytes lie in its latched page.
    fn place_in(self, pool: &Pool, page: &Page) -> Result<Range<usize>> {
        let slots = Slots(page);
        let slot = usize::from(self.slot);
        if page.kind() != FRAGMENTS
            || slots.len(slot) != self.len()
            || slots.start(SLOTS) > PAGE_SIZE
        {
            return Err(pool.damaged(self.page, "does not hold the part of a value that it should"));
        }
        Ok(slots.start(slot)..slots.start(slot + 1))
    }
}

/// The logged step that gives a slot new bytes, or with none frees it.
fn set_slot(change: &mut Change<'_>, slot: u8, bytes: &[u8]) {
    change.custom(|out| {
        out.push(slot);
        out.extend_from_slice(bytes);
    });
}

/// Applies that step, or returns `None` if it does not fit the page.
pub(crate) fn redo(page: &mut PageMut<'_>, step: &[u8]) -> Option<()> {
    let (&slot, bytes) = step.split_first().filter(|&(&slot, _)| usize::from(slot) < SLOTS)?;
    let slot = usize::from(slot);
    let slots = Slots(page);
    let (start, later, end) = (slots.start(slot), slots.start(slot + 1), slots.start(SLOTS));
    (end <= PAGE_SIZE && start + bytes.len() + (end - later) <= PAGE_SIZE).then_some(())?;
    let mut moved = bytes.to_vec();
    page.append_to(later, end - later, &mut moved);
    page.write(start, &moved);
    page.write(LENGTHS_OFFSET + 2 * slot, &(bytes.len() as u16).to_le_bytes());
    Some(())
}

/// Checks that every fragment has exactly one pointer to it.
#[derive(Default)]
pub struct FragmentCensus {
    /// The slots that have not been claimed yet, of each page that has had some of its slots claimed.
    unclaimed: BTreeMap<PageId, u32>,
}

impl FragmentCensus {
    /// Notes a pointer to a fragment. The first pointer into a page claims that in `pages`.
    pub async fn claim(
        &mut self,
        pool: &Pool,
        pages: &mut Census<'_>,
        fragment: Fragment,
    ) -> Result<()> {
        let read_slots = || {
            let page = pool.optimistic(fragment.page)?.share()?;
            fragment.place_in(pool, &page)?;
            Ok(Slots(&page).taken())
        };
        let taken = pool.run(read_slots).await?;
        let unclaimed = match self.unclaimed.remove(&fragment.page) {
            Some(unclaimed) => unclaimed,
            None => pages.claim(fragment.page).map(|()| taken)?,
        };
        let slot = 1 << fragment.slot;
        if unclaimed & slot == 0 {
            return Err(pool.damaged(fragment.page, "has a part that two values share"));
        }
        if unclaimed != slot {
            self.unclaimed.insert(fragment.page, unclaimed & !slot);
        }
        Ok(())
    }

    /// Checks that no fragment has leaked.
    pub fn finish(self, pool: &Pool) -> Result<()> {
        let leak = |&page| Err(pool.damaged(page, "has a part that nothing points to"));
        self.unclaimed.keys().next().map_or(Ok(()), leak)
    }
}

//! The versions space: one chain of record pages for each log, and a directory of their heads.
//!
//! The space is emptied at every open and close, so which of its pages are free is kept in memory.

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use yieldstore_bufpool::{
    Attempt, Edit, EditClass, Exclusive, HEADER_LEN, PAGE_SIZE, Page, PageId, PageKind, Pool, Space,
};
use yieldstore_runtime::{Error, ErrorKind, Result};
use yieldstore_wal::{Gsn, LogId, MAX_LOGS};

use crate::{
    backlog::Backlog,
    cycle::CycleCheck,
    header::{Address, Timestamp},
    lookahead::{Course, Lookahead},
    record::{PROGRESS_OFFSET, Record},
};

const DIRECTORY: PageKind = PageKind(4);
const DIRECTORY_PAGE: PageId = PageId::new(Space::Versions, 1);
/// At or above the stamp of every record that has been collected.
const CLOCK_WORD: usize = HEADER_LEN / 8;
const HEADS_WORD: usize = CLOCK_WORD + 1;
/// The label and the directory.
pub(crate) const FIXED_PAGES: u64 = 2;

const RECORDS: PageKind = PageKind(5);
/// These three are written when the page is full: its successor, its highest stamp, and whether any
/// of its records has chores.
const SEAL_WORD: usize = HEADER_LEN / 8;
pub(crate) const FIRST_RECORD: usize = (SEAL_WORD + 3) * 8;

pub(crate) struct Streams {
    tails: Box<[CachePadded<Mutex<Tail>>]>,
    free: Mutex<FreePages>,
    pub(crate) backlog: Backlog,
}

#[derive(Default)]
struct Tail {
    page: Option<PageId>,
    end: usize,
    highest: Timestamp,
    has_chores: bool,
    scratch: Vec<u8>,
}

#[derive(Default)]
struct FreePages {
    /// One bit for each page that has been used and is free again.
    bits: Vec<u64>,
    /// No word before this one has a bit set.
    first_word: usize,
    used: u64,
    /// The number of bits that are set.
    unused: u64,
    /// The directory change that freed the latest pages. Their next life rests on it.
    freed_by: Gsn,
}

/// What a full page says of itself.
#[derive(Clone, Copy)]
pub(crate) struct Seal {
    pub(crate) next: PageId,
    pub(crate) highest: Timestamp,
    pub(crate) has_chores: bool,
}

/// A record that an edit is about to append. Its stream is locked meanwhile.
pub(crate) struct Appending<'a> {
    tail: MutexGuard<'a, Tail>,
    pub(crate) address: Address,
}

pub(crate) struct Directory {
    pub(crate) clock: Timestamp,
    /// The oldest page of each stream that has one.
    pub(crate) heads: Vec<(usize, PageId)>,
}

impl FreePages {
    /// The lowest free page, which keeps the pages in use few and cached, and whether it is fresh.
    fn lowest(&mut self) -> (u64, bool) {
        while self.bits.get(self.first_word) == Some(&0) {
            self.first_word += 1;
        }
        match self.bits.get(self.first_word) {
            Some(word) => (self.first_word as u64 * 64 + u64::from(word.trailing_zeros()), false),
            None => (FIXED_PAGES + self.used, true),
        }
    }

    fn take(&mut self, number: u64, fresh: bool) {
        if fresh {
            self.used += 1;
        } else {
            self.bits[number as usize / 64] &= !(1 << (number % 64));
            self.unused -= 1;
        }
    }

    fn give(&mut self, number: u64) {
        let word = number as usize / 64;
        self.bits.resize(self.bits.len().max(word + 1), 0);
        self.bits[word] |= 1 << (number % 64);
        self.first_word = self.first_word.min(word);
        self.unused += 1;
    }
}

impl Streams {
    pub(crate) fn new(logs: usize, log_size: u64) -> Self {
        let tails = (0..logs).map(|_| CachePadded::default()).collect();
        Self { tails, free: Mutex::default(), backlog: Backlog::new(log_size) }
    }

    /// Adds `record` to the stream of the edit's log, as part of the edit.
    #[inline]
    pub(crate) fn append<'a>(
        &'a self,
        pool: &'a Pool,
        edit: &mut Edit<'a>,
        record: &Record<'_>,
    ) -> Attempt<Appending<'a>> {
        let mut tail = self.tails[edit.log().index()].lock();
        record.encode(&mut tail.scratch);
        let page = match tail.page {
            Some(page) if tail.end + tail.scratch.len() <= PAGE_SIZE => page,
            _ => self.grow(pool, edit, &mut tail)?,
        };
        edit.change(pool.exclusive(page, RECORDS)?).patch(tail.end, &tail.scratch);
        tail.highest = tail.highest.max(record.stamp);
        tail.has_chores |= record.has_chores();
        Ok(Appending { address: Address::new(page, tail.end), tail })
    }

    #[cold]
    fn grow(&self, pool: &Pool, cause: &Edit<'_>, tail: &mut Tail) -> Attempt<PageId> {
        let mut edit = pool.edit(cause.log(), cause.class())?;
        let mut free = self.free.lock();
        let (number, fresh) = free.lowest();
        if number >= Address::MAX_PAGES {
            let message = "old row versions fill 8 TiB; end the oldest open transaction";
            return Err(Error::new(ErrorKind::LimitReached, message).into());
        }
        let page = PageId::new(Space::Versions, number);
        edit.depend_on(&free.freed_by.into());
        edit.format(pool.create(page, fresh)?, RECORDS);
        if let Some(full) = tail.page {
            let seal = [number, tail.highest.0, tail.has_chores.into()].map(u64::to_le_bytes);
            edit.change(pool.exclusive(full, RECORDS)?).patch(SEAL_WORD * 8, seal.as_flattened());
        } else {
            edit.change(pool.exclusive(DIRECTORY_PAGE, DIRECTORY)?)
                .set_word(HEADS_WORD + cause.log().index(), number);
        }
        edit.commit()?;
        free.take(number, fresh);
        self.backlog.page_filled();
        (tail.page, tail.end, tail.highest, tail.has_chores) =
            (Some(page), FIRST_RECORD, Timestamp(0), false);
        Ok(page)
    }

    /// Drops `pages` from the front of the stream of `log`, which then starts at `head`.
    pub(crate) fn advance(
        &self,
        pool: &Pool,
        log: LogId,
        pages: &[PageId],
        head: PageId,
        clock: Timestamp,
    ) -> Attempt<()> {
        let mut edit = pool.edit(log, EditClass::Maintenance)?;
        let directory = pool.exclusive(DIRECTORY_PAGE, DIRECTORY)?;
        let clock = clock.0.max(directory.word(CLOCK_WORD));
        edit.change(directory)
            .set_word(HEADS_WORD + log.index(), head.number())
            .set_word(CLOCK_WORD, clock);
        let gsn = edit.commit()?;
        let mut free = self.free.lock();
        free.freed_by = free.freed_by.max(gsn);
        pages.iter().for_each(|page| free.give(page.number()));
        Ok(())
    }

    /// The bytes of the pages that hold records.
    pub(crate) fn size(&self) -> u64 {
        let free = self.free.lock();
        (free.used - free.unused) * PAGE_SIZE as u64
    }

    /// The page that takes the next record of `log`.
    pub(crate) fn last_page(&self, log: LogId) -> Option<PageId> {
        self.tails[log.index()].lock().page
    }
}

impl Appending<'_> {
    #[inline]
    pub(crate) fn commit(mut self, edit: Edit<'_>) -> Result<Gsn> {
        let gsn = edit.commit()?;
        self.tail.end += self.tail.scratch.len().next_multiple_of(8);
        Ok(gsn)
    }
}

impl Directory {
    pub(crate) fn read(pool: &Pool) -> Attempt<Self> {
        let page = pool.optimistic(DIRECTORY_PAGE)?.share()?;
        let clock = Timestamp(page.word(CLOCK_WORD));
        if page.kind() != DIRECTORY || clock >= Timestamp::MAX {
            return Err(pool.damaged(DIRECTORY_PAGE, "is not the directory of versions").into());
        }
        let heads = (0..MAX_LOGS)
            .map(|stream| (stream, PageId::new(Space::Versions, page.word(HEADS_WORD + stream))));
        Ok(Self { clock, heads: heads.filter(|(_, head)| head.number() != 0).collect() })
    }

    /// Forgets every stream. All that they ask for must be durably done.
    pub(crate) fn reset(pool: &Pool, clock: Timestamp) -> Attempt<()> {
        let mut edit = pool.edit(LogId(0), EditClass::Maintenance)?;
        edit.format(pool.create(DIRECTORY_PAGE, false)?, DIRECTORY).set_word(CLOCK_WORD, clock.0);
        Ok(edit.commit().map(drop)?)
    }
}

fn seal_of(page: &Page) -> Option<Seal> {
    let next = Some(PageId::new(Space::Versions, page.word(SEAL_WORD)))
        .filter(|next| next.number() != 0)?;
    Some(Seal {
        next,
        highest: Timestamp(page.word(SEAL_WORD + 1)),
        has_chores: page.word(SEAL_WORD + 2) != 0,
    })
}

/// A page's seal, or `None` while it is a tail.
pub(crate) fn read_seal(pool: &Pool, id: PageId) -> Attempt<Option<Seal>> {
    let page = pool.optimistic(id)?;
    let (seal, kind) = (seal_of(&page), page.kind());
    page.validate()?;
    if kind == RECORDS { Ok(seal) } else { Err(not_a_record(pool, id).into()) }
}

/// Copies the record at `address` into `out`, which is left empty at the end of a page's records.
pub(crate) fn read_record(pool: &Pool, address: Address, out: &mut Vec<u8>) -> Attempt<()> {
    let page = pool.optimistic(address.page())?;
    let (len, kind) = (usize::from(page.word_at(address.offset()) as u16), page.kind());
    out.clear();
    page.append_to(address.offset(), len.min(PAGE_SIZE), out);
    page.validate()?;
    let plausible =
        kind == RECORDS && address.offset() >= FIRST_RECORD && address.offset() + len <= PAGE_SIZE;
    if plausible { Ok(()) } else { Err(not_a_record(pool, address.page()).into()) }
}

/// Decodes what [`read_record`] copied.
pub(crate) fn decode<'a>(pool: &Pool, address: Address, bytes: &'a [u8]) -> Result<Record<'a>> {
    Record::decode(bytes).ok_or_else(|| not_a_record(pool, address.page()))
}

#[cold]
pub(crate) fn not_a_record(pool: &Pool, id: PageId) -> Error {
    pool.damaged(id, "does not hold the row version that it should")
}

/// The latched `progress` of a record.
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

/// Reads a stream from its head on.
#[derive(Clone)]
pub(crate) struct Reader {
    pub(crate) page: PageId,
    offset: usize,
    bytes: Vec<u8>,
    ahead: Lookahead,
}

impl Reader {
    pub(crate) fn new(head: PageId) -> Self {
        Self {
            page: head,
            offset: FIRST_RECORD,
            bytes: Vec::new(),
            ahead: Lookahead::new(Course::Stream),
        }
    }

    /// The current page's seal, or `None` while it is a tail.
    pub(crate) async fn seal(&mut self, pool: &Pool) -> Result<Option<Seal>> {
        self.ahead.fetch_page(pool, self.page).await;
        pool.run(|| read_seal(pool, self.page)).await
    }

    /// The record that the reader stands at, if the current page has another. `touch` visits the
    /// leaves that the caller will need for a record, so that they can be read ahead.
    pub(crate) async fn peek(
        &mut self,
        pool: &Pool,
        touch: impl Fn(&Record<'_>) -> Attempt<()>,
    ) -> Result<Option<(Address, Record<'_>)>> {
        if self.offset >= PAGE_SIZE {
            return Ok(None);
        }
        let address = Address::new(self.page, self.offset);
        self.ahead.fetch_rows(pool, address, touch).await;
        pool.run(|| read_record(pool, address, &mut self.bytes)).await?;
        (!self.bytes.is_empty())
            .then(|| Ok((address, decode(pool, address, &self.bytes)?)))
            .transpose()
    }

    /// Moves past the record that [`peek`](Self::peek) returned.
    pub(crate) fn step(&mut self) {
        self.offset += self.bytes.len().next_multiple_of(8);
    }

    pub(crate) fn turn_page(&mut self, seal: Seal) {
        if self.offset == FIRST_RECORD {
            self.ahead.skip();
        }
        (self.page, self.offset) = (seal.next, FIRST_RECORD);
    }

    /// Shows `visit` every record of a stream that is not changing.
    pub(crate) async fn visit_all(
        mut self,
        pool: &Pool,
        mut visit: impl FnMut(Address, &Record<'_>),
    ) -> Result<()> {
        let mut walk = CycleCheck::new();
        loop {
            let seal = self.seal(pool).await?;
            while let Some((address, record)) = self.peek(pool, |_| Ok(())).await? {
                visit(address, &record);
                self.step();
            }
            let Some(seal) = seal else { return Ok(()) };
            if walk.returns_to(seal.next) {
                return Err(pool.damaged(self.page, "leads back to an earlier page"));
            }
            self.turn_page(seal);
        }
    }
}

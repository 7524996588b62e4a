//! Reading an undo log from its head towards its tail.

use yieldstore_bufpool::{Attempt, PAGE_SIZE, PageId, Pool};
use yieldstore_runtime::Result;

use super::{
    Direction, LoopDetector, Prefetcher, UndoRecord,
    page::{self, FIRST_RECORD, Summary},
};
use crate::row::Address;

/// A position in an undo log.
#[derive(Clone)]
pub(crate) struct UndoReader {
    page: PageId,
    offset: usize,
    /// A copy of the record at the position.
    bytes: Vec<u8>,
    prefetcher: Prefetcher,
}

impl UndoReader {
    pub(crate) fn new(head: PageId) -> Self {
        let prefetcher = Prefetcher::new(Direction::Forward);
        Self { page: head, offset: FIRST_RECORD, bytes: Vec::new(), prefetcher }
    }

    /// The page that the reader stands in.
    pub(crate) fn page(&self) -> PageId {
        self.page
    }

    /// The current page's summary, or `None` while it is the tail. Ask before reading the page's
    /// records: if there is a summary, no record can be added after the last that is read.
    pub(crate) async fn summary(&mut self, pool: &Pool) -> Result<Option<Summary>> {
        self.prefetcher.fetch_page(pool, self.page).await;
        pool.run(|| Summary::read(pool, self.page)).await
    }

    /// The record that the reader stands at, if the current page has another. `touch` visits the
    /// leaves that the caller will need for a record, so that they can be read ahead.
    pub(crate) async fn peek(
        &mut self,
        pool: &Pool,
        touch: impl Fn(&UndoRecord<'_>) -> Attempt<()>,
    ) -> Result<Option<(Address, UndoRecord<'_>)>> {
        if self.offset >= PAGE_SIZE {
            return Ok(None);
        }
        let address = Address::new(self.page, self.offset);
        self.prefetcher.fetch_rows(pool, address, touch).await;
        pool.run(|| page::read_record(pool, address, &mut self.bytes)).await?;
        (!self.bytes.is_empty())
            .then(|| Ok((address, page::decode(pool, address, &self.bytes)?)))
            .transpose()
    }

    /// Moves past the record that [`peek`](Self::peek) returned.
    pub(crate) fn step(&mut self) {
        self.offset += self.bytes.len().next_multiple_of(8);
    }

    /// Goes back to the first record of the current page.
    pub(crate) fn rewind(&mut self) {
        self.offset = FIRST_RECORD;
    }

    /// Moves to the first record of the next page.
    pub(crate) fn turn_page(&mut self, summary: Summary) {
        if self.offset == FIRST_RECORD {
            self.prefetcher.skip();
        }
        self.page = summary.next;
        self.offset = FIRST_RECORD;
    }

    /// Shows `visit` every record of an undo log that is not changing.
    pub(crate) async fn visit_all(
        mut self,
        pool: &Pool,
        mut visit: impl FnMut(Address, &UndoRecord<'_>),
    ) -> Result<()> {
        let mut walk = LoopDetector::new();
        loop {
            let summary = self.summary(pool).await?;
            while let Some((address, record)) = self.peek(pool, |_| Ok(())).await? {
                visit(address, &record);
                self.step();
            }
            let Some(summary) = summary else { return Ok(()) };
            if walk.returns_to(summary.next) {
                return Err(pool.damaged(self.page, "leads back to an earlier page"));
            }
            self.turn_page(summary);
        }
    }
}

//! The page that says where each undo log begins.

use yieldstore_bufpool::{Attempt, Edit, EditClass, HEADER_LEN, PageId, PageKind, Pool, Space};
use yieldstore_wal::{LogId, MAX_LOGS};

use crate::row::Timestamp;

const DIRECTORY: PageKind = PageKind(4);
const DIRECTORY_PAGE: PageId = PageId::new(Space::Versions, 1);
const CLOCK_WORD: usize = HEADER_LEN / 8;
const HEADS_WORD: usize = CLOCK_WORD + 1;

/// Where the clock goes on if a database of format version 1 has lost its `versions` file, and with
/// it the only record of its clock. Ten million stamps a second would take 28 years to get here.
const ABOVE_ANY_REAL_CLOCK: Timestamp = Timestamp(Timestamp::MAX.0 / 2);

/// The pages at the start of the `versions` file that hold no records: the label and the directory.
pub(crate) const FIXED_PAGES: u64 = 2;

/// A copy of the directory.
pub(crate) struct Directory {
    /// At or above the stamp of every record that has been collected, so that the clock keeps rising
    /// across a restart.
    pub(crate) clock: Timestamp,
    /// The number and the oldest page of each undo log that has a page.
    pub(crate) heads: Vec<(usize, PageId)>,
}

impl Directory {
    /// Whether the `versions` file has just been made, and has no directory on disk yet.
    pub(crate) fn is_missing(pool: &Pool) -> bool {
        pool.files().version_pages() < FIXED_PAGES
    }

    pub(crate) fn read(pool: &Pool) -> Attempt<Self> {
        if Self::is_missing(pool) {
            let recorded = pool
                .files()
                .clock_at_close()
                .map(Timestamp)
                .filter(|&clock| clock < Timestamp::MAX);
            return Ok(Self { clock: recorded.unwrap_or(ABOVE_ANY_REAL_CLOCK), heads: Vec::new() });
        }
        let page = pool.optimistic(DIRECTORY_PAGE)?.share()?;
        let clock = Timestamp(page.word(CLOCK_WORD));
        if page.kind() != DIRECTORY || clock >= Timestamp::MAX {
            return Err(pool.damaged(DIRECTORY_PAGE, "is not the directory of versions").into());
        }
        let heads = (0..MAX_LOGS)
            .map(|log| (log, PageId::new(Space::Versions, page.word(HEADS_WORD + log))));
        Ok(Self { clock, heads: heads.filter(|(_, head)| head.number() != 0).collect() })
    }

    /// Forgets every undo log. Their rollbacks and cleanups must all be durable by now.
    pub(crate) fn reset(pool: &Pool, clock: Timestamp) -> Attempt<()> {
        let mut edit = pool.edit(LogId(0), EditClass::Maintenance)?;
        edit.format(pool.create(DIRECTORY_PAGE, false)?, DIRECTORY).set_word(CLOCK_WORD, clock.0);
        edit.commit().map(drop)
    }

    /// Raises the clock to `clock`. With `head`, makes the undo log of the edit's log begin there.
    pub(super) fn update<'a>(
        pool: &'a Pool,
        edit: &mut Edit<'a>,
        head: Option<PageId>,
        clock: Timestamp,
    ) -> Attempt<()> {
        let page = pool.exclusive(DIRECTORY_PAGE, DIRECTORY)?;
        let clock = clock.0.max(page.word(CLOCK_WORD));
        let word = HEADS_WORD + edit.log().index();
        let mut change = edit.change(page);
        change.set_word(CLOCK_WORD, clock);
        if let Some(head) = head {
            change.set_word(word, head.number());
        }
        Ok(())
    }
}

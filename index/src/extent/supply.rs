//! Finding places for new pages and fragments, and putting them there.

use yieldstore_bufpool::{
    Allocation, Attempt, Claim, Edit, EditClass, HEADER_LEN, PageId, PageKind, Pool, Run,
};
use yieldstore_runtime::{Error, ErrorKind, JoinHandle, Result};
use yieldstore_wal::LogId;

use super::{
    Extent, FRAGMENTS, Fragment, Piece, RoomyPages,
    fragment::{CAPACITY, Slots},
};

/// Whoever answers for new pieces until a row or a root points to them.
pub trait Ledger<'a>: Send {
    /// The log for its edits.
    fn log(&self) -> LogId;

    /// Commits an edit that allocates `piece`, along with a record that will free it again if it is
    /// never published.
    fn commit(&mut self, edit: Edit<'a>, piece: Piece) -> Attempt<()>;

    /// Takes over a direct write. It has to end before its pages are published, and be synced before
    /// they count.
    fn add_write(&mut self, write: JoinHandle<Result<()>>);
}

/// Hands out space for one table.
pub struct Supply<'a, L> {
    pool: &'a Pool,
    roomy: &'a RoomyPages,
    table: PageId,
    ledger: L,
    below: Option<PageId>,
}

impl<'a, L: Ledger<'a>> Supply<'a, L> {
    /// Space anywhere in the file, for the table whose root is `table`.
    pub fn new(pool: &'a Pool, roomy: &'a RoomyPages, table: PageId, ledger: L) -> Self {
        Self { pool, roomy, table, ledger, below: None }
    }

    /// Makes it fail as `LimitReached` rather than take a page from `end` on.
    pub fn below(self, end: Option<PageId>) -> Self {
        Self { below: end, ..self }
    }

    pub(crate) fn pool(&self) -> &'a Pool {
        self.pool
    }

    fn begin_allocating(&self, pages: usize) -> Attempt<(Edit<'a>, Allocation<'a>)> {
        let edit = self.pool.edit(self.ledger.log(), EditClass::New)?;
        let allocation = self.pool.find_pages(self.ledger.log(), pages)?;
        if self.below.is_some_and(|end| allocation.first.plus(pages) > end) {
            return Err(Error::new(ErrorKind::LimitReached, "no lower pages are free").into());
        }
        self.pool.ensure_room(allocation.first.plus(pages - 1), Claim::Growth)?;
        Ok((edit, allocation))
    }

    /// Allocates a run and starts writing it directly, or logs it where that cannot be done. It returns
    /// the first page.
    pub(crate) async fn place_run(
        &mut self,
        run: Run,
        piece: fn(Extent) -> Piece,
    ) -> Result<PageId> {
        let pool = self.pool;
        let pages = run.pages();
        let mut run = Some(run);
        let allocate = || {
            let (mut edit, allocation) = self.begin_allocating(pages)?;
            let Allocation { first, fresh, .. } = allocation;
            let right = pool.admit_run(&allocation)?;
            edit.allocate(allocation);
            self.ledger.commit(edit, piece(Extent { first, pages }))?;
            if let Some(right) = right {
                self.ledger.add_write(pool.write_run(right, run.take().expect("this runs once")));
            }
            Ok((first, fresh))
        };
        let (first, fresh) = pool.run(allocate).await?;
        if let Some(run) = run {
            self.log_pages((first, fresh), run.kind(), run.bodies()).await?;
        }
        Ok(first)
    }

    /// Allocates a page for each of `bodies`, and fills them through the log. It returns the first.
    pub(super) async fn place_logged(
        &mut self,
        kind: PageKind,
        bodies: impl ExactSizeIterator<Item = &[u8]>,
    ) -> Result<PageId> {
        let pool = self.pool;
        let pages = bodies.len();
        let allocate = || {
            let (mut edit, allocation) = self.begin_allocating(pages)?;
            let Allocation { first, fresh, .. } = allocation;
            edit.allocate(allocation);
            self.ledger.commit(edit, Piece::Pages(Extent { first, pages }))?;
            Ok((first, fresh))
        };
        let (first, fresh) = pool.run(allocate).await?;
        self.log_pages((first, fresh), kind, bodies).await.map(|()| first)
    }

    async fn log_pages(
        &mut self,
        (first, fresh): (PageId, bool),
        kind: PageKind,
        bodies: impl Iterator<Item = &[u8]>,
    ) -> Result<()> {
        let pool = self.pool;
        let log = self.ledger.log();
        for (index, body) in bodies.enumerate() {
            pool.run(|| {
                let mut edit = pool.edit(log, EditClass::New)?;
                edit.format(pool.create(first.plus(index), fresh)?, kind).patch(HEADER_LEN, body);
                edit.commit()
            })
            .await?;
        }
        Ok(())
    }

    /// Puts `bytes`, which would fit into one page of fragments, into one or two.
    pub(super) async fn place_fragments(&mut self, bytes: &[u8]) -> Result<[Option<Fragment>; 2]> {
        let mut fragments = [None; 2];
        let mut rest = bytes;
        for (fragment, may_cut) in fragments.iter_mut().zip([true, false]) {
            if !rest.is_empty() {
                rest = &rest[fragment.insert(self.place_fragment(rest, may_cut).await?).len()..];
            }
        }
        Ok(fragments)
    }

    async fn place_fragment(&mut self, bytes: &[u8], may_cut: bool) -> Result<Fragment> {
        let pool = self.pool;
        while let Some(page) = self.roomy.choose(self.table, bytes.len(), may_cut, self.below) {
            match pool.run(|| self.try_add(page, bytes, may_cut)).await {
                Ok(Some(fragment)) => return Ok(fragment),
                Ok(None) => {}
                // Damage to other values must not keep this one from being written.
                Err(error) if error.kind() == ErrorKind::Corruption => self.roomy.remove(page),
                Err(error) => return Err(error),
            }
        }
        pool.run(|| self.add_to_new_page(bytes)).await
    }

    /// Returns `None`, having corrected the list, if the page is not as that has promised.
    fn try_add(&mut self, id: PageId, bytes: &[u8], may_cut: bool) -> Attempt<Option<Fragment>> {
        if !self.roomy.contains(id) {
            return Ok(None);
        }
        let mut edit = self.pool.edit(self.ledger.log(), EditClass::New)?;
        let page = self.pool.optimistic(id)?.upgrade()?;
        // Only under the latch does this show that the page has not been freed.
        if !self.roomy.contains(id) {
            return Ok(None);
        }
        let room = if page.kind() == FRAGMENTS { Slots(&page).room() } else { 0 };
        let len = if may_cut { room.min(bytes.len()) } else { bytes.len() };
        let fits = (1..=room).contains(&len);
        self.roomy.set(self.table, id, if fits { room - len } else { room });
        if !fits {
            return Ok(None);
        }
        let fragment = Fragment::add(&mut edit, page, &bytes[..len]);
        self.ledger.commit(edit, Piece::Fragment(fragment)).map(|()| Some(fragment))
    }

    fn add_to_new_page(&mut self, bytes: &[u8]) -> Attempt<Fragment> {
        let (mut edit, allocation) = self.begin_allocating(1)?;
        let page = self.pool.create(allocation.first, allocation.fresh)?;
        let fragment = Fragment::add_to_new(&mut edit, page, self.table, bytes);
        edit.allocate(allocation);
        self.ledger.commit(edit, Piece::Fragment(fragment))?;
        // The latch has gone, but only the rollback of this very transaction could free the page.
        self.roomy.set(self.table, fragment.page(), CAPACITY - bytes.len());
        Ok(fragment)
    }
}

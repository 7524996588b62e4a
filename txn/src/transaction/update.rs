//! The locking read-modify-write: it waits for its row, and moves the snapshot forward.
//!
//! If nothing that a transaction has read differs between its snapshot and a later one, it has done
//! exactly what it would have done by beginning at the later one. The rows that it has written are
//! its own in both. So moving the snapshot keeps every guarantee of either isolation.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_index::{KnownLeaf, NodeMark};
use yieldstore_runtime::{
    Error, ErrorKind, Result,
    test_hooks::{self, Rare},
};

use super::{
    Loss, Obstacle, Transaction, compress::Stored, errors::check_value_len, row_write::RowWrite,
    write::Written,
};
use crate::{
    catalog::TableRef,
    concurrency::{Contender, Goal, RowId, Verdict},
    row::{Bytes, Content, Version, WriterId},
};

/// After this many moves of the snapshot that others have outrun, a transaction asks for a turn.
const MOVES_WITHOUT_A_TURN: u32 = 2;

/// One call's contest for its row. It gives up its turn when it is dropped.
struct Contest {
    row: RowId,
    /// Present once it has waited.
    contender: Option<Arc<Contender>>,
    /// The moves of the snapshot since it last waited.
    moves: u32,
    /// The transaction's writer, once that has the row.
    winner: Option<WriterId>,
}

impl Drop for Contest {
    fn drop(&mut self) {
        if let Some(contender) = &self.contender {
            contender.pass_on(self.row.clone(), self.winner);
        }
    }
}

impl Transaction {
    /// Gives `key` what `change` makes of its latest value, and returns that value. The row is then
    /// this transaction's, even if it is absent. `change` is called again if another writer comes
    /// between the read and the write.
    pub async fn update<V: AsRef<[u8]>>(
        &mut self,
        table: TableRef,
        key: &[u8],
        mut change: impl FnMut(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Bytes>> {
        self.prepare_write().await?;
        self.track_reads();
        let mut contest: Option<Box<Contest>> = None;
        loop {
            let obstacle = match self.read_newest(table, key).await? {
                Ok((old, leaf)) => {
                    let new = change(old.as_deref());
                    let new = new.as_ref().map(AsRef::as_ref);
                    let outcome = self.replace((table, key, leaf), old.is_some(), new).await;
                    // A row that is the transaction's own cannot change, unless a savepoint frees it.
                    if outcome.is_err() || matches!(outcome, Ok(None)) && self.savepoints.is_some()
                    {
                        self.note_read(table, key);
                    }
                    let Some(obstacle) = outcome? else {
                        if let Some(contest) = &mut contest {
                            contest.winner = self.writer_id();
                        }
                        return Ok(old);
                    };
                    obstacle
                }
                Err(obstacle) => obstacle,
            };
            let contest = contest.get_or_insert_with(|| {
                let row = RowId::new(table.id(), key);
                Box::new(Contest { row, contender: None, moves: 0, winner: None })
            });
            self.overcome(obstacle, contest).await?;
        }
    }

    /// The value of `key` and its leaf, unless the row has a newer version than the snapshot shows.
    async fn read_newest(
        &self,
        table: TableRef,
        key: &[u8],
    ) -> Result<std::result::Result<(Option<Bytes>, NodeMark), Obstacle>> {
        let view = self.view();
        let oracle = view.store().oracle();
        let read = async {
            let find = || {
                let leaf = table.tree().leaf(view.pool(), key)?;
                Ok((Version::in_leaf(view.pool(), leaf, key)?, leaf.mark(view.pool())))
            };
            let (newest, leaf) = view.pool().run(find).await?;
            let unseen = newest.as_ref().map(|it| it.header).filter(|&header| !view.sees(header));
            let version = match unseen.map(|header| oracle.writer_of(header)) {
                None if newest.is_some() => newest,
                // A writer that is neither open nor committed has just rolled back, or is damage.
                // The write tells those apart, under the leaf's latch.
                Some(rival) if oracle.is_open(rival) || oracle.commit_of(rival).is_some() => {
                    return Ok(Err(Obstacle::Writer(rival)));
                }
                _ => Box::pin(view.visible(table, key, newest)).await?,
            };
            let Some(version) = version else { return Ok(Ok((None, leaf))) };
            view.value_of(version).await.map(|value| Ok((value, leaf)))
        };
        let read = read.await;
        self.engine().ensure_open().and(read)
    }

    /// Writes the row, or changes nothing and says what was in the way.
    async fn replace(
        &mut self,
        (table, key, leaf): (TableRef, &[u8], NodeMark),
        existed: bool,
        new: Option<&[u8]>,
    ) -> Result<Option<Obstacle>> {
        check_value_len(new.unwrap_or_default())?;
        let compressed = self.compress(table, new.unwrap_or_default()).await?;
        let new = new.map(|new| Stored::new(new, &compressed));
        // A large value is written only once the row is won, and only a row can be deleted. So in
        // both cases an empty value goes first.
        let (content, body, is_final) = match new {
            Some(new) if new.fits_with(key) => (new.content(), new.bytes(), true),
            None if existed => (Content::Tombstone, &[][..], true),
            _ => (Content::Inline, &[][..], false),
        };
        let write =
            RowWrite::new(table, key, content, body).in_leaf(Some(KnownLeaf::Certain(leaf)));
        if let Written::Refused(obstacle) = self.try_write(write, true).await? {
            return Ok(Some(obstacle));
        }
        if !is_final {
            self.is_half_done = true;
            match new {
                Some(new) => self.put_large(table, key, new, 0).await?,
                None => _ = Box::pin(self.write(table, key, Content::Tombstone, &[])).await?,
            }
            self.is_half_done = false;
        }
        Ok(None)
    }

    /// Moves the snapshot past a writer that has committed, or else waits for a turn.
    fn overcome<'a>(
        &'a mut self,
        obstacle: Obstacle,
        contest: &'a mut Contest,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            self.engine().pool().poison().check()?;
            let rival = obstacle.writer();
            let oracle = self.engine().store().oracle();
            let is_outrun = contest.moves >= MOVES_WITHOUT_A_TURN;
            if rival.is_some_and(|rival| !oracle.is_open(rival)) && !is_outrun {
                contest.moves += 1;
                return self.move_snapshot(&contest.row, obstacle).await;
            }

            // It lets newcomers pass while it is being woken, until one of them has cost it the row.
            let insists = is_outrun || contest.contender.is_some();
            let row = contest.row.clone();
            contest.contender = Some(self.contender().clone());
            contest.moves = 0;
            test_hooks::reached(Rare::WaitedForRow);
            let why = match self.wait(Goal::Row(row.clone()), rival, insists).await? {
                Verdict::Granted => return Ok(()),
                Verdict::Deadlock => "would deadlock, since its writer waits for this transaction",
                Verdict::Late | Verdict::Stuck => "has reached the limit of this transaction",
            };
            let error = refusal(format!("waiting for {row} {why}"));
            self.lose(Loss { row, obstacle: Some(obstacle) });
            Err(error)
        }
        .boxed()
    }

    /// Moves the snapshot to the present, unless that would change what has been read.
    async fn move_snapshot(&mut self, wanted: &RowId, obstacle: Obstacle) -> Result<()> {
        let Some(reads) = self.reads.for_moving() else {
            self.lose(Loss { row: wanted.clone(), obstacle: Some(obstacle) });
            return Err(refusal(format!(
                "{wanted} has changed, and this transaction's earlier reads are not known to be \
                 unchanged, since they came before track_reads or are too many"
            )));
        };
        let mut latest = Transaction::begin(&self.session);
        if let Some(row) = self.first_change_until(&latest, &reads).await? {
            let error =
                refusal(format!("{wanted} has changed, and so has {row}, which was read before"));
            self.lose(Loss { row, obstacle: None });
            return Err(error);
        }
        test_hooks::reached(Rare::SnapshotMoved);
        if let Some(writer) = &mut self.writer {
            writer.draw_later_stamp(self.session.engine().store());
        }
        std::mem::swap(&mut self.snapshot, &mut latest.snapshot);
        self.empty_ranges.clear();
        // `latest` closes the snapshot that has been left, unless that is the first. The first keeps
        // the tables alive that the transaction has used, even if they have been dropped since.
        if self.first_snapshot.is_none() {
            self.first_snapshot = Some(latest.snapshot);
            latest.is_reading = false;
        }
        Ok(())
    }
}

fn refusal(cause: String) -> Error {
    let message = format!("{cause}; run the transaction again, as Database::transact does");
    Error::new(ErrorKind::Conflict, message)
}

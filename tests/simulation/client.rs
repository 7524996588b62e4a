//! A client that runs random transactions, drops futures at random awaits, and checks all it reads.

use std::{
    collections::{BTreeMap, BTreeSet},
    future::poll_fn,
    pin::pin,
    sync::{Arc, Mutex, MutexGuard},
    task::Poll,
};

use futures::{
    StreamExt, TryStreamExt,
    channel::mpsc::{Receiver, Sender},
};
use rand::{RngExt, rngs::Xoshiro256PlusPlus as Rng};
use yieldstore::{Durability, ErrorKind, Isolation, Result, Transaction, Value};

use crate::{
    model::{Commit, Contents, Model, Row, TransactionId},
    tables::Tables,
};

#[derive(Clone, Copy)]
pub struct Workload {
    pub rows: u16,
    pub transactions: usize,
    pub most_operations: usize,
    pub deleting: f64,
    pub large_values: f64,
    pub dropping_futures: f64,
    /// The database's setting, and the share of transactions that choose the other one.
    pub durability: Durability,
    pub other_durability: f64,
}

pub struct Client {
    pub tables: Tables,
    pub model: Arc<Mutex<Model>>,
    pub workload: Workload,
    pub rng: Rng,
}

/// A transaction, and what the model knows of it.
pub struct Open {
    pub tx: Transaction,
    visible: BTreeSet<TransactionId>,
    pub commit: Commit,
    /// The rows that it has read. They may not change under it when its snapshot moves, nor before
    /// it commits if it is serializable.
    reads: BTreeSet<Row>,
    isolation: Isolation,
}

/// Polls `future` at most `polls` times, and then drops it.
pub async fn impatiently<T>(mut polls: usize, future: impl Future<Output = T>) -> Option<T> {
    let mut future = pin!(future);
    poll_fn(|context| match polls.checked_sub(1) {
        Some(left) => {
            polls = left;
            let poll = future.as_mut().poll(context).map(Some);
            if left == 0 && poll.is_pending() { Poll::Ready(None) } else { poll }
        }
        None => Poll::Ready(None),
    })
    .await
}

pub fn matches(found: &Option<Value>, expected: Option<Contents>) -> bool {
    found.as_deref() == expected.map(Contents::bytes).as_deref()
}

impl Client {
    pub async fn run(mut self, mut finished: Sender<()>) -> Result<()> {
        for _ in 0..self.workload.transactions {
            match self.transaction().await {
                Err(error) if error.kind() != ErrorKind::Conflict => return Err(error),
                _ => drop(finished.try_send(())),
            }
        }
        Ok(())
    }

    /// Keeps one snapshot until the other clients are done, and reads it as their transactions end.
    pub async fn linger(mut self, mut finished: Receiver<()>) -> Result<()> {
        let mut open = self.begin().await?;
        loop {
            let is_last = finished.next().await.is_none();
            for _ in 0..if is_last { 20 } else { 1 } {
                let row = Row(self.rng.random_range(..self.workload.rows));
                self.get(&mut open, row).await?;
                self.scan(&mut open, row).await?;
            }
            if is_last {
                let row = Row(self.rng.random_range(..self.workload.rows));
                let written = self.write(&mut open, row).await;
                return written
                    .or_else(|it| (it.kind() == ErrorKind::Conflict).then_some(()).ok_or(it));
            }
        }
    }

    pub fn model(&self) -> MutexGuard<'_, Model> {
        self.model.lock().unwrap()
    }

    pub fn patience(&mut self) -> usize {
        if self.rng.random_bool(self.workload.dropping_futures) {
            self.rng.random_range(0..6)
        } else {
            usize::MAX
        }
    }

    async fn begin(&mut self) -> Result<Open> {
        // The witness has the same snapshot. It finds out about the commits under way, without
        // giving the transaction dependencies that it would not otherwise have.
        let isolation =
            if self.rng.random_bool(0.2) { Isolation::Serializable } else { Isolation::Snapshot };
        let (tx, witness) = (self.tables.db.begin_with(isolation), self.tables.db.begin());
        let (id, mut visible, under_way) = {
            let mut model = self.model();
            model.next_id += 1;
            let under_way: Vec<_> = model
                .commits
                .iter()
                .map(|commit| commit.id)
                .filter(|id| !model.returned.contains(id))
                .collect();
            (model.next_id - 1, model.returned.clone(), under_way)
        };
        let keys: Vec<_> = under_way.iter().map(|id| id.to_be_bytes()).collect();
        let entries = witness.get_many(&self.tables.journal, &keys).await?;
        visible.extend(
            under_way.into_iter().zip(entries).filter_map(|(id, entry)| entry.and(Some(id))),
        );
        let commit = Commit { id, writes: BTreeMap::new(), rests_on: BTreeSet::new() };
        Ok(Open { tx, visible, commit, reads: BTreeSet::new(), isolation })
    }

    pub fn expect(&self, open: &mut Open, row: Row) -> Option<Contents> {
        open.commit.writes.get(&row).copied().unwrap_or_else(|| {
            let (contents, writer) = self.model().read(row, &open.visible);
            open.commit.rests_on.extend(writer);
            contents
        })
    }

    async fn transaction(&mut self) -> Result<()> {
        let failed_before = self.model().disk_has_failed;
        let mut open = self.begin().await?;
        let (mut row, neighbours) = (0, self.rng.random_bool(0.4));
        let locks = self.rng.random_bool(0.25);
        if locks && self.rng.random() {
            open.tx.track_reads();
        }
        let most = if self.rng.random_bool(0.15) { self.workload.most_operations } else { 4 };
        for step in 0..self.rng.random_range(1..=most) {
            row = if neighbours && step > 0 {
                (row + 2) % self.workload.rows
            } else {
                self.rng.random_range(..self.workload.rows)
            };
            match self.rng.random_range(0..50) {
                0..4 => self.get(&mut open, Row(row)).await?,
                4..9 => self.scan(&mut open, Row(row)).await?,
                9 => self.read_part(&mut open, Row(row)).await?,
                10 => self.claim(&mut open, Row(row)).await?,
                11 => self.delete_range(&mut open, Row(row)).await?,
                12 | 13 => self.write_and_take_back(&mut open, Row(row)).await?,
                14 | 15 => self.write_many(&mut open, Row(row)).await?,
                16..40 if locks => self.update(&mut open, Row(row)).await?,
                _ => self.write(&mut open, Row(row)).await?,
            }
        }
        let patience = self.patience();
        if self.rng.random_bool(0.15) {
            return impatiently(patience, open.tx.rollback()).await.unwrap_or(Ok(()));
        }
        let stale = open.reads.iter().copied().find(|&row| self.has_changed(&open, row));
        let stale = stale.filter(|_| open.isolation == Isolation::Serializable);
        let Open { mut tx, mut commit, .. } = open;
        let durability = self.choose_durability(&mut tx);
        let (id, writes, mut promises) =
            (commit.id, !commit.writes.is_empty(), commit.rests_on.clone());
        if writes {
            tx.put(&self.tables.journal, id.to_be_bytes(), "").await?;
            // A crash may lose deferred commits, but none that had returned before one that it keeps.
            commit.rests_on.extend(&self.model().returned);
            promises.extend(commit.rests_on.iter().chain([&id]));
            self.model().commits.push(commit);
        }
        let Some(outcome) = impatiently(patience, tx.commit()).await else { return Ok(()) };
        self.model().disk_has_failed |=
            outcome.as_ref().is_err_and(|error| error.to_string().starts_with("cannot write"));
        outcome?;
        assert!(
            !writes || stale.is_none(),
            "{stale:?} had changed, yet a serializable commit read it"
        );
        assert!(!(writes && failed_before), "a commit was acknowledged after a failed write");
        self.model().returned.extend(writes.then_some(id));
        if durability == Durability::Deferred {
            if !self.rng.random_bool(0.1) {
                return Ok(());
            }
            promises = self.model().returned.clone();
            self.tables.db.flush().await?;
        }
        self.model().promised.extend(promises);
        Ok(())
    }

    fn choose_durability(&mut self, tx: &mut Transaction) -> Durability {
        if !self.rng.random_bool(self.workload.other_durability) {
            return self.workload.durability;
        }
        let other = match self.workload.durability {
            Durability::Immediate => Durability::Deferred,
            _ => Durability::Immediate,
        };
        tx.set_durability(other);
        other
    }

    async fn get(&mut self, open: &mut Open, row: Row) -> Result<()> {
        let patience = self.patience();
        if let Some(found) =
            impatiently(patience, open.tx.get(&self.tables.rows[row.table()], row.key())).await
        {
            let (found, expected) = (found?, self.expect(open, row));
            open.reads.insert(row);
            assert!(matches(&found, expected), "{row:?} should be {expected:?}");
        }
        Ok(())
    }

    async fn scan(&mut self, open: &mut Open, first: Row) -> Result<()> {
        let mut rows: Vec<_> = (first.0..self.workload.rows).step_by(2).take(12).map(Row).collect();
        let scan = open
            .tx
            .scan(&self.tables.rows[first.table()])
            .range(first.key()..=rows[rows.len() - 1].key());
        let scan = if self.rng.random() { scan } else { (rows.reverse(), scan.rev()).1 };
        let Some(found) = impatiently(self.patience(), scan.try_collect::<Vec<_>>()).await else {
            return Ok(());
        };
        let found = found?.into_iter().map(|(key, value)| (key.to_vec(), value.to_vec()));
        open.reads.extend(&rows);
        let expected =
            rows.into_iter().filter_map(|row| Some((row.key(), self.expect(open, row)?.bytes())));
        assert!(found.eq(expected), "the scan from {first:?} differs");
        Ok(())
    }

    /// What a row that holds `old` is to become.
    pub fn draw_contents(&mut self, open: &Open, old: Option<Contents>) -> Option<Contents> {
        let len = match old {
            Some(old) if self.rng.random_bool(0.3) => old.len,
            _ if !self.rng.random_bool(self.workload.large_values) => {
                self.rng.random_range(0..1900)
            }
            _ if self.rng.random_bool(0.97) => self.rng.random_range(1900..14_000),
            _ => self.rng.random_range(255_000..300_000),
        };
        let contents = Contents { writer: open.commit.id, variant: self.rng.random(), len };
        (!self.rng.random_bool(self.workload.deleting)).then_some(contents)
    }

    /// Finds out which commits a transaction sees after its snapshot may have moved, and checks that
    /// none of the new ones has changed what it had read.
    pub async fn follow_snapshot(&self, open: &mut Open) -> Result<()> {
        let ids: Vec<_> = self.model().commits.iter().map(|commit| commit.id).collect();
        let unseen: Vec<_> = ids.into_iter().filter(|id| !open.visible.contains(id)).collect();
        let keys: Vec<_> = unseen.iter().map(|id| id.to_be_bytes()).collect();
        let entries = open.tx.get_many(&self.tables.journal, &keys).await?;
        let before = open.visible.clone();
        open.visible
            .extend(unseen.into_iter().zip(entries).filter_map(|(id, it)| it.and(Some(id))));
        let model = self.model();
        for &row in &open.reads {
            let [then, now] = [&before, &open.visible].map(|visible| model.read(row, visible).0);
            assert_eq!(then, now, "the snapshot has moved past a change to {row:?}");
        }
        Ok(())
    }

    pub async fn write(&mut self, open: &mut Open, row: Row) -> Result<()> {
        let (table, key, old) =
            (self.tables.rows[row.table()].clone(), row.key(), self.expect(open, row));
        let new = self.draw_contents(open, old);
        // A long key takes several rows, so a dropped write to it may have to be rolled back.
        let before = (key.len() > 1000).then(|| open.tx.savepoint());
        let write = async {
            match new {
                Some(new) if new.variant % 4 == 0 => {
                    let mut writer = open.tx.create_value(&table, &key)?;
                    for piece in new.bytes().chunks(100_000) {
                        writer.write(piece).await?;
                    }
                    writer.finish().await
                }
                Some(new) => open.tx.put(&table, &key, new.bytes()).await,
                None => open
                    .tx
                    .delete(&table, &key)
                    .await
                    .map(|existed| assert_eq!(existed, old.is_some())),
            }
        };
        if impatiently(self.patience(), write).await.transpose()?.is_none() {
            if let Some(before) = before {
                open.tx.rollback_to(before).await?;
            }
            // The only await after a write takes effect is its last, so a dropped one never did.
            assert!(
                matches(&open.tx.get(&table, &key).await?, old),
                "a dropped write changed {row:?}"
            );
        } else if new.or(old).is_some() {
            self.assert_no_lost_update(open, row);
            open.commit.writes.insert(row, new);
        }
        Ok(())
    }

    pub fn assert_no_lost_update(&self, open: &Open, row: Row) {
        assert!(!self.has_changed(open, row), "a write to {row:?} should have conflicted");
    }

    /// Whether a commit that the transaction does not see has returned, and wrote the row.
    fn has_changed(&self, open: &Open, row: Row) -> bool {
        let model = self.model();
        let mut unseen = model.commits.iter().filter(|commit| {
            model.returned.contains(&commit.id) && !open.visible.contains(&commit.id)
        });
        unseen.any(|commit| commit.writes.contains_key(&row))
    }
}

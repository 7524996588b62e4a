//! A client's operations on parts of values, on ranges, on locks and on savepoints.

use rand::{RngExt, seq::IndexedRandom};
use yieldstore::Result;

use crate::{
    client::{Client, Open, impatiently, matches},
    model::{Contents, Row},
};

impl Client {
    pub async fn read_part(&mut self, open: &mut Open, row: Row) -> Result<()> {
        let expected = self.expect(open, row).map(Contents::bytes);
        let value = open.tx.open_value(&self.tables.rows[row.table()], row.key()).await?;
        assert_eq!(value.as_ref().map(|value| value.len()), expected.as_ref().map(Vec::len));
        let Some((value, expected)) = value.zip(expected) else { return Ok(()) };
        let (offset, mut part) = (self.rng.random_range(..=expected.len()), vec![0; 9000]);
        let len = value.read_at(offset, &mut part).await?;
        assert!(part[..len] == expected[offset..expected.len().min(offset + 9000)], "{row:?}");
        Ok(())
    }

    pub async fn claim(&mut self, open: &mut Open, row: Row) -> Result<()> {
        let expected = self.expect(open, row);
        let found = open.tx.get_for_update(&self.tables.rows[row.table()], row.key()).await?;
        assert!(matches(&found, expected), "{row:?} should be {expected:?}");
        self.assert_no_lost_update(open, row);
        open.commit.writes.insert(row, expected);
        Ok(())
    }

    /// Locks a row or updates it, either of which may wait and move the snapshot.
    pub async fn update(&mut self, open: &mut Open, row: Row) -> Result<()> {
        let (table, patience) = (self.tables.rows[row.table()].clone(), self.patience());
        let new = self.rng.random_bool(0.7).then(|| self.draw_contents(open, None));
        let before = (patience != usize::MAX).then(|| open.tx.savepoint());
        let update = async {
            match new {
                Some(new) => open.tx.update(&table, row.key(), |_| new.map(Contents::bytes)).await,
                None => open.tx.lock(&table, row.key()).await,
            }
        };
        let Some(found) = impatiently(patience, update).await.transpose()? else {
            open.tx.rollback_to(before.expect("it was impatient")).await?;
            return self.follow_snapshot(open).await;
        };
        self.follow_snapshot(open).await?;
        let old = self.expect(open, row);
        assert!(matches(&found, old), "{row:?} should have been {old:?}");
        self.assert_no_lost_update(open, row);
        open.commit.writes.insert(row, new.unwrap_or(old));
        Ok(())
    }

    pub async fn delete_range(&mut self, open: &mut Open, first: Row) -> Result<()> {
        let rows: Vec<_> = (first.0..self.workload.rows).step_by(2).take(5).map(Row).collect();
        let (table, keys) =
            (self.tables.rows[first.table()].clone(), first.key()..=rows[rows.len() - 1].key());
        let before = open.tx.savepoint();
        let Some(count) = impatiently(self.patience(), open.tx.delete_range(&table, keys)).await
        else {
            return open.tx.rollback_to(before).await;
        };
        let present: Vec<_> =
            rows.into_iter().filter(|&row| self.expect(open, row).is_some()).collect();
        assert_eq!(count?, present.len() as u64);
        for row in present {
            self.assert_no_lost_update(open, row);
            open.commit.writes.insert(row, None);
        }
        Ok(())
    }

    /// Puts or deletes rows near `first`, in random order and with repeats.
    pub async fn write_many(&mut self, open: &mut Open, first: Row) -> Result<()> {
        let nearby: Vec<_> = (first.0..self.workload.rows).step_by(2).take(10).map(Row).collect();
        let is_delete = self.rng.random_bool(self.workload.deleting);
        let mut changes = Vec::new();
        for _ in 0..self.rng.random_range(0..10) {
            let Some(new) = self.draw_contents(open, None) else { continue };
            // Short values let several rows share a leaf.
            let new = Contents { len: new.len >> self.rng.random_range(0..5), ..new };
            changes.push((*nearby.choose(&mut self.rng).unwrap(), new));
        }
        let table = self.tables.rows[first.table()].clone();
        let rows: Vec<_> = changes.iter().map(|(row, new)| (row.key(), new.bytes())).collect();
        let keys: Vec<_> = rows.iter().map(|(key, _)| key).collect();
        let before = open.tx.savepoint();
        let write = async {
            match is_delete {
                true => open.tx.delete_many(&table, &keys).await,
                false => open.tx.put_many(&table, &rows).await.map(|()| 0),
            }
        };
        let Some(mut deleted) = impatiently(self.patience(), write).await.transpose()? else {
            return open.tx.rollback_to(before).await;
        };
        for (row, new) in changes {
            if !is_delete || self.expect(open, row).is_some() {
                self.assert_no_lost_update(open, row);
                open.commit.writes.insert(row, Some(new).filter(|_| !is_delete));
                deleted -= u64::from(is_delete);
            }
        }
        assert_eq!(deleted, 0);
        Ok(())
    }

    pub async fn write_and_take_back(&mut self, open: &mut Open, first: Row) -> Result<()> {
        let (savepoint, writes) = (open.tx.savepoint(), open.commit.writes.clone());
        for row in (first.0..self.workload.rows).take(self.rng.random_range(1..8)) {
            self.write(open, Row(row)).await?;
        }
        open.commit.writes = writes;
        match impatiently(self.patience(), open.tx.rollback_to(savepoint)).await {
            Some(outcome) => outcome,
            None => open.tx.rollback_to(savepoint).await,
        }
    }
}

//! Savepoints. One is the address of an undo record, and going back to it is a rollback that stops there.

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use yieldstore_runtime::{Error, ErrorKind, Result};

use super::{Transaction, writer::Writer};
use crate::row::Address;

/// A point among a transaction's writes.
#[derive(Clone, Copy, Debug)]
pub struct Savepoint {
    transaction: u64,
    number: u64,
    last: Address,
    is_half_done: bool,
}

pub(super) struct Savepoints {
    /// A number that no other transaction's savepoints have.
    transaction: u64,
    made: u64,
    /// The numbers of the savepoints that are void because a rollback went back past them, in order.
    void: Vec<Range<u64>>,
}

impl Transaction {
    /// Marks the writes so far.
    pub fn savepoint(&mut self) -> Savepoint {
        static TRANSACTIONS: AtomicU64 = AtomicU64::new(0);
        let savepoints = self.savepoints.get_or_insert_with(|| {
            Box::new(Savepoints {
                transaction: TRANSACTIONS.fetch_add(1, Relaxed),
                made: 0,
                void: Vec::new(),
            })
        });
        savepoints.made += 1;
        Savepoint {
            transaction: savepoints.transaction,
            number: savepoints.made - 1,
            last: self.writer.as_ref().map_or(Address::NONE, Writer::last_finished),
            is_half_done: self.is_half_done,
        }
    }

    /// Undoes the writes since `savepoint`, which stays valid while later ones do not.
    pub async fn rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        let Savepoint { transaction, number, last, is_half_done } = savepoint;
        let Some(savepoints) = self.savepoints.as_mut().filter(|it| {
            let later = it.void.partition_point(|void| void.end <= number);
            it.transaction == transaction
                && it.void.get(later).is_none_or(|void| number < void.start)
        }) else {
            let message = "the savepoint belongs to another transaction, or an earlier one has been \
                           rolled back to since; make a new one";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        };
        savepoints.void.truncate(savepoints.void.partition_point(|void| void.end <= number));
        savepoints.void.extend(Some(number + 1..savepoints.made).filter(|void| !void.is_empty()));
        self.ensure_no_conflict()?;
        if let Some(writer) = &mut self.writer {
            writer.mark_unfinished_after(last);
        }
        // Reads would show a half undone state, so if this future is dropped the transaction must
        // not commit.
        self.is_half_done = true;
        self.undo_unfinished().await?;
        self.is_half_done = is_half_done;
        if let Some(writer) = self.writer_id() {
            self.engine().arbiter().writer_went_back(writer);
        }
        Ok(())
    }
}

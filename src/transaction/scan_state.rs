//! How a scan gets from one row to the next.

use std::{
    ops::ControlFlow,
    task::{Context, Poll},
};

use futures_core::future::BoxFuture;
use yieldstore_txn::{Bytes, Cursor, Step, TableRef};

use super::range::Interval;
use crate::{Error, Result, Table, Transaction, Value};

/// What a scan is to read.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) keys: Interval,
    pub(super) reverse: bool,
    pub(super) is_keys_only: bool,
}

type Row = yieldstore_runtime::Result<Option<(Bytes, Bytes)>>;

#[expect(
    clippy::large_enum_variant,
    reason = "a short scan should allocate nothing for its cursor"
)]
pub(super) enum State<'t> {
    /// No row has been asked for, so the range and the direction can still change.
    Planned {
        transaction: &'t yieldstore_txn::Transaction,
        tree: TableRef,
        plan: Plan,
    },
    /// The cursor is at rest, and hands out the rows that it has in memory without a future.
    Ready(Cursor<'t>),
    /// The cursor has moved into a future that fetches its next row, and comes back with the row.
    Waiting(BoxFuture<'t, (Cursor<'t>, Row)>),
    /// The next poll yields this error.
    Failed(Error),
    Ended,
}

impl<'t> State<'t> {
    #[inline]
    pub(super) fn new(transaction: &'t Transaction, table: &Table) -> Self {
        let plan = |inner| {
            let tree = transaction.tree(table)?;
            Ok(Self::Planned { transaction: inner, tree, plan: Plan::default() })
        };
        transaction.inner().and_then(plan).unwrap_or_else(Self::Failed)
    }

    #[inline]
    pub(super) fn replan(&mut self, change: impl FnOnce(&mut Plan)) {
        match self {
            Self::Planned { plan, .. } => change(plan),
            Self::Failed(_) => {}
            _ => {
                let message =
                    "the scan has begun; call range, prefix, rev and keys before its first row";
                *self = Self::Failed(Error::invalid_input(message));
            }
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self, Self::Ended)
    }

    fn begin(&mut self) {
        if let State::Planned { transaction, tree, plan } = self {
            let Plan { keys, reverse, is_keys_only } = std::mem::take(plan);
            let mut cursor = transaction.cursor(*tree, keys.low, keys.high, reverse);
            if is_keys_only {
                cursor.skip_values();
            }
            *self = State::Ready(cursor);
        }
    }

    /// Visits the rows that need no waiting.
    #[inline]
    pub(super) fn visit_at_hand<B>(
        &mut self,
        scratch: &mut Vec<u8>,
        visit: &mut impl FnMut(&[u8], &[u8]) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.begin();
        match self {
            State::Ready(cursor) => cursor.visit_at_hand(scratch, visit),
            _ => ControlFlow::Continue(()),
        }
    }

    #[inline]
    pub(super) fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<(Value, Value)>>> {
        if let State::Ready(cursor) = self {
            match cursor.try_next() {
                Step::Row(index) => {
                    let (key, value) = cursor.row(index);
                    return Poll::Ready(Some(Ok((Value(key), Value(value)))));
                }
                Step::End => *self = State::Ended,
                Step::Wait => {}
            }
        }
        self.poll_slowly(context)
    }

    /// Handles every case but a row that is in memory already.
    fn poll_slowly(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<(Value, Value)>>> {
        let mut future = match std::mem::replace(self, State::Ended) {
            planned @ State::Planned { .. } => {
                *self = planned;
                self.begin();
                return self.poll(context);
            }
            State::Ready(mut cursor) => Box::pin(async move {
                let row = cursor.next().await;
                (cursor, row)
            }),
            State::Waiting(future) => future,
            State::Failed(error) => return Poll::Ready(Some(Err(error))),
            State::Ended => return Poll::Ready(None),
        };
        let Poll::Ready((cursor, row)) = future.as_mut().poll(context) else {
            *self = State::Waiting(future);
            return Poll::Pending;
        };
        if let Ok(Some(_)) = row {
            *self = State::Ready(cursor);
        }
        Poll::Ready(
            row.map_err(Error::from_inner)
                .transpose()
                .map(|row| row.map(|(key, value)| (Value(key), Value(value)))),
        )
    }
}

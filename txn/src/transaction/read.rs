//! Point reads.
//!
//! Most are answered by the row's leaf alone. The others take the slow path, which may go back
//! through undo records, look in an archive or read a large value.

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use yieldstore_index::{INTERLEAVED, Located};
use yieldstore_runtime::{Result, local};

use super::Transaction;
use crate::{
    catalog::TableRef,
    mvcc::View,
    row::{Bytes, Header, body},
};

/// The page misses that one `get_many` has in flight.
pub(super) const WINDOW: usize = 1024;

impl Transaction {
    /// The value of `key`.
    #[inline]
    pub async fn get(&self, table: TableRef, key: &[u8]) -> Result<Option<Bytes>> {
        self.note_read(table, key);
        let store = self.engine().store();
        let mut value = None;
        let try_get = || Ok(answer_from_leaf(self.view(), self.locate(table, key)?, &mut value));
        let answered = store.pool().run(try_get).await;
        if let Ok(true) = answered {
            return store.ensure_open().map(|()| value);
        }
        store.ensure_open().and(answered)?;
        let value = get_slowly_boxed(self.view(), table, key).await;
        store.ensure_open().and(value)
    }

    /// The values of `keys`, in their order.
    pub async fn get_many(&self, table: TableRef, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>> {
        self.note_reads(table, keys);
        let view = self.view();
        let mut values: Vec<_> = keys.iter().map(|_| None).collect();
        let mut slow = Vec::new();
        for (first, keys) in (0..).step_by(INTERLEAVED).zip(keys.chunks(INTERLEAVED)) {
            if !local::spend_budget() {
                local::yield_now().await;
            }
            try_get_all(view, table, keys, &mut values[first..], |at| slow.push(first + at));
        }
        let mut outcome = Ok(());
        if !slow.is_empty() {
            outcome = get_all_slowly(view, table, keys, slow, &mut values).await;
        }
        self.engine().ensure_open().and(outcome).map(|()| values)
    }
}

/// Says whether the leaf alone answers the lookup. If so, `value` has gone from `None` to the answer.
#[inline(always)]
fn answer_from_leaf(
    view: View<'_>,
    (leaf, payload): Located<'_>,
    value: &mut Option<Bytes>,
) -> bool {
    let Some(payload) = payload else {
        return leaf.guard.validate().is_ok() && !view.needs_archive();
    };
    let header = Header::read(&leaf.guard, payload.offset);
    if leaf.guard.validate().is_err() || !view.accepts(header, payload) {
        return false;
    }
    *value = Some(body(&leaf.guard, payload));
    leaf.guard.validate().is_ok()
}

/// Fills in the values of a few keys, and calls `is_slow` for those that need the slow path.
fn try_get_all(
    view: View<'_>,
    table: TableRef,
    keys: &[&[u8]],
    values: &mut [Option<Bytes>],
    mut is_slow: impl FnMut(usize),
) {
    let located = table.tree().locate_all(view.pool(), keys);
    for (index, (found, value)) in located[..keys.len()].iter().zip(values).enumerate() {
        if !found.is_some_and(|found| answer_from_leaf(view, found, value)) {
            is_slow(index);
        }
    }
}

async fn get_slowly(view: View<'_>, table: TableRef, key: &[u8]) -> Result<Option<Bytes>> {
    let Some(version) = view.find(table, key).await? else { return Ok(None) };
    view.value_of(version).await
}

pub(super) fn get_slowly_boxed<'a>(
    view: View<'a>,
    table: TableRef,
    key: &'a [u8],
) -> BoxFuture<'a, Result<Option<Bytes>>> {
    get_slowly(view, table, key).boxed()
}

/// Fills in the values at the positions in `slow`, with their misses overlapping.
fn get_all_slowly<'a>(
    view: View<'a>,
    table: TableRef,
    keys: &'a [&'a [u8]],
    slow: Vec<usize>,
    values: &'a mut [Option<Bytes>],
) -> BoxFuture<'a, Result<()>> {
    let get = move |index: usize| async move {
        get_slowly(view, table, keys[index]).await.map(|value| (index, value))
    };
    async move {
        let mut waiting = slow.into_iter();
        let mut running: FuturesUnordered<_> = waiting.by_ref().take(WINDOW).map(get).collect();
        while let Some((index, value)) = running.next().await.transpose()? {
            values[index] = value;
            running.extend(waiting.next().map(get));
        }
        Ok(())
    }
    .boxed()
}

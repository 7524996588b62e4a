//! Point reads that lend their value to a closure.
//!
//! A page may change while it is read. So a value is copied to the stack, and the closure runs only once that
//! copy has been validated.

use yieldstore_index::{INTERLEAVED, Located, MAX_ENTRY_LEN};
use yieldstore_runtime::{Result, local};

use super::{
    Transaction,
    read::{WINDOW, get_slowly_boxed},
};
use crate::{
    catalog::TableRef,
    mvcc::View,
    row::{HEADER_LEN, Header},
};

/// A buffer has to be cleared, so a value gets one of the first of these lengths that holds it.
const SHORT_LEN: usize = 256;
const MEDIUM_LEN: usize = 768;

impl Transaction {
    /// Shows the value of `key` to `read`.
    #[inline]
    pub async fn get_with<T>(
        &self,
        table: TableRef,
        key: &[u8],
        read: impl FnOnce(Option<&[u8]>) -> T,
    ) -> Result<T> {
        self.note_read(table, key);
        let view = self.view();
        let mut read = Some(read);
        let mut read = move |value: Option<&[u8]>| read.take().expect("it is called once")(value);
        let try_lend = || Ok(lend(view, self.locate(table, key)?, &mut read));
        let from_leaf = view.pool().run(try_lend).await;
        if let Ok(Some(output)) = from_leaf {
            return Ok(output);
        }
        view.store().ensure_open().and(from_leaf.map(drop))?;
        let value = get_slowly_boxed(view, table, key).await;
        Ok(read(view.store().ensure_open().and(value)?.as_deref()))
    }

    /// Shows each key's position and value to `read`. Those that have to be waited for come last.
    pub async fn get_many_with(
        &self,
        table: TableRef,
        keys: &[&[u8]],
        mut read: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        self.note_reads(table, keys);
        let view = self.view();
        let mut slow = Vec::new();
        for (first, keys) in (0..).step_by(INTERLEAVED).zip(keys.chunks(INTERLEAVED)) {
            if !local::spend_budget() {
                local::yield_now().await;
            }
            let located = table.tree().locate_all(view.pool(), keys);
            for (index, found) in (first..).zip(&located[..keys.len()]) {
                if found.and_then(|found| lend(view, found, |value| read(index, value))).is_none() {
                    slow.push(index);
                }
            }
        }
        for slow in slow.chunks(WINDOW) {
            let keys: Vec<_> = slow.iter().map(|&index| keys[index]).collect();
            let values = self.get_many(table, &keys).await?;
            slow.iter().zip(values).for_each(|(&index, value)| read(index, value.as_deref()));
        }
        if keys.is_empty() { self.engine().ensure_open() } else { Ok(()) }
    }
}

/// Calls `read` if the leaf alone answers the lookup.
#[inline(always)]
fn lend<T>(
    view: View<'_>,
    (leaf, payload): Located<'_>,
    read: impl FnOnce(Option<&[u8]>) -> T,
) -> Option<T> {
    // A close undoes the open transactions in place, so what was read after it began means nothing.
    let is_valid = || leaf.guard.validate().is_ok() && view.store().ensure_open().is_ok();
    let Some(payload) = payload else {
        return (leaf.guard.validate().is_ok() && !view.needs_archive() && is_valid())
            .then(|| read(None));
    };
    let header = Header::read(&leaf.guard, payload.offset);
    if leaf.guard.validate().is_err() || !view.accepts(header, payload) {
        return None;
    }
    let len = payload.len - HEADER_LEN;
    let (mut short, mut medium, mut long);
    let value = if len <= SHORT_LEN {
        short = [0; SHORT_LEN];
        &mut short[..len]
    } else if len <= MEDIUM_LEN {
        medium = [0; MEDIUM_LEN];
        &mut medium[..len]
    } else {
        long = [0; MAX_ENTRY_LEN];
        long.get_mut(..len)?
    };
    leaf.guard.read(payload.offset + HEADER_LEN, value);
    is_valid().then(|| read(Some(value)))
}

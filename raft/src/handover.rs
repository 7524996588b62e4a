//! Passing a store from one release of openraft to another (rule 8).

use futures_util::TryStreamExt;
use yieldstore::Transaction;

use crate::{
    encoding::{decode, encode},
    fault::{Fault, Result},
    outline::Outline,
    release::{Record, Release},
    store::{APPLIED, COMMITTED, MEMBERSHIP, PURGED, Store, VOTE},
};

/// Marks the store as being for `R`. If it was for another release, `R` must read all of it first.
pub(crate) async fn claim<R: Release>(store: &Store) -> Result<()> {
    let claimed = store.db.transact(|mut tx| async move {
        let previous = store.release(&tx).await?;
        if previous == R::NAME {
            return Ok(());
        }
        if let Some(obstacle) = find_obstacle::<R>(store, &tx).await? {
            return Err(Fault::new(format!(
                "the Raft store was written through openraft {previous}, and this type \
                 configuration of openraft {} cannot read {obstacle}; nothing was changed, so \
                 declare the same leader id, node id, node, membership and command types, or stay \
                 with openraft {previous}",
                R::NAME
            )));
        }
        store.set_release(&mut tx, R::NAME).await
    });
    claimed.await
}

/// Names the first row that `R` would fail on or misread, and says why.
async fn find_obstacle<R: Release>(store: &Store, tx: &Transaction) -> Result<Option<String>> {
    type Check = fn(&[u8]) -> Result<()>;
    let checks: [(&str, Check); 5] = [
        (VOTE, check_whole::<Option<R::Vote>>),
        (COMMITTED, check_whole::<Option<R::LogId>>),
        (PURGED, check_whole::<Option<R::LogId>>),
        (APPLIED, check_whole::<Option<R::LogId>>),
        (MEMBERSHIP, check_whole::<Option<R::Membership>>),
    ];
    for (key, check) in checks {
        if let Some(bytes) = store.get_bytes(tx, key).await?
            && let Err(fault) = check(&bytes)
        {
            return Ok(Some(format!("its {key:?} row ({})", fault.into_any())));
        }
    }
    let mut rows = tx.scan(&store.log);
    while let Some((key, bytes)) = rows.try_next().await? {
        if let Err(fault) = check_entry::<R>(&bytes) {
            let index = u64::from_be_bytes(key[..].try_into()?);
            return Ok(Some(format!("its log entry {index} ({})", fault.into_any())));
        }
    }
    Ok(None)
}

/// A command only has to decode, because its type is the application's and may drop a field.
fn check_entry<R: Release>(bytes: &[u8]) -> Result<()> {
    match R::membership(&decode(bytes)?) {
        Some(_) => check_whole::<R::Entry>(bytes),
        None => Ok(()),
    }
}

/// Serde skips the fields that a type does not know, so a value can decode and yet lose the node
/// that was voted for, or a quorum rule. Encoding it again shows what is left.
fn check_whole<T: Record>(bytes: &[u8]) -> Result<()> {
    let stored: Outline = decode(bytes)?;
    let kept: Outline = decode(&encode(&decode::<T>(bytes)?)?)?;
    match stored.first_missing_from(&kept) {
        Some(path) => Err(Fault::new(format!("it would lose {path}"))),
        None => Ok(()),
    }
}

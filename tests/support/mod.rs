//! Shorthands for the tests that use only the public API.

use std::{
    fmt::Debug,
    ops::Range,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use futures::TryStreamExt;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tempfile::TempDir;
use yieldstore::{Database, Error, ErrorKind, Result, Scan, Table, Transaction};

use crate::common;

/// Far longer than any test takes, even on a loaded machine.
const HANG: Duration = Duration::from_secs(120);

/// Runs a test on a thread of its own, so that it fails even if it hangs in a blocking call.
pub fn without_hanging(test: impl FnOnce() + Send + 'static) {
    let (alive, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _alive = alive;
        test();
    });
    assert_ne!(ended.recv_timeout(HANG), Err(RecvTimeoutError::Timeout), "the test hangs");
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

/// Runs a test on tokio, and fails if it hangs or gives an error.
pub fn run(test: impl Future<Output = Result<()>> + Send + 'static) {
    without_hanging(|| {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.worker_threads(2).enable_time().build().unwrap().block_on(test).unwrap();
    });
}

/// A new, small database with one table, which is called `rows`.
pub async fn fresh() -> Result<(TempDir, Database, Table)> {
    let folder = common::folder();
    let db = common::small().open(folder.path()).await?;
    let table = db.table("rows").await?;
    Ok((folder, db, table))
}

/// Closes a database that must be sound.
pub async fn finish(db: Database) -> Result<()> {
    db.check().await?;
    db.close().await
}

/// The error of a call that must fail with `kind`.
#[track_caller]
pub fn fails<T: Debug>(result: Result<T>, kind: ErrorKind) -> Error {
    let error = result.expect_err(&format!("expected {kind:?}"));
    assert_eq!(error.kind(), kind, "{error}");
    error
}

/// Asserts that the message of `error` has each of `words`.
#[track_caller]
pub fn mentions(error: &Error, words: &[&str]) {
    for word in words {
        assert!(error.to_string().contains(word), "{word:?} is not in: {error}");
    }
}

/// Commits `rows` in one transaction.
pub async fn store(db: &Database, table: &Table, rows: &[(&str, &str)]) -> Result<()> {
    let mut tx = db.begin();
    for (key, value) in rows {
        tx.put(table, key, value).await?;
    }
    tx.commit().await
}

/// The value of `key` as text, or `absent`.
pub async fn text(tx: &Transaction, table: &Table, key: &str) -> Result<String> {
    let value = tx.get(table, key).await?;
    Ok(value.map_or("absent".into(), |value| value.escape_ascii().to_string()))
}

/// The rows of a scan, as `a=1 b=2`.
pub async fn listing(mut scan: Scan<'_>) -> Result<String> {
    let mut rows = Vec::new();
    while let Some((key, value)) = scan.try_next().await? {
        rows.push(format!("{}={}", key.escape_ascii(), value.escape_ascii()));
    }
    Ok(rows.join(" "))
}

/// Bytes that depend only on `seed`.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// The value that [`fill`] gives a row. A thousand of them make about a megabyte.
pub fn row(number: u64) -> Vec<u8> {
    noise(number, 1000)
}

/// Commits numbered rows in one transaction.
pub async fn fill(db: &Database, table: &Table, numbers: Range<u64>) -> Result<()> {
    let mut tx = db.begin();
    for number in numbers {
        tx.put(table, number.to_be_bytes(), row(number)).await?;
    }
    tx.commit().await
}

/// Asserts that the table holds rows of [`fill`], from 0 and with no gap, and counts them.
pub async fn count_filled(db: &Database, table: &Table) -> Result<u64> {
    let tx = db.begin();
    let (mut scan, mut count) = (tx.scan(table), 0u64);
    while let Some((key, value)) = scan.try_next().await? {
        assert_eq!(*key, count.to_be_bytes());
        assert!(*value == row(count), "row {count} has the wrong value");
        count += 1;
    }
    Ok(count)
}

/// Asserts that `tx` sees exactly `expected` in the table, which must ascend.
pub async fn holds<K: AsRef<[u8]>, V: AsRef<[u8]>>(
    tx: &Transaction,
    table: &Table,
    expected: impl IntoIterator<Item = (K, V)>,
) -> Result<()> {
    let mut scan = tx.scan(table);
    for (key, value) in expected {
        let (found_key, found) = scan.try_next().await?.expect("a row is missing");
        assert_eq!(*found_key, *key.as_ref());
        assert!(*found == *value.as_ref(), "{} has the wrong value", found_key.escape_ascii());
    }
    assert_eq!(scan.try_next().await?.map(|(key, _)| key), None);
    Ok(())
}

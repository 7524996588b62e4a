//! Scans, old snapshots and hot rows beside other work.

mod caching;
mod collection;
#[path = "../common/mod.rs"]
pub mod common;
mod far_memory;
mod leaves;
mod long_lived;
mod many_tables;
mod queues;
#[path = "../common/rows.rs"]
mod rows;
mod snapshots;

use std::time::{Duration, Instant};

/// The pages that have been looked at, by transactions and by the background tasks.
fn page_visits(db: &yieldstore::Database) -> u64 {
    let stats = db.stats();
    stats.hits + stats.reads
}

/// Waits for the background tasks to make `condition` true.
async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed() < Duration::from_secs(120), "it never came to pass that {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

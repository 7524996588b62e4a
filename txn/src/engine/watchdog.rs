//! Notices that the folder has been deleted or replaced while commits go on.
//!
//! Every checkpoint looks too, but a lightly used database can go for days without one.

use std::{sync::Arc, time::Duration};

use yieldstore_bufpool::Pool;
use yieldstore_runtime::Runtime;

const INTERVAL: Duration = Duration::from_secs(1);

/// Looks after the log has been written, and once a second at most. An idle database is left alone.
pub(super) fn start(runtime: &Runtime, pool: Arc<Pool>) {
    let clock = runtime.clone();
    let poison = pool.poison().clone();
    runtime.spawn_vital(0, &poison, async move {
        let wal = pool.wal();
        let mut seen = wal.volume();
        loop {
            wal.until_volume_above(seen).await?;
            seen = wal.volume();
            pool.files().verify_in_place().await?;
            clock.sleep(INTERVAL).await;
        }
    });
}

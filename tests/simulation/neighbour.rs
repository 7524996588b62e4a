//! A second database, which shares its workers with the one under test.
//!
//! It opens, works and closes at its own pace. So each of the two sees the other start and stop,
//! fail and be dropped.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use rand::{RngExt, rngs::Xoshiro256PlusPlus as Rng};
use yieldstore::{Database, ErrorKind, Options, Result};

/// It keeps one counter.
#[derive(Clone, Default)]
pub struct Neighbour {
    /// The highest count that a commit has returned for, and the highest that was written.
    promised: Arc<AtomicU64>,
    attempted: Arc<AtomicU64>,
}

impl Neighbour {
    pub async fn visit(self, options: Options, mut rng: Rng) -> Result<()> {
        let db = options.open("neighbour").await?;
        let forever = db.spawn(std::future::pending::<()>());
        let counted = db.spawn(self.count(db.clone(), rng.random_range(0..30))).await.flatten();
        if rng.random() {
            return counted;
        }
        let closed = db.close().await;
        assert_eq!(forever.await.unwrap_err().kind(), ErrorKind::Closed);
        counted.and(closed)
    }

    async fn count(self, db: Database, commits: u64) -> Result<()> {
        let table = db.table("counter").await?;
        let stored = db.begin().get(&table, "count").await?;
        let first = stored.map_or(0, |value| u64::from_le_bytes(value[..].try_into().unwrap()));
        let possible = self.promised.load(Relaxed)..=self.attempted.load(Relaxed);
        assert!(possible.contains(&first), "the neighbour has {first}, and not {possible:?}");
        for count in first + 1..=first + commits {
            let mut tx = db.begin();
            self.attempted.fetch_max(count, Relaxed);
            tx.put(&table, "count", count.to_le_bytes()).await?;
            tx.commit().await?;
            self.promised.store(count, Relaxed);
        }
        Ok(())
    }
}

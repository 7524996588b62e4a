//! The table that a study works on.

use std::{path::Path, sync::Arc};

use anyhow::Result;
use futures::executor::block_on;

use crate::{Dataset, Engine, Host, Settings, Yieldstore};

/// An open database and its rows.
#[derive(Clone)]
pub(super) struct StudyTable {
    pub(super) engine: Arc<Yieldstore>,
    pub(super) dataset: Dataset,
}

impl StudyTable {
    pub(super) fn open(path: &Path, dataset: Dataset, settings: Settings) -> Result<Self> {
        Ok(Self { engine: Arc::new(Yieldstore::open(path, settings)?), dataset })
    }

    /// Runs `count` tasks on the workers, and returns their results.
    pub(super) fn on_workers<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        count: usize,
        task: impl Fn(Self, usize) -> F,
    ) -> Result<Vec<T>> {
        let executor = self.engine.executor(Host::Workers)?;
        let start = |index| executor.spawn(Box::pin(task(self.clone(), index)));
        (0..count).map(start).collect::<Vec<_>>().into_iter().map(block_on).collect()
    }

    /// Writes the rows in the given order.
    pub(super) fn fill(&self, rows: Vec<u64>) -> Result<()> {
        let rows = Arc::new(rows);
        let load = |StudyTable { engine, dataset }, _| {
            let rows = rows.clone();
            async move {
                for rows in rows.chunks(4096) {
                    let keys: Vec<_> = rows.iter().map(|&row| dataset.key(row)).collect();
                    let mut values = Vec::new();
                    dataset.fill_batch(&keys, &mut values);
                    engine.put(&keys, &values).await?;
                }
                Ok(())
            }
        };
        self.on_workers(1, load).map(drop)
    }

    pub(super) fn reads(&self) -> f64 {
        self.engine.db().stats().reads as f64
    }

    /// Closes the database, and hands `result` on.
    pub(super) fn close<T>(self, result: T) -> Result<T> {
        self.engine.close().map(|()| result)
    }
}

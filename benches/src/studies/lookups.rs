//! Lookups that know whether they had to wait.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::StudyTable;
use crate::{Engine, data::Zipfian};

const TASKS: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Keys {
    Uniform,
    /// Zipf's law over the rows, with the popular ones spread over the table.
    Zipfian,
}

impl StudyTable {
    /// Makes about `count` lookups, and returns the share that did not wait for a page.
    pub(super) fn look_up(&self, keys: Keys, count: u64) -> Result<f64> {
        self.look_up_until(keys, count, &Arc::default())
    }

    /// The same, but it ends early once `stop` is set.
    pub(super) fn look_up_until(
        &self,
        keys: Keys,
        count: u64,
        stop: &Arc<AtomicBool>,
    ) -> Result<f64> {
        let counts = self.on_workers(TASKS, |StudyTable { engine, dataset }, _| {
            let mut rng = SmallRng::from_rng(&mut rand::rng());
            let stop = stop.clone();
            async move {
                let mut zipfian = Zipfian::new(dataset.rows());
                let mut hits = 0;
                let mut lookups = 0;
                while lookups < count.div_ceil(TASKS as u64) && !stop.load(Relaxed) {
                    let key = dataset.key(match keys {
                        Keys::Uniform => rng.random_range(0..dataset.rows()),
                        Keys::Zipfian => zipfian.spread(&mut rng, dataset.rows()),
                    });
                    // The budget's own yield would otherwise pass for a miss.
                    yieldstore_runtime::local::refill_budget();
                    let mut lookup = pin!(engine.get(key, |it| dataset.check(key, it)));
                    let mut polls = 0;
                    poll_fn(|context| {
                        polls += 1;
                        lookup.as_mut().poll(context)
                    })
                    .await?;
                    (hits, lookups) = (hits + u64::from(polls == 1), lookups + 1);
                    if lookups.is_multiple_of(256) {
                        yieldstore_runtime::local::yield_now().await;
                    }
                }
                Ok((hits, lookups))
            }
        })?;
        let (hits, lookups) = counts.iter().fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        Ok(hits as f64 / lookups.max(1) as f64)
    }
}

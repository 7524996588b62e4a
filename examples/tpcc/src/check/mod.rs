//! The consistency conditions of clause 3.3.2, checked in memory that does not grow with the data.

mod district;
mod findings;
mod orders;
mod warehouse;

use futures::{StreamExt, TryStreamExt, executor::block_on, stream};

pub use findings::{Condition, Violation};

use crate::{Error, Result, Store, Transaction, Work, population::Part};
use findings::Findings;

/// The parts that are checked at once, so that their page reads overlap.
const CONCURRENT_PARTS: usize = 32;

/// Checks the twelve conditions, the indexes and the stock, and returns one violation of each
/// condition that fails. Nothing may write meanwhile, since each part has a snapshot of its own.
pub fn check(store: &impl Store, warehouses: u16) -> Result<Vec<Violation>> {
    let mut parts = stream::iter(Part::all(warehouses))
        .map(|part| async move {
            let own = store.clone();
            store.spawn(async move { own.transact(&CheckPart(part)).await }).await?
        })
        .buffer_unordered(CONCURRENT_PARTS);
    let mut all = Findings::default();
    while let Some(findings) = block_on(parts.try_next())? {
        all.merge(findings);
    }
    Ok(all.conclude())
}

/// The check of one part of the population.
struct CheckPart(Part);

impl Work for CheckPart {
    type Output = Findings;
    const READ_ONLY: bool = true;

    async fn run(&self, tx: &mut impl Transaction) -> Result<Findings> {
        let mut findings = Findings::default();
        let outcome = match self.0 {
            Part::Items => warehouse::check_items(tx, &mut findings).await,
            Part::Warehouse(id) => warehouse::check(tx, id, &mut findings).await,
            Part::District(id) => district::check(tx, id, &mut findings).await,
        };
        match outcome {
            Err(error @ (Error::MissingRow(..) | Error::MalformedRow(_))) => {
                findings.require(Condition::Population, false, || error.to_string());
            }
            outcome => outcome?,
        }
        Ok(findings)
    }
}

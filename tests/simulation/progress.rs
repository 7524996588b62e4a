//! With no fault injected, every client advances, however many others want its rows.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus as Rng};
use yieldstore::{Durability, Result, RetryLimit};
use yieldstore_runtime::sim::Crash;

use crate::{bank::Teller, for_seeds, scenario::Scenario};

/// The jobs that every teller has to finish.
const QUOTA: usize = 10;
/// A teller that finishes this many while another is short of its quota has starved that one.
const STARVING: usize = 50 * QUOTA;
/// Any loser has the priority in its tables after 8 losses, and in all tables after 9.
const MOST_ATTEMPTS: u32 = 10;

/// Works until every teller has met its quota, so that the slowest never has the rows to itself.
async fn compete(mut teller: Teller, behind: Arc<AtomicUsize>) -> Result<()> {
    for finished in 1..=STARVING {
        let attempts = teller.job(RetryLimit::new()).await?;
        assert!(attempts <= MOST_ATTEMPTS, "a job took {attempts} attempts");
        behind.fetch_sub(usize::from(finished == QUOTA), Relaxed);
        if behind.load(Relaxed) == 0 {
            return Ok(());
        }
    }
    panic!("{behind:?} tellers have not finished {QUOTA} jobs, while one has finished {STARVING}");
}

/// The simulator itself fails a run in which somebody waits for ever.
#[test]
fn without_faults_every_client_advances() {
    for_seeds(20, |seed| {
        let mut scenario = Scenario::new(seed, None);
        let outcome = scenario.simulation.clone().run(Crash::PowerLoss, async {
            let tables = scenario.open(Durability::Immediate).await?;
            let tellers = 4 << scenario.rng.random_range(0..5);
            let behind = Arc::new(AtomicUsize::new(tellers));
            let mut clients = scenario.start_clients(&tables, Durability::Immediate);
            for _ in 0..tellers {
                let teller =
                    Teller::new(tables.db.clone(), Rng::from_rng(&mut scenario.rng)).await?;
                clients.push(tables.db.spawn(compete(teller, behind.clone())));
            }
            join_all(clients).await.into_iter().try_for_each(Result::flatten)?;
            tables.db.close().await
        });
        outcome.expect("no crash is planned").unwrap();
        scenario.finish();
    });
}

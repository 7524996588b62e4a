//! Kills TPC-C at random moments, and looks for lost commits, inconsistency and unbounded growth.
//!
//! The variables in `settings.rs` turn it into a soak test:
//!
//! ```sh
//! TPCC_SOAK_SECONDS=1200 TPCC_ROUND_SECONDS=90 TPCC_WAREHOUSES=8 TPCC_TERMINALS=256 \
//!     TPCC_CACHE=128MiB TPCC_LOG_SIZE=256MiB cargo test --release -p tpcc --test kill -- --nocapture
//! ```

mod acknowledged;
mod child;
#[path = "../common/mod.rs"]
mod common;
mod settings;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use futures::executor::block_on;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use tpcc::{Store, Yieldstore};

use acknowledged::{FindLost, Proof};
use child::{Child, Phase};
use settings::Settings;

struct Trial<'t> {
    folder: &'t Path,
    settings: &'t Settings,
    random: SmallRng,
    /// Every proof so far, since a later recovery could lose what an earlier one kept.
    proofs: Vec<Proof>,
    /// The longest that a recovery has been seen to take, which spreads the kills over its length.
    recovery_time: Duration,
    /// Whether the next processes have a far tier.
    has_far_memory: bool,
}

impl Trial<'_> {
    /// Starts a child, and kills it at a random moment up to `within` after it enters `phase`.
    fn kill(&mut self, phase: Phase, within: Duration) {
        let mut child = Child::start(self.folder, self.random.random(), self.has_far_memory);
        child.wait_for(phase);
        let delay = within.mul_f64(self.random.random());
        std::thread::sleep(delay);
        let remains = child.kill();

        let log_bytes = match self.folder.join("log").metadata() {
            Ok(file) => file.len(),
            Err(_) if remains.phase == Phase::Opening => 0,
            Err(error) => panic!("the log file cannot be measured: {error}"),
        };
        let rss_limit = self.settings.rss_limit_bytes(self.has_far_memory);
        let log_limit = self.settings.log_limit_bytes();
        println!(
            "killed {delay:.2?} after {phase:?}, while {:?}: {} acknowledged rows, \
             peak RSS {} of {} MiB, log {} of {} MiB",
            remains.phase,
            remains.proofs.len(),
            remains.peak_rss_bytes >> 20,
            rss_limit >> 20,
            log_bytes >> 20,
            log_limit >> 20,
        );
        assert!(remains.peak_rss_bytes <= rss_limit, "the child took too much memory");
        assert!(log_bytes <= log_limit, "the log grew too large");
        self.proofs.extend(remains.proofs);
    }

    /// Recovers the database, checks it, and looks up the proofs from `first_proof` on.
    fn verify(&mut self, first_proof: usize) {
        let start = Instant::now();
        let db = block_on(self.settings.options(self.has_far_memory).open(self.folder)).unwrap();
        self.recovery_time = self.recovery_time.max(start.elapsed());
        let store = block_on(Yieldstore::new(&db)).unwrap();
        for wave in self.proofs[first_proof..].chunks(16_384) {
            let tasks = wave.chunks(512).map(|proofs| {
                let own = store.clone();
                let search = FindLost(proofs.to_vec());
                store.spawn(async move { own.transact(&search).await })
            });
            for task in tasks.collect::<Vec<_>>() {
                let lost = block_on(task).unwrap().unwrap();
                assert!(lost.is_empty(), "acknowledged commits are lost: {lost:?}");
            }
        }
        let violations = tpcc::check(&store, self.settings.warehouses).unwrap();
        assert!(violations.is_empty(), "{violations:#?}");
        block_on(db.check()).unwrap();
        block_on(db.close()).unwrap();
        let verified = self.proofs.len() - first_proof;
        println!("consistent, with all {verified} rows present, in {:.2?}", start.elapsed());
    }
}

#[test]
fn kills_lose_no_acknowledged_commit_and_leave_the_data_consistent() {
    let settings = &Settings::from_env();
    if let Some(folder) = std::env::var_os(child::FOLDER_VARIABLE) {
        return child::main(folder.as_ref(), settings);
    }
    let seed = settings::number("YIELDSTORE_SEED", rand::random());
    println!("YIELDSTORE_SEED={seed}");
    let folder = common::folder();
    let mut trial = Trial {
        folder: folder.path(),
        settings,
        random: SmallRng::seed_from_u64(seed),
        proofs: Vec::new(),
        recovery_time: Duration::from_millis(100),
        has_far_memory: false,
    };

    trial.kill(Phase::Opening, Duration::from_millis(20));
    for _ in 0..2 {
        trial.kill(Phase::Loading, Duration::from_millis(700) * settings.warehouses.into());
        trial.kill(Phase::Opening, trial.recovery_time);
    }

    let start = Instant::now();
    let mut round = 0;
    let mut verified = 0;
    while round < settings.rounds || start.elapsed() < settings.soak {
        trial.has_far_memory = matches!(round % 4, 1 | 2);
        trial.kill(Phase::Running, settings.round);
        trial.kill(Phase::Opening, trial.recovery_time);
        // Verifying closes cleanly, so every other round leaves the recovery to the next child.
        if round % 2 == 0 {
            trial.verify(verified);
            verified = trial.proofs.len();
        }
        round += 1;
    }
    assert!(!trial.proofs.is_empty(), "no commit was acknowledged");
    trial.verify(0);
}

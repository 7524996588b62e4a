//! Damage costs only what it touches.
//!
//! Each trial damages a copy of a used database, and compares what an ordinary open and a salvage
//! show with what the undamaged one holds.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::{RngExt, rngs::Xoshiro256PlusPlus as Rng, seq::IndexedRandom};
use yieldstore::{ErrorKind, Result, WarningKind};
use yieldstore_runtime::sim::{Crash, Simulation};

use crate::{
    for_seeds,
    scenario::{Ending, Scenario},
    stored::{Disk, Stored, machine_with, options},
};

const FILES: [&str; 10] = [
    "db/data",
    "db/data",
    "db/data",
    "db/log",
    "db/log",
    "db/log",
    "db/versions",
    "db/versions",
    "db/doublewrite",
    "db/control",
];
const BLOCK: usize = 4096;
const TRIALS: usize = 10;
/// A table that is written before all others and never again.
const BYSTANDER: &str = "bystander";

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Harm {
    FlipBit {
        block: usize,
    },
    /// A block that was meant for another place, or zeroes.
    Overwrite {
        block: usize,
    },
    Delete,
}

struct Trial<'a> {
    file: &'static str,
    harm: Harm,
    was_closed: bool,
    /// Whether it has hit one of the last two writes to a log.
    is_near_a_tail: bool,
    whole: &'a Stored,
}

async fn write_bystander() -> Result<()> {
    let db = options().open("db").await?;
    let table = db.table(BYSTANDER).await?;
    let mut tx = db.begin();
    for row in 0..60u8 {
        tx.put(&table, [row], vec![row; 200]).await?;
    }
    tx.commit().await?;
    db.close().await
}

fn damage(simulation: &Simulation, disk: &mut Disk, file: &str, rng: &mut Rng) -> Harm {
    let blocks = simulation.blocks(file);
    // The first blocks are few, and matter most.
    let among = if rng.random_bool(0.2) { &blocks[..blocks.len().min(3)] } else { &blocks };
    let block = *among.choose(rng).unwrap() as usize;
    // The blocks of `doublewrite` may be older pages, and a lost write is a stated limit.
    let origin = [file, *FILES.choose(rng).unwrap()]
        .choose(rng)
        .copied()
        .filter(|&it| it != "db/doublewrite");
    let stray = origin.map_or(vec![0; BLOCK], |origin| {
        let source = *simulation.blocks(origin).choose(rng).unwrap() as usize;
        disk[origin][source * BLOCK..][..BLOCK].to_vec()
    });
    let victim = &mut disk.get_mut(file).unwrap()[block * BLOCK..][..BLOCK];
    match rng.random_range(0..10) {
        0 if file != "db/data" => {
            disk.remove(file);
            Harm::Delete
        }
        0..4 => {
            victim.copy_from_slice(&stray);
            Harm::Overwrite { block }
        }
        _ => {
            victim[rng.random_range(0..BLOCK) >> rng.random_range(0..7)] ^=
                1 << rng.random_range(0..8);
            Harm::FlipBit { block }
        }
    }
}

impl Trial<'_> {
    fn block(&self) -> Option<usize> {
        match self.harm {
            Harm::FlipBit { block } | Harm::Overwrite { block } => Some(block),
            Harm::Delete => None,
        }
    }

    /// The catalog of these databases is one page.
    fn hits_the_catalog(&self) -> bool {
        self.file == "db/data" && self.block() == Some(2)
    }

    /// Whether recovery may lack any page that the crash tore, since its copy is gone.
    fn may_cripple_recovery(&self) -> bool {
        !self.was_closed && self.file == "db/doublewrite" && self.block() != Some(0)
    }

    fn may_refuse(&self, error: &yieldstore::Error) -> bool {
        let says = |words| error.to_string().contains(words);
        let is_needed = match self.file {
            "db/data" => self.block() == Some(0) || self.hits_the_catalog(),
            // A crash may have torn the other copy of the checkpoint.
            "db/control" => self.block().is_none_or(|block| block == 0 || !self.was_closed),
            "db/doublewrite" => false,
            _ => !self.was_closed,
        };
        match error.kind() {
            ErrorKind::Corruption => is_needed || self.block() == Some(0) && says("another of"),
            ErrorKind::UnsupportedVersion => self.block() == Some(0),
            _ => false,
        }
    }

    /// Whether commits at the end of the log may be gone. Only a batch that has vanished without a
    /// trace may go unreported.
    fn may_lose_a_tail(&self, stored: &Stored) -> bool {
        self.is_near_a_tail
            && (stored.warnings.contains(&WarningKind::LogTailDiscarded)
                || matches!(self.harm, Harm::Overwrite { .. }))
    }

    /// Every row is right, and only the table that owns a damaged page lacks any.
    fn assert_exact(&self, stored: &Stored) {
        assert!(stored.tables.keys().eq(self.whole.tables.keys()), "the tables differ");
        for (name, rows) in &stored.tables {
            assert!(rows.agree_with(&self.whole.tables[name]), "table {name:?} differs");
        }
        let with_gaps = stored.tables.values().filter(|rows| !rows.gaps.is_empty()).count();
        // Without its copy, every page that the crash tore is lost.
        let may_tear = self.may_cripple_recovery();
        assert!(
            may_tear || with_gaps <= usize::from(self.file == "db/data"),
            "{with_gaps} tables have gaps"
        );
    }

    fn assert_bystander_is_whole(&self, stored: &Stored) {
        assert!(
            stored.tables.values().any(|rows| *rows == self.whole.tables[BYSTANDER]),
            "the bystander has suffered"
        );
    }

    fn judge_open(&self, opened: Result<Stored>) {
        match opened {
            Err(error) => {
                assert!(
                    self.may_refuse(&error)
                        || self.may_cripple_recovery() && error.to_string().contains(": page "),
                    "{error:?}"
                )
            }
            Ok(stored) if self.may_lose_a_tail(&stored) => {
                assert!(stored.is_sound);
                self.assert_bystander_is_whole(&stored);
            }
            Ok(stored) => self.assert_exact(&stored),
        }
    }

    fn judge_salvage(&self, stored: &Stored) {
        let has_doubts = stored.warnings.contains(&WarningKind::Damage);
        if self.hits_the_catalog() && has_doubts {
            for (name, rows) in self.whole.tables.iter().filter(|(_, rows)| !rows.rows.is_empty()) {
                assert!(
                    stored.tables.values().any(|found| found == rows),
                    "table {name:?} is not found"
                );
            }
        } else if has_doubts && self.may_cripple_recovery() {
            self.assert_bystander_is_whole(stored);
        } else if self.file == "db/data"
            || self.was_closed
            || self.block() == Some(0)
            || !(has_doubts || self.may_lose_a_tail(stored))
        {
            self.assert_exact(stored);
        } else {
            self.assert_bystander_is_whole(stored);
        }
    }
}

#[test]
fn after_any_damage_the_rest_stays_readable_and_salvageable() {
    let refusals = AtomicU64::new(0);
    let gaps = AtomicU64::new(0);
    let seeds = for_seeds(60, |seed| {
        let mut scenario = Scenario::small(seed);
        scenario.simulation.run(Crash::PowerLoss, write_bystander()).unwrap().unwrap();
        scenario.live(Crash::PowerLoss, Ending::Close);
        let steps = scenario.rng.random_range(100..2000);
        let ending = *[Ending::Close, Ending::Abandon, Ending::CrashWhileWorking(steps)]
            .choose(&mut scenario.rng)
            .unwrap();
        scenario.live(Crash::PowerLoss, ending);
        let mut original = scenario.simulation.files();
        original.retain(|name, _| name.starts_with("db/"));
        let whole = Stored::read(&machine_with(seed, &original), options()).unwrap();
        assert!(whole.is_sound);

        let Scenario { simulation, rng, .. } = &mut scenario;
        for _ in 0..TRIALS {
            let file = *FILES.choose(rng).unwrap();
            let mut disk = original.clone();
            let harm = damage(simulation, &mut disk, file, rng);
            let mut trial = Trial {
                file,
                harm,
                was_closed: ending == Ending::Close,
                is_near_a_tail: false,
                whole: &whole,
            };
            trial.is_near_a_tail = file == "db/log"
                && !trial.was_closed
                && trial
                    .block()
                    .is_some_and(|block| !simulation.older_blocks(file).contains(&(block as u64)));
            let _context = Context(format!("{file}, {harm:?}, after {ending:?}"));

            let damaged = machine_with(seed, &disk);
            let salvaged = Stored::read(&damaged, options().salvage(true)).unwrap();
            assert!(damaged.files() == disk, "the salvage changed the folder");
            trial.judge_salvage(&salvaged);
            gaps.fetch_add(
                salvaged.tables.values().any(|rows| !rows.gaps.is_empty()).into(),
                Relaxed,
            );

            let opened = Stored::read(&damaged, options());
            refusals.fetch_add(opened.is_err().into(), Relaxed);
            trial.judge_open(opened);
        }
        scenario.finish();
    });
    println!("{refusals:?} refusals and {gaps:?} databases with gaps");
    assert!(seeds < 60 || refusals.into_inner() > seeds / 2 && gaps.into_inner() > seeds / 2);
}

/// Names the trial that fails.
struct Context(String);

impl Drop for Context {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("the damage: {}", self.0);
        }
    }
}

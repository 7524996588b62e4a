//! Damage to synced data, both the kind that checksums catch and the kind that they cannot.
#![allow(unsafe_code)]

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use futures::TryStreamExt;
use rand::{RngExt, seq::IndexedRandom};
use yieldstore::{Durability, ErrorKind, Result};
use yieldstore_runtime::{codec, sim::Crash};

use crate::{
    for_seeds,
    model::Row,
    scenario::{Ending, Scenario},
    tables::Tables,
};

const FILES: [&str; 9] = [
    "db/data",
    "db/data",
    "db/data",
    "db/log",
    "db/log",
    "db/versions",
    "db/versions",
    "db/doublewrite",
    "db/control",
];
const BATCH_HEADER_LEN: usize = 40;

thread_local! {
    static LARGEST_ALLOCATION: Cell<usize> = const { Cell::new(0) };
}

struct Watchful;

// SAFETY: Every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Watchful {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST_ALLOCATION.set(LARGEST_ALLOCATION.get().max(layout.size()));
        // SAFETY: The caller's promises are the ones that the system allocator needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: The pointer came from `alloc` with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Watchful = Watchful;

/// A database that was closed or that crashed.
fn used_database(seed: u64) -> Scenario {
    let mut scenario = Scenario::small(seed);
    scenario.live(Crash::PowerLoss, Ending::Close);
    let ending =
        *[Ending::Close, Ending::Abandon, Ending::Abandon].choose(&mut scenario.rng).unwrap();
    scenario.live(Crash::PowerLoss, ending);
    scenario
}

fn is_refusal(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::Corruption | ErrorKind::UnsupportedVersion)
}

#[test]
fn no_other_sealed_block_passes_for_a_checkpoint() {
    for_seeds(6, |seed| {
        let first_blocks = |scenario: &Scenario, file: &str| {
            let blocks = scenario.simulation.blocks(file).into_iter().take(3);
            Vec::from_iter(blocks.map(|at| scenario.simulation.tamper(file, at, |it| it.to_vec())))
        };
        // A database that has lived longer, so that its checkpoints have higher numbers.
        let mut foreign = used_database(seed.wrapping_add(1));
        (0..4).for_each(|_| _ = foreign.live(Crash::PowerLoss, Ending::Close));
        let own = used_database(seed);
        let strays = ["db/control", "db/data", "db/versions", "db/log"]
            .into_iter()
            .flat_map(|file| first_blocks(&own, file))
            .chain(first_blocks(&foreign, "db/control"));
        for (stray, copy) in strays.zip([1, 2].into_iter().cycle()) {
            let mut scenario = used_database(seed);
            scenario.simulation.tamper("db/control", copy, |block| block.copy_from_slice(&stray));
            // The crash may have torn the other copy.
            if let Err(error) = scenario.try_finish() {
                assert!(error.to_string().contains("both checkpoints"), "{error:?}");
            }
        }
    });
}

/// Reads and writes all over the database, and goes on past errors.
async fn exercise(tables: &Tables) -> Vec<Result<()>> {
    let (mut tx, mut outcomes) = (tables.db.begin(), vec![tables.db.check().await]);
    for table in &tables.rows {
        outcomes.push(tx.scan(table).try_for_each(|_| async { Ok(()) }).await);
        outcomes.push(tx.scan(table).rev().try_for_each(|_| async { Ok(()) }).await);
    }
    for row in (0..120).map(Row) {
        let table = &tables.rows[row.table()];
        outcomes.push(tx.get(table, row.key()).await.map(drop));
        outcomes.push(match row.0 % 3 {
            0 => tx.put(table, row.key(), vec![1; usize::from(row.0) * 30]).await,
            _ => tx.delete(table, row.key()).await.map(drop),
        });
    }
    outcomes.extend([tx.commit().await, tables.db.close().await]);
    outcomes
}

#[test]
fn nonsense_with_a_valid_checksum_gives_errors_only() {
    let noticed = AtomicU64::new(0);
    let seeds = for_seeds(600, |seed| {
        let mut scenario = used_database(seed);
        let Scenario { simulation, rng, .. } = &mut scenario;
        let file = *FILES.choose(rng).unwrap();
        let blocks = simulation.blocks(file);
        for &victim in blocks.sample(rng, 1 + blocks.len() / 16).collect::<Vec<_>>() {
            simulation.tamper(file, victim, |block| {
                let is_batch = file == "db/log" && victim >= 2;
                let body_len = u32::from_le_bytes(block[32..36].try_into().unwrap()) as usize;
                let end = if is_batch { BATCH_HEADER_LEN + body_len } else { block.len() };
                let Some(block) = block
                    .get_mut(..end)
                    .filter(|block| !is_batch || codec::is_sealed(&block[..BATCH_HEADER_LEN]))
                else {
                    return;
                };
                for _ in 0..rng.random_range(1..4) {
                    let byte = &mut block[rng.random_range(0..end) >> rng.random_range(0..7)];
                    *byte = *[0, 0xff, byte.wrapping_add(1), byte.wrapping_sub(1), rng.random()]
                        .choose(rng)
                        .unwrap();
                }
                if is_batch {
                    let sum = codec::checksum(&block[BATCH_HEADER_LEN..]);
                    block[4..8].copy_from_slice(&sum.to_le_bytes());
                }
                codec::seal(&mut block[..if is_batch { BATCH_HEADER_LEN } else { end }]);
            });
        }
        LARGEST_ALLOCATION.set(0);
        let outcomes = scenario.simulation.clone().run(Crash::Kill, async {
            match scenario.open(Durability::Immediate).await {
                Ok(tables) => exercise(&tables).await,
                Err(error) => vec![Err(error)],
            }
        });
        let errors: Vec<_> = outcomes.unwrap().into_iter().filter_map(Result::err).collect();
        assert!(errors.iter().all(|error| is_refusal(error.kind())), "{errors:?}");
        assert!(
            LARGEST_ALLOCATION.get() <= 4 << 20,
            "{} bytes were allocated",
            LARGEST_ALLOCATION.get()
        );
        noticed.fetch_add(u64::from(!errors.is_empty()), Relaxed);
    });
    assert!(seeds < 100 || noticed.into_inner() > seeds / 10, "the nonsense seldom hit anything");
}

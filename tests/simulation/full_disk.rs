//! Small volumes. Whatever has filled one, the database opens on it, reads, deletes and goes on.

use std::{collections::BTreeMap, ops::Range};

use futures::{TryStreamExt, future::join_all};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus as Rng, seq::IndexedRandom};
use yieldstore::{Database, ErrorKind, Options, Result, Table};
use yieldstore_runtime::{
    sim::{Crash, Simulation},
    test_hooks::Rare,
};

use crate::{
    for_seeds,
    scenario::{Ending, Scenario},
};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// A machine whose folder `db` is a volume of its own, and the rows that it has acknowledged.
struct Machine {
    simulation: Simulation,
    rng: Rng,
    /// The length of each row's value.
    rows: BTreeMap<u32, usize>,
}

fn value(row: u32, len: usize) -> Vec<u8> {
    row.to_le_bytes().into_iter().cycle().take(len).collect()
}

async fn put(db: &Database, table: &Table, rows: Range<u32>, len: usize) -> Result<()> {
    let mut tx = db.begin();
    for row in rows {
        tx.put(table, row.to_be_bytes(), value(row, len)).await?;
    }
    tx.commit().await
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T>) {
    let error = outcome.expect_err("the volume has no room for that");
    let goes_on = error.to_string().contains("the database goes on");
    assert!(error.kind() == ErrorKind::DiskFull && goes_on, "{error}");
}

impl Machine {
    fn new(seed: u64, capacity: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let simulation = Simulation::new(rng.random(), None);
        simulation.use_small_groups();
        simulation.set_capacity("db", capacity);
        Self { simulation, rng, rows: BTreeMap::new() }
    }

    /// Runs a process that must succeed, and that then ends in a kill or a power loss.
    fn run(&mut self, process: impl AsyncFnOnce(&mut Self) -> Result<()>) {
        let crash = *[Crash::Kill, Crash::PowerLoss].choose(&mut self.rng).unwrap();
        self.simulation.clone().run(crash, process(self)).expect("no crash is planned").unwrap();
    }

    /// The log may be far larger than the volume.
    fn options(&mut self) -> Options {
        Options::new()
            .cache_size(*[512 << 10, 8 << 20].choose(&mut self.rng).unwrap())
            .log_size(*[128 << 10, 1 << 20, 256 << 20].choose(&mut self.rng).unwrap())
            .workers(*[1, 2, 4, 12].choose(&mut self.rng).unwrap())
    }

    async fn open(&mut self) -> Result<(Database, Table)> {
        let db = self.options().open("db").await?;
        let table = db.table("rows").await?;
        self.assert_rows(&db).await?;
        Ok((db, table))
    }

    /// Another program takes all the space that is free.
    fn lose_free_space(&self) {
        self.simulation.set_capacity("db", self.simulation.space_used("db"));
    }

    async fn assert_rows(&self, db: &Database) -> Result<()> {
        let table = db.table("rows").await?;
        let tx = db.begin();
        let mut found = tx.scan(&table);
        for (&row, &len) in &self.rows {
            let (key, bytes) = found.try_next().await?.expect("a row is missing");
            assert!(*key == row.to_be_bytes() && *bytes == value(row, len), "row {row} is wrong");
        }
        assert!(found.try_next().await?.is_none(), "there is a row too many");
        Ok(())
    }

    /// Has several clients add rows, until each has been refused.
    async fn fill(&mut self, db: &Database, table: &Table, len: usize) -> Result<()> {
        let batch = (30_000 / len as u32).max(1);
        let fill = |client: u32| {
            let (db, table) = (db.clone(), table.clone());
            db.clone().spawn(async move {
                let mut rows = client << 20..client << 20;
                loop {
                    match put(&db, &table, rows.end..rows.end + batch, len).await {
                        Ok(()) => rows.end += batch,
                        refusal => break assert_refused(refusal),
                    }
                }
                rows
            })
        };
        for rows in join_all((0..self.rng.random_range(1..=4)).map(fill)).await {
            self.rows.extend(rows?.map(|row| (row, len)));
        }
        Ok(())
    }

    /// Deletes the lowest rows, `batch` in a transaction, by key and by range in turn.
    async fn delete(
        &mut self,
        db: &Database,
        table: &Table,
        count: usize,
        batch: usize,
    ) -> Result<()> {
        let doomed: Vec<_> = self.rows.keys().copied().take(count).collect();
        for (turn, rows) in doomed.chunks(batch).enumerate() {
            let mut tx = db.begin();
            if turn % 2 == 0 {
                for row in rows {
                    assert!(tx.delete(table, row.to_be_bytes()).await?);
                }
            } else {
                let range = rows[0].to_be_bytes()..=rows[rows.len() - 1].to_be_bytes();
                assert_eq!(tx.delete_range(table, range).await?, rows.len() as u64);
            }
            tx.commit().await?;
            rows.iter().for_each(|row| _ = self.rows.remove(row));
        }
        Ok(())
    }
}

#[test]
fn one_row_can_be_updated_for_ever_on_a_volume_far_smaller_than_the_log() {
    for_seeds(4, |seed| {
        let capacity = [400 * KIB, 2 * MIB][seed as usize % 2];
        let mut machine = Machine::new(seed, capacity);
        machine.run(async |machine| {
            let (db, table) = machine.open().await?;
            let loses_space_at = machine.rng.random_range(0..1500);
            for turn in 0..1200 {
                if turn == loses_space_at {
                    machine.lose_free_space();
                }
                put(&db, &table, 0..1, 100 + turn % 2).await?;
            }
            assert!(db.stats().log_bytes > 2 * capacity);
            machine.rows.insert(0, 101);
            Ok(())
        });
        machine.run(async |machine| machine.open().await?.0.close().await);
    });
}

#[test]
fn a_full_volume_is_reopened_read_backed_up_emptied_and_used_again() {
    for_seeds(16, |seed| {
        let capacity = (2 + seed % 3) * MIB;
        let mut machine = Machine::new(seed, capacity);
        let len = *[300, 1500, 9000, 100_000].choose(&mut machine.rng).unwrap();
        let mut is_crowded_out = machine.rng.random_bool(0.2);
        machine.run(async |machine| {
            let (db, table) = machine.open().await?;
            put(&db, &db.table("spare").await?, 0..100, 1000).await?;
            if is_crowded_out {
                machine.lose_free_space();
            }
            machine.fill(&db, &table, len).await?;
            let data_len = machine.simulation.files()["db/data"].len() as u64;
            assert!(is_crowded_out || data_len > capacity / 2, "the rows got {data_len} bytes");
            machine.assert_rows(&db).await?;
            if machine.rng.random() { db.close().await } else { Ok(()) }
        });
        is_crowded_out |= machine.rng.random::<bool>();
        if is_crowded_out {
            machine.lose_free_space();
        }
        machine.run(async |machine| {
            machine.open().await?.0.close().await?;
            let db = machine.options().read_only(true).open("db").await?;
            db.backup("backup").await?;
            db.close().await?;
            let backup = machine.options().read_only(true).open("backup").await?;
            machine.assert_rows(&backup).await?;
            backup.close().await
        });
        if is_crowded_out {
            machine.lose_free_space();
        }
        machine.run(async |machine| {
            let (db, table) = machine.open().await?;
            let before = machine.simulation.files()["db/data"].len();
            machine.delete(&db, &table, machine.rows.len() / 4 * 3, 8).await?;
            assert!(db.drop_table("spare").await?);
            db.compact().await?;
            assert!(machine.simulation.files()["db/data"].len() < before);
            if !is_crowded_out {
                put(&db, &table, 9 << 20..(9 << 20) + 2, len).await?;
                machine.rows.extend([(9 << 20, len), ((9 << 20) + 1, len)]);
            }
            db.check().await
        });
        machine.run(async |machine| {
            let (db, _) = machine.open().await?;
            db.check().await.and(db.close().await)
        });
    });
}

#[test]
fn pages_that_deletes_free_on_a_full_volume_take_new_rows_without_a_compaction() {
    for_seeds(4, |seed| {
        Machine::new(seed, 2 * MIB).run(async |machine| {
            let (db, table) = machine.open().await?;
            let len = [1000, 9000][seed as usize % 2];
            machine.fill(&db, &table, len).await?;
            machine.lose_free_space();
            let count = machine.rows.len();
            machine.delete(&db, &table, count / 2, 8).await?;
            for row in (9 << 20..).take(count / 4) {
                put(&db, &table, row..row + 1, len).await?;
                machine.rows.insert(row, len);
            }
            machine.assert_rows(&db).await?;
            db.check().await.and(db.close().await)
        });
    });
}

#[test]
fn one_transaction_can_delete_all_the_rows_of_a_full_volume_and_be_rolled_back() {
    for_seeds(4, |seed| {
        Machine::new(seed, 4 * MIB).run(async |machine| {
            let (db, table) = machine.open().await?;
            machine.fill(&db, &table, 1000).await?;
            let mut undone = db.begin();
            assert_eq!(undone.delete_range(&table, ..).await?, machine.rows.len() as u64);
            undone.rollback().await?;
            machine.assert_rows(&db).await?;

            let reader = db.begin();
            let (&first, _) = machine.rows.first_key_value().unwrap();
            let mut tx = db.begin();
            tx.delete_range(&table, ..).await?;
            tx.commit().await?;
            // The archive has no room for all that this reader sees, so the garbage has to wait for it.
            db.compact().await?;
            assert_eq!(
                *reader.get(&table, first.to_be_bytes()).await?.unwrap(),
                value(first, 1000)
            );
            let seen: Vec<_> = reader.scan(&table).map_ok(drop).try_collect().await?;
            assert_eq!(seen.len(), std::mem::take(&mut machine.rows).len());
            drop(reader);

            db.compact().await?;
            assert!(machine.simulation.space_used("db") < MIB);
            machine.fill(&db, &table, 1000).await?;
            assert!(machine.rows.len() > 1000);
            db.check().await.and(db.close().await)
        });
    });
}

#[test]
fn a_transaction_or_a_value_that_outgrows_the_volume_rolls_back_and_leaves_it_usable() {
    for_seeds(6, |seed| {
        let mut machine = Machine::new(seed, 3 * MIB);
        machine.run(async |machine| {
            let (db, table) = machine.open().await?;
            put(&db, &table, 0..200, 1000).await?;
            machine.rows.extend((0..200).map(|row| (row, 1000)));
            let mut tx = db.begin();
            assert_refused(match seed % 3 {
                0 => tx.put(&table, "huge", vec![1; 4 << 20]).await,
                // New rows fill the data file, and updates of one row the versions file.
                kind => 'writes: {
                    for turn in 0..10_000u32 {
                        let key = if kind == 1 { turn } else { 0 }.to_be_bytes();
                        if let Err(error) = tx.put(&table, key, [turn as u8; 1200]).await {
                            break 'writes Err(error);
                        }
                    }
                    Ok(())
                }
            });
            if machine.rng.random() {
                // The process ends, and leaves the rollback to recovery.
                machine.lose_free_space();
                std::mem::forget(tx);
                return db.flush().await;
            }
            tx.rollback().await?;
            put(&db, &table, 200..1000, 1000).await?;
            machine.rows.extend((200..1000).map(|row| (row, 1000)));
            Ok(())
        });
        machine.run(async |machine| {
            let (db, table) = machine.open().await?;
            put(&db, &table, 5000..5300, 1000).await?;
            db.check().await.and(db.close().await)
        });
    });
}

#[test]
fn crashes_on_a_full_volume_lose_nothing_and_the_database_reopens_there() {
    for_seeds(24, |seed| {
        let mut scenario = Scenario::new(seed, None);
        scenario.simulation.use_small_groups();
        scenario.live(Crash::Kill, Ending::Close);
        for _ in 0..5 {
            let free = *[0, 40 * KIB, 400 * KIB, MIB].choose(&mut scenario.rng).unwrap();
            scenario.limit_volume(Some(free));
            let steps = scenario.rng.random_range(0..4000);
            let endings = [Ending::CrashWhileWorking(steps), Ending::Abandon, Ending::Close];
            let ending = *endings.choose(&mut scenario.rng).unwrap();
            scenario.live(Crash::PowerLoss, ending);
            // Whatever room the power loss has freed is taken before the next open.
            scenario.limit_volume(Some(0));
            scenario.live(Crash::PowerLoss, Ending::CrashWhileOpening(steps / 8));
            let splits =
                |it: &Scenario| it.simulation.reached().get(&Rare::UndoSplitALeaf).copied();
            let splits_before = splits(&scenario);
            if let Err(error) = scenario.try_finish() {
                // The one known limit: a rollback that splits more leaves than the reserve has pages.
                let lacks_pages = error.to_string().starts_with("cannot grow db/data");
                assert!(lacks_pages && splits(&scenario) > splits_before, "{error}");
                // A tiny file has to grow past the 512 KiB that are kept for roots.
                let is_tiny = scenario.simulation.files()["db/data"].len() as u64 <= 512 * KIB;
                scenario.limit_volume(Some(if is_tiny { MIB } else { 256 * KIB }));
                scenario.finish();
            }
        }
    });
}

/// Format version 1 gave pages their room only when it wrote them, and let the log take the volume.
#[test]
fn a_log_that_fills_the_volume_makes_room_for_its_own_replay() {
    for_seeds(6, |seed| {
        let mut machine = Machine::new(seed, 1 << 40);
        machine.simulation.take_lowest_pages();
        machine.run(async |machine| {
            let options = Options::new().cache_size(32 << 20).log_size(256 << 20).workers(3);
            let db = options.open("db").await?;
            let table = db.table("rows").await?;
            // The log can be freed only a batch at a time, so the commits are small.
            let load = |part: u32| {
                let (db, table) = (db.clone(), table.clone());
                db.clone().spawn(async move {
                    for first in (1000 * part..1000 * (part + 1)).step_by(20) {
                        put(&db, &table, first..first + 20, 900).await?;
                    }
                    Ok(())
                })
            };
            join_all((0..3).map(load)).await.into_iter().try_for_each(Result::flatten)?;
            machine.rows.extend((0..3000).map(|row| (row, 900)));
            // The process ends amid further writes, so some logs have lost their ends.
            let mut unfinished = db.begin();
            for row in 0..machine.rng.random_range(0..100u32) {
                unfinished.put(&table, (row * 29).to_be_bytes(), "uncommitted").await?;
            }
            std::mem::forget(unfinished);
            Ok(())
        });
        let data_len = machine.simulation.files()["db/data"].len() as u64;
        for (name, bytes) in machine.simulation.files() {
            let end = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
            if name == "db/data" || name == "db/versions" {
                machine.simulation.replace_file(&name, Some(&bytes[..end.next_multiple_of(4096)]));
            }
        }
        // The volume has room for the log or for the pages, with a little over, but not for both.
        let log_len = 4 * KIB * machine.simulation.blocks("db/log").len() as u64;
        machine.simulation.set_capacity("db", data_len.max(log_len + 512 * KIB) + 512 * KIB);
        for _ in 0..4 {
            let (simulation, steps) =
                (machine.simulation.clone(), machine.rng.random_range(0..3000));
            let opened = simulation.run(Crash::PowerLoss, async {
                simulation.crash_after(steps);
                machine.open().await.map(drop)
            });
            opened.transpose().unwrap();
        }
        machine.run(async |machine| {
            let (db, _) = machine.open().await?;
            db.check().await.and(db.close().await)
        });
        assert!(machine.simulation.reached().contains_key(&Rare::ReplayedLogFreed));
    });
}

#[test]
fn a_version_1_folder_is_upgraded_on_a_volume_with_no_free_space() {
    for state in ["closed", "crashed"] {
        let simulation = Simulation::new(0, None);
        let fixture = format!("{}/../release/fixtures/1/{state}", env!("CARGO_MANIFEST_DIR"));
        for file in std::fs::read_dir(fixture).unwrap().map(std::io::Result::unwrap) {
            let name = format!("db/{}", file.file_name().display());
            simulation.replace_file(&name, Some(&std::fs::read(file.path()).unwrap()));
        }
        simulation.set_capacity("db", simulation.space_used("db"));
        let outcome = simulation.run(Crash::Kill, async {
            let db = Options::new().cache_size(1 << 20).workers(2).open("db").await?;
            let mut tx = db.begin();
            assert!(tx.delete_range(&db.table("rows").await?, "row 0000".."row 0005").await? >= 50);
            tx.commit().await?;
            db.compact().await?;
            db.check().await.and(db.close().await)
        });
        outcome.unwrap().unwrap();
    }
}

#[test]
fn recovering_one_commit_reads_only_the_live_part_of_a_long_log() {
    let mut machine = Machine::new(0, 1 << 40);
    let options = Options::new().cache_size(1 << 20).log_size(4 << 20).workers(2);
    machine.run(async |machine| {
        let db = options.clone().open("db").await?;
        let table = db.table("rows").await?;
        for _ in 0..1200 {
            put(&db, &table, 0..1, 100).await?;
        }
        machine.rows.insert(0, 100);
        Ok(())
    });
    let mut long_log = machine.simulation.files()["db/log"].clone();
    assert!(long_log.len() > 3 << 20);
    machine.run(async |_| {
        let db = options.clone().open("db").await?;
        put(&db, &db.table("rows").await?, 0..1, 100).await
    });
    // Format version 1 kept the dead log of earlier opens behind the live one.
    let short_log = &machine.simulation.files()["db/log"];
    long_log[..short_log.len()].copy_from_slice(short_log);
    machine.simulation.replace_file("db/log", Some(&long_log));
    machine.run(async |machine| machine.open().await.map(drop));
    let read = machine.simulation.bytes_read("db/log");
    assert!(read < long_log.len() as u64 / 2, "recovery read {read} bytes of log");
}

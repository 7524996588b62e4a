//! A disk whose reads fail while its writes go on: all of them from some point on, or those of one block.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use yieldstore::{Database, ErrorKind, Result, WarningKind};
use yieldstore_runtime::{
    sim::{Crash, Failure, Faults, Simulation},
    test_hooks::Rare,
};

use crate::{
    for_seeds,
    stored::{Disk, Stored, machine_with, options},
};

const ROWS: u8 = 6;

async fn store_large_values() -> Result<()> {
    let db = options().open("db").await?;
    let table = db.table("values").await?;
    let mut tx = db.begin();
    for row in 0..ROWS {
        tx.put(&table, [row], vec![row; 5000]).await?;
    }
    tx.commit().await?;
    db.close().await
}

/// Deletes half of the values and replaces the others. The database is returned so that it stays open.
async fn turn_them_into_garbage() -> Result<Database> {
    let db = options().open("db").await?;
    let table = db.table("values").await?;
    let mut tx = db.begin();
    for row in (0..ROWS).step_by(2) {
        tx.delete(&table, [row]).await?;
        tx.put(&table, [row + 1], "small").await?;
    }
    tx.commit().await.map(|()| db)
}

/// The files after a crash that came before the collector had freed the old values.
fn disk_with_garbage(seed: u64) -> Disk {
    let simulation = Simulation::new(seed, None);
    simulation.run(Crash::PowerLoss, store_large_values()).unwrap().unwrap();
    let abandon = async { turn_them_into_garbage().await.map(drop) };
    simulation.run(Crash::PowerLoss, abandon).unwrap().unwrap();
    simulation.files()
}

#[test]
fn a_recovery_whose_reads_fail_loses_no_pages_unrecorded() {
    for_seeds(2, |seed| {
        let disk = disk_with_garbage(seed);
        let calls = (0..).take_while(|&call| {
            let machine = machine_with(seed + call, &disk);
            machine
                .set_faults(Faults { failure: Some((Failure::Reads, call)), ..Faults::default() });
            let recover = async { options().open("db").await?.close().await };
            if let Err(error) = machine.run(Crash::PowerLoss, recover).unwrap() {
                assert_eq!(error.kind(), ErrorKind::Io, "{error}");
            }
            let has_failed = machine.has_failed_a_call();

            machine.set_faults(Faults::default());
            let stored = Stored::read(&machine, options()).unwrap();
            assert!(stored.is_sound, "`check` fails once reads have failed from call {call} on");
            let expected = (1..ROWS).step_by(2).map(|row| (vec![row], b"small".to_vec()));
            assert_eq!(stored.tables["values"].rows, expected.collect());
            has_failed
        });
        assert!(calls.count() > 10);
    });
}

/// Leaves a dropped table whose pages have not been freed.
async fn drop_a_table() -> Result<()> {
    let db = options().open("db").await?;
    let rows: Vec<_> = (0..100u8).map(|row| ([row], [row; 400])).collect();
    let (table, mut tx) = (db.table("values").await?, db.begin());
    tx.put_many(&table, &rows).await?;
    tx.commit().await?;
    db.close().await?;

    let db = options().open("db").await?;
    let keeps_the_table = db.begin();
    db.drop_table("values").await?;
    std::mem::forget(keeps_the_table);
    Ok(())
}

#[test]
fn one_failed_read_does_not_keep_a_dropped_table_from_being_freed() {
    for_seeds(2, |seed| {
        let simulation = Simulation::new(seed, None);
        simulation.run(Crash::PowerLoss, drop_a_table()).unwrap().unwrap();
        let disk = simulation.files();
        let size_after = |failure| {
            let machine = machine_with(seed, &disk);
            machine.set_faults(Faults { failure, ..Faults::default() });
            let recover = async { options().open("db").await?.close().await };
            let _ = machine.run(Crash::PowerLoss, recover).unwrap();
            let has_failed = machine.has_failed_a_call();
            machine.set_faults(Faults::default());
            let compact = async {
                let db = options().open("db").await?;
                db.compact().await?;
                db.close().await
            };
            // A power loss could undo the cutting of the file.
            machine.run(Crash::Kill, compact).unwrap().unwrap();
            (machine.files()["db/data"].len(), has_failed)
        };
        let (smallest, _) = size_after(None);
        let calls = (0..).take_while(|&call| {
            let (size, has_failed) = size_after(Some((Failure::Once, call)));
            assert_eq!(size, smallest, "after call {call} has failed");
            has_failed
        });
        assert!(calls.count() > 10);
    });
}

#[test]
fn a_corrupt_leaf_of_the_catalog_does_not_keep_garbage_in_the_tables_after_it() {
    for_seeds(2, |seed| {
        let simulation = Simulation::new(seed, None);
        let name = |number: u8| format!("{number:02} {}", "filler ".repeat(40));
        let create_fillers = async {
            let db = options().open("db").await?;
            for number in 0..60 {
                db.table(name(number)).await?;
            }
            db.close().await
        };
        simulation.run(Crash::PowerLoss, create_fillers).unwrap().unwrap();
        simulation.run(Crash::PowerLoss, store_large_values()).unwrap().unwrap();
        let abandon = async {
            let db = options().open("db").await?;
            let (table, keeps_the_rows, mut tx) =
                (db.table("values").await?, db.begin(), db.begin());
            tx.delete_many(&table, &(0..ROWS).map(|row| [row]).collect::<Vec<_>>()).await?;
            std::mem::forget(keeps_the_rows);
            tx.commit().await
        };
        simulation.run(Crash::PowerLoss, abandon).unwrap().unwrap();
        let is_first_leaf = |page: &[u8]| page.windows(7).any(|it| it == b"filler ");
        let data = &simulation.files()["db/data"];
        let block = data.chunks(4096).skip(3).position(is_first_leaf).unwrap() + 3;
        simulation.tamper("db/data", block as u64, |page| page[100] ^= 1);

        let fill_of_the_leaf = async {
            let db = options().open("db").await?;
            let (emptied, new) = (db.table("values").await?, db.table("very new").await?);
            let fills = [db.table_stats(&emptied).await?, db.table_stats(&new).await?];
            Result::<_>::Ok(fills.map(|stats| stats.leaf_fill))
        };
        let [emptied, new] = simulation.run(Crash::PowerLoss, fill_of_the_leaf).unwrap().unwrap();
        assert!(emptied < new + 0.01, "tombstones fill {emptied} of the leaf");
    });
}

/// Leaves a table of 99 rows whose root has moved, with its old root not yet freed and a delete not yet collected.
async fn move_a_root() -> Result<()> {
    let db = options().open("db").await?;
    let fillers = || (0..70).map(|number| format!("filler {number}"));
    for name in fillers() {
        db.table(&name).await?;
    }
    let table = db.table("moved").await?;
    let rows: Vec<_> = (0..100u8).map(|row| ([row], [row; 400])).collect();
    let filler = db.table("filler 0").await?;
    let mut tx = db.begin();
    tx.put_many(&filler, &rows).await?;
    tx.put_many(&table, &rows).await?;
    tx.commit().await?;
    for name in fillers() {
        db.drop_table(&name).await?;
    }
    db.close().await?;

    let db = options().open("db").await?;
    let table = db.table("moved").await?;
    let _keeps_the_old_root = db.begin();
    db.compact().await?;
    // After two more checkpoints, the log has no change to the bitmap, so redo does not read that.
    let (mut tx, checkpoints) = (db.begin(), db.stats().checkpoints);
    for round in (0..=u8::MAX).cycle().take_while(|_| db.stats().checkpoints < checkpoints + 2) {
        tx.put(&table, [50], [round; 400]).await?;
    }
    tx.delete(&table, [50]).await?;
    tx.commit().await
}

#[test]
fn failing_to_free_the_place_that_a_root_has_left_costs_its_table_no_row() {
    for_seeds(2, |seed| {
        let simulation = Simulation::new(seed, None);
        simulation.run(Crash::PowerLoss, move_a_root()).unwrap().unwrap();
        assert!(simulation.reached().contains_key(&Rare::RootMoved));
        // For the time of one recovery, the bitmap and the leaf of row 10 cannot be read.
        for (block, bytes) in (0..).zip(simulation.files()["db/data"].chunks(4096)) {
            if block == 1 || bytes.windows(400).any(|run| run == [10; 400]) {
                simulation.make_unreadable("db/data", block);
            }
        }
        let recover = async { options().open("db").await?.close().await };
        simulation.run(Crash::PowerLoss, recover).unwrap().unwrap();
        let stored = Stored::read(&machine_with(seed, &simulation.files()), options()).unwrap();
        assert!(stored.is_sound);
        assert_eq!(stored.tables["moved"].rows.len(), 99);
    });
}

#[test]
fn a_salvage_reads_around_a_bad_block_and_loses_no_commit_in_silence() {
    let all_losses = AtomicUsize::new(0);
    let seeds = for_seeds(10, |seed| {
        let disk = disk_with_garbage(seed);
        let whole = Stored::read(&machine_with(seed, &disk), options()).unwrap();
        let mut losses = 0;
        for file in ["db/control", "db/log", "db/doublewrite"] {
            let blocks = (0..).zip(disk[file].chunks(4096)).skip(1);
            for (block, _) in blocks.filter(|(_, bytes)| bytes.iter().any(|&byte| byte != 0)) {
                let machine = machine_with(seed, &disk);
                machine.make_unreadable(file, block);
                let salvaged = Stored::read(&machine, options().salvage(true)).unwrap();
                let is_whole = salvaged.tables == whole.tables;
                let has_warned = salvaged.warnings.contains(&WarningKind::Damage);
                assert!(is_whole || has_warned && file == "db/log", "block {block} of {file}");
                assert!(!(has_warned && file == "db/control"), "one checkpoint is enough");
                losses += usize::from(!is_whole);
            }
        }
        assert!(losses <= 4, "{losses} blocks of the log seem to have held the commit");
        all_losses.fetch_add(losses, Relaxed);
    });
    assert!(seeds < 10 || all_losses.into_inner() > 0, "no bad block has hit the commit");
}

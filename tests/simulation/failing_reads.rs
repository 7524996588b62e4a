//! A disk whose reads begin to fail during recovery, while its writes go on.

use yieldstore::{Database, ErrorKind, Result};
use yieldstore_runtime::sim::{Crash, Failure, Faults, Simulation};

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

//! The upgrade of the released databases of format version 1, with crashes.
//!
//! A crash comes at every step from just before the atomic one to the last relabelling, and at a
//! sample of the others. `YIELDSTORE_STRIDE=1` takes them all.

use std::{fs, path::Path};

use yieldstore::ErrorKind;
use yieldstore_runtime::sim::{Crash, Simulation};

use crate::{
    for_seeds,
    stored::{Disk, Stored, machine_with, options},
    variable,
};

const LABELLED: [&str; 5] = ["db/control", "db/doublewrite", "db/log", "db/versions", "db/data"];

fn fixture(state: &str) -> Disk {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../release/fixtures/1").join(state);
    let read = |file: fs::DirEntry| {
        (format!("db/{}", file.file_name().display()), fs::read(file.path()).unwrap())
    };
    fs::read_dir(folder).unwrap().map(Result::unwrap).map(read).collect()
}

fn versions(disk: &Disk) -> [u8; 5] {
    LABELLED.map(|name| disk[name][16])
}

/// Opens and closes the database, and says whether that finished within `steps`.
fn open_and_close(simulation: &Simulation, crash: Crash, steps: u64) -> bool {
    let process = async {
        simulation.crash_after(steps);
        options().open("db").await.unwrap().close().await.unwrap();
    };
    simulation.run(crash, process).is_some()
}

#[test]
fn an_upgrade_that_crashes_at_any_step_loses_nothing() {
    for_seeds(2, |seed| {
        let original = fixture(if seed % 2 == 0 { "crashed" } else { "closed" });
        // `tests/release` compares this with what was recorded.
        let expected = Stored::read(&machine_with(seed, &original), options()).unwrap().tables;
        assert!(expected["rows"].rows.len() > 900);

        let crashed_at = |step, crash| {
            let simulation = machine_with(seed, &original);
            let has_finished = open_and_close(&simulation, crash, step);
            (simulation, has_finished)
        };
        let all_steps = Vec::from_iter(0..1 << 16);
        let first_step_with = |file: usize| {
            all_steps.partition_point(|&step| {
                versions(&crashed_at(step, Crash::Kill).0.files())[file] == 1
            }) as u64
        };
        let relabelling = first_step_with(0).saturating_sub(12)..first_step_with(4) + 12;
        let stride = variable("YIELDSTORE_STRIDE").unwrap_or(61);

        let (mut crashes, mut halfway) = (0, 0);
        for step in
            (0..).filter(|step| relabelling.contains(step) || step % stride == seed % stride)
        {
            let (simulation, has_finished) =
                crashed_at(step, if step % 3 == 0 { Crash::Kill } else { Crash::PowerLoss });
            let disk = simulation.files();
            match versions(&disk) {
                [1, ..] => {
                    assert_eq!(versions(&disk), [1; 5], "step {step}");
                    assert!(
                        disk["db/log"]
                            .chunks(4096)
                            .zip(original["db/log"].chunks(4096))
                            .skip(2)
                            .all(|(now, was)| now == was || now.iter().all(|&byte| byte == 0)),
                        "a batch of version 2 is in a log of version 1"
                    );
                }
                [.., 1] => halfway += 1,
                all => assert_eq!(all, [2; 5]),
            }
            if step % 2 == 0 {
                // The open that carries on may crash too.
                open_and_close(&simulation, Crash::PowerLoss, step * 7 % 400);
            }
            let stored = Stored::read(&simulation, options()).unwrap();
            assert!(stored.is_sound && stored.tables == expected, "step {step}");
            assert_eq!(versions(&simulation.files()), [2; 5]);
            if has_finished {
                break;
            }
            crashes += 1;
        }
        println!("{crashes} crashes, {halfway} of them halfway through the relabelling");
        assert!(halfway > 20);
    });
}

#[test]
fn a_read_only_open_upgrades_nothing() {
    for state in ["closed", "crashed"] {
        let original = fixture(state);
        let expected = Stored::read(&machine_with(0, &original), options()).unwrap().tables;
        let simulation = machine_with(0, &original);
        match Stored::read(&simulation, options().read_only(true)) {
            Ok(stored) => assert!(state == "closed" && stored.tables == expected),
            Err(error) => assert!(state == "crashed" && error.kind() == ErrorKind::NeedsRecovery),
        }
        assert!(Stored::read(&simulation, options().salvage(true)).unwrap().tables == expected);
        assert!(simulation.files() == original);
    }
}

#[test]
fn a_closed_database_of_version_1_needs_only_its_data_and_its_control_file() {
    let mut disk = fixture("closed");
    let expected = Stored::read(&machine_with(0, &disk), options()).unwrap().tables;
    disk.retain(|name, _| name == "db/data" || name == "db/control");
    for step in (0..).step_by(23) {
        let simulation = machine_with(step, &disk);
        let has_finished = open_and_close(&simulation, Crash::PowerLoss, step);
        let stored = Stored::read(&simulation, options()).unwrap();
        assert!(stored.is_sound && stored.tables == expected, "step {step}");
        if has_finished {
            break;
        }
    }
}

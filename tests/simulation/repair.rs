//! States of the double-write file that random crashes hardly ever leave, put together by hand.

use std::ops::Range;

use yieldstore::{ErrorKind, Options, Result};
use yieldstore_runtime::{
    codec,
    sim::{Crash, Simulation},
    test_hooks::Rare,
};

use crate::{
    for_seeds,
    stored::{Disk, Stored, machine_with, options},
};

const BLOCK: usize = 4096;
const LINE: usize = 128;
const SECTOR: usize = 512;
/// The first block after the label.
const FIRST_SLOT: Range<usize> = BLOCK..2 * BLOCK;
const FILLER: u8 = 0xab;

/// With these, nothing is written back or checkpointed before the crash.
fn roomy() -> Options {
    options().cache_size(8 << 20).log_size(8 << 20)
}

fn value(version: u8) -> [u8; 1000] {
    std::array::from_fn(|at| if at == 0 { version } else { FILLER })
}

/// Stores two rows in one leaf, and others that fill many. After a reopen it changes all the others, and then
/// each of `updates` in turn. It returns what a crash would leave before each update, and after the last.
fn history(seed: u64, updates: &[&str]) -> Vec<Disk> {
    let simulation = Simulation::new(seed, None);
    let others = |byte| Vec::from_iter((0..1600u16).map(|row| (row.to_be_bytes(), [byte; 400])));
    let process = async {
        let db = roomy().open("db").await?;
        let (rows, other_rows) = (db.table("rows").await?, db.table("others").await?);
        let mut tx = db.begin();
        tx.put_many(&rows, &[("a", value(0)), ("b", value(0))]).await?;
        tx.put_many(&other_rows, &others(0)).await?;
        tx.commit().await?;
        db.close().await?;

        let db = roomy().open("db").await?;
        let (rows, other_rows) = (db.table("rows").await?, db.table("others").await?);
        let mut tx = db.begin();
        tx.put_many(&other_rows, &Vec::from_iter(others(1).into_iter().step_by(8))).await?;
        tx.commit().await?;
        let mut disks = vec![simulation.files()];
        for (version, key) in (1..).zip(updates) {
            let mut tx = db.begin();
            tx.put(&rows, key, value(version)).await?;
            tx.commit().await?;
            disks.push(simulation.files());
        }
        Result::<_>::Ok(disks)
    };
    simulation.run(Crash::Kill, process).unwrap().unwrap()
}

/// Where the leaf of the two rows lies in the data file, and what a recovery of `disk` makes of it.
fn recovered_leaf(seed: u64, disk: &Disk) -> (Range<usize>, Vec<u8>) {
    let machine = machine_with(seed, disk);
    Stored::read(&machine, roomy()).unwrap();
    let data = &machine.files()["db/data"];
    let is_leaf = |page: &[u8]| page.windows(500).any(|run| run == [FILLER; 500]);
    let start = data.chunks(BLOCK).position(is_leaf).unwrap() * BLOCK;
    (start..start + BLOCK, data[start..][..BLOCK].to_vec())
}

/// The partial copy that precedes writing `new` over `old`.
fn partial_copy(old: &[u8], new: &[u8]) -> Vec<u8> {
    let lines = old.chunks(LINE).zip(new.chunks(LINE)).enumerate();
    let changed = lines.filter(|(_, (old, new))| old != new);
    let mask: u32 = changed.clone().map(|(line, _)| 1 << line).sum();
    mask.to_le_bytes().into_iter().chain(changed.flat_map(|(_, (_, new))| new.to_vec())).collect()
}

fn overwrite(disk: &mut Disk, file: &str, place: Range<usize>, bytes: &[u8]) {
    disk.get_mut(file).unwrap()[place].copy_from_slice(bytes);
}

/// Two restores to different versions could tear into a mix that no copy repairs.
#[test]
fn a_torn_page_that_several_copies_fit_is_restored_once() {
    for_seeds(2, |seed| {
        let mut disks = history(seed, &["a", "a", "b"]);
        let (places, leaves): (Vec<_>, Vec<_>) =
            disks.iter().map(|disk| recovered_leaf(seed, disk)).unzip();
        let (first, last) =
            (partial_copy(&leaves[0], &leaves[1]), partial_copy(&leaves[2], &leaves[3]));
        let mut copies = [&b"\0\0\0\0line"[..], &first, &last].concat();
        copies.resize(BLOCK, 0);
        codec::seal(&mut copies);
        let torn = [&leaves[3][..SECTOR], &leaves[2][SECTOR..]].concat();
        let mut disk = disks.pop().unwrap();
        overwrite(&mut disk, "db/doublewrite", FIRST_SLOT, &copies);
        overwrite(&mut disk, "db/data", places[3].clone(), &torn);

        let machine = machine_with(seed, &disk);
        let stored = Stored::read(&machine, options()).unwrap();
        assert_eq!(machine.reached()[&Rare::TornPageRepaired], 1);
        assert!(stored.tables["rows"].rows.values().eq(&[value(2), value(3)]) && stored.is_sound);
    });
}

/// Redo empties the double-write file, which may be the only witness that the log has lost a record.
#[test]
fn an_open_that_refuses_a_log_for_lacking_a_written_change_does_so_again() {
    for_seeds(2, |seed| {
        let mut disks = history(seed, &["a"]);
        let (place, leaf) = recovered_leaf(seed, &disks[1]);
        let mut disk = disks.swap_remove(0);
        overwrite(&mut disk, "db/doublewrite", FIRST_SLOT, &leaf);
        overwrite(&mut disk, "db/data", place, &leaf);

        let machine = machine_with(seed, &disk);
        for attempt in 1..=2 {
            let refusal = Stored::read(&machine, options()).err().map(|error| error.kind());
            assert_eq!(refusal, Some(ErrorKind::Corruption), "attempt {attempt}");
        }
    });
}

//! One flipped bit is reported, is never read as data, and costs only what it touches.

use std::{fs, os::unix::fs::FileExt, path::Path};

use futures::{TryStreamExt, executor::block_on};
use rand::RngExt;
use tempfile::TempDir;
use yieldstore::{
    Database, Durability,
    ErrorKind::{Corruption, ReadOnly},
    Options, Result, Table, WarningKind,
};

use crate::{child, common, files::contents, support::*};

const PAGE_SIZE: usize = 4096;
const VICTIM: u64 = 500;

/// Flips a random bit in each page that holds `marker`, since a freed page may have a stale copy.
fn flip_a_bit_near(folder: &Path, marker: &[u8]) {
    let (mut random, path) = (common::seeded(), folder.join("data"));
    let (bytes, file) = (fs::read(&path).unwrap(), fs::File::options().write(true).open(&path));
    let file = file.unwrap();
    let found = bytes.windows(marker.len()).enumerate().filter(|(_, window)| *window == marker);
    let mut pages: Vec<_> = found.map(|(at, _)| at / PAGE_SIZE).collect();
    pages.dedup();
    assert!(!pages.is_empty(), "the marker is not in the file");
    for page in pages {
        let at = page * PAGE_SIZE + random.random_range(0..PAGE_SIZE);
        file.write_all_at(&[bytes[at] ^ (1 << random.random_range(0..8))], at as u64).unwrap();
    }
    file.sync_all().unwrap();
}

fn large_value() -> Vec<u8> {
    noise(u64::MAX, 100_000)
}

async fn closed_database() -> Result<TempDir> {
    let (folder, db, table) = fresh().await?;
    fill(&db, &table, 0..1000).await?;
    let mut tx = db.begin();
    tx.put(&db.table("large").await?, "value", large_value()).await?;
    tx.commit().await?;
    db.close().await.map(|()| folder)
}

#[test]
fn every_call_that_needs_a_damaged_page_fails_and_other_pages_stay_readable() {
    run(async {
        let folder = closed_database().await?;
        flip_a_bit_near(folder.path(), &row(VICTIM));
        let db = common::small().open(folder.path()).await?;
        let (table, mut tx, key) = (db.table("rows").await?, db.begin(), VICTIM.to_be_bytes());
        let data = folder.path().join("data");
        // The second round would find the page in the cache, if the first had left it there.
        for _ in 0..2 {
            mentions(&fails(tx.get(&table, key).await, Corruption), &[data.to_str().unwrap()]);
            fails(tx.get_many(&table, &[[0; 8], key]).await, Corruption);
            fails(count_filled(&db, &table).await, Corruption);
            fails(tx.put(&table, key, "").await, Corruption);
            mentions(&fails(db.check().await, Corruption), &[data.to_str().unwrap()]);
            assert!(*tx.get(&table, [0; 8]).await?.unwrap() == row(0));
        }
        db.close().await
    });
}

#[test]
fn damage_inside_a_large_value_is_reported() {
    run(async {
        let folder = closed_database().await?;
        flip_a_bit_near(folder.path(), &large_value()[50_000..50_032]);
        let db = common::small().open(folder.path()).await?;
        fails(db.begin().get(&db.table("large").await?, "value").await, Corruption);
        fails(db.check().await, Corruption);
        db.close().await
    });
}

#[test]
fn check_finds_damage_under_a_cached_page_and_get_does_once_the_copy_is_gone() {
    run(async {
        let folder = closed_database().await?;
        let db = common::small().open(folder.path()).await?;
        let (table, key) = (db.table("rows").await?, VICTIM.to_be_bytes());
        db.begin().get(&table, key).await?;
        db.check().await?;
        flip_a_bit_near(folder.path(), &row(VICTIM));

        fails(db.check().await, Corruption);
        match db.begin().get(&table, key).await {
            Ok(cached) => assert!(*cached.unwrap() == row(VICTIM)),
            refusal => drop(fails(refusal, Corruption)),
        }
        db.close().await?;

        let db = common::small().open(folder.path()).await?;
        fails(db.begin().get(&db.table("rows").await?, key).await, Corruption);
        db.close().await
    });
}

/// A log so large that no checkpoint begins, and all that is written stays in it.
fn without_checkpoints() -> Options {
    common::small().log_size(4 << 30)
}

/// What a kill would leave of an open database that is at rest.
fn as_if_killed(folder: &Path) -> TempDir {
    let copy = common::folder();
    for (path, bytes) in contents(folder) {
        fs::write(copy.path().join(path.file_name().unwrap()), bytes).unwrap();
    }
    copy
}

fn flip_bit(path: &Path, at: usize) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at as u64).unwrap();
    file.write_all_at(&[byte[0] ^ 4], at as u64).unwrap();
}

/// Where the value of a row first lies in a file.
fn place_of(path: &Path, number: u64) -> usize {
    let marker = &row(number)[..16];
    fs::read(path)
        .unwrap()
        .windows(16)
        .position(|window| window == marker)
        .expect("the row is there")
}

/// Commits the rows one by one from a new thread, which takes the next log.
fn commit_from_a_new_thread(
    db: &Database,
    table: &Table,
    rows: std::ops::Range<u64>,
    durability: Durability,
) {
    let commit = async {
        for number in rows {
            let mut tx = db.begin();
            tx.set_durability(durability);
            tx.put(table, number.to_be_bytes(), row(number)).await?;
            tx.commit().await?;
        }
        db.flush().await
    };
    std::thread::scope(|scope| scope.spawn(|| block_on(commit)).join().unwrap()).unwrap();
}

fn kinds_of_warnings(db: &Database) -> Vec<WarningKind> {
    db.warnings().iter().map(|warning| warning.kind()).collect()
}

#[test]
fn damage_in_the_last_batch_of_an_idle_log_is_corruption_once_another_log_has_written() {
    // In a process of its own, no other test's threads take logs in between.
    child::isolated(|| {
        run(async {
            for (durability, busy_table) in
                [(Durability::Deferred, "rows"), (Durability::Immediate, "other")]
            {
                let folder = common::folder();
                let db = without_checkpoints().open(folder.path()).await?;
                let (idle, busy) = (db.table("rows").await?, db.table(busy_table).await?);
                commit_from_a_new_thread(&db, &idle, 0..1, durability);
                commit_from_a_new_thread(&db, &busy, 1..200, Durability::Immediate);
                let killed = as_if_killed(folder.path());
                db.close().await?;

                let log = killed.path().join("log");
                let in_records = place_of(&log, 0);
                for at in [in_records, in_records / PAGE_SIZE * PAGE_SIZE + 9] {
                    flip_bit(&log, at);
                    let before = contents(killed.path());
                    mentions(
                        &fails(common::small().open(killed.path()).await, Corruption),
                        &["log", "--salvage"],
                    );
                    assert!(contents(killed.path()) == before, "the refusal changed the folder");
                    flip_bit(&log, at);
                }
            }
            Ok(())
        });
    });
}

#[test]
fn a_flaw_anywhere_in_the_very_last_batch_is_reported_as_a_discarded_tail() {
    run(async {
        let folder = common::folder();
        let db = without_checkpoints().open(folder.path()).await?;
        commit_from_a_new_thread(&db, &db.table("rows").await?, 0..2, Durability::Immediate);
        let in_records = place_of(&folder.path().join("log"), 1);
        let fields = [0, 4, 8, 16, 24, 32, 36, 38, 40]
            .map(|field| in_records / PAGE_SIZE * PAGE_SIZE + field);
        for at in fields.into_iter().chain([in_records]) {
            let killed = as_if_killed(folder.path());
            flip_bit(&killed.path().join("log"), at);
            let recovered = common::small().open(killed.path()).await?;
            assert_eq!(kinds_of_warnings(&recovered), [WarningKind::LogTailDiscarded], "byte {at}");
            assert_eq!(count_filled(&recovered, &recovered.table("rows").await?).await?, 1);
            finish(recovered).await?;
        }
        db.close().await
    });
}

#[test]
fn a_damaged_page_that_the_log_changes_does_not_stop_recovery_and_never_comes_back_stale() {
    run(async {
        let folder = closed_database().await?;
        let db = without_checkpoints().open(folder.path()).await?;
        let mut tx = db.begin();
        tx.put(&db.table("rows").await?, VICTIM.to_be_bytes(), row(5000)).await?;
        tx.commit().await?;
        fill(&db, &db.table("later").await?, 0..10).await?;
        let killed = as_if_killed(folder.path());
        db.close().await?;
        let data = killed.path().join("data");
        let at = place_of(&data, VICTIM);

        // The second flip mends the page, which by then lacks a commit.
        for expected in [&[WarningKind::Damage][..], &[]] {
            flip_bit(&data, at);
            let db = common::small().open(killed.path()).await?;
            assert_eq!(kinds_of_warnings(&db), expected);
            fails(db.begin().get(&db.table("rows").await?, VICTIM.to_be_bytes()).await, Corruption);
            assert_eq!(count_filled(&db, &db.table("later").await?).await?, 10);
            db.close().await?;
        }
        Ok(())
    });
}

#[test]
fn a_salvage_reads_past_damage_in_the_middle_of_the_log_and_changes_nothing() {
    run(async {
        let folder = closed_database().await?;
        let db = without_checkpoints().open(folder.path()).await?;
        let (hit, later) = (db.table("hit").await?, db.table("later").await?);
        fill(&db, &hit, 2000..2001).await?;
        fill(&db, &hit, 2001..2002).await?;
        fill(&db, &later, 0..1500).await?;
        let killed = as_if_killed(folder.path());
        db.close().await?;
        let log = killed.path().join("log");
        flip_bit(&log, place_of(&log, 2001));
        fails(common::small().open(killed.path()).await, Corruption);

        let before = contents(killed.path());
        let db = common::small().salvage(true).open(killed.path()).await?;
        assert!(kinds_of_warnings(&db).contains(&WarningKind::Damage));
        assert_eq!(count_filled(&db, &db.table("rows").await?).await?, 1000);
        assert_eq!(count_filled(&db, &db.table("later").await?).await?, 1500);
        let hit = db.table("hit").await?;
        let keys: Vec<_> =
            db.begin().scan(&hit).map_ok(|(key, _)| key.to_vec()).try_collect().await?;
        assert_eq!(keys, [2000u64.to_be_bytes()]);
        fails(fill(&db, &hit, 0..1).await, ReadOnly);
        db.close().await?;
        assert!(contents(killed.path()) == before, "the salvage changed the folder");
        Ok(())
    });
}

#[test]
fn a_salvage_of_a_sound_database_that_was_killed_is_exact_even_beyond_its_cache() {
    run(async {
        let folder = common::folder();
        let db = without_checkpoints().cache_size(64 << 20).open(folder.path()).await?;
        let table = db.table("rows").await?;
        fill(&db, &table, 0..12_000).await?;
        let mut unfinished = db.begin();
        unfinished.delete(&table, 7u64.to_be_bytes()).await?;
        unfinished.put(&table, "never committed", "").await?;
        db.flush().await?;
        let killed = as_if_killed(folder.path());
        db.close().await?;

        let db = common::small().salvage(true).open(killed.path()).await?;
        assert_eq!(kinds_of_warnings(&db), []);
        assert_eq!(count_filled(&db, &db.table("rows").await?).await?, 12_000);
        db.close().await
    });
}

#[test]
fn a_salvage_finds_the_tables_when_their_list_is_damaged() {
    run(async {
        let folder = closed_database().await?;
        flip_bit(&folder.path().join("data"), 2 * PAGE_SIZE + 100);
        let db = common::small().salvage(true).open(folder.path()).await?;
        assert_eq!(kinds_of_warnings(&db), [WarningKind::Damage]);
        let names = db.table_names().await?;
        assert!(
            names.len() == 2 && names.iter().all(|name| name.starts_with("lost+found/")),
            "{names:?}"
        );
        assert_eq!(count_filled(&db, &db.table(&names[0]).await?).await?, 1000);
        let value = db.begin().get(&db.table(&names[1]).await?, "value").await?;
        assert!(*value.unwrap() == large_value());
        db.close().await
    });
}

//! A folder that is not a sound database is refused with its path and the cause, and left as it
//! was. A file that held nothing needed is made again.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use futures::{StreamExt, TryStreamExt, stream};
use tempfile::TempDir;
use yieldstore::{Error, ErrorKind, Result, WarningKind};

use crate::{child::Holder, common, support::*};

const FILES: [&str; 5] = ["doublewrite", "data", "versions", "log", "control"];
/// The files that a closed database cannot do without, and the others.
const ESSENTIAL: [&str; 2] = ["data", "control"];
const EXPENDABLE: [&str; 3] = ["doublewrite", "versions", "log"];
const VERSION_OFFSET: u64 = 16;

pub fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

fn edit(path: &Path) -> fs::File {
    fs::File::options().write(true).open(path).unwrap()
}

fn halve(path: &Path) {
    edit(path).set_len(fs::metadata(path).unwrap().len() / 2).unwrap();
}

async fn closed_database() -> Result<TempDir> {
    let (folder, db, table) = fresh().await?;
    fill(&db, &table, 0..Holder::ROWS).await?;
    db.close().await.map(|()| folder)
}

/// Opens `path`, which must fail and change nothing in `folder`.
async fn refusal(folder: &Path, path: &Path, kind: ErrorKind) -> Error {
    let before = contents(folder);
    let error = fails(common::small().open(path).await, kind);
    mentions(&error, &[path.to_str().unwrap()]);
    assert!(contents(folder) == before, "files changed, after: {error}");
    error
}

/// Damages each file in turn, and shows that the database is whole once the file is put back.
async fn each_is_refused(
    folder: TempDir,
    files: &[&str],
    damage: impl Fn(&Path),
    kind: ErrorKind,
    cause: &str,
) -> Result<()> {
    let folder = folder.path();
    for name in files {
        println!("damaging {name}");
        let path = folder.join(name);
        let original = fs::read(&path).unwrap();
        damage(&path);
        mentions(&refusal(folder, folder, kind).await, &[name, cause]);
        fs::write(&path, original).unwrap();
    }
    let db = common::small().open(folder).await?;
    assert_eq!(count_filled(&db, &db.table("rows").await?).await?, Holder::ROWS);
    finish(db).await
}

fn every_file_is_refused(damage: fn(&Path), kind: ErrorKind, cause: &'static str) {
    run(
        async move { each_is_refused(closed_database().await?, &FILES, damage, kind, cause).await },
    );
}

/// Damages each expendable file in turn, and then all of them.
async fn expendable_files_are_made_again(damage: fn(&Path)) -> Result<()> {
    let folder = closed_database().await?;
    let folder = folder.path();
    for (round, names) in (0..).zip(EXPENDABLE.chunks(1).chain([&EXPENDABLE[..]])) {
        println!("damaging {names:?}");
        names.iter().for_each(|name| damage(&folder.join(name)));
        let before = contents(folder);
        let db = common::small().read_only(true).open(folder).await?;
        assert_eq!(count_filled(&db, &db.table("rows").await?).await?, Holder::ROWS + round);
        finish(db).await?;
        assert!(contents(folder) == before, "a read-only open changed the folder");

        let db = common::small().open(folder).await?;
        let table = db.table("rows").await?;
        let earlier = db.begin();
        let new = Holder::ROWS + round;
        fill(&db, &table, new..new + 1).await?;
        // Stamps go on above the old ones, so snapshots tell old rows from new.
        assert!(earlier.get(&table, new.to_be_bytes()).await?.is_none());
        assert_eq!(count_filled(&db, &table).await?, new + 1);
        finish(db).await?;
    }
    let db = common::small().open(folder).await?;
    assert!(db.warnings().is_empty(), "{:?}", db.warnings());
    finish(db).await
}

fn only_essential_files_are_refused(damage: fn(&Path), cause: &'static str) {
    run(async move {
        each_is_refused(closed_database().await?, &ESSENTIAL, damage, ErrorKind::Corruption, cause)
            .await?;
        expendable_files_are_made_again(damage).await
    });
}

#[test]
fn an_emptied_file_is_refused_or_made_again() {
    only_essential_files_are_refused(|path| edit(path).set_len(0).unwrap(), "shorter");
}

#[test]
fn a_file_cut_inside_its_header_is_refused_or_made_again() {
    only_essential_files_are_refused(|path| edit(path).set_len(100).unwrap(), "shorter");
}

#[test]
fn a_file_cut_in_half_is_refused_or_made_again() {
    only_essential_files_are_refused(halve, "should");
}

#[test]
fn noise_after_the_header_of_a_file_that_held_nothing_needed_does_no_harm() {
    run(expendable_files_are_made_again(|path| {
        edit(path).write_all_at(&noise(0, 8192), 4096).unwrap()
    }));
}

#[test]
fn a_log_cut_in_half_after_a_crash_is_refused() {
    let (folder, holder) = Holder::start();
    drop(holder);
    run(each_is_refused(folder, &["log"], halve, ErrorKind::Corruption, "shorter"));
}

#[test]
fn after_a_crash_only_the_copies_of_pages_may_be_missing() {
    let (folder, holder) = Holder::start();
    drop(holder);
    fs::remove_file(folder.path().join("doublewrite")).unwrap();
    let remove = |path: &Path| fs::remove_file(path).unwrap();
    run(each_is_refused(folder, &["log", "versions"], remove, ErrorKind::Corruption, "missing"));
}

#[test]
fn a_file_that_is_made_again_is_reported() {
    run(async {
        let folder = closed_database().await?;
        fs::remove_file(folder.path().join("log")).unwrap();
        let db = common::small().open(folder.path()).await?;
        let [warning] = db.warnings() else { panic!("{:?}", db.warnings()) };
        assert!(
            warning.kind() == WarningKind::FileRemade && warning.to_string().contains("\"log\"")
        );
        finish(db).await
    });
}

#[test]
fn a_missing_file_is_refused_or_made_again() {
    only_essential_files_are_refused(|path| fs::remove_file(path).unwrap(), "missing");
}

#[test]
fn a_file_of_noise_is_refused_or_made_again() {
    only_essential_files_are_refused(
        |path| fs::write(path, noise(0, 1 << 16)).unwrap(),
        "yieldstore file",
    );
}

#[test]
fn what_desktops_and_version_control_leave_does_not_block_a_creation_or_a_backup() {
    run(async {
        let folders = [common::folder(), common::folder()];
        let litter = [".DS_Store", "._data", "Thumbs.db", "desktop.ini", ".directory", ".gitkeep"];
        for folder in &folders {
            litter.iter().for_each(|name| fs::write(folder.path().join(name), "kept").unwrap());
            fs::create_dir(folder.path().join(".git")).unwrap();
        }
        let db = common::small().open(folders[0].path()).await?;
        db.backup(folders[1].path()).await?;
        finish(db).await?;
        for (folder, name) in folders.iter().flat_map(|folder| litter.map(|name| (folder, name))) {
            assert_eq!(fs::read(folder.path().join(name)).unwrap(), b"kept");
        }
        Ok(())
    });
}

#[test]
fn an_unknown_format_version_is_refused() {
    let damage =
        |path: &Path| edit(path).write_all_at(&999u32.to_le_bytes(), VERSION_OFFSET).unwrap();
    every_file_is_refused(damage, ErrorKind::UnsupportedVersion, "version 999");
}

#[test]
fn a_file_from_another_database_is_refused() {
    run(async {
        let (folder, other) = (closed_database().await?, closed_database().await?);
        let damage = |path: &Path| {
            fs::copy(other.path().join(path.file_name().unwrap()), path).unwrap();
        };
        each_is_refused(folder, &FILES, damage, ErrorKind::Corruption, "another database").await
    });
}

#[test]
fn a_file_under_the_name_of_another_is_refused() {
    let damage = |path: &Path| {
        let other = if path.ends_with("data") { "versions" } else { "data" };
        fs::copy(path.with_file_name(other), path).unwrap();
    };
    every_file_is_refused(damage, ErrorKind::Corruption, "another of");
}

#[test]
fn a_path_that_is_a_file_or_leads_through_one_is_refused() {
    run(async {
        let folder = common::folder();
        let file = folder.path().join("notes.txt");
        fs::write(&file, "precious").unwrap();
        for path in [file.join("inner"), file] {
            mentions(&refusal(folder.path(), &path, ErrorKind::NotADatabase).await, &["folder"]);
        }
        Ok(())
    });
}

#[test]
fn a_folder_of_unrelated_files_is_refused_even_if_their_names_are_familiar() {
    run(async {
        for names in [&["notes.txt"][..], &[".hidden"], &["data", "log"], &["control.new", "notes"]]
        {
            let folder = common::folder();
            let folder = folder.path();
            let stranger = names.iter().find(|&&name| name != "control.new").unwrap();
            names.iter().for_each(|name| fs::write(folder.join(name), "precious").unwrap());
            mentions(
                &refusal(folder, folder, ErrorKind::NotADatabase).await,
                &["not a database", &format!("{stranger:?}")],
            );
        }
        Ok(())
    });
}

#[test]
fn an_unreadable_page_does_not_fail_the_neighbours_that_were_read_with_it() {
    run(async {
        let (folder, db, table) = fresh().await?;
        fill(&db, &table, 0..2000).await?;
        db.close().await?;
        fs::remove_file(folder.path().join("hot")).unwrap();
        let db = common::small().read_only(true).open(folder.path()).await?;
        let table = db.table("rows").await?;
        let tx = db.begin();
        // This caches the inner nodes, wherever they lie.
        for number in (0..2000u64).step_by(100) {
            tx.get(&table, number.to_be_bytes()).await?;
        }
        let data = folder.path().join("data");
        edit(&data).set_len(301 * 4096).unwrap();

        let (mut scan, mut count) = (tx.scan(&table), 0u64);
        while let Ok(row) = scan.try_next().await {
            assert_eq!(*row.expect("the scan meets the cut").0, count.to_be_bytes());
            count += 1;
        }
        assert!(count > 500, "the scan ended after {count} rows");
        assert!(tx.get(&table, count.to_be_bytes()).await.is_err(), "row {count} can be read");
        db.close().await
    });
}

/// Takes away each file of an open database in turn, and then its folder.
fn loss_while_open_is_noticed(lose: fn(&Path), fate: &'static str) {
    run(async move {
        for (round, name) in FILES.into_iter().chain([""]).enumerate() {
            let outer = common::folder();
            let folder = outer.path().join("db");
            let db = common::small().open(&folder).await?;
            let table = db.table("rows").await?;
            fill(&db, &table, 0..10).await?;
            lose(&if name.is_empty() { folder.clone() } else { folder.join(name) });

            let noticed = match round % 3 {
                0 => db.check().await,
                1 => db.close().await,
                // Twice the size of the log, which forces a checkpoint.
                _ => {
                    stream::iter(0..160)
                        .map(Ok)
                        .try_for_each(|at| fill(&db, &table, at * 100..at * 100 + 100))
                        .await
                }
            };
            mentions(&fails(noticed, ErrorKind::Io), &[folder.to_str().unwrap(), name, fate]);
            if round % 3 != 1 {
                fails(fill(&db, &table, 0..1).await, ErrorKind::Io);
                // The message's advice works.
                db.backup(outer.path().join("rescued")).await?;
                let copy = common::small().open(outer.path().join("rescued")).await?;
                assert!(count_filled(&copy, &copy.table("rows").await?).await? >= 10);
                finish(copy).await?;
                fails(db.close().await, ErrorKind::Io);
            }
        }
        Ok(())
    });
}

#[test]
fn a_file_or_folder_that_is_deleted_while_open_stops_the_writes() {
    loss_while_open_is_noticed(
        |path| fs::remove_file(path).or_else(|_| fs::remove_dir_all(path)).unwrap(),
        "deleted",
    );
}

#[test]
fn a_file_or_folder_that_is_replaced_while_open_stops_the_writes() {
    let replace = |path: &Path| {
        let old = path.with_extension("old");
        fs::rename(path, &old).unwrap();
        if old.is_dir() {
            fs::create_dir(path).unwrap()
        } else {
            fs::copy(old, path).map(drop).unwrap()
        }
    };
    loss_while_open_is_noticed(replace, "replaced");
}

#[test]
fn a_folder_that_is_only_moved_while_open_goes_on() {
    run(async {
        let outer = common::folder();
        let db = common::small().open(outer.path().join("before")).await?;
        fs::rename(outer.path().join("before"), outer.path().join("after")).unwrap();
        fill(&db, &db.table("rows").await?, 0..10).await?;
        finish(db).await?;
        let db = common::small().read_only(true).open(outer.path().join("after")).await?;
        assert_eq!(count_filled(&db, &db.table("rows").await?).await?, 10);
        finish(db).await
    });
}

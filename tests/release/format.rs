//! Opens the databases in `fixtures`, which were written in each released format.
//!
//! They are never changed. For a new format, name a new folder in `FORMATS`, and run this test with
//! `YIELDSTORE_RECORD=1`, which writes those that are missing.

use std::{collections::BTreeMap, fs, path::Path};

use futures::{TryStreamExt, executor::block_on};
use yieldstore::{Database, Durability, ErrorKind, Options, Result};

use crate::{common, since_format_2};

const FORMATS: [&str; 2] = ["1", "2"];
const BATCHES: u32 = 6;

pub type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

/// Two levels of nodes, long and empty keys, and values of one extent and of several.
fn first_rows() -> Rows {
    let numbered = (0..600u32)
        .map(|row| (format!("row {row:05}").into(), row.to_le_bytes().repeat(row as usize % 20)));
    let odd = [
        (vec![], vec![]),
        (vec![0xff; 1000], vec![1; 9000]),
        (b"long".into(), b"0123456".repeat(40_000)),
    ];
    numbered.chain(odd).collect()
}

/// Updates in place, a change of length, deletes that merge leaves, and a replaced large value.
fn change(rows: &mut Rows) {
    rows.retain(|key, _| !key.starts_with(b"row 002") && !key.starts_with(b"row 003"));
    rows.values_mut()
        .step_by(7)
        .filter(|value| value.len() < 100)
        .for_each(|value| value.reverse());
    rows.extend([(b"row 00001".into(), vec![2; 500]), (vec![0xff; 1000], vec![3; 5000])]);
}

/// Keys in no order, which split nodes in the middle and shorten their prefixes.
fn scattered(batch: u32) -> Rows {
    let key = |at: u32| format!("{}{:03}", &"row 00"[..2 + at as usize % 5], at * 271 % 997);
    (batch * 100..(batch + 1) * 100)
        .map(|at| ((key(at) + "+").into(), vec![at as u8; 60]))
        .collect()
}

fn options() -> Options {
    common::small().log_size(2 << 20)
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(std::result::Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

async fn write(db: &Database, before: &Rows, after: &Rows) -> Result<()> {
    let (table, mut tx) = (db.table("rows").await?, db.begin());
    for key in before.keys().filter(|key| !after.contains_key(*key)) {
        tx.delete(&table, key).await?;
    }
    for (key, value) in after.iter().filter(|(key, value)| before.get(*key) != Some(value)) {
        tx.put(&table, key, value).await?;
    }
    tx.commit().await
}

/// The second database is a copy of the files while they hold a log, an open writer and a dropped table.
async fn record(fixtures: &Path) -> Result<()> {
    let (folder, first, mut last) = (common::folder(), first_rows(), first_rows());
    change(&mut last);
    let db = options().open(folder.path()).await?;
    write(&db, &Rows::new(), &first).await?;
    let (typed, mut tx) = (db.typed_table::<(String, i32), Vec<u16>>("typed").await?, db.begin());
    typed.put(&mut tx, &("ada".into(), -7), &vec![1, 300]).await?;
    tx.commit().await?;
    since_format_2::write(&db, since_format_2::PHASES[0]).await?;
    db.close().await?;

    let db = options().durability(Durability::Deferred).open(folder.path()).await?;
    since_format_2::write(&db, since_format_2::PHASES[1]).await?;
    let mut open = db.begin();
    open.put(&db.table("rows").await?, "never committed", [4; 5000]).await?;
    write(&db, &first, &last).await?;
    // Each new thread takes the next log, and builds on records of the other that are not durable.
    for batch in 0..BATCHES {
        let write = || block_on(write(&db, &Rows::new(), &scattered(batch)));
        std::thread::scope(|scope| scope.spawn(write).join().unwrap())?;
    }
    let (table, mut undone) = (db.table("rows").await?, db.begin());
    for (key, value) in scattered(BATCHES) {
        undone.put(&table, key, value).await?;
    }
    undone.rollback().await?;
    db.table("dropped").await?;
    db.drop_table("dropped").await?;
    db.flush().await?;
    std::thread::sleep(std::time::Duration::from_secs(1));
    copy_files(folder.path(), &fixtures.join("crashed"));
    db.close().await?;
    copy_files(folder.path(), &fixtures.join("closed"));
    Ok(())
}

#[test]
fn every_released_format_opens_whole() -> Result<()> {
    let mut expected = first_rows();
    change(&mut expected);
    expected.extend((0..BATCHES).flat_map(scattered));
    block_on(async {
        for (format, state) in FORMATS.into_iter().flat_map(|it| [(it, "closed"), (it, "crashed")])
        {
            let fixtures =
                Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/release/fixtures").join(format);
            if std::env::var_os("YIELDSTORE_RECORD").is_some() && !fixtures.exists() {
                record(&fixtures).await?;
            }
            let folder = common::folder();
            copy_files(&fixtures.join(state), folder.path());
            let refusal = options().read_only(true).open(folder.path()).await.err();
            assert_eq!(
                refusal.map(|it| it.kind()),
                (state == "crashed").then_some(ErrorKind::NeedsRecovery)
            );

            let db = options().create(false).open(folder.path()).await?;
            if format != "1" {
                db.check().await?;
                since_format_2::check_and_drop(&db).await?;
            }
            assert_eq!(db.table_names().await?, ["rows", "typed"]);
            let (table, tx) = (db.table("rows").await?, db.begin());
            let rows: Rows =
                tx.scan(&table).map_ok(|(k, v)| (k.into(), v.into())).try_collect().await?;
            assert!(rows == expected, "format {format}, {state}");
            let typed = db.typed_table::<(String, i32), Vec<u16>>("typed").await?;
            assert_eq!(typed.get(&tx, &("ada".into(), -7)).await?, Some(vec![1, 300]));
            write(&db, &expected, &first_rows()).await?;
            db.check().await?;
            db.close().await?;
        }
        Ok(())
    })
}

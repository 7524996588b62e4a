//! The API for programs without an async runtime, and temporary databases.

use std::io::{self, Read, Seek, SeekFrom, Write};

use yieldstore::{Change, ErrorKind, Event, Result, blocking::Database};

use crate::{common, support::*};

#[test]
fn threads_share_a_database_without_losing_an_update() {
    without_hanging(|| {
        let db = Database::temporary(common::small()).unwrap();
        let counts = db.typed_table::<String, u32>("counts").unwrap();
        let mut watcher = counts.watch(&db, ..).unwrap();
        let add = || {
            db.transact(|tx| {
                let count = counts.get_by(tx, "n")?.unwrap_or(0);
                counts.put_by(tx, "n", &(count + 1))
            })
        };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..25).try_for_each(|_| add()).unwrap());
            }
            for count in 1..=100 {
                let expected = Event::Commit(vec![Change::Put("n".to_owned(), count)]);
                assert_eq!(watcher.next().unwrap().unwrap(), expected);
            }
        });
        let failed = db.transact(|tx| {
            counts.delete_by(tx, "n")?;
            Err::<(), _>(io::Error::other("given up"))
        });
        assert!(failed.is_err());
        let tx = db.begin();
        assert_eq!(
            counts.range(&tx, ..).unwrap().rev().collect::<Result<Vec<_>>>().unwrap(),
            [("n".into(), 100)]
        );
    });
}

#[test]
fn iterators_wait_for_pages_and_values_are_readers_and_writers() -> io::Result<()> {
    let db = Database::temporary(common::small())?;
    let (table, mut tx) = (db.table("rows")?, db.begin());
    tx.bulk_load(&table, (0..20_000u64).map(|it| (it.to_be_bytes(), row(it))))?;
    let mut writer = tx.create_value(&table, "large")?;
    writer.write_all(&noise(0, 600_000))?;
    writer.finish()?;
    tx.commit()?;

    let mut tx = db.begin();
    let rows = tx.scan(&table).range(.."large").collect::<Result<Vec<_>>>()?;
    assert!(rows.iter().map(|(_, value)| value.to_vec()).eq((0..20_000).map(row)));
    assert_eq!(&*tx.scan(&table).rev().keys().next().unwrap()?, b"large");
    let mut end = Vec::new();
    let mut reader = tx.open_value(&table, "large")?.unwrap();
    reader.seek(SeekFrom::End(-100_000))?;
    reader.read_to_end(&mut end)?;
    assert!(end == noise(0, 600_000)[500_000..]);
    let mut cursor = tx.cursor(&table);
    assert!(cursor.previous()?.is_some() && cursor.delete()?);
    assert_eq!(tx.count(&table, ..)?, 20_000);
    Ok(db.check()?)
}

#[test]
fn a_temporary_folder_lasts_until_the_last_handle_is_gone() -> Result<()> {
    let db = Database::temporary(common::small())?;
    let folder = db.as_async().path().to_owned();
    let (table, mut tx) = (db.table("rows")?, db.begin());
    drop(db);
    tx.put(&table, "k", "v")?;
    assert!(folder.join("data").exists());
    tx.commit()?;
    assert!(!folder.exists());
    fails(Database::temporary(common::small().cache_size(1)), ErrorKind::InvalidInput);
    Ok(())
}

//! Typed tables.

mod changes;
mod codecs;
mod keys;
mod prefixes;
mod rows;
mod values;

use std::{
    borrow::Cow,
    fmt::Debug,
    sync::atomic::{AtomicU32, Ordering},
};

use futures::TryStreamExt;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use yieldstore::{
    Database,
    ErrorKind::{InvalidInput, TypeMismatch},
    Result, TypedTable,
};

use crate::{common, support::*};

#[derive(Debug, Deserialize, PartialEq, Serialize)]
struct Account {
    owner: String,
    cents: Option<i64>,
}

#[test]
fn keys_sort_as_their_types_do() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        let (table, mut tx) = (db.typed_table::<(String, i64), ()>("typed").await?, db.begin());
        let names = ["", "\0", "a", "a\0", "abcdefgh", "abcdefghi", "b", "é"];
        let keys: Vec<_> = names
            .iter()
            .flat_map(|name| [i64::MIN, -1, 0, 256].map(|it| (name.to_string(), it)))
            .collect();
        for key in keys.iter().rev() {
            table.put(&mut tx, key, &()).await?;
        }
        let found: Vec<_> = table.range(&tx, ..)?.map_ok(|row| row.0).try_collect().await?;
        assert_eq!(found, keys);
        let found: Vec<_> =
            table.range(&tx, &keys[5]..=&keys[6])?.rev().map_ok(|row| row.0).try_collect().await?;
        assert_eq!(found, [keys[6].clone(), keys[5].clone()]);
        let found: Vec<_> = table.prefix(&tx, "a")?.map_ok(|row| row.0).try_collect().await?;
        assert_eq!(found, keys[8..12]);
        assert_eq!(table.delete_range(&mut tx, ..&keys[4]).await?, 4);
        assert_eq!(table.get_many(&tx, &keys[3..5]).await?, [None, Some(())]);
        drop(tx);
        finish(db).await
    });
}

#[test]
fn other_types_are_refused_after_a_reopen_a_rename_and_a_backup() {
    run(async {
        let ((_folder, db, _), target) = (fresh().await?, common::folder());
        let (table, mut tx) = (db.typed_table::<u32, Vec<Account>>("new").await?, db.begin());
        let accounts = vec![Account { owner: "ada".into(), cents: Some(-5) }];
        table.put(&mut tx, &7, &accounts).await?;
        tx.commit().await?;
        db.rename_table("new", "accounts").await?;
        db.backup(target.path()).await?;
        finish(db).await?;

        let db = common::small().open(target.path()).await?;
        let error = fails(db.typed_table::<u64, Account>("accounts").await, TypeMismatch);
        mentions(&error, &["accounts", "u32 -> Vec<Account>", "u64 -> Account"]);
        let table = db
            .typed_table_as::<u32, Vec<Account>>("accounts", "u32->Vec<old::Account<'_>>")
            .await?;
        assert_eq!(table.get(&db.begin(), &7).await?, Some(accounts));
        finish(db).await
    });
}

#[test]
fn rows_of_another_shape_are_errors() {
    run(async {
        let (_folder, db, bytes) = fresh().await?;
        let table = db.typed_table::<(u32, String), u8>("rows").await?;
        let well_formed = &[0, 0, 0, 1, 0][..];
        let rows = [
            (&b""[..], &[1][..]),
            (&[0; 6], &[1]),
            (&[0, 0, 0, 0, 1, 65], &[1]),
            (well_formed, &[]),
            (well_formed, &[1, 2]),
        ];
        for (key, value) in rows {
            let mut tx = db.begin();
            tx.put(&bytes, key, value).await?;
            mentions(&fails(table.range(&tx, ..)?.try_next().await, TypeMismatch), &["rows"]);
            tx.rollback().await?;
        }
        finish(db).await
    });
}

#[test]
fn a_key_that_no_scan_could_read_and_a_label_without_types_are_refused() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        let (table, mut tx) = (db.typed_table::<serde_json::Value, ()>("hosts").await?, db.begin());
        let refusal = fails(table.put(&mut tx, &"localhost".into(), &()).await, InvalidInput);
        mentions(&refusal, &["Value", "array of bytes"]);
        assert_eq!(table.range(&tx, ..)?.try_next().await?, None);
        fails(db.typed_table_as::<u8, u8>("hosts", "").await, InvalidInput);
        drop(tx);
        finish(db).await
    });
}

/// A table's handle may be used with shorter lifetimes than it was opened with.
#[test]
fn a_borrowed_key_and_value_go_into_a_table_of_owned_ones() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        let table = db.typed_table::<Cow<'static, str>, Cow<'static, str>>("texts").await?;
        let (local, mut tx) = (String::from("ada"), db.begin());
        table.put(&mut tx, &Cow::Borrowed(&local), &Cow::Borrowed(&local)).await?;
        assert_eq!(table.get(&tx, &Cow::Borrowed(&local)).await?.as_deref(), Some("ada"));
        drop(tx);
        finish(db).await
    });
}

#[test]
fn the_longest_names_of_a_table_and_its_types_fit_together() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        let (name, types) = ("n".repeat(1000), format!("K -> {}", "V".repeat(895)));
        db.typed_table_as::<std::net::IpAddr, u8>("short", &types).await?;
        db.rename_table("short", &name).await?;
        db.typed_table_as::<std::net::IpAddr, u8>(&name, &types).await?;
        fails(db.typed_table_as::<u8, u8>(&name, &types).await, TypeMismatch);
        finish(db).await
    });
}

#[test]
fn of_racing_opens_with_different_types_one_wins() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        for name in (0..20).map(|round| round.to_string()) {
            let (one, two, three) = futures::join!(
                db.typed_table::<u8, u8>(&name),
                db.typed_table::<u16, u8>(&name),
                db.typed_table::<u8, u8>(&name),
            );
            assert!(one.is_ok() == three.is_ok() && one.is_ok() != two.is_ok());
        }
        finish(db).await
    });
}

/// What keys and values must be, for the helpers of these tests.
trait Stored: Serialize + DeserializeOwned + Debug + PartialEq + Send + Sync {}

impl<T: Serialize + DeserializeOwned + Debug + PartialEq + Send + Sync> Stored for T {}

/// A name that no other table has.
fn unique_name() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("table {}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// A new table that is described as those of format version 1 are: by its types alone.
async fn version_1_table<K: Stored, V: Stored>(db: &Database) -> Result<TypedTable<K, V>> {
    let name = unique_name();
    db.table_described_as(&name, "K -> V").await?;
    db.typed_table_as(name, "K -> V").await
}

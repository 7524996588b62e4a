//! Changing the types of a table that has rows.

use std::collections::BTreeMap;

use super::*;

/// Stores `old`, and reads it with another type.
async fn read_as<New: Stored>(db: &Database, old: impl Stored) -> Result<New> {
    let name = unique_name();
    let mut tx = db.begin();
    db.typed_table_as(&name, "K -> V").await?.put(&mut tx, &(), &old).await?;
    Ok(db.typed_table_as(&name, "K -> V").await?.get(&tx, &()).await?.unwrap())
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
struct Range {
    low: u32,
    high: u32,
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
struct Swapped {
    high: u32,
    low: u32,
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
enum State {
    Open,
    Paid(u32),
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
enum Inserted {
    Draft,
    Open,
    Due(u32),
    Paid(u32),
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
enum Appended {
    Open,
    Paid(u32),
    Refunded(Option<bool>),
}

const RANGE: Range = Range { low: 1, high: 2 };

#[test]
fn old_values_read_rightly_after_a_compatible_change() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Grown {
        #[serde(default)]
        tags: Vec<String>,
        note: Option<String>,
        #[serde(alias = "high")]
        top: Option<i64>,
    }
    run(async {
        let (_folder, db, _) = fresh().await?;
        assert_eq!(read_as::<Swapped>(&db, RANGE).await?, Swapped { high: 2, low: 1 });
        assert_eq!(
            read_as::<Grown>(&db, RANGE).await?,
            Grown { tags: vec![], note: None, top: Some(2) }
        );
        let states = read_as::<Vec<Inserted>>(&db, [State::Open, State::Paid(5)]).await?;
        assert_eq!(states, [Inserted::Open, Inserted::Paid(5)]);
        assert_eq!(
            read_as::<(u8, f64, f32)>(&db, (Some(200i64), 0.1f32, -3)).await?,
            (200, 0.1f32.into(), -3.0)
        );
        assert_eq!(read_as::<Vec<Option<i16>>>(&db, vec![0u8, 255]).await?, [Some(0), Some(255)]);
        finish(db).await
    });
}

#[test]
fn an_incompatible_change_of_a_value_is_a_mismatch() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Renamed {
        low: u32,
        top: u32,
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    enum Reshaped {
        Open(Option<u32>),
        Paid,
    }
    run(async {
        let (_folder, db, _) = fresh().await?;
        macro_rules! mismatches {
            ($($old:expr => $new:ty;)*) => {$(fails(read_as::<$new>(&db, $old).await, TypeMismatch);)*};
        }
        mismatches! {
            RANGE => Renamed;
            RANGE => (u32, u32);
            (1, 2) => Range;
            BTreeMap::from([(0, 1), (1, 2)]) => Range;
            Inserted::Draft => State;
            State::Open => Reshaped;
            State::Paid(1) => Reshaped;
            0u32 => State;
            (1, 2, 3) => (u8, u8);
            (1, String::from("a"), 3) => (u8, String);
            256 => u8;
            -1 => u64;
            1.0 => u64;
            0.1f64 => f32;
            u64::MAX => f64;
            1 => bool;
            String::from("ab") => char;
            String::from("1") => u8;
            uuid::Uuid::from_bytes([b'a'; 16]) => String;
            None::<u8> => u8;
            // These rows have the length that postcard would want of the new type.
            () => f32;
            200u8 => [u8; 5];
            String::from("four") => f64;
        }
        finish(db).await
    });
}

#[test]
fn a_change_that_would_misread_the_keys_is_refused_at_the_open() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Id(u32);
    async fn reopen_as<Old: Stored, New: Stored>(db: &Database) -> Result<TypedTable<New, ()>> {
        let name = unique_name();
        db.typed_table_as::<Old, ()>(&name, "K -> V").await?;
        db.typed_table_as(&name, "K -> V").await
    }
    run(async {
        let (_folder, db, _) = fresh().await?;
        let error = fails(reopen_as::<Range, Swapped>(&db).await, TypeMismatch);
        mentions(&error, &["(low:u32,high:u32)", "(high:u32,low:u32)"]);
        fails(reopen_as::<State, Inserted>(&db).await, TypeMismatch);
        fails(reopen_as::<u32, i32>(&db).await, TypeMismatch);
        fails(reopen_as::<u32, std::cmp::Reverse<u32>>(&db).await, TypeMismatch);
        fails(reopen_as::<String, chrono::NaiveDate>(&db).await, TypeMismatch);
        type Deep<T> = (chrono::NaiveDate, uuid::Uuid, Vec<Option<Result<u8, T>>>);
        fails(reopen_as::<Deep<Range>, Deep<Swapped>>(&db).await, TypeMismatch);
        reopen_as::<(u32, State), (Id, State)>(&db).await?;
        reopen_as::<(State, Deep<State>), (Appended, Deep<Appended>)>(&db).await?;
        finish(db).await
    });
}

#[test]
fn a_key_may_gain_variants_at_the_end_and_the_older_program_still_opens_it() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    enum Rival {
        Open,
        Paid(u32),
        Lost(Option<bool>),
    }
    run(async {
        let ((_folder, db, _), types) = (fresh().await?, "K -> V");
        let mut tx = db.begin();
        db.typed_table_as("t", types).await?.put(&mut tx, &State::Paid(1), &1u8).await?;
        let newer = db.typed_table_as("t", types).await?;
        assert_eq!(newer.get(&tx, &Appended::Paid(1)).await?, Some(1u8));
        newer.put(&mut tx, &Appended::Refunded(None), &2).await?;

        let older = db.typed_table_as::<State, u8>("t", types).await?;
        assert_eq!(older.get(&tx, &State::Paid(1)).await?, Some(1));
        fails(older.range(&tx, ..)?.rev().try_next().await, TypeMismatch);
        fails(db.typed_table_as::<Rival, u8>("t", types).await, TypeMismatch);
        drop(tx);
        finish(db).await
    });
}

//! Scans by the first fields of a key.

use std::cmp::Reverse;

use chrono::{DateTime, Utc};
use yieldstore::{StartsWith, TypedScan};

use super::*;

async fn count<K: Stored>(scan: Result<TypedScan<'_, K, ()>>) -> Result<usize> {
    Ok(scan?.try_collect::<Vec<_>>().await?.len())
}

#[test]
fn a_prefix_of_other_types_than_the_key_is_an_error() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        for table in [db.typed_table("new").await?, version_1_table(&db).await?] {
            let mut tx = db.begin();
            for key in [(0u64, 1u64), (7, 1), (7, 2), (8, 0)] {
                table.put(&mut tx, &key, &()).await?;
            }
            assert_eq!(count(table.prefix(&tx, &7u64)).await?, 2);
            assert_eq!(count(table.prefix(&tx, &(7u64, 2u64))).await?, 1);
            assert_eq!(count(table.prefix(&tx, &())).await?, 4);
            assert_eq!(count(table.starting_with(&tx, &7)).await?, 2);
            assert_eq!(count(table.starting_with(&tx, &(8,))).await?, 1);
            mentions(&fails(table.prefix(&tx, &7), InvalidInput), &["i32 where the key has u64"]);
            fails(table.prefix(&tx, &0u32), InvalidInput);
            fails(table.prefix(&tx, &7i64), InvalidInput);
            fails(table.prefix(&tx, &(0u32, 7u32)), InvalidInput);
            fails(table.prefix(&tx, &(7u64, 1u64, 0u8)), InvalidInput);
            fails(table.prefix(&tx, &Some(7u64)), InvalidInput);
            fails(table.prefix(&tx, ""), InvalidInput);
        }
        finish(db).await
    });
}

#[test]
fn a_prefix_follows_newtypes_reversal_and_times() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct UserId(u64);
    #[derive(Serialize)]
    struct OrderId(u64);
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Visit {
        user: UserId,
        rank: Reverse<u8>,
        at: DateTime<Utc>,
        page: String,
    }
    impl StartsWith<UserId> for Visit {}
    run(async {
        let ((_folder, db, _), at) = (fresh().await?, DateTime::<Utc>::UNIX_EPOCH);
        let (table, mut tx) = (db.typed_table("visits").await?, db.begin());
        for (user, rank) in [(1, 1), (1, 2), (2, 1)] {
            let visit = Visit { user: UserId(user), rank: Reverse(rank), at, page: "/".into() };
            table.put(&mut tx, &visit, &()).await?;
        }
        assert_eq!(count(table.starting_with(&tx, &UserId(1))).await?, 2);
        assert_eq!(count(table.prefix(&tx, &1u64)).await?, 2);
        assert_eq!(count(table.prefix(&tx, &(1u64, Reverse(2u8), at))).await?, 1);
        fails(table.prefix(&tx, &OrderId(1)), InvalidInput);
        fails(table.prefix(&tx, &(1u64, 0xfeu8)), InvalidInput);
        fails(table.prefix(&tx, &(1u64, Reverse(2u8), at.date_naive())), InvalidInput);
        fails(table.prefix(&tx, &(1u64, Reverse(2u8), "1970-01-01T00:00:00Z")), InvalidInput);
        fails(table.prefix(&tx, &(1u64, Reverse(2u8), at, at)), InvalidInput);
        drop(tx);
        finish(db).await
    });
}

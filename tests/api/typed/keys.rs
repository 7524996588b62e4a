//! A key type scans in its own order, or is refused.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashSet},
    net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6},
    num::NonZeroU8,
    path::PathBuf,
    time::{Duration, UNIX_EPOCH},
};

use chrono::{DateTime, FixedOffset, Utc};
use rand::{RngExt, rngs::SmallRng};
use serde::{Deserializer, Serializer};
use uuid::Uuid;

use super::*;

async fn scanned<K: Stored>(
    table: &TypedTable<K, ()>,
    db: &Database,
    keys: &[K],
) -> Result<Vec<K>> {
    let mut tx = db.begin();
    for key in keys {
        table.put(&mut tx, key, &()).await?;
        assert!(table.get(&tx, key).await?.is_some(), "{key:?}");
    }
    let found = table.range(&tx, ..)?.map_ok(|row| row.0).try_collect().await;
    tx.rollback().await.and(found)
}

async fn scans_in_order<K: Stored + Ord>(
    db: &Database,
    keys: impl IntoIterator<Item = K>,
) -> Result<()> {
    let mut keys = Vec::from_iter(keys);
    let found = scanned(&db.typed_table(unique_name()).await?, db, &keys).await?;
    keys.sort();
    keys.dedup();
    assert_eq!(found, keys);
    Ok(())
}

async fn is_refused<K: Stored>(db: &Database, key: K, reason: &str) -> Result<()> {
    let table = db.typed_table(unique_name()).await?;
    mentions(&fails(table.put(&mut db.begin(), &key, &()).await, InvalidInput), &[reason]);
    Ok(())
}

fn many<T>(random: &mut SmallRng, mut make: impl FnMut(&mut SmallRng) -> T) -> Vec<T> {
    (0..150).map(|_| make(random)).collect()
}

fn word(random: &mut SmallRng) -> String {
    let len = random.random_range(0..20);
    (0..len).map(|_| ['\0', 'a', '.', '/', 'é'][random.random_range(..5usize)]).collect()
}

/// Instants close together and far apart, with each number of digits that chrono prints.
fn instant(random: &mut SmallRng) -> DateTime<Utc> {
    let seconds =
        random.random_range(-3..3) * [1, 40_000, 200_000_000_000][random.random_range(..3usize)];
    let nanoseconds = [0, 1, 1000, 500_000_000][random.random_range(..4usize)];
    DateTime::from_timestamp(seconds, nanoseconds).unwrap()
}

#[derive(Clone, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
enum Tree {
    Leaf(i8),
    Empty,
    Pair(Box<Tree>, Box<Tree>),
    Named { name: String, children: Vec<Tree> },
}

fn tree(random: &mut SmallRng) -> Tree {
    match random.random_range(0..6) {
        0 => Tree::Pair(Box::new(tree(random)), Box::new(tree(random))),
        1 => Tree::Named { name: word(random), children: vec![tree(random)] },
        2 => Tree::Empty,
        _ => Tree::Leaf(random.random()),
    }
}

#[test]
fn uuids_addresses_times_and_paths_scan_in_their_order() {
    run(async {
        let ((_folder, db, _), random) = (fresh().await?, &mut common::seeded());
        let address = |random: &mut SmallRng| match random.random() {
            true => IpAddr::from(random.random::<[u8; 4]>()),
            false => IpAddr::from(random.random::<[u8; 16]>()),
        };
        let zoned = |random: &mut SmallRng| {
            instant(random)
                .with_timezone(&FixedOffset::east_opt(random.random_range(-20..20) * 1800).unwrap())
        };
        let leap = DateTime::from_timestamp(59, 1_500_000_000).unwrap();
        let edges = [
            DateTime::<Utc>::MIN_UTC,
            DateTime::<Utc>::MAX_UTC,
            leap,
            DateTime::from_timestamp(60, 0).unwrap(),
        ];
        scans_in_order(&db, many(random, |it| Uuid::from_bytes(it.random()))).await?;
        scans_in_order(&db, many(random, address)).await?;
        scans_in_order(&db, many(random, |it| SocketAddr::new(address(it), it.random()))).await?;
        scans_in_order(&db, many(random, instant).into_iter().chain(edges)).await?;
        scans_in_order(&db, many(random, |it| (zoned(it), Uuid::max()))).await?;
        scans_in_order(&db, many(random, |it| instant(it).naive_utc())).await?;
        scans_in_order(
            &db,
            many(random, |it| (Some(instant(it).date_naive()), instant(it).time())),
        )
        .await?;
        scans_in_order(&db, many(random, |it| UNIX_EPOCH + Duration::from_nanos(it.random())))
            .await?;
        scans_in_order(&db, many(random, |it| (PathBuf::from(word(it)), it.random::<bool>())))
            .await?;
        scans_in_order(&db, ["..", "./a", "/", "", "a/../b", "a.b", "a/b"].map(PathBuf::from))
            .await?;
        scans_in_order(&db, ["2030-01-01T00:00:00Z", "2030-01-01T00:00:00.5Z"].map(String::from))
            .await?;
        finish(db).await
    });
}

#[test]
fn reversed_nested_and_wrapped_keys_scan_in_their_order() {
    #[derive(Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
    struct Newest(Reverse<DateTime<Utc>>);
    #[derive(Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
    #[serde(transparent)]
    struct Name(String);
    #[derive(Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
    #[repr(C)]
    struct Padded {
        flag: bool,
        at: Newest,
        name: Option<Box<Reverse<Name>>>,
        last: NonZeroU8,
    }
    #[derive(Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
    enum Status {
        Unknown = -1,
        Fine = 200,
        Missing = 404,
    }
    run(async {
        let ((_folder, db, _), random) = (fresh().await?, &mut common::seeded());
        let padded = |random: &mut SmallRng| Padded {
            flag: random.random(),
            at: Newest(Reverse(instant(random))),
            name: random.random::<bool>().then(|| Box::new(Reverse(Name(word(random))))),
            last: random.random(),
        };
        scans_in_order(&db, many(random, |it| Reverse(it.random::<i64>()))).await?;
        scans_in_order(&db, many(random, |it| Reverse((word(it), Reverse(word(it)))))).await?;
        scans_in_order(&db, many(random, |it| Reverse(Reverse(it.random::<u128>())))).await?;
        scans_in_order(&db, many(random, |it| Vec::from_iter(word(it).chars().map(Reverse))))
            .await?;
        scans_in_order(&db, many(random, |it| BTreeSet::from_iter(word(it).bytes()))).await?;
        scans_in_order(&db, many(random, |it| (Reverse(tree(it)), tree(it)))).await?;
        scans_in_order(&db, many(random, padded)).await?;
        scans_in_order(&db, [Status::Missing, Status::Unknown, Status::Fine]).await?;
        finish(db).await
    });
}

#[test]
fn floats_scan_in_numeric_order_with_nan_last() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Total(f64);
    run(async {
        let (_folder, db, _) = fresh().await?;
        let keys = [-f64::NAN, 1.5, -0.0, f64::NEG_INFINITY, 0.0, -1e-300, f64::INFINITY];
        let found = scanned(&db.typed_table("floats").await?, &db, &keys).await?;
        assert_eq!(format!("{found:?}"), "[-inf, -1e-300, 0.0, 1.5, inf, NaN]");
        is_refused(&db, Total(-0.0), "negative zero").await?;
        finish(db).await
    });
}

/// Stands for an enum with 300 variants without data.
#[derive(Debug, Eq, Ord, PartialEq, PartialOrd)]
struct Wide(u32);

impl Serialize for Wide {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_unit_variant("Wide", self.0, "V")
    }
}

impl<'de> Deserialize<'de> for Wide {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde::de::{EnumAccess, VariantAccess, Visitor};
        struct ByIndex;
        impl<'de> Visitor<'de> for ByIndex {
            type Value = Wide;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a variant")
            }

            fn visit_enum<A: EnumAccess<'de>>(self, data: A) -> Result<Wide, A::Error> {
                let (index, variant) = data.variant()?;
                variant.unit_variant().map(|()| Wide(index))
            }
        }
        deserializer.deserialize_enum("Wide", &["V"; 300], ByIndex)
    }
}

#[test]
fn an_enum_may_have_any_number_of_variants() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        scans_in_order(&db, [299, 0, 256, 254, 255].map(|index| (Wide(index), 255u8))).await?;
        let table = version_1_table(&db).await?;
        assert_eq!(scanned(&table, &db, &[Wide(255)]).await?, [Wide(255)]);
        fails(table.get(&db.begin(), &Wide(256)).await, InvalidInput);
        finish(db).await
    });
}

#[test]
fn keys_whose_bytes_would_sort_otherwise_or_collide_are_refused() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    enum Priority {
        High = 2,
        Low = 1,
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Hidden {
        id: u32,
        #[serde(skip)]
        shard: u32,
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Sometimes(u8, #[serde(skip_serializing_if = "Option::is_none")] Option<u8>, u8);
    #[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
    #[serde(from = "String", into = "String")]
    struct Spelt(u32);
    impl From<String> for Spelt {
        fn from(text: String) -> Self {
            Self(text.parse().unwrap_or(0))
        }
    }
    impl From<Spelt> for String {
        fn from(number: Spelt) -> Self {
            number.0.to_string()
        }
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    #[serde(transparent)]
    struct Place(PathBuf);
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    #[serde(untagged)]
    enum Either {
        Number(u8),
    }
    run(async {
        let (_folder, db, _) = fresh().await?;
        is_refused(&db, Priority::High, "discriminants").await?;
        is_refused(&db, (1, Some(Priority::Low)), "discriminants").await?;
        is_refused(&db, Hidden { id: 1, shard: 0 }, "skipped").await?;
        is_refused(&db, Sometimes(1, None, 0), "cut short").await?;
        is_refused(&db, Spelt(10), "as its text").await?;
        is_refused(&db, chrono::Month::April, "as its text").await?;
        is_refused(&db, Place("a/b".into()), "as its text").await?;
        is_refused(&db, Either::Number(1), "untagged").await?;
        is_refused(&db, HashSet::from([1, 2]), "no order").await?;
        is_refused(&db, BTreeMap::from([(1, 2)]), "map").await?;

        let scoped = SocketAddrV6::new(Ipv6Addr::LOCALHOST, 80, 0, 3);
        is_refused(&db, scoped, "different key").await?;
        let table = db.typed_table::<SocketAddrV6, ()>("scoped").await?;
        fails(table.delete(&mut db.begin(), &scoped).await, InvalidInput);
        finish(db).await
    });
}

#[test]
fn the_order_check_finds_an_ord_that_is_written_by_hand() {
    #[derive(Debug, Deserialize, Eq, PartialEq, Serialize)]
    struct ByLength(String);
    impl Ord for ByLength {
        fn cmp(&self, other: &Self) -> std::cmp::Ordering {
            (self.0.len(), &self.0).cmp(&(other.0.len(), &other.0))
        }
    }
    impl PartialOrd for ByLength {
        fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
            Some(self.cmp(other))
        }
    }
    run(async {
        let (_folder, db, _) = fresh().await?;
        let (unchecked, mut tx) = (db.typed_table("words").await?, db.begin());
        let (checked, key) =
            (unchecked.clone().with_order_check(), |text: &str| ByLength(text.into()));
        for text in ["b", "cc", "a", "b"] {
            checked.put(&mut tx, &key(text), &()).await?;
        }
        for text in ["ab", "d"] {
            mentions(&fails(checked.put(&mut tx, &key(text), &()).await, InvalidInput), &["Ord"]);
        }
        assert_eq!(checked.range(&tx, ..)?.rev().try_collect::<Vec<_>>().await?.len(), 3);
        unchecked.put(&mut tx, &key("d"), &()).await?;
        fails(checked.range(&tx, ..)?.try_collect::<Vec<_>>().await, TypeMismatch);
        drop(tx);
        finish(db).await
    });
}

#[test]
fn keys_have_the_bytes_of_memcomparable_wherever_those_are_in_order() {
    async fn compare<K: Stored>(db: &Database, table: TypedTable<K, ()>, keys: &[K]) -> Result<()> {
        let mut tx = db.begin();
        for key in keys {
            table.put(&mut tx, key, &()).await?;
            assert!(
                tx.delete(table.untyped(), memcomparable::to_vec(key).unwrap()).await?,
                "{key:?}"
            );
        }
        tx.rollback().await
    }
    run(async {
        let ((_folder, db, _), random) = (fresh().await?, &mut common::seeded());
        let keys = many(random, |it| {
            let numbers = it.random::<(i8, i16, i32, i64, i128, u8, u16, u32, u64, u128)>();
            let floats = (f32::from_bits(it.random()), f64::from_bits(it.random()), -0.0);
            (
                numbers,
                floats,
                it.random::<(bool, char)>(),
                tree(it),
                Some(Uuid::from_bytes(it.random())),
            )
        });
        compare(&db, db.typed_table("new").await?, &keys).await?;
        compare(&db, version_1_table(&db).await?, &keys).await?;

        let keys = many(random, |it| (Reverse(word(it)), PathBuf::from(word(it))));
        let table = version_1_table(&db).await?;
        assert_eq!(scanned(&table, &db, &keys[..1]).await?, keys[..1]);
        compare(&db, table, &keys).await?;
        let table = version_1_table(&db).await?;
        fails(table.put(&mut db.begin(), &instant(random), &()).await, InvalidInput);
        finish(db).await
    });
}

//! Every value reads back as it was written, or is refused.

use std::{
    collections::{BTreeMap, BinaryHeap, HashMap, HashSet},
    ffi::CString,
    net::{IpAddr, Ipv6Addr, SocketAddrV6},
    time::Duration,
};

use rand::RngExt;
use serde::{Deserializer, Serializer};
use serde_json::{Value, json};
use uuid::Uuid;
use yieldstore::{Codec, Postcard, SelfDescribing, encode_checked};

use super::*;

fn read_back<V: Serialize + DeserializeOwned>(value: &V) -> V {
    SelfDescribing::decode(&encode_checked::<SelfDescribing, V>(value).unwrap()).unwrap()
}

#[track_caller]
fn round_trips<V: Stored>(values: impl IntoIterator<Item = V>) {
    values.into_iter().for_each(|value| assert_eq!(read_back(&value), value));
}

#[track_caller]
fn is_refused<V: Stored>(value: V) {
    fails(encode_checked::<SelfDescribing, V>(&value), InvalidInput);
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
pub(super) struct Line {
    item: u8,
    backordered: bool,
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
pub(super) struct Order {
    #[serde(skip_serializing_if = "Option::is_none")]
    coupon: Option<u8>,
    lines: Vec<Line>,
}

/// Postcard reads this as a coupon of 42 and no lines.
pub(super) fn order(coupon: Option<u8>) -> Order {
    Order { coupon, lines: vec![Line { item: 42, backordered: false }] }
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
enum Plain {
    Unit,
    Newtype(Option<()>),
    Tuple(u8, i8),
    Struct { inner: Box<Plain> },
    Empty {},
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
#[serde(tag = "type")]
enum Event {
    Login { from: IpAddr, session: Uuid, again: Option<Option<u8>> },
    Other { plain: Vec<Plain>, counts: BTreeMap<u32, i8> },
    Logout,
}

fn plains() -> Vec<Plain> {
    let nested = Plain::Struct { inner: Box::new(Plain::Unit) };
    let newtypes = [None, Some(())].map(Plain::Newtype);
    [Plain::Unit, Plain::Tuple(200, -1), nested, Plain::Empty {}]
        .into_iter()
        .chain(newtypes)
        .collect()
}

#[test]
fn a_table_keeps_json_tagged_enums_and_skipped_fields_across_a_reopen() {
    run(async {
        let (folder, db, _) = fresh().await?;
        let login =
            Event::Login { from: [10, 0, 0, 1].into(), session: Uuid::max(), again: Some(None) };
        let value = (json!({ "a": [1, -2, 0.5, null, {}], "b": u64::MAX }), login, order(None));
        let (table, mut tx) = (db.typed_table("values").await?, db.begin());
        table.put(&mut tx, &1u8, &value).await?;
        tx.commit().await?;
        finish(db).await?;

        let db = common::small().read_only(true).open(folder.path()).await?;
        assert_eq!(db.typed_table("values").await?.get(&db.begin(), &1u8).await?, Some(value));
        finish(db).await
    });
}

#[test]
fn what_most_self_describing_formats_lose_is_kept() {
    round_trips([None, Some(None), Some(Some(None)), Some(Some(Some(())))]);
    round_trips([None, Some(Value::Null), Some(json!([]))]);
    round_trips([0, 63, 64, 255, 256, u64::MAX.into(), u128::MAX]);
    round_trips([i128::MIN, i64::MIN.into(), -1, 0, i128::MAX]);
    round_trips([BTreeMap::from([((1u8, None), 'é'), ((1, Some(-1i8)), '\0')])]);
    round_trips([BTreeMap::from([((), ())])]);
    round_trips([0, 127, 128, 70_000].map(|len| "x".repeat(len)));
    round_trips([vec![], vec![0u16, 255], vec![255, 256], vec![16]]);
    round_trips([vec![vec![(); 3], vec![]]]);
    round_trips([(CString::new([0xff, 1]).unwrap(), Duration::MAX, 1..=2u8, Uuid::max())]);
    round_trips([Ok(1u8), Err([0u8; 0])]);
    round_trips(plains());
    for bits in [f64::NAN.to_bits() | 5, (-0.0f64).to_bits(), f64::INFINITY.to_bits(), 1] {
        assert_eq!(read_back(&f64::from_bits(bits)).to_bits(), bits);
    }
    assert_eq!(read_back(&f32::from_bits(0xff80_0001)).to_bits(), 0xff80_0001);
}

#[test]
fn collections_that_iterate_in_any_order_are_stored() {
    let sets = (0..50u32).map(|key| (key, HashSet::<u32>::from_iter(key..300)));
    let map = HashMap::<_, _>::from_iter(sets);
    encode_checked::<Postcard, _>(&map).unwrap();
    round_trips([map]);
    assert_eq!(read_back(&BinaryHeap::from([1, 5, 3, 9])).into_sorted_vec(), [1, 3, 5, 9]);
}

#[test]
fn untagged_tagged_and_flattened_types_are_kept() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    #[serde(untagged)]
    enum Untagged {
        Number(i64),
        Address(IpAddr),
        Pair(u8, String),
        Json(Value),
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    #[serde(tag = "t", content = "c")]
    enum Adjacent {
        Unit,
        Wide(u128),
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Flat {
        id: u128,
        #[serde(flatten)]
        order: Order,
        #[serde(flatten)]
        rest: HashMap<String, Value>,
    }
    let address = Untagged::Address(Ipv6Addr::LOCALHOST.into());
    round_trips([
        Untagged::Number(-1),
        address,
        Untagged::Pair(1, "a".into()),
        Untagged::Json(json!({})),
    ]);
    round_trips([Adjacent::Unit, Adjacent::Wide(u128::MAX)]);
    round_trips([Event::Logout, Event::Other { plain: plains(), counts: [(7, -7)].into() }]);
    let rest = (0..20).map(|key| (key.to_string(), json!([key]))).collect();
    round_trips([Flat { id: u128::MAX, order: order(None), rest }]);
}

/// Its text is rounded, and its compact form is exact.
#[derive(Debug, PartialEq)]
struct Rounded(f64);

impl Serialize for Rounded {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() {
            true => format!("{:.1}", self.0).serialize(serializer),
            false => self.0.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Rounded {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.is_human_readable() {
            true => Ok(Self(String::deserialize(deserializer)?.parse().unwrap())),
            false => f64::deserialize(deserializer).map(Self),
        }
    }
}

#[test]
fn a_type_with_two_forms_is_stored_in_the_one_that_loses_nothing() {
    let scoped = || SocketAddrV6::new(Ipv6Addr::LOCALHOST, 80, 0, 3);
    round_trips([Rounded(0.125)]);
    round_trips([scoped()]);
    is_refused((Rounded(0.125), scoped()));
}

#[test]
fn types_that_only_postcard_reads_are_kept_and_notice_a_change() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    #[serde(rename_all(serialize = "UPPERCASE"))]
    struct Shouted {
        low: u8,
        high: Option<u8>,
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    #[serde(rename_all(serialize = "UPPERCASE"))]
    struct Swapped {
        high: u8,
        low: Option<u8>,
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct List(Option<Box<List>>);

    round_trips([Shouted { low: 1, high: Some(2) }]);
    let row = encode_checked::<SelfDescribing, _>(&Shouted { low: 1, high: Some(2) }).unwrap();
    assert!(SelfDescribing::decode::<Swapped>(&row).is_err());
    round_trips([(0..400).fold(List(None), |list, _| List(Some(Box::new(list))))]);
}

#[test]
fn a_value_that_serializes_differently_each_time_is_stored() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Salted(#[serde(serialize_with = "salt", deserialize_with = "unsalt")] u32);

    fn salt<S: Serializer>(value: &u32, serializer: S) -> Result<S::Ok, S::Error> {
        static SALT: AtomicU32 = AtomicU32::new(0);
        let salt = SALT.fetch_add(1, Ordering::Relaxed);
        (salt, value ^ salt).serialize(serializer)
    }
    fn unsalt<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
        <(u32, u32)>::deserialize(deserializer).map(|(salt, value)| value ^ salt)
    }
    round_trips([Salted(7)]);
}

#[test]
fn a_value_that_would_read_back_as_another_is_refused() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Meters(f64);
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Feet(f64);
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    #[serde(untagged)]
    enum Ambiguous {
        Small(u8),
        Large(u64),
        Twin(u64),
        Meters(Meters),
        Feet(Feet),
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Lossy {
        #[serde(skip_deserializing)]
        written: u8,
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Defaulted {
        #[serde(default = "one", skip_serializing_if = "is_zero")]
        count: u8,
    }
    fn one() -> u8 {
        1
    }
    fn is_zero(value: &u8) -> bool {
        *value == 0
    }
    round_trips([Ambiguous::Small(5), Ambiguous::Large(500), Ambiguous::Meters(Meters(0.5))]);
    is_refused(vec![Ambiguous::Large(5)]);
    is_refused(vec![Ambiguous::Feet(Feet(0.5))]);
    is_refused(Ambiguous::Twin(500));
    round_trips([(Lossy { written: 0 }, Defaulted { count: 2 })]);
    is_refused(Lossy { written: 1 });
    is_refused(Defaulted { count: 0 });
    is_refused((0..300).fold(json!(1), |inner, _| json!([inner])));
}

#[test]
fn bytes_take_no_more_room_than_themselves() {
    let row = encode_checked::<SelfDescribing, _>(&noise(1, 100_000)).unwrap();
    assert_eq!(row.len(), 100_007);
}

#[test]
fn the_bytes_are_those_that_the_format_describes() {
    let value = (order(Some(200)), -300i32, Plain::Tuple(1, 2), 0.5f32);
    let row = encode_checked::<SelfDescribing, _>(&value).unwrap();
    let expected = b"\xf5\0Y\x0d\x0e\x86coupon\x04\x05\xc8\x85lines\x0d\x0e\x84item\x6a\x8bbackordered\x01\x10\x10\x10\
                     \x07\xab\x02\x0f\x85Tuple\x0c\x02\x01\x02\x08\0\0\0\x3f\x10";
    assert_eq!(row.escape_ascii().to_string(), expected.escape_ascii().to_string());
}

#[test]
fn damaged_rows_are_errors_or_values_and_never_panics() {
    let mut random = common::seeded();
    let value = (json!({ "a": [1, "b", { "c": -1.5 }] }), plains(), u128::MAX);
    let row = encode_checked::<SelfDescribing, _>(&value).unwrap();
    type Row = (Value, Vec<Plain>, u128);
    assert!((0..row.len()).all(|len| SelfDescribing::decode::<Row>(&row[..len]).is_err()));
    let mut errors = 0;
    for _ in 0..5000 {
        let mut damaged = row.clone();
        damaged[random.random_range(..row.len())] = random.random();
        errors += usize::from(SelfDescribing::decode::<Row>(&damaged).is_err());
    }
    assert!(errors > 2500);
    let endless = [&row[..3], &[0x0d; 100_000]].concat();
    assert!(SelfDescribing::decode::<Value>(&endless).is_err());
}

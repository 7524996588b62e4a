//! Self-describing values as JSON, and back.

use std::fmt;

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_json::{Map, Value as Json};
use yieldstore::{Codec, SelfDescribing};

const F32: &str = "f32";
const UNIT: &str = "unit";

/// A value of any type.
struct Any {
    json: Json,
    /// The same lists and objects, with [`F32`] and [`UNIT`] where the JSON does not show those types.
    hints: Json,
    /// What it has that would read back from the JSON as something else.
    loss: Option<&'static str>,
}

pub fn decode(bytes: &[u8]) -> Option<Json> {
    SelfDescribing::decode::<Any>(bytes).ok().map(|any| any.json)
}

/// Fails unless the JSON of a stored value would be read as that value.
pub fn check_exact(bytes: &[u8]) -> Result<(), String> {
    let any = SelfDescribing::decode::<Any>(bytes).map_err(|_| "they are stored by position")?;
    any.loss.map_or(Ok(()), |what| Err(format!("JSON cannot spell {what}")))
}

/// The tool does not know the table's type, and so goes by `example`. It refuses a part of another kind than
/// the same part there. With `is_unit`, the type is known to be `()`.
pub fn encode(json: &Json, example: Option<&[u8]>, is_unit: bool) -> Result<Vec<u8>, String> {
    let example = example.and_then(|bytes| SelfDescribing::decode::<Any>(bytes).ok());
    let (stored, hints) = example.map_or((Json::Null, Json::Null), |any| (any.json, any.hints));
    check_kinds(json, &stored)?;
    let hints = if is_unit { UNIT.into() } else { hints };
    SelfDescribing::encode(&Guided(json, &hints)).map_err(|error| error.to_string())
}

fn check_kinds(given: &Json, stored: &Json) -> Result<(), String> {
    match (given, stored) {
        (Json::Object(given), Json::Object(stored)) => given.iter().try_for_each(|(name, part)| {
            stored.get(name).map_or(Ok(()), |stored| check_kinds(part, stored))
        }),
        (Json::Array(given), Json::Array(stored)) => {
            given.iter().zip(stored).try_for_each(|(given, stored)| check_kinds(given, stored))
        }
        (Json::Number(given), Json::Number(stored)) if given.is_f64() && !stored.is_f64() => {
            Err(format!("{given} stands where a stored value has an integer"))
        }
        // Any part may be optional, and the variants of an enum are strings and objects.
        (Json::Null, _)
        | (_, Json::Null)
        | (Json::Bool(_), Json::Bool(_))
        | (Json::Number(_), Json::Number(_))
        | (Json::String(_) | Json::Object(_), Json::String(_) | Json::Object(_)) => Ok(()),
        _ => Err(format!("{given} stands where a stored value has {stored}")),
    }
}

/// JSON together with the hints of a stored value.
struct Guided<'j>(&'j Json, &'j Json);

impl Serialize for Guided<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(json, hints) = *self;
        match json {
            Json::Null if hints == UNIT => serializer.serialize_unit(),
            Json::Null => serializer.serialize_none(),
            Json::Number(number) if hints == F32 => {
                serializer.serialize_f32(number.as_f64().unwrap_or_default() as f32)
            }
            Json::Array(parts) => {
                let guided = |(at, part)| Guided(part, hints.get(at).unwrap_or(&hints[0]));
                serializer.collect_seq(parts.iter().enumerate().map(guided))
            }
            Json::Object(parts) => serializer
                .collect_map(parts.iter().map(|(name, part)| (name, Guided(part, &hints[name])))),
            _ => json.serialize(serializer),
        }
    }
}

/// An integer as a number, or beyond 64 bits as a string.
pub fn wide<N: Copy + ToString + TryInto<i64> + TryInto<u64>>(number: N) -> Json {
    let unsigned = TryInto::<u64>::try_into(number).ok().map(Json::from);
    let narrow = unsigned.or_else(|| TryInto::<i64>::try_into(number).ok().map(Json::from));
    narrow.unwrap_or_else(|| number.to_string().into())
}

impl Any {
    fn exact<E>(json: impl Into<Json>) -> Result<Self, E> {
        Ok(Self { json: json.into(), hints: Json::Null, loss: None })
    }

    fn inexact<E>(json: impl Into<Json>, loss: &'static str) -> Result<Self, E> {
        Ok(Self { json: json.into(), hints: Json::Null, loss: Some(loss) })
    }
}

impl Serialize for Any {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.json.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Any {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyVisitor)
    }
}

struct AnyVisitor;

impl<'de> Visitor<'de> for AnyVisitor {
    type Value = Any;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<Any, E> {
        Ok(Any { json: Json::Null, hints: UNIT.into(), loss: None })
    }

    fn visit_none<E>(self) -> Result<Any, E> {
        Any::exact(Json::Null)
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Any, D::Error> {
        let Any { json, hints, loss } = Any::deserialize(deserializer)?;
        Ok(Any { loss: loss.or(json.is_null().then_some("an option inside another")), json, hints })
    }

    fn visit_bool<E>(self, value: bool) -> Result<Any, E> {
        Any::exact(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<Any, E> {
        Any::exact(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<Any, E> {
        Any::exact(value)
    }

    fn visit_i128<E>(self, value: i128) -> Result<Any, E> {
        Any::inexact(wide(value), "an integer beyond 64 bits")
    }

    fn visit_u128<E>(self, value: u128) -> Result<Any, E> {
        Any::inexact(wide(value), "an integer beyond 64 bits")
    }

    fn visit_f32<E: serde::de::Error>(self, value: f32) -> Result<Any, E> {
        // Its shortest text is not that of the same number as an `f64`.
        let any = self.visit_f64::<E>(value.to_string().parse().unwrap_or(value.into()))?;
        Ok(Any { hints: F32.into(), ..any })
    }

    fn visit_f64<E>(self, value: f64) -> Result<Any, E> {
        match value.is_finite() {
            true => Any::exact(value),
            false => Any::inexact(value.to_string(), "an infinity or NaN"),
        }
    }

    fn visit_str<E>(self, value: &str) -> Result<Any, E> {
        Any::exact(value)
    }

    fn visit_bytes<E>(self, value: &[u8]) -> Result<Any, E> {
        Any::inexact(value, "a string of bytes, such as a UUID")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut sequence: A) -> Result<Any, A::Error> {
        let mut elements = Vec::new();
        let mut hints = Vec::new();
        let mut loss = None;
        while let Some(element) = sequence.next_element::<Any>()? {
            loss = loss.or(element.loss);
            elements.push(element.json);
            hints.push(element.hints);
        }
        Ok(Any { json: elements.into(), hints: hints.into(), loss })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Any, A::Error> {
        let mut entries = Map::new();
        let mut hints = Map::new();
        let mut loss = None;
        while let Some((key, value)) = map.next_entry::<Any, Any>()? {
            let odd_key = (!key.json.is_string()).then_some("a map whose keys are not strings");
            loss = loss.or(odd_key).or(value.loss);
            let name = key.json.as_str().map_or_else(|| key.json.to_string(), Into::into);
            hints.insert(name.clone(), value.hints);
            entries.insert(name, value.json);
        }
        Ok(Any { json: entries.into(), hints: hints.into(), loss })
    }
}

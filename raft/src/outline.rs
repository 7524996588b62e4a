//! What a stored value holds, read without knowing its type.

use std::{collections::BTreeSet, fmt};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{MapAccess, SeqAccess, Visitor},
};

/// The path to every field and every scalar in a value, such as `leader_id.term.7`.
///
/// Positions in lists are left out, because a hashed set has another order each time it is written.
#[derive(Default)]
pub(crate) struct Outline(BTreeSet<String>);

impl Outline {
    pub(crate) fn first_missing_from<'a>(&'a self, other: &'a Self) -> Option<&'a String> {
        self.0.difference(&other.0).next()
    }

    fn scalar<E>(value: impl ToString) -> Result<Self, E> {
        Ok(Self(BTreeSet::from([value.to_string()])))
    }
}

/// A codec decodes only types that it could also encode.
impl Serialize for Outline {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! visit_scalars {
    ($($method:ident: $scalar:ty),*) => {$(
        fn $method<E>(self, value: $scalar) -> Result<Self, E> {
            Self::scalar(value)
        }
    )*};
}

impl<'de> Visitor<'de> for Outline {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    visit_scalars!(visit_bool: bool, visit_f64: f64, visit_str: &str);
    visit_scalars!(visit_i64: i64, visit_i128: i128, visit_u64: u64, visit_u128: u128);

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Self, E> {
        Self::scalar(bytes.escape_ascii())
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_none<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_some<D: Deserializer<'de>>(self, inner: D) -> Result<Self, D::Error> {
        inner.deserialize_any(self)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<Self, D::Error> {
        inner.deserialize_any(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(Self(item)) = items.next_element()? {
            self.0.extend(item);
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut fields: A) -> Result<Self, A::Error> {
        while let Some((Self(key), Self(value))) = fields.next_entry()? {
            let key = Vec::from_iter(key).join(",");
            self.0.extend(value.iter().map(|path| format!("{key}.{path}")));
            self.0.insert(key);
        }
        Ok(self)
    }
}

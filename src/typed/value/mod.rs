//! Turning values into bytes that are known to read back.

mod codec;
mod decode;
mod encode;
mod row;
mod tag;

use std::{
    any::{TypeId, type_name},
    mem::discriminant,
};

use serde::{Serialize, de::DeserializeOwned};

pub use self::codec::{Codec, CodecError, Postcard, SelfDescribing, encode_checked};
use self::row::Form;
pub(super) use self::row::is_self_describing;
use super::{
    fingerprint,
    problem::{Outcome, Problem},
};
use crate::{Error, Result};

const MAX_CODEC_NAME_LEN: usize = 32;

/// A table's codec, with its type erased so that it is no parameter of the table.
pub(super) enum ValueFormat<V> {
    SelfDescribing,
    Postcard,
    Custom {
        name: &'static str,
        /// It does not take a `&V`, which would stop `TypedTable` from being covariant in `V`.
        encode: fn(&dyn erased_serde::Serialize) -> Result<Vec<u8>, CodecError>,
        decode: fn(&[u8]) -> Result<V, CodecError>,
    },
}

impl<V> Clone for ValueFormat<V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for ValueFormat<V> {}

impl<V: Serialize + DeserializeOwned> ValueFormat<V> {
    pub(super) fn of<C: Codec>() -> Result<Self> {
        let name = C::NAME;
        if TypeId::of::<C>() == TypeId::of::<SelfDescribing>() {
            Ok(Self::SelfDescribing)
        } else if TypeId::of::<C>() == TypeId::of::<Postcard>() {
            Ok(Self::Postcard)
        } else if Self::built_in(name).is_none()
            && (1..=MAX_CODEC_NAME_LEN).contains(&name.len())
            && name.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        {
            Ok(Self::Custom { name, encode: |value| C::encode(&value), decode: C::decode })
        } else {
            Err(Error::invalid_input(format!(
                "a codec cannot be named {name:?}; give it 1 to {MAX_CODEC_NAME_LEN} printable ASCII \
                 characters that are not the name of a built-in codec"
            )))
        }
    }

    pub(super) fn built_in(name: &str) -> Option<Self> {
        [Self::SelfDescribing, Self::Postcard].into_iter().find(|format| format.name() == name)
    }

    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::SelfDescribing => SelfDescribing::NAME,
            Self::Postcard => Postcard::NAME,
            Self::Custom { name, .. } => name,
        }
    }

    /// The bytes for `value`, which have been read back and found the same.
    pub(super) fn encode(&self, value: &V) -> Outcome<Vec<u8>> {
        let checked = |row: Outcome<Vec<u8>>| self.check(value, row?);
        match self {
            Self::SelfDescribing => {
                let mut attempts = Form::ALL.into_iter().map(|form| checked(form.write(value)));
                let usual = attempts.next().expect("there is a first form");
                usual.or_else(|problem| attempts.find_map(Result::ok).ok_or(problem))
            }
            Self::Postcard => checked(row::write_postcard(value)),
            Self::Custom { encode, .. } => checked(encode(value).map_err(Problem::new)),
        }
    }

    pub(super) fn decode(&self, row: &[u8]) -> Outcome<V> {
        match self {
            Self::SelfDescribing => row::read_as_self_describing(row),
            Self::Postcard => row::read_as_postcard(row),
            Self::Custom { decode, .. } => decode(row).map_err(Problem::new),
        }
    }

    fn check(&self, value: &V, row: Vec<u8>) -> Outcome<Vec<u8>> {
        let copy = self
            .decode(&row)
            .map_err(|problem| Problem::new(format_args!("it would not read back: {problem}")))?;
        if fingerprint::is_same(value, &copy) && !is_another_variant(value, &copy) {
            return Ok(row);
        }
        Err(Problem::new("it would read back as a different value"))
    }
}

/// Two variants of an untagged enum can serialize alike, and then only the discriminant shows that
/// the wrong one was read. Other enums are left alone, as a `Cow` rightly comes back owned.
fn is_another_variant<V: DeserializeOwned>(value: &V, copy: &V) -> bool {
    discriminant(value) != discriminant(copy)
        && !type_name::<V>().starts_with("alloc::borrow::Cow<")
        && decode::guesses_its_type::<V>()
}

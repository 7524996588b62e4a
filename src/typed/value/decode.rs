//! Reading the self-describing format.
//!
//! Serde's visitors are lenient: a struct takes its fields from a sequence by position, and an `f32`
//! takes any number and rounds it. That would turn a change of type into wrong values. So when a
//! type says what it expects, this decoder gives it only what converts without loss.

use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, Error as _, Unexpected, Visitor,
};

use super::tag::*;
use crate::typed::problem::{Outcome, Problem};

/// Bounds the stack that the bytes of a row can make a reader use.
const MAX_DEPTH: usize = 256;

/// Reads a value that takes up all of `input`.
pub(super) fn read<T: DeserializeOwned>(input: &[u8], human_readable: bool) -> Outcome<T> {
    let mut decoder = Decoder::new(input, human_readable);
    let value = T::deserialize(&mut decoder)?;
    if decoder.input.is_empty() { Ok(value) } else { Err(Problem::new("it has bytes left over")) }
}

/// Reads a string of bytes that takes up all of `input`.
pub(super) fn read_bytes(input: &[u8]) -> Outcome<&[u8]> {
    let mut decoder = Decoder::new(input, false);
    match decoder.item()? {
        Item::Bytes(bytes) if decoder.input.is_empty() => Ok(bytes),
        _ => Err(malformed()),
    }
}

/// Whether `T` finds out what it is by looking at the data, as an untagged enum does.
pub(super) fn guesses_its_type<T: DeserializeOwned>() -> bool {
    let mut decoder = Decoder::new(&[], false);
    let _ = T::deserialize(&mut decoder);
    decoder.was_asked_for_anything
}

#[cold]
fn malformed() -> Problem {
    Problem::new("it is cut short or malformed")
}

/// A scalar, or the start of a value that has parts.
#[derive(Clone, Copy)]
enum Item<'de> {
    Unit,
    Bool(bool),
    None,
    Some,
    Positive(u128),
    Negative(i128),
    F32(f32),
    F64(f64),
    Str(&'de str),
    Bytes(&'de [u8]),
    PackedSeq(&'de [u8]),
    Seq,
    Map,
    Variant,
}

impl Item<'_> {
    #[cold]
    fn is_not(self, expected: &dyn de::Expected) -> Problem {
        let found = match self {
            Item::Unit => Unexpected::Unit,
            Item::Bool(value) => Unexpected::Bool(value),
            Item::None | Item::Some => Unexpected::Option,
            Item::Positive(value) => {
                return Problem::new(format_args!("{value} is not {expected}"));
            }
            Item::Negative(value) => {
                return Problem::new(format_args!("{value} is not {expected}"));
            }
            Item::F32(value) => Unexpected::Float(value.into()),
            Item::F64(value) => Unexpected::Float(value),
            Item::Str(_) => Unexpected::Other("string"),
            Item::Bytes(bytes) => Unexpected::Bytes(bytes),
            Item::PackedSeq(_) | Item::Seq => Unexpected::Seq,
            Item::Map => Unexpected::Map,
            Item::Variant => Unexpected::Enum,
        };
        Problem::invalid_type(found, expected)
    }

    /// The number, if an `f64` holds it exactly.
    fn as_f64(self) -> Option<f64> {
        let is_exact = |magnitude: u128| {
            magnitude == 0 || magnitude >> magnitude.trailing_zeros() >> f64::MANTISSA_DIGITS == 0
        };
        match self {
            Item::F32(value) => Some(value.into()),
            Item::F64(value) => Some(value),
            Item::Positive(value) if is_exact(value) => Some(value as f64),
            Item::Negative(value) if is_exact(value.unsigned_abs()) => Some(value as f64),
            _ => None,
        }
    }
}

struct Decoder<'de> {
    input: &'de [u8],
    depth: usize,
    human_readable: bool,
    was_asked_for_anything: bool,
}

impl<'de> Decoder<'de> {
    fn new(input: &'de [u8], human_readable: bool) -> Self {
        Self { input, depth: 0, human_readable, was_asked_for_anything: false }
    }

    fn take<const LEN: usize>(&mut self) -> Outcome<[u8; LEN]> {
        let (bytes, rest) = self.input.split_first_chunk().ok_or_else(malformed)?;
        self.input = rest;
        Ok(*bytes)
    }

    /// Takes the next byte if it is `tag`.
    fn take_tag(&mut self, tag: u8) -> bool {
        let rest = self.input.strip_prefix(&[tag]);
        self.input = rest.unwrap_or(self.input);
        rest.is_some()
    }

    fn varint(&mut self) -> Outcome<u128> {
        let mut value = 0;
        for shift in (0..u128::BITS).step_by(7) {
            let [byte] = self.take()?;
            let bits = u128::from(byte & 0x7f);
            if bits << shift >> shift != bits {
                break;
            }
            value |= bits << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(malformed())
    }

    fn slice(&mut self, len: u128) -> Outcome<&'de [u8]> {
        usize::try_from(len).ok().and_then(|len| self.input.split_off(..len)).ok_or_else(malformed)
    }

    fn counted_slice(&mut self) -> Outcome<&'de [u8]> {
        let len = self.varint()?;
        self.slice(len)
    }

    fn item(&mut self) -> Outcome<Item<'de>> {
        let text = |bytes| str::from_utf8(bytes).map(Item::Str).map_err(|_| malformed());
        let [tag] = self.take()?;
        Ok(match tag {
            UNIT => Item::Unit,
            FALSE | TRUE => Item::Bool(tag == TRUE),
            NONE => Item::None,
            SOME => Item::Some,
            BYTE => Item::Positive(u8::from_le_bytes(self.take()?).into()),
            POSITIVE => Item::Positive(self.varint()?),
            NEGATIVE => Item::Negative(!i128::try_from(self.varint()?).map_err(|_| malformed())?),
            F32 => Item::F32(f32::from_le_bytes(self.take()?)),
            F64 => Item::F64(f64::from_le_bytes(self.take()?)),
            STR => text(self.counted_slice()?)?,
            BYTES => Item::Bytes(self.counted_slice()?),
            PACKED_SEQ => Item::PackedSeq(self.counted_slice()?),
            SEQ => Item::Seq,
            MAP => Item::Map,
            VARIANT => Item::Variant,
            SMALL_INT..SHORT_STR => Item::Positive((tag - SMALL_INT).into()),
            SHORT_STR.. => text(self.slice((tag - SHORT_STR).into())?)?,
            _ => return Err(malformed()),
        })
    }

    /// The next item for a type that is not an `Option`. A field that has stopped being optional
    /// still reads the rows in which it was present.
    fn required_item(&mut self) -> Outcome<Item<'de>> {
        self.take_tag(SOME);
        self.item()
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        if self.depth == MAX_DEPTH {
            return Err(Problem::new(format_args!("it is nested over {MAX_DEPTH} levels deep")));
        }
        self.depth += 1;
        let value = read(self);
        self.depth -= 1;
        value
    }

    /// Lends the parts of a sequence or a map to `visit`, which must take them all.
    fn parts<T>(&mut self, visit: impl FnOnce(&mut Parts<'_, 'de>) -> Outcome<T>) -> Outcome<T> {
        self.nested(|decoder| {
            let value = visit(&mut Parts { decoder, are_fields: false })?;
            if decoder.take_tag(END) { Ok(value) } else { Err(too_many_elements()) }
        })
    }

    fn visit_packed<V: Visitor<'de>>(&self, bytes: &'de [u8], visitor: V) -> Outcome<V::Value> {
        let mut elements = PackedElements { bytes, human_readable: self.human_readable };
        let value = visitor.visit_seq(&mut elements)?;
        if elements.bytes.is_empty() { Ok(value) } else { Err(too_many_elements()) }
    }
}

#[cold]
fn too_many_elements() -> Problem {
    Problem::new("it has more elements than the type")
}

macro_rules! integers {
    ($($method:ident => $visit:ident),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
            let item = self.required_item()?;
            let value = match item {
                Item::Positive(value) => value.try_into().ok(),
                Item::Negative(value) => value.try_into().ok(),
                _ => None,
            };
            match value {
                Some(value) => visitor.$visit(value),
                None => Err(item.is_not(&visitor)),
            }
        }
    )*};
}

/// Defines methods that read as another one does, whatever their other arguments.
macro_rules! same_as {
    ($($method:ident($($argument:ty),*) => $other:ident;)*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $argument,)* visitor: V) -> Outcome<V::Value> {
            self.$other(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Decoder<'de> {
    type Error = Problem;

    integers!(
        deserialize_i8 => visit_i8, deserialize_i16 => visit_i16, deserialize_i32 => visit_i32,
        deserialize_i64 => visit_i64, deserialize_i128 => visit_i128,
        deserialize_u8 => visit_u8, deserialize_u16 => visit_u16, deserialize_u32 => visit_u32,
        deserialize_u64 => visit_u64, deserialize_u128 => visit_u128
    );

    same_as! {
        deserialize_char() => deserialize_str;
        deserialize_string() => deserialize_str;
        deserialize_byte_buf() => deserialize_bytes;
        deserialize_unit_struct(&'static str) => deserialize_unit;
        deserialize_tuple(usize) => deserialize_seq;
        deserialize_tuple_struct(&'static str, usize) => deserialize_seq;
        deserialize_identifier() => deserialize_any;
        deserialize_ignored_any() => deserialize_any;
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        self.was_asked_for_anything = true;
        match self.item()? {
            Item::Unit => visitor.visit_unit(),
            Item::Bool(value) => visitor.visit_bool(value),
            Item::None => visitor.visit_none(),
            Item::Some => self.nested(|decoder| visitor.visit_some(decoder)),
            // Most visitors know no wider integers than 64 bits.
            Item::Positive(value) => match value.try_into() {
                Ok(narrow) => visitor.visit_u64(narrow),
                Err(_) => visitor.visit_u128(value),
            },
            Item::Negative(value) => match value.try_into() {
                Ok(narrow) => visitor.visit_i64(narrow),
                Err(_) => visitor.visit_i128(value),
            },
            Item::F32(value) => visitor.visit_f32(value),
            Item::F64(value) => visitor.visit_f64(value),
            Item::Str(text) => visitor.visit_borrowed_str(text),
            Item::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
            Item::PackedSeq(bytes) => self.visit_packed(bytes, visitor),
            Item::Seq => self.parts(|parts| visitor.visit_seq(parts)),
            Item::Map => self.parts(|parts| visitor.visit_map(parts)),
            // The buffer behind untagged and flattened types takes a variant only as a map.
            Item::Variant => {
                self.nested(|decoder| visitor.visit_map(Variant { decoder, is_name_read: false }))
            }
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.required_item()? {
            Item::Bool(value) => visitor.visit_bool(value),
            other => Err(other.is_not(&visitor)),
        }
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        let item = self.required_item()?;
        match (item, item.as_f64()) {
            (Item::F32(value), _) => visitor.visit_f32(value),
            (_, Some(wide)) if f64::from(wide as f32) == wide || wide.is_nan() => {
                visitor.visit_f32(wide as f32)
            }
            _ => Err(item.is_not(&visitor)),
        }
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        let item = self.required_item()?;
        match item.as_f64() {
            Some(value) => visitor.visit_f64(value),
            None => Err(item.is_not(&visitor)),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.required_item()? {
            Item::Str(text) => visitor.visit_borrowed_str(text),
            other => Err(other.is_not(&visitor)),
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.required_item()? {
            Item::Bytes(bytes) | Item::PackedSeq(bytes) => visitor.visit_borrowed_bytes(bytes),
            Item::Str(text) => visitor.visit_borrowed_str(text),
            other => Err(other.is_not(&visitor)),
        }
    }

    /// A field that has become optional reads its earlier rows as present.
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        if self.take_tag(NONE) {
            return visitor.visit_none();
        }
        self.take_tag(SOME);
        self.nested(|decoder| visitor.visit_some(decoder))
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.required_item()? {
            Item::Unit => visitor.visit_unit(),
            other => Err(other.is_not(&visitor)),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Outcome<V::Value> {
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.required_item()? {
            Item::Seq => self.parts(|parts| visitor.visit_seq(parts)),
            Item::PackedSeq(bytes) | Item::Bytes(bytes) => self.visit_packed(bytes, visitor),
            other => Err(other.is_not(&visitor)),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.required_item()? {
            Item::Map => self.parts(|parts| visitor.visit_map(parts)),
            other => Err(other.is_not(&visitor)),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        match self.required_item()? {
            Item::Map => self.parts(|parts| {
                parts.are_fields = true;
                visitor.visit_map(parts)
            }),
            other => Err(other.is_not(&visitor)),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        match self.required_item()? {
            Item::Str(name) => visitor.visit_enum(de::value::BorrowedStrDeserializer::new(name)),
            // The tool writes a variant as JSON has it, which is a map of one entry.
            item @ (Item::Variant | Item::Map) => {
                let value = self.nested(|decoder| {
                    visitor.visit_enum(Variant { decoder, is_name_read: false })
                })?;
                let is_whole = matches!(item, Item::Variant) || self.take_tag(END);
                is_whole.then_some(value).ok_or_else(|| Problem::new("a struct or map is no enum"))
            }
            other => Err(other.is_not(&visitor)),
        }
    }

    fn is_human_readable(&self) -> bool {
        self.human_readable
    }
}

/// Reads the name of a field or a variant. Serde would also take a number there, as a position.
fn name<'de, S: DeserializeSeed<'de>>(decoder: &mut Decoder<'de>, seed: S) -> Outcome<S::Value> {
    match decoder.item()? {
        Item::Str(name) => seed.deserialize(de::value::BorrowedStrDeserializer::new(name)),
        other => Err(other.is_not(&"a name")),
    }
}

/// The elements of a sequence, or the entries of a map.
struct Parts<'d, 'de> {
    decoder: &'d mut Decoder<'de>,
    are_fields: bool,
}

impl Parts<'_, '_> {
    fn has_ended(&self) -> bool {
        self.decoder.input.first() == Some(&END)
    }
}

impl<'de> de::SeqAccess<'de> for Parts<'_, 'de> {
    type Error = Problem;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        if self.has_ended() { Ok(None) } else { seed.deserialize(&mut *self.decoder).map(Some) }
    }
}

impl<'de> de::MapAccess<'de> for Parts<'_, 'de> {
    type Error = Problem;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        if self.are_fields && !self.has_ended() {
            return name(self.decoder, seed).map(Some);
        }
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<S::Value> {
        seed.deserialize(&mut *self.decoder)
    }
}

/// Each integer below 256 as a value of its own, so that an element of a packed sequence is read
/// like any other.
static UNPACKED: [[u8; 2]; 256] = {
    let mut values = [[BYTE, 0]; 256];
    let mut byte = 0;
    while byte < values.len() {
        values[byte][1] = byte as u8;
        byte += 1;
    }
    values
};

struct PackedElements<'de> {
    bytes: &'de [u8],
    human_readable: bool,
}

impl<'de> de::SeqAccess<'de> for PackedElements<'de> {
    type Error = Problem;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        let Some(&byte) = self.bytes.split_off_first() else { return Ok(None) };
        let mut decoder = Decoder::new(&UNPACKED[usize::from(byte)], self.human_readable);
        seed.deserialize(&mut decoder).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.bytes.len())
    }
}

/// A variant that has data, to be read as an enum or as a map of one entry.
struct Variant<'d, 'de> {
    decoder: &'d mut Decoder<'de>,
    is_name_read: bool,
}

impl<'de> de::MapAccess<'de> for Variant<'_, 'de> {
    type Error = Problem;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        if std::mem::replace(&mut self.is_name_read, true) {
            return Ok(None);
        }
        name(self.decoder, seed).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<S::Value> {
        seed.deserialize(&mut *self.decoder)
    }
}

impl<'de> de::EnumAccess<'de> for Variant<'_, 'de> {
    type Error = Problem;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Outcome<(S::Value, Self)> {
        Ok((name(self.decoder, seed)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, 'de> {
    type Error = Problem;

    fn unit_variant(self) -> Outcome<()> {
        Err(Problem::new("its variant has data, and the type's has none"))
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Outcome<S::Value> {
        seed.deserialize(self.decoder)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Outcome<V::Value> {
        self.decoder.deserialize_seq(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        self.decoder.deserialize_struct("", fields, visitor)
    }
}

//! Reading a key.
//!
//! A deserializer sees more of a type than a serializer does: the size of each part, and each enum
//! that it builds. So reading a key back is also how its order is checked before it is stored, and
//! how a prefix is matched against the key type.

use std::{any::type_name, marker::PhantomData, path::PathBuf};

use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::{
    Dialect,
    bytes::*,
    field::Field,
    moment,
    shape::Shape,
    types::{TypeFacts, discriminant_of, is_derived_visitor},
};
use crate::typed::problem::{Outcome, Problem};

/// Bounds the stack that the bytes of a recursive key can make a reader use.
const MAX_DEPTH: usize = 1024;

/// Reads a key that takes up all of `input`. Given the key type's shape, it also refuses a key whose
/// bytes may not sort as it does.
pub(super) fn read<K: DeserializeOwned>(
    input: &[u8],
    dialect: Dialect,
    check_order_by: Option<&Shape>,
) -> Outcome<K> {
    let mut decoder = Decoder { check_order_by, ..Decoder::new::<K>(input, dialect) };
    let key = decoder.part(PhantomData)?;
    if decoder.input.is_empty() { Ok(key) } else { Err(Problem::new("it has bytes left over")) }
}

/// Checks that a `K` can begin with `fields`, whose bytes are `input`. It reads a key from them, and
/// compares each field that the key asks for, until they are used up.
pub(super) fn match_prefix<K: DeserializeOwned>(
    input: &[u8],
    dialect: Dialect,
    fields: &[Field],
) -> Outcome<()> {
    let mut decoder = Decoder { prefix: Some(fields), ..Decoder::new::<K>(input, dialect) };
    match decoder.part(PhantomData::<K>) {
        Err(_) if decoder.is_past_prefix => Ok(()),
        Ok(_) if !decoder.input.is_empty() => Err(Problem::new("it has more fields than a key")),
        outcome => outcome.map(drop),
    }
}

#[cold]
fn malformed() -> Problem {
    Problem::new("it is cut short or malformed")
}

struct Decoder<'k> {
    input: &'k [u8],
    dialect: Dialect,
    /// The type of the innermost part that is being read.
    current: TypeFacts,
    is_reversed: bool,
    depth: usize,
    /// The name of the newtype that the next field is the content of.
    newtype: Option<&'static str>,
    check_order_by: Option<&'k Shape>,
    /// The fields of a prefix that are still to be matched.
    prefix: Option<&'k [Field]>,
    is_past_prefix: bool,
}

impl<'k> Decoder<'k> {
    fn new<K>(input: &'k [u8], dialect: Dialect) -> Self {
        Self {
            input,
            dialect,
            current: TypeFacts::of::<K>(),
            is_reversed: false,
            depth: 0,
            newtype: None,
            check_order_by: None,
            prefix: None,
            is_past_prefix: false,
        }
    }

    fn is_ordered(&self) -> bool {
        self.dialect == Dialect::Ordered
    }

    /// Reads the whole key or any part of it. This is where the part's Rust type is known.
    fn part<'de, S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<S::Value> {
        self.within(TypeFacts::of::<S::Value>(), |decoder| seed.deserialize(decoder))
    }

    fn within<T>(
        &mut self,
        part: TypeFacts,
        read: impl FnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        if self.depth == MAX_DEPTH {
            return Err(Problem::new(format_args!("it is nested over {MAX_DEPTH} levels deep")));
        }
        let is_reversed = part.name.is_reversed && self.is_ordered();
        if is_reversed {
            self.stop_after_prefix()?;
            if self.take()? != [REVERSED] {
                return Err(Problem::new("it is not reversed where the key type is"));
            }
        }
        self.current = part;
        self.is_reversed ^= is_reversed;
        self.depth += 1;
        let value = read(self)?;
        self.depth -= 1;
        self.is_reversed ^= is_reversed;
        Ok(value)
    }

    fn take<const LEN: usize>(&mut self) -> Outcome<[u8; LEN]> {
        let (bytes, rest) = self.input.split_first_chunk().ok_or_else(malformed)?;
        self.input = rest;
        Ok(if self.is_reversed { bytes.map(|byte| !byte) } else { *bytes })
    }

    fn flag(&mut self) -> Outcome<bool> {
        match self.take()? {
            [byte @ (0 | 1)] => Ok(byte == 1),
            _ => Err(malformed()),
        }
    }

    /// Serde has no way to stop reading but an error.
    fn stop_after_prefix(&mut self) -> Outcome<()> {
        self.is_past_prefix = self.prefix.is_some_and(<[_]>::is_empty);
        if self.is_past_prefix { Err(Problem::new("the prefix has ended")) } else { Ok(()) }
    }

    /// Notes that the key type asks for a field of this kind.
    fn field(&mut self, kind: &'static str) -> Outcome<&mut Self> {
        let wanted = Field { kind, is_reversed: self.is_reversed, type_name: self.newtype.take() };
        self.stop_after_prefix()?;
        match self.prefix.as_mut().and_then(|fields| fields.split_off_first()) {
            Some(given) if !given.can_stand_for(wanted) => {
                Err(Problem::new(format_args!("it has {given} where the key has {wanted}")))
            }
            _ => Ok(self),
        }
    }

    fn string(&mut self) -> Outcome<Vec<u8>> {
        match self.take()? {
            [EMPTY] => Ok(Vec::new()),
            [CHUNKS] => self.chunks(),
            _ => Err(malformed()),
        }
    }

    fn chunks(&mut self) -> Outcome<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            let [chunk @ .., len] = self.take::<{ CHUNK_LEN + 1 }>()?;
            match len {
                MORE_CHUNKS => bytes.extend(chunk),
                1..MORE_CHUNKS => {
                    bytes.extend(&chunk[..len.into()]);
                    return Ok(bytes);
                }
                _ => return Err(malformed()),
            }
        }
    }

    fn file_path(&mut self) -> Outcome<String> {
        let mut path = PathBuf::new();
        loop {
            match self.take()? {
                [PATH_END] => return path.into_os_string().into_string().map_err(|_| malformed()),
                [PATH_ROOT] => path.push("/"),
                [PATH_CURRENT] => path.push("."),
                [PATH_PARENT] => path.push(".."),
                [PATH_NAME] => path.push(String::from_utf8(self.chunks()?).map_err(Problem::new)?),
                _ => return Err(malformed()),
            }
        }
    }

    /// Reads a string, or the text of a moment or a file path. The type `visited` is made from it,
    /// which is another than the current one inside a transparent wrapper.
    fn text(&mut self, visited: TypeFacts) -> Outcome<String> {
        let (current, is_ordered) = (self.current, self.is_ordered());
        let first = self.input.first().map(|&byte| if self.is_reversed { !byte } else { byte });
        if is_ordered && current.name.is_file_path() {
            let is_path = self.field("path")?.take()? == [FILE_PATH];
            return if is_path { self.file_path() } else { Err(malformed()) };
        }
        if is_ordered && first == Some(MOMENT) && current.name.path() != type_name::<String>() {
            let [_, bytes @ ..] = self.field("time")?.take::<{ moment::LEN + 1 }>()?;
            return moment::decode(bytes).ok_or_else(malformed);
        }
        let bytes = self.field("str")?.string()?;
        let is_checked = self.check_order_by.is_some() || self.prefix.is_some();
        if is_ordered && is_checked && !(current.sorts_as_text() && visited.sorts_as_text()) {
            let name = current.name.path();
            return Err(Problem::new(format_args!("{name} may not sort as its text does")));
        }
        String::from_utf8(bytes).map_err(Problem::new)
    }

    /// Reads a struct. A field that serde skips is in no key, so keys that differ in it would
    /// overwrite each other. It shows in the struct being larger than the fields that were read.
    fn structure<'de, V: Visitor<'de>>(&mut self, len: usize, visitor: V) -> Outcome<V::Value> {
        let mut fields = Fields { decoder: self, left: len, bytes: 0 };
        let value = visitor.visit_seq(&mut fields)?;
        let has_more =
            size_of::<V::Value>() > fields.bytes.next_multiple_of(align_of::<V::Value>());
        if has_more && self.check_order_by.is_some() && is_derived_visitor::<V>() {
            let name = type_name::<V::Value>();
            return Err(Problem::new(format_args!("{name} has a field that is skipped")));
        }
        Ok(value)
    }
}

macro_rules! integers {
    ($($method:ident => $visit:ident($type:ident)),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
            let bytes = self.field(stringify!($type))?.take()?;
            visitor.$visit($type::from_be_bytes(bytes) ^ $type::MIN)
        }
    )*};
}

macro_rules! floats {
    ($($method:ident => $visit:ident($type:ident, $bits:ident)),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
            let bits = $bits::from_be_bytes(self.field(stringify!($type))?.take()?);
            let sign = (-0.0 as $type).to_bits();
            visitor.$visit($type::from_bits(if bits & sign == 0 { !bits } else { bits ^ sign }))
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Decoder<'_> {
    type Error = Problem;

    integers!(
        deserialize_i8 => visit_i8(i8), deserialize_i16 => visit_i16(i16),
        deserialize_i32 => visit_i32(i32), deserialize_i64 => visit_i64(i64),
        deserialize_u8 => visit_u8(u8), deserialize_u16 => visit_u16(u16),
        deserialize_u32 => visit_u32(u32), deserialize_u64 => visit_u64(u64),
        deserialize_i128 => visit_i128(i128), deserialize_u128 => visit_u128(u128)
    );
    floats!(deserialize_f32 => visit_f32(f32, u32), deserialize_f64 => visit_f64(f64, u64));
    serde::forward_to_deserialize_any!(map identifier ignored_any);

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Outcome<V::Value> {
        Err(Problem::new("maps, and untagged or internally tagged types, have no ordered form"))
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        visitor.visit_bool(self.field("bool")?.flag()?)
    }

    fn deserialize_char<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        let code = u32::from_be_bytes(self.field("char")?.take()?);
        visitor.visit_char(char::from_u32(code).ok_or_else(malformed)?)
    }

    /// Types that parse their text ask for it this way. `memcomparable` cannot read them, so no
    /// table in its dialect has such keys, and it would store them in the order of their text.
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        if !self.is_ordered() {
            return Err(Problem::new("only a table made in format version 2 can hold its type"));
        }
        self.deserialize_string(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        visitor.visit_string(self.text(TypeFacts::of::<V::Value>())?)
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        visitor.visit_bytes(&self.field("bytes")?.string()?)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        visitor.visit_byte_buf(self.field("bytes")?.string()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        if !self.field("Option")?.flag()? {
            return visitor.visit_none();
        }
        self.within(TypeFacts::inside_option::<V::Value>(), |decoder| visitor.visit_some(decoder))
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Outcome<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Outcome<V::Value> {
        self.newtype = Some(name);
        if self.is_ordered() && is_derived_visitor::<V>() {
            return self.structure(1, visitor);
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        visitor.visit_seq(Elements(self.field("sequence")?))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Outcome<V::Value> {
        visitor.visit_seq(Fields { decoder: self, left: len, bytes: 0 })
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        len: usize,
        visitor: V,
    ) -> Outcome<V::Value> {
        self.structure(len, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        self.structure(fields.len(), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        self.newtype = Some(name);
        let index = match self.field("enum")?.take()? {
            [WIDE_VARIANT] if self.is_ordered() => u32::from_be_bytes(self.take()?),
            [index] => index.into(),
        };
        let value = visitor.visit_enum(Variant { decoder: self, index })?;
        let name = type_name::<V::Value>();
        match self.check_order_by {
            Some(shape) if !shape.sorts_by_position(name, index, discriminant_of(&value)) => {
                Err(Problem::new(format_args!("the discriminants of {name} may not ascend")))
            }
            _ => Ok(value),
        }
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The elements of a sequence.
struct Elements<'d, 'k>(&'d mut Decoder<'k>);

impl<'de> de::SeqAccess<'de> for Elements<'_, '_> {
    type Error = Problem;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        if self.0.flag()? { self.0.part(seed).map(Some) } else { Ok(None) }
    }
}

/// The fields of a tuple, a struct or a variant.
struct Fields<'d, 'k> {
    decoder: &'d mut Decoder<'k>,
    left: usize,
    /// The memory that the fields so far would take if they were laid out in order.
    bytes: usize,
}

impl<'de> de::SeqAccess<'de> for Fields<'_, '_> {
    type Error = Problem;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        self.bytes = self.bytes.next_multiple_of(align_of::<S::Value>()) + size_of::<S::Value>();
        self.decoder.part(seed).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

struct Variant<'d, 'k> {
    decoder: &'d mut Decoder<'k>,
    index: u32,
}

impl<'de> de::EnumAccess<'de> for Variant<'_, '_> {
    type Error = Problem;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Outcome<(S::Value, Self)> {
        Ok((seed.deserialize(IntoDeserializer::<Problem>::into_deserializer(self.index))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, '_> {
    type Error = Problem;

    fn unit_variant(self) -> Outcome<()> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Outcome<S::Value> {
        self.decoder.part(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Outcome<V::Value> {
        self.decoder.deserialize_tuple(len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        self.decoder.deserialize_tuple(fields.len(), visitor)
    }
}

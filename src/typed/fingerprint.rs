//! Comparing two values of a type that need not have `PartialEq`.
//!
//! A fingerprint is a hash of everything that a value tells a serializer: its numbers with their
//! widths, its floats by their bits, and the names of its fields and variants. The elements of a
//! sequence or a map count in any order, because two equal hash sets iterate differently.
//!
//! Rows of the checked postcard form store a fingerprint's `content`, so it is part of the format.

use std::cell::Cell;

use serde::{Serialize, Serializer, ser};

use super::problem::{Outcome, Problem};

/// Whether `copy` serializes as `original` does.
///
/// A type can have a compact and a human-readable form, and either may leave something out: only
/// the text of a `SocketAddrV6` has its scope. So if the value asks which is wanted, both must agree.
pub(super) fn is_same<T: Serialize + ?Sized>(original: &T, copy: &T) -> bool {
    let compact = Fingerprint::of(original, false);
    compact.is_matched_by(original, copy)
        && (!compact.has_two_forms || Fingerprint::of(original, true).is_matched_by(original, copy))
}

/// The hash of a value's compact form, without the names of its types, which may change.
pub(super) fn content(value: &impl Serialize) -> Option<u64> {
    Fingerprint::of(value, false).content
}

/// The hash of some bytes, which is the same on every platform and in every release.
pub(super) fn hash_bytes(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let mut last = [0; 8];
    last[..rest.len()].copy_from_slice(rest);
    let words = words.iter().chain([&last]);
    words.fold(bytes.len() as u64, |hash, word| mix(hash, u64::from_le_bytes(*word)))
}

/// Adds `word` to `hash`, with the finalizer of SplitMix64.
fn mix(hash: u64, word: u64) -> u64 {
    let mut bits = hash.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ word;
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

#[derive(PartialEq)]
struct Fingerprint {
    /// Absent if the value refuses to serialize in this form.
    content: Option<u64>,
    /// The names of its types and its skipped fields, which tell untagged variants apart.
    names: u64,
    human_readable: bool,
    has_two_forms: bool,
}

impl Fingerprint {
    fn of<T: Serialize + ?Sized>(value: &T, human_readable: bool) -> Self {
        let hasher = Hasher { human_readable, names: Cell::new(0), was_asked: Cell::new(false) };
        let content = value.serialize(&hasher).ok();
        let has_two_forms = hasher.was_asked.get();
        Self { content, names: hasher.names.get(), human_readable, has_two_forms }
    }

    /// Whether `copy` has this fingerprint, which is that of `original`.
    fn is_matched_by<T: Serialize + ?Sized>(&self, original: &T, copy: &T) -> bool {
        let other = Self::of(copy, self.human_readable);
        // A value that encrypts itself with a fresh nonce differs even from itself. Then only its
        // structure can be compared.
        *self == other
            || self.names == other.names && *self != Self::of(original, self.human_readable)
    }
}

/// What a hash starts from, so that equal bits of different kinds differ.
#[derive(Clone, Copy)]
enum Seed {
    Bool,
    Signed,
    Unsigned,
    Float,
    Char,
    Str,
    Bytes,
    None,
    Some,
    Unit,
    Variant,
    Seq,
    Tuple,
    Map,
    Struct,
}

struct Hasher {
    human_readable: bool,
    names: Cell<u64>,
    was_asked: Cell<bool>,
}

impl Hasher {
    fn note_name(&self, name: &str) {
        self.names.set(self.names.get().wrapping_add(hash_bytes(name.as_bytes())));
    }

    fn variant(&self, type_name: &str, variant: &str) -> u64 {
        self.note_name(type_name);
        mix(Seed::Variant as u64, hash_bytes(variant.as_bytes()))
    }

    fn parts(&self, hash: u64) -> Outcome<Parts<'_>> {
        Ok(Parts { hasher: self, ordered: hash, unordered: 0, key: 0 })
    }
}

macro_rules! scalars {
    ($($method:ident($value:ident: $type:ty) as $seed:ident = $bytes:expr;)*) => {$(
        fn $method(self, $value: $type) -> Outcome<u64> {
            Ok(mix(Seed::$seed as u64, hash_bytes($bytes)))
        }
    )*};
}

impl<'h> Serializer for &'h Hasher {
    type Ok = u64;
    type Error = Problem;
    type SerializeSeq = Parts<'h>;
    type SerializeTuple = Parts<'h>;
    type SerializeTupleStruct = Parts<'h>;
    type SerializeTupleVariant = Parts<'h>;
    type SerializeMap = Parts<'h>;
    type SerializeStruct = Parts<'h>;
    type SerializeStructVariant = Parts<'h>;

    scalars! {
        serialize_bool(value: bool) as Bool = &[value.into()];
        serialize_i8(value: i8) as Signed = &value.to_le_bytes();
        serialize_i16(value: i16) as Signed = &value.to_le_bytes();
        serialize_i32(value: i32) as Signed = &value.to_le_bytes();
        serialize_i64(value: i64) as Signed = &value.to_le_bytes();
        serialize_i128(value: i128) as Signed = &value.to_le_bytes();
        serialize_u16(value: u16) as Unsigned = &value.to_le_bytes();
        serialize_u32(value: u32) as Unsigned = &value.to_le_bytes();
        serialize_u64(value: u64) as Unsigned = &value.to_le_bytes();
        serialize_u128(value: u128) as Unsigned = &value.to_le_bytes();
        serialize_f32(value: f32) as Float = &value.to_le_bytes();
        serialize_f64(value: f64) as Float = &value.to_le_bytes();
        serialize_char(value: char) as Char = &u32::from(value).to_le_bytes();
        serialize_str(value: &str) as Str = value.as_bytes();
        serialize_bytes(value: &[u8]) as Bytes = value;
    }

    // A `Vec<u8>` comes here once for each byte, so this takes the shortest way.
    fn serialize_u8(self, value: u8) -> Outcome<u64> {
        Ok(mix(Seed::Unsigned as u64, value.into()))
    }

    fn serialize_none(self) -> Outcome<u64> {
        Ok(mix(Seed::None as u64, 0))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Outcome<u64> {
        Ok(mix(Seed::Some as u64, value.serialize(self)?))
    }

    fn serialize_unit(self) -> Outcome<u64> {
        Ok(mix(Seed::Unit as u64, 0))
    }

    fn serialize_unit_struct(self, name: &'static str) -> Outcome<u64> {
        self.note_name(name);
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, name: &'static str, _: u32, variant: &str) -> Outcome<u64> {
        Ok(self.variant(name, variant))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Outcome<u64> {
        self.note_name(name);
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Outcome<u64> {
        Ok(mix(self.variant(name, variant), value.serialize(self)?))
    }

    fn serialize_seq(self, _: Option<usize>) -> Outcome<Parts<'h>> {
        self.parts(Seed::Seq as u64)
    }

    fn serialize_tuple(self, _: usize) -> Outcome<Parts<'h>> {
        self.parts(Seed::Tuple as u64)
    }

    fn serialize_tuple_struct(self, name: &'static str, _: usize) -> Outcome<Parts<'h>> {
        self.note_name(name);
        self.parts(Seed::Tuple as u64)
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Outcome<Parts<'h>> {
        self.parts(self.variant(name, variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Outcome<Parts<'h>> {
        self.parts(Seed::Map as u64)
    }

    fn serialize_struct(self, name: &'static str, _: usize) -> Outcome<Parts<'h>> {
        self.note_name(name);
        self.parts(Seed::Struct as u64)
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Outcome<Parts<'h>> {
        self.parts(self.variant(name, variant))
    }

    fn is_human_readable(&self) -> bool {
        self.was_asked.set(true);
        self.human_readable
    }
}

/// The hash of a value that has parts.
struct Parts<'h> {
    hasher: &'h Hasher,
    ordered: u64,
    /// The sum of the hashes of the parts whose order does not count.
    unordered: u64,
    /// The hash of the map key whose value comes next.
    key: u64,
}

impl Parts<'_> {
    fn add_in_order<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome<()> {
        self.ordered = mix(self.ordered, value.serialize(self.hasher)?);
        Ok(())
    }

    fn add_in_any_order<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome<()> {
        self.unordered = self.unordered.wrapping_add(mix(self.key, value.serialize(self.hasher)?));
        Ok(())
    }

    fn finish(self) -> Outcome<u64> {
        Ok(mix(self.ordered, self.unordered))
    }
}

macro_rules! unnamed_parts {
    ($($trait:ident::$method:ident => $add:ident;)*) => {$(
        impl ser::$trait for Parts<'_> {
            type Ok = u64;
            type Error = Problem;

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome<()> {
                self.$add(value)
            }

            fn end(self) -> Outcome<u64> {
                self.finish()
            }
        }
    )*};
}

unnamed_parts! {
    SerializeSeq::serialize_element => add_in_any_order;
    SerializeTuple::serialize_element => add_in_order;
    SerializeTupleStruct::serialize_field => add_in_order;
    SerializeTupleVariant::serialize_field => add_in_order;
}

macro_rules! named_parts {
    ($($trait:ident),*) => {$(
        impl ser::$trait for Parts<'_> {
            type Ok = u64;
            type Error = Problem;

            fn serialize_field<T: Serialize + ?Sized>(
                &mut self,
                name: &'static str,
                value: &T,
            ) -> Outcome<()> {
                self.ordered = mix(self.ordered, hash_bytes(name.as_bytes()));
                self.add_in_order(value)
            }

            fn skip_field(&mut self, name: &'static str) -> Outcome<()> {
                self.hasher.note_name(name);
                Ok(())
            }

            fn end(self) -> Outcome<u64> {
                self.finish()
            }
        }
    )*};
}

named_parts!(SerializeStruct, SerializeStructVariant);

impl ser::SerializeMap for Parts<'_> {
    type Ok = u64;
    type Error = Problem;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Outcome<()> {
        self.key = key.serialize(self.hasher)?;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome<()> {
        self.add_in_any_order(value)
    }

    fn end(self) -> Outcome<u64> {
        self.finish()
    }
}

//! Writing the self-describing format.

use serde::{Serialize, Serializer, ser};

use super::tag::*;
use crate::typed::problem::{Outcome, Problem};

/// Appends `value` to `out`.
pub(super) fn append<T: Serialize + ?Sized>(
    out: Vec<u8>,
    value: &T,
    human_readable: bool,
) -> Outcome<Vec<u8>> {
    let mut encoder = Encoder { out, human_readable };
    value.serialize(&mut encoder)?;
    Ok(encoder.out)
}

/// Appends a value that is a string of bytes.
pub(super) fn append_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.push(BYTES);
    append_varint(out, bytes.len() as u128);
    out.extend_from_slice(bytes);
}

fn append_varint(out: &mut Vec<u8>, mut value: u128) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// The integers that `elements` encodes, if it has nothing else and all are below 256.
fn as_bytes(mut elements: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match elements {
            [] => return Some(bytes),
            [tag @ SMALL_INT..SHORT_STR, rest @ ..] => (tag - SMALL_INT, rest),
            [BYTE, byte, rest @ ..] => (*byte, rest),
            _ => return None,
        };
        bytes.push(byte);
        elements = rest;
    }
}

struct Encoder {
    out: Vec<u8>,
    human_readable: bool,
}

impl Encoder {
    fn tag(&mut self, tag: u8) -> Outcome<()> {
        self.out.push(tag);
        Ok(())
    }

    fn begin_variant(&mut self, name: &str) -> Outcome<()> {
        self.out.push(VARIANT);
        self.serialize_str(name)
    }

    fn begin(&mut self, tag: u8) -> Outcome<Container<'_>> {
        let start = self.out.len();
        self.out.push(tag);
        Ok(Container { encoder: self, start })
    }
}

macro_rules! integers {
    ($widest:ident: $($method:ident($type:ty)),*) => {$(
        fn $method(self, value: $type) -> Outcome<()> {
            self.$widest(value.into())
        }
    )*};
}

impl<'e> Serializer for &'e mut Encoder {
    type Ok = ();
    type Error = Problem;
    type SerializeSeq = Container<'e>;
    type SerializeTuple = Container<'e>;
    type SerializeTupleStruct = Container<'e>;
    type SerializeTupleVariant = Container<'e>;
    type SerializeMap = Container<'e>;
    type SerializeStruct = Container<'e>;
    type SerializeStructVariant = Container<'e>;

    integers!(serialize_i128: serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64));
    integers!(serialize_u128: serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64));

    fn serialize_bool(self, value: bool) -> Outcome<()> {
        self.tag(if value { TRUE } else { FALSE })
    }

    fn serialize_i128(self, value: i128) -> Outcome<()> {
        if value >= 0 {
            return self.serialize_u128(value as u128);
        }
        self.out.push(NEGATIVE);
        append_varint(&mut self.out, !value as u128);
        Ok(())
    }

    #[inline]
    fn serialize_u128(self, value: u128) -> Outcome<()> {
        match u8::try_from(value) {
            Ok(small) if small < SHORT_STR - SMALL_INT => self.out.push(SMALL_INT + small),
            Ok(byte) => self.out.extend([BYTE, byte]),
            Err(_) => {
                self.out.push(POSITIVE);
                append_varint(&mut self.out, value);
            }
        }
        Ok(())
    }

    fn serialize_f32(self, value: f32) -> Outcome<()> {
        self.out.push(F32);
        self.out.extend(value.to_le_bytes());
        Ok(())
    }

    fn serialize_f64(self, value: f64) -> Outcome<()> {
        self.out.push(F64);
        self.out.extend(value.to_le_bytes());
        Ok(())
    }

    fn serialize_char(self, value: char) -> Outcome<()> {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    fn serialize_str(self, value: &str) -> Outcome<()> {
        match u8::try_from(value.len()).ok().and_then(|len| SHORT_STR.checked_add(len)) {
            Some(tag) => self.out.push(tag),
            None => {
                self.out.push(STR);
                append_varint(&mut self.out, value.len() as u128);
            }
        }
        self.out.extend_from_slice(value.as_bytes());
        Ok(())
    }

    fn serialize_bytes(self, value: &[u8]) -> Outcome<()> {
        append_bytes(&mut self.out, value);
        Ok(())
    }

    fn serialize_none(self) -> Outcome<()> {
        self.tag(NONE)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Outcome<()> {
        self.out.push(SOME);
        value.serialize(self)
    }

    fn serialize_unit(self) -> Outcome<()> {
        self.tag(UNIT)
    }

    fn serialize_unit_struct(self, _: &'static str) -> Outcome<()> {
        self.tag(UNIT)
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Outcome<()> {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Outcome<()> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Outcome<()> {
        self.begin_variant(variant)?;
        value.serialize(self)
    }

    fn serialize_seq(self, _: Option<usize>) -> Outcome<Container<'e>> {
        self.begin(SEQ)
    }

    fn serialize_tuple(self, _: usize) -> Outcome<Container<'e>> {
        self.begin(SEQ)
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Outcome<Container<'e>> {
        self.begin(SEQ)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Outcome<Container<'e>> {
        self.begin_variant(variant)?;
        self.begin(SEQ)
    }

    fn serialize_map(self, _: Option<usize>) -> Outcome<Container<'e>> {
        self.begin(MAP)
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Outcome<Container<'e>> {
        self.begin(MAP)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Outcome<Container<'e>> {
        self.begin_variant(variant)?;
        self.begin(MAP)
    }

    fn is_human_readable(&self) -> bool {
        self.human_readable
    }
}

/// A sequence or a map that is being written.
struct Container<'e> {
    encoder: &'e mut Encoder,
    /// Where its tag is in the output.
    start: usize,
}

impl Container<'_> {
    /// Serde hands over a `Vec<u8>` or a hash as a sequence of numbers, which is packed here so that
    /// it takes no more room than its bytes.
    fn end_seq(self) -> Outcome<()> {
        let out = &mut self.encoder.out;
        let Some(bytes) = as_bytes(&out[self.start + 1..]) else { return self.encoder.tag(END) };
        out.truncate(self.start);
        append_bytes(out, &bytes);
        out[self.start] = PACKED_SEQ;
        Ok(())
    }
}

macro_rules! sequences {
    ($($trait:ident::$method:ident),*) => {$(
        impl ser::$trait for Container<'_> {
            type Ok = ();
            type Error = Problem;

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome<()> {
                value.serialize(&mut *self.encoder)
            }

            fn end(self) -> Outcome<()> {
                self.end_seq()
            }
        }
    )*};
}

sequences!(
    SerializeSeq::serialize_element,
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
);

macro_rules! structs {
    ($($trait:ident),*) => {$(
        impl ser::$trait for Container<'_> {
            type Ok = ();
            type Error = Problem;

            fn serialize_field<T: Serialize + ?Sized>(
                &mut self,
                name: &'static str,
                value: &T,
            ) -> Outcome<()> {
                self.encoder.serialize_str(name)?;
                value.serialize(&mut *self.encoder)
            }

            fn end(self) -> Outcome<()> {
                self.encoder.tag(END)
            }
        }
    )*};
}

structs!(SerializeStruct, SerializeStructVariant);

impl ser::SerializeMap for Container<'_> {
    type Ok = ();
    type Error = Problem;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Outcome<()> {
        key.serialize(&mut *self.encoder)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome<()> {
        value.serialize(&mut *self.encoder)
    }

    fn end(self) -> Outcome<()> {
        self.encoder.tag(END)
    }
}

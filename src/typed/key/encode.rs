//! Writing a key as bytes that sort as it does.

use std::{
    cell::Cell,
    fmt::Display,
    path::{Component, Path},
};

use serde::{Serialize, Serializer, ser};

use super::{Dialect, bytes::*, field::Field, moment, types::TypeName};
use crate::typed::problem::{Outcome, Problem};

/// A key's bytes, and what was seen on the way.
pub(super) struct Encoded {
    pub(super) bytes: Vec<u8>,
    /// Its fields, if they were asked for.
    pub(super) fields: Option<Vec<Field>>,
    /// Whether the key has a human-readable form too, which may say more than the bytes do. It is
    /// false if the bytes stand for all equal spellings of a time, a path or a float on purpose.
    pub(super) may_omit_something: bool,
}

pub(super) fn write<T: Serialize + ?Sized>(
    key: &T,
    dialect: Dialect,
    fields: Option<Vec<Field>>,
) -> Outcome<Encoded> {
    let mut encoder = Encoder {
        out: Vec::with_capacity(32),
        dialect,
        fields,
        current: TypeName::of::<T>(),
        is_reversed: false,
        is_in_named_type: false,
        newtype: None,
        was_asked: Cell::new(false),
        is_respelled: false,
    };
    encoder.part(key)?;
    let may_omit_something = encoder.was_asked.get() && !encoder.is_respelled;
    Ok(Encoded { bytes: encoder.out, fields: encoder.fields, may_omit_something })
}

struct Encoder {
    out: Vec<u8>,
    dialect: Dialect,
    fields: Option<Vec<Field>>,
    /// The type of the innermost part that is being written.
    current: TypeName,
    is_reversed: bool,
    /// Whether that part is inside a struct or an enum, whose `Ord` may be written by hand.
    is_in_named_type: bool,
    /// The name of the newtype that the next field is the content of.
    newtype: Option<&'static str>,
    was_asked: Cell<bool>,
    /// Whether the key reads back equal but spelt differently, as an instant does without its offset.
    is_respelled: bool,
}

impl Encoder {
    fn is_ordered(&self) -> bool {
        self.dialect == Dialect::Ordered
    }

    /// Writes the whole key or any part of it. This is where the part's Rust type is known.
    fn part<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome<()> {
        if !self.is_ordered() {
            return value.serialize(self);
        }
        let name = TypeName::of::<T>();
        if name.is_known_unsorted() {
            return Err(Problem::new(format_args!("{} does not serialize in order", name.path())));
        }
        if name.is_reversed {
            self.put(&[REVERSED]);
        }
        let outer = (self.is_reversed, self.is_in_named_type);
        self.current = name;
        self.is_reversed ^= name.is_reversed;
        value.serialize(&mut *self)?;
        if name.is_offset_date_time() && !self.ends_in_zero_offset() {
            return Err(Problem::new("an OffsetDateTime sorts by time only at the offset of UTC"));
        }
        (self.is_reversed, self.is_in_named_type) = outer;
        Ok(())
    }

    /// Whether the last three fields are `0i8`: the hours, minutes and seconds of an offset.
    fn ends_in_zero_offset(&self) -> bool {
        self.out.ends_with(&[if self.is_reversed { 0x7f } else { 0x80 }; 3])
    }

    fn put(&mut self, bytes: &[u8]) {
        let mask = if self.is_reversed { 0xff } else { 0 };
        self.out.extend(bytes.iter().map(|byte| byte ^ mask));
    }

    fn field(&mut self, kind: &'static str, bytes: &[u8]) -> Outcome<()> {
        let type_name = self.newtype.take();
        if let Some(fields) = &mut self.fields {
            fields.push(Field { kind, is_reversed: self.is_reversed, type_name });
        }
        self.put(bytes);
        Ok(())
    }

    fn string(&mut self, kind: &'static str, bytes: &[u8]) -> Outcome<()> {
        self.field(kind, &[if bytes.is_empty() { EMPTY } else { CHUNKS }])?;
        self.chunks(bytes);
        Ok(())
    }

    fn chunks(&mut self, bytes: &[u8]) {
        let mut chunks = bytes.chunks(CHUNK_LEN).peekable();
        while let Some(chunk) = chunks.next() {
            let mut padded = [0; CHUNK_LEN + 1];
            padded[..chunk.len()].copy_from_slice(chunk);
            padded[CHUNK_LEN] =
                if chunks.peek().is_some() { MORE_CHUNKS } else { chunk.len() as u8 };
            self.put(&padded);
        }
    }

    /// Paths sort by their components, so `a/b` comes before `a.b`, unlike their text.
    fn file_path(&mut self, path: &Path) -> Outcome<()> {
        self.is_respelled = true;
        self.field("path", &[FILE_PATH])?;
        for component in path.components() {
            match component {
                Component::RootDir => self.put(&[PATH_ROOT]),
                Component::CurDir => self.put(&[PATH_CURRENT]),
                Component::ParentDir => self.put(&[PATH_PARENT]),
                Component::Normal(_) | Component::Prefix(_) => {
                    self.put(&[PATH_NAME]);
                    self.chunks(component.as_os_str().as_encoded_bytes());
                }
            }
        }
        self.put(&[PATH_END]);
        Ok(())
    }

    fn variant(&mut self, name: &'static str, index: u32) -> Outcome<()> {
        self.newtype = Some(name);
        self.is_in_named_type = true;
        match u8::try_from(index) {
            Ok(index) if index < WIDE_VARIANT || !self.is_ordered() => self.field("enum", &[index]),
            _ if self.is_ordered() => {
                self.field("enum", &[&[WIDE_VARIANT][..], &index.to_be_bytes()].concat())
            }
            _ => Err(Problem::new("this table takes only the first 256 variants of an enum")),
        }
    }
}

macro_rules! integers {
    ($($method:ident($type:ident)),*) => {$(
        // Flipping the sign bit puts the negative numbers first. An unsigned `MIN` flips nothing.
        fn $method(self, value: $type) -> Outcome<()> {
            self.field(stringify!($type), &(value ^ $type::MIN).to_be_bytes())
        }
    )*};
}

macro_rules! floats {
    ($($method:ident($type:ident)),*) => {$(
        // Both zeroes are one key, and all NaNs are another, which comes last. A struct that sorts
        // its float by `total_cmp` would disagree about the negative ones, so it is refused those.
        fn $method(self, value: $type) -> Outcome<()> {
            let usual = if value.is_nan() { $type::NAN } else if value == 0.0 { 0.0 } else { value };
            if self.is_in_named_type && self.is_ordered() && usual.to_bits() != value.to_bits() {
                return Err(Problem::new("a negative zero or an unusual NaN has no sure place"));
            }
            self.is_respelled |= usual.to_bits() != value.to_bits();
            let sign = (-0.0 as $type).to_bits();
            let bits = if usual.is_sign_negative() { !usual.to_bits() } else { usual.to_bits() | sign };
            self.field(stringify!($type), &bits.to_be_bytes())
        }
    )*};
}

impl Serializer for &mut Encoder {
    type Ok = ();
    type Error = Problem;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = ser::Impossible<(), Problem>;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    integers!(serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64));
    integers!(serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64));
    integers!(serialize_i128(i128), serialize_u128(u128));
    floats!(serialize_f32(f32), serialize_f64(f64));

    fn serialize_bool(self, value: bool) -> Outcome<()> {
        self.field("bool", &[value.into()])
    }

    fn serialize_char(self, value: char) -> Outcome<()> {
        self.field("char", &u32::from(value).to_be_bytes())
    }

    fn serialize_str(self, value: &str) -> Outcome<()> {
        if self.is_ordered() && self.current.is_file_path() {
            return self.file_path(Path::new(value));
        }
        self.string("str", value.as_bytes())
    }

    /// The text is computed from the value, so nothing says that it sorts as the value does.
    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Outcome<()> {
        let text = value.to_string();
        if !self.is_ordered() {
            return self.serialize_str(&text);
        }
        let Some(bytes) = moment::encode(&text) else {
            let name = self.current.path();
            return Err(Problem::new(format_args!("{name} may not sort as its text does")));
        };
        self.is_respelled |= moment::decode(bytes).is_none_or(|usual| usual != text);
        self.field("time", &[MOMENT])?;
        self.put(&bytes);
        Ok(())
    }

    fn serialize_bytes(self, value: &[u8]) -> Outcome<()> {
        self.string("bytes", value)
    }

    fn serialize_none(self) -> Outcome<()> {
        self.field("Option", &[0])
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Outcome<()> {
        self.field("Option", &[1])?;
        self.part(value)
    }

    fn serialize_unit(self) -> Outcome<()> {
        Ok(())
    }

    fn serialize_unit_struct(self, _: &'static str) -> Outcome<()> {
        Ok(())
    }

    fn serialize_unit_variant(
        self,
        name: &'static str,
        index: u32,
        _: &'static str,
    ) -> Outcome<()> {
        self.variant(name, index)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Outcome<()> {
        self.newtype = Some(name);
        self.is_in_named_type = true;
        self.part(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        index: u32,
        _: &'static str,
        value: &T,
    ) -> Outcome<()> {
        self.variant(name, index)?;
        self.part(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Outcome<Self> {
        self.field("sequence", &[]).map(|()| self)
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, elements: I) -> Outcome<()> {
        let name = TypeName::of::<I>();
        if self.is_ordered() && name.is_unordered_collection() {
            return Err(Problem::new(format_args!("a {} has no order", name.path())));
        }
        let mut sequence = self.serialize_seq(None)?;
        for element in elements {
            ser::SerializeSeq::serialize_element(&mut sequence, &element)?;
        }
        ser::SerializeSeq::end(sequence)
    }

    fn serialize_tuple(self, _: usize) -> Outcome<Self> {
        Ok(self)
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Outcome<Self> {
        self.is_in_named_type = true;
        Ok(self)
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        index: u32,
        _: &'static str,
        _: usize,
    ) -> Outcome<Self> {
        self.variant(name, index).map(|()| self)
    }

    fn serialize_map(self, _: Option<usize>) -> Outcome<Self::SerializeMap> {
        Err(Problem::new("a map or a flattened struct has no ordered form"))
    }

    fn serialize_struct(self, name: &'static str, len: usize) -> Outcome<Self> {
        self.serialize_tuple_struct(name, len)
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        index: u32,
        _: &'static str,
        _: usize,
    ) -> Outcome<Self> {
        self.variant(name, index).map(|()| self)
    }

    fn is_human_readable(&self) -> bool {
        self.was_asked.set(true);
        false
    }
}

/// A 1 comes before each element and a 0 after the last, so a shorter sequence sorts first.
impl ser::SerializeSeq for &mut Encoder {
    type Ok = ();
    type Error = Problem;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome<()> {
        self.put(&[1]);
        self.part(value)
    }

    fn end(self) -> Outcome<()> {
        self.put(&[0]);
        Ok(())
    }
}

macro_rules! tuples {
    ($($trait:ident::$method:ident),*) => {$(
        impl ser::$trait for &mut Encoder {
            type Ok = ();
            type Error = Problem;

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome<()> {
                self.part(value)
            }

            fn end(self) -> Outcome<()> {
                Ok(())
            }
        }
    )*};
}

tuples!(
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
);

macro_rules! structs {
    ($($trait:ident),*) => {$(
        impl ser::$trait for &mut Encoder {
            type Ok = ();
            type Error = Problem;

            fn serialize_field<T: Serialize + ?Sized>(
                &mut self,
                _: &'static str,
                value: &T,
            ) -> Outcome<()> {
                self.part(value)
            }

            fn skip_field(&mut self, name: &'static str) -> Outcome<()> {
                Err(Problem::new(format_args!("its field `{name}` is skipped")))
            }

            fn end(self) -> Outcome<()> {
                Ok(())
            }
        }
    )*};
}

structs!(SerializeStruct, SerializeStructVariant);

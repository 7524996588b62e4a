//! Finding the [`Shape`] of a key type without having a key.
//!
//! The explorer is a deserializer that makes up whatever the type asks for, and notes what that was.
//! One run builds one key. It takes the first variant of each enum, `None` and empty sequences, except
//! where its *plan* says otherwise. Each choice that it meets for the first time adds a plan for each
//! other alternative, so the runs together reach every part.

use std::{
    any::type_name,
    collections::{BTreeMap, VecDeque},
    marker::PhantomData,
};

use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::{
    shape::{Kind, Part, Position, Shape},
    types::{TypeName, discriminant_of, is_derived_visitor},
};
use crate::typed::problem::{Outcome, Problem};

/// What a string is tried with, in turn, and the kind of field that first accepts it. The parts after
/// one that accepts none stay unexplored.
const SAMPLES: [(&str, &str); 9] = [
    ("a", "str"),
    ("2000-01-01T00:00:00Z", "time"),
    ("2000-01-01T00:00:00", "time"),
    ("2000-01-01", "time"),
    ("00:00:00", "time"),
    ("1", "str"),
    ("a@example.com", "str"),
    ("https://example.com/", "str"),
    ("00000000000000000000000001", "str"),
];

/// Bounds the work for an enormous type.
const MAX_RUNS: usize = 1 << 14;

/// Ends a run in a type whose first variant contains the type itself.
const MAX_DEPTH: usize = 32;

/// The alternative to take at each choice where it is not the first.
type Plan = BTreeMap<Position, u32>;

pub(super) fn shape_of<K: DeserializeOwned>() -> Shape {
    let mut explorer = Explorer { plans: [Plan::new()].into(), ..Explorer::default() };
    for _ in 0..MAX_RUNS {
        let Some(plan) = explorer.plans.pop_front() else { break };
        explorer.plan = plan;
        explorer.last_string = None;
        if explorer.in_place(PhantomData::<K>).is_err() {
            explorer.try_next_sample();
        }
    }
    explorer.shape
}

#[derive(Default)]
struct Explorer {
    shape: Shape,
    plans: VecDeque<Plan>,
    plan: Plan,
    position: Position,
    /// The choices that the current position is inside of, by their Rust types.
    enclosing: Vec<&'static str>,
    is_reversed: bool,
    is_file_path: bool,
    /// Which sample each string is given, if not the first.
    samples: BTreeMap<Position, usize>,
    /// The string that the run has read last, if it has read nothing since.
    last_string: Option<Position>,
}

impl Explorer {
    /// Repeats a failed run if a string may have been the cause.
    fn try_next_sample(&mut self) {
        let Some(position) = self.last_string.take() else { return };
        let sample = self.samples.entry(position).or_default();
        if *sample + 1 < SAMPLES.len() {
            *sample += 1;
            self.plans.push_front(self.plan.clone());
        }
    }

    fn part(&mut self) -> &mut Part {
        self.shape.parts.entry(self.position.clone()).or_default()
    }

    /// Records the kind of the current part, and says whether that is news.
    fn found(&mut self, kind: Kind) -> bool {
        let is_reversed = std::mem::take(&mut self.is_reversed);
        self.last_string = None;
        let part = self.part();
        part.is_reversed = is_reversed;
        std::mem::replace(&mut part.kind, kind) == Kind::Unknown
    }

    fn enter(&mut self, name: TypeName) {
        self.is_reversed ^= name.is_reversed;
        self.is_file_path = name.is_file_path();
    }

    /// Builds the part at the current position.
    fn in_place<'de, S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<S::Value> {
        self.enter(TypeName::of::<S::Value>());
        let value = seed.deserialize(&mut *self);
        self.is_reversed = false;
        value
    }

    fn child<T>(
        &mut self,
        index: u32,
        label: &'static str,
        build: impl FnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        if self.position.len() == MAX_DEPTH {
            return Err(Problem::new("the type is too deep"));
        }
        self.position.push(index);
        self.part().label = label;
        let value = build(self);
        self.position.pop();
        value
    }

    /// Lets `build` make a `T` from the alternative that the plan names. Inside another `T` the other
    /// alternatives are not explored, since a recursive type would have no end.
    fn choose<T>(
        &mut self,
        kind: Kind,
        alternatives: u32,
        build: impl FnOnce(&mut Self, u32) -> Outcome<T>,
    ) -> Outcome<T> {
        if self.found(kind) && !self.enclosing.contains(&type_name::<T>()) {
            for alternative in 1..alternatives {
                let mut plan = self.plan.clone();
                plan.insert(self.position.clone(), alternative);
                self.plans.push_back(plan);
            }
        }
        let alternative = self.plan.get(&self.position).copied().unwrap_or(0);
        self.enclosing.push(type_name::<T>());
        let value = build(self, alternative);
        self.enclosing.pop();
        value
    }

    fn fields<'de, V: Visitor<'de>>(
        &mut self,
        len: usize,
        labels: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        self.found(Kind::Fields);
        visitor.visit_seq(Children { explorer: self, indexes: 0..len as u32, labels })
    }
}

macro_rules! scalars {
    ($($method:ident => $kind:literal, $visit:ident($($sample:expr)?);)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
            self.found(Kind::Scalar($kind));
            visitor.$visit($($sample)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Explorer {
    type Error = Problem;

    // The numbers are 1 for the sake of `NonZero`, and the bytes are as many as a UUID has.
    scalars! {
        deserialize_bool => "bool", visit_bool(false);
        deserialize_i8 => "i8", visit_i8(1);
        deserialize_i16 => "i16", visit_i16(1);
        deserialize_i32 => "i32", visit_i32(1);
        deserialize_i64 => "i64", visit_i64(1);
        deserialize_i128 => "i128", visit_i128(1);
        deserialize_u8 => "u8", visit_u8(1);
        deserialize_u16 => "u16", visit_u16(1);
        deserialize_u32 => "u32", visit_u32(1);
        deserialize_u64 => "u64", visit_u64(1);
        deserialize_u128 => "u128", visit_u128(1);
        deserialize_f32 => "f32", visit_f32(1.0);
        deserialize_f64 => "f64", visit_f64(1.0);
        deserialize_char => "char", visit_char('a');
        deserialize_bytes => "bytes", visit_bytes(&[1; 16]);
        deserialize_byte_buf => "bytes", visit_byte_buf(vec![1; 16]);
        deserialize_unit => "()", visit_unit();
    }

    serde::forward_to_deserialize_any!(map identifier ignored_any);

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Outcome<V::Value> {
        self.last_string = None;
        Err(Problem::new("no key has such a part"))
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        let (sample, kind) = SAMPLES[self.samples.get(&self.position).copied().unwrap_or(0)];
        self.found(Kind::Scalar(if self.is_file_path { "path" } else { kind }));
        self.last_string = Some(self.position.clone());
        visitor.visit_string(sample.to_owned())
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        self.choose(Kind::Option, 2, |explorer, alternative| match alternative {
            0 => visitor.visit_none(),
            _ => explorer.child(0, "", |explorer| {
                explorer.enter(TypeName::inside_option::<V::Value>());
                visitor.visit_some(explorer)
            }),
        })
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Outcome<V::Value> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Outcome<V::Value> {
        match is_derived_visitor::<V>() {
            true => visitor.visit_seq(InPlace(self)),
            false => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        self.choose(Kind::Sequence, 2, |explorer, len| {
            visitor.visit_seq(Children { explorer, indexes: 0..len, labels: &[] })
        })
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Outcome<V::Value> {
        self.fields(len, &[], visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        len: usize,
        visitor: V,
    ) -> Outcome<V::Value> {
        self.fields(len, &[], visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        self.fields(fields.len(), fields, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        labels: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        let variants = labels.len() as u32;
        self.choose(Kind::Enum { variants }, variants, |explorer, index| {
            let label = labels.get(index as usize).copied().unwrap_or_default();
            let value =
                explorer.child(index, label, |explorer| visitor.visit_enum(InPlace(explorer)))?;
            let known = explorer.shape.discriminants.entry(type_name::<V::Value>()).or_default();
            known.insert(index, discriminant_of(&value));
            Ok(value)
        })
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The fields of a tuple or a struct, or the elements of a sequence.
struct Children<'e> {
    explorer: &'e mut Explorer,
    indexes: std::ops::Range<u32>,
    labels: &'static [&'static str],
}

impl<'de> de::SeqAccess<'de> for Children<'_> {
    type Error = Problem;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        let Some(index) = self.indexes.next() else { return Ok(None) };
        let label = self.labels.get(index as usize).copied().unwrap_or_default();
        self.explorer.child(index, label, |explorer| explorer.in_place(seed)).map(Some)
    }
}

/// The content of a newtype or of a variant, which has no position of its own.
struct InPlace<'e>(&'e mut Explorer);

impl<'de> de::SeqAccess<'de> for InPlace<'_> {
    type Error = Problem;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        self.0.in_place(seed).map(Some)
    }
}

impl<'de> de::EnumAccess<'de> for InPlace<'_> {
    type Error = Problem;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Outcome<(S::Value, Self)> {
        let index = *self.0.position.last().expect("a variant is a child of its enum");
        Ok((seed.deserialize(IntoDeserializer::<Problem>::into_deserializer(index))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for InPlace<'_> {
    type Error = Problem;

    fn unit_variant(self) -> Outcome<()> {
        self.0.found(Kind::Scalar("()"));
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Outcome<S::Value> {
        self.0.in_place(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Outcome<V::Value> {
        self.0.fields(len, &[], visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        self.0.fields(fields.len(), fields, visitor)
    }
}

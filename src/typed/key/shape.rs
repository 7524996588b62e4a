//! The structure of a key type, which a table records so that it notices a change.
//!
//! A key holds no names, since they would decide its order. So swapping two fields or inserting a
//! variant would make every stored key another key. The only safe change is a new variant at the end
//! of an enum.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound,
};

use super::bytes::WIDE_VARIANT;
use crate::{database::description::KeyRecord, typed::fingerprint::hash_bytes};

/// The position of a part within a key: which field or variant to take at each level.
pub(super) type Position = Vec<u32>;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Kind {
    /// A part that could not be explored.
    #[default]
    Unknown,
    Scalar(&'static str),
    Option,
    Sequence,
    /// A tuple or a struct.
    Fields,
    Enum {
        variants: u32,
    },
}

#[derive(Clone, Copy, Default)]
pub(super) struct Part {
    /// The name of the field or the variant, if it has one.
    pub(super) label: &'static str,
    pub(super) kind: Kind,
    pub(super) is_reversed: bool,
}

#[derive(Default)]
pub(super) struct Shape {
    pub(super) parts: BTreeMap<Position, Part>,
    /// For each enum, the discriminants of the variants that could be built, by index.
    pub(super) discriminants: HashMap<&'static str, BTreeMap<u32, i128>>,
}

impl Shape {
    /// Whether an enum's derived order, which follows its discriminants, is that of its indexes.
    pub(super) fn sorts_by_position(&self, name: &str, index: u32, discriminant: i128) -> bool {
        let Some(known) = self.discriminants.get(name) else {
            // A type that is read as an enum but is none has the discriminant 0.
            return discriminant == index.into() || discriminant == 0;
        };
        let before = known.range(..index).map(|(_, discriminant)| *discriminant);
        let after = known.range(index..).map(|(_, discriminant)| *discriminant);
        before.chain([discriminant]).chain(after).is_sorted()
    }

    /// What a new table records.
    pub(super) fn record(&self) -> KeyRecord {
        let variants = self.parts.values().filter_map(|part| match part.kind {
            Kind::Enum { variants } => Some(variants),
            _ => None,
        });
        let is_extended = self.parts.values().any(|part| match part.kind {
            Kind::Enum { variants } if variants > WIDE_VARIANT.into() => true,
            kind => part.is_reversed || matches!(kind, Kind::Scalar("time" | "path")),
        });
        let text = self.text(&[]);
        KeyRecord { is_extended, digests: vec![digest(&text)], variants: variants.collect(), text }
    }

    /// What a table that has recorded `stored` records from now on, unless this shape would misread
    /// its keys.
    pub(super) fn succeed(&self, stored: &KeyRecord) -> Option<KeyRecord> {
        let mut record = self.record();
        // An earlier shape is the stored one without some variants, whose keys it cannot misread.
        if stored.digests.contains(&record.digests[0]) {
            return Some(stored.clone());
        }
        record.digests.extend(&stored.digests);
        (stored.digests.first() == Some(&digest(&self.text(&stored.variants)))).then_some(record)
    }

    /// The shape as text, such as `(user:u64,kind:<Read|Write:str>)`. Each enum in turn is cut to the
    /// number of variants in `limits`, as far as those go.
    fn text(&self, limits: &[u32]) -> String {
        let mut text = String::new();
        self.write(&mut text, &[], &mut limits.iter().copied());
        text
    }

    fn write(&self, out: &mut String, at: &[u32], limits: &mut dyn Iterator<Item = u32>) {
        let part = self.parts.get(at).copied().unwrap_or_default();
        out.push_str(part.label);
        if !part.label.is_empty() {
            if part.kind == Kind::Scalar("()") {
                return;
            }
            out.push(':');
        }
        if part.is_reversed {
            out.push('-');
        }
        let (open, separator, close, limit) = match part.kind {
            Kind::Unknown => return out.push('*'),
            Kind::Scalar(name) => return out.push_str(name),
            Kind::Option => ("?", "", "", 1),
            Kind::Sequence => ("[", "", "]", 1),
            Kind::Fields => ("(", ",", ")", u32::MAX),
            Kind::Enum { variants } => ("<", "|", ">", limits.next().unwrap_or(variants)),
        };
        let below = self.parts.range::<[u32], _>((Bound::Excluded(at), Bound::Unbounded));
        let below = below.map(|(position, _)| position).take_while(|it| it.starts_with(at));
        let children = below.filter(|it| it.len() == at.len() + 1 && it[at.len()] < limit);
        out.push_str(open);
        for (index, child) in children.enumerate() {
            out.push_str(if index == 0 { "" } else { separator });
            self.write(out, child, limits);
        }
        out.push_str(close);
    }
}

fn digest(text: &str) -> u32 {
    hash_bytes(text.as_bytes()) as u32
}

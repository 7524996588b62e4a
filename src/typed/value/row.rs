//! The rows of the two built-in codecs.
//!
//! A self-describing row starts with a header, and a postcard row has none. So a row shows which
//! codec wrote it, and a table of either reads both. That matters when rows travel as bytes: in a
//! Raft snapshot from an older node, or in a dump that has been through LMDB.

use serde::{
    Serialize,
    de::{DeserializeOwned, IgnoredAny},
};

use super::{decode, encode};
use crate::typed::{
    fingerprint,
    problem::{Outcome, Problem},
};

/// How a self-describing row holds its value. A row takes the first form in which it reads back.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    /// Types such as `Uuid` and `IpAddr` are in their compact form.
    Compact = 0xf5,
    /// They are in their text form. Inside untagged, internally tagged and flattened types, serde
    /// expects that form whatever the format says.
    HumanReadable = 0xf6,
    /// The value's fingerprint and its postcard bytes. This is for the few types that can be read
    /// only by position, such as one that writes other field names than it reads. The fingerprint
    /// makes a later change of the type an error.
    CheckedPostcard = 0xf7,
}

impl Form {
    pub(super) const ALL: [Self; 3] = [Self::Compact, Self::HumanReadable, Self::CheckedPostcard];

    /// The first two bytes are a varint with a needless zero, which postcard never writes. So only
    /// a postcard row that starts with raw bytes or a float can look like a header.
    fn header(self) -> [u8; 3] {
        [self as u8, 0, b'Y']
    }

    fn of(row: &[u8]) -> Option<(Self, &[u8])> {
        Self::ALL.into_iter().find_map(|form| Some((form, row.strip_prefix(&form.header())?)))
    }

    pub(super) fn write(self, value: &impl Serialize) -> Outcome<Vec<u8>> {
        let mut row = Vec::with_capacity(128);
        row.extend(self.header());
        if self != Self::CheckedPostcard {
            return encode::append(row, value, self == Self::HumanReadable);
        }
        let bytes = write_postcard(value)?;
        let checksum = fingerprint::content(value).unwrap_or_default().to_le_bytes();
        encode::append_bytes(&mut row, &[&checksum[..], &bytes].concat());
        Ok(row)
    }

    fn read<V: Serialize + DeserializeOwned>(self, body: &[u8]) -> Outcome<V> {
        if self != Self::CheckedPostcard {
            return decode::read(body, self == Self::HumanReadable);
        }
        let changed = || Problem::new("it is stored by position, and the type has changed since");
        let (checksum, bytes) =
            decode::read_bytes(body)?.split_first_chunk().ok_or_else(changed)?;
        let value = read_postcard(bytes)?;
        let is_intact = fingerprint::content(&value) == Some(u64::from_le_bytes(*checksum));
        if is_intact { Ok(value) } else { Err(changed()) }
    }
}

/// Whether the self-describing codec wrote `row`, whatever its type.
pub(in crate::typed) fn is_self_describing(row: &[u8]) -> bool {
    Form::of(row).is_some_and(|(_, body)| decode::read::<IgnoredAny>(body, false).is_ok())
}

pub(super) fn write_postcard(value: &impl Serialize) -> Outcome<Vec<u8>> {
    postcard::to_allocvec(value).map_err(Problem::new)
}

fn read_postcard<V: DeserializeOwned>(bytes: &[u8]) -> Outcome<V> {
    match postcard::take_from_bytes(bytes).map_err(Problem::new)? {
        (value, []) => Ok(value),
        _ => Err(Problem::new("it has bytes left over")),
    }
}

/// Reads a row of a self-describing table. A self-describing row that does not fit the type is never
/// tried as postcard, which might make a wrong value of it.
pub(super) fn read_as_self_describing<V: Serialize + DeserializeOwned>(row: &[u8]) -> Outcome<V> {
    let Some((form, body)) = Form::of(row) else { return read_postcard(row) };
    form.read(body).or_else(|problem| match is_self_describing(row) {
        true => Err(problem),
        false => read_postcard(row).map_err(|_| problem),
    })
}

/// Reads a row of a postcard table, where a row may look like a header by chance.
pub(super) fn read_as_postcard<V: Serialize + DeserializeOwned>(row: &[u8]) -> Outcome<V> {
    let foreign = Form::of(row).and_then(|(form, body)| form.read(body).ok());
    foreign.map_or_else(|| read_postcard(row), Ok)
}

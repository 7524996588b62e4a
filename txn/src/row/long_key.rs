//! How a key that is too long for a node is spread over several rows.
//!
//! Such a key is cut into *parts*, like a path through folders. The first has 1,000 bytes, and each
//! further one lies in the *directory* that the hash of the parts before it names. The row of the last
//! part holds the value, so a lookup computes its key and reads nothing else. Every earlier part has a
//! *marker*: an empty row that tells a scan to visit the next directory at that point.
//!
//! Each long key has markers of its own, which end in its hash. So two keys never share a row, and
//! conflict no more than short ones do. To the rest of the engine, all these are ordinary rows.
//!
//! | Row | Its key |
//! |---|---|
//! | First marker | 1,000 bytes of the key, [`MARKER`], the key's hash |
//! | Later marker | [`RESERVED`], the directory, 964 bytes of the key, [`MARKER`], the key's hash |
//! | Value | [`RESERVED`], the directory, the last part padded to 964 bytes, that part's length |

use std::borrow::Cow;

use hmac_sha256::Hash;

/// The longest key of a table.
pub const MAX_KEY_LEN: usize = 8 << 10;
/// The longest key that is its row's key as it stands. Every row of a long key has a longer one.
pub(crate) const MAX_SHORT_LEN: usize = 1000;

/// Where the directories lie among a table's keys. It was drawn at random, so that no key has it by chance.
pub(crate) const RESERVED: [u8; 16] = [
    0xff, 0xff, 0xff, 0xff, 0x4e, 0x5f, 0x42, 0x60, 0x68, 0x1c, 0xc7, 0xe8, 0x87, 0xba, 0x4b, 0xfe,
];
const HASH_LEN: usize = 20;
const PART_LEN: usize = MAX_SHORT_LEN - RESERVED.len() - HASH_LEN;
/// It sorts after the length of every part.
const MARKER: [u8; 2] = [0xff; 2];
const MARKER_ROW_LEN: usize = MAX_SHORT_LEN + MARKER.len() + HASH_LEN;

const _: () = assert!(MARKER_ROW_LEN <= yieldstore_index::MAX_KEY_LEN);

/// SHA-256, cut short. It has to resist collisions, since keys may come from strangers.
pub(crate) fn hash(bytes: &[u8]) -> [u8; HASH_LEN] {
    *Hash::hash(bytes).first_chunk().expect("32 bytes hold 20")
}

/// Whether `key` can be written as the key of a row.
#[inline(always)]
pub fn is_plain_key(key: &[u8]) -> bool {
    key.len() <= MAX_SHORT_LEN && key.first_chunk() != Some(&RESERVED)
}

/// The key of the row that holds the value of `key`.
#[inline(always)]
pub fn row_key(key: &[u8]) -> Cow<'_, [u8]> {
    if key.len() <= MAX_SHORT_LEN { Cow::Borrowed(key) } else { Cow::Owned(long_row_key(key)) }
}

#[cold]
fn long_row_key(key: &[u8]) -> Vec<u8> {
    // A reserved key is never stored, but its parts could spell the row of another key.
    if key.starts_with(&RESERVED) { value_row(&directory_of(&[]), &[]) } else { walk(key, drop) }
}

/// The keys of the markers of a long key.
pub(crate) fn markers(key: &[u8]) -> Vec<Vec<u8>> {
    let owner = hash(key);
    let mut markers = Vec::new();
    walk(key, |group| markers.push([&group[..], &MARKER, &owner].concat()));
    markers
}

/// Whether a row with a key of this length is a marker, and so stands for no value.
pub(crate) fn is_marker_len(len: usize) -> bool {
    len == MARKER_ROW_LEN
}

/// Shows `visit` the start of each marker's key, and returns the key of the value's row.
fn walk(mut rest: &[u8], mut visit: impl FnMut(Vec<u8>)) -> Vec<u8> {
    let mut base = Vec::new();
    while base.len() + rest.len() > MAX_SHORT_LEN {
        let (part, later) = rest.split_at(MAX_SHORT_LEN - base.len());
        let group = [&base, part].concat();
        base = directory_of(&group);
        visit(group);
        rest = later;
    }
    value_row(&base, rest)
}

/// What the rows begin with to which the markers that begin with `group` lead.
fn directory_of(group: &[u8]) -> Vec<u8> {
    [&RESERVED[..], &hash(group)].concat()
}

fn value_row(base: &[u8], part: &[u8]) -> Vec<u8> {
    [base, part, &[0; PART_LEN][part.len()..], &(part.len() as u16).to_be_bytes()].concat()
}

/// The lowest key above all that begin with `prefix`, if there is one.
pub fn prefix_end(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

/// The rows for all keys that begin with the same parts. The default is the table itself.
#[derive(Clone, Default)]
pub(crate) struct Directory {
    /// Those parts.
    prefix: Vec<u8>,
    /// What the rows' keys begin with.
    base: Vec<u8>,
}

/// What a row of a directory stands for.
pub(crate) enum Listed {
    Key(Vec<u8>),
    /// The rows from here on that begin with the same 1,000 bytes all lead to this directory.
    Directory(Directory),
    /// The row is in another directory. Only a scan of the table itself meets those.
    Foreign,
}

impl Directory {
    pub(crate) fn base(&self) -> &[u8] {
        &self.base
    }

    /// The bytes that name the directory in the key of one of its rows.
    pub(crate) fn base_of(row: &[u8]) -> &[u8] {
        if row.starts_with(&RESERVED) { &row[..MAX_SHORT_LEN - PART_LEN] } else { &[] }
    }

    /// Reads the key of a row, which is longer than [`MAX_SHORT_LEN`].
    pub(crate) fn read(&self, row: &[u8]) -> Listed {
        if Self::base_of(row) != self.base {
            return Listed::Foreign;
        }
        let (group, rest) = row.split_at(MAX_SHORT_LEN);
        let part = &group[self.base.len()..];
        let len = rest.first_chunk().map_or(0, |len| usize::from(u16::from_be_bytes(*len)));
        match part.get(..len) {
            Some(part) => Listed::Key([&self.prefix, part].concat()),
            None => {
                let prefix = [&self.prefix, part].concat();
                Listed::Directory(Self { prefix, base: directory_of(group) })
            }
        }
    }

    /// The range of rows that stands for the keys from `low` and below `high`. That range of keys must
    /// overlap with the directory's.
    pub(crate) fn rows_between(
        &self,
        low: &[u8],
        high: Option<&[u8]>,
    ) -> (Vec<u8>, Option<Vec<u8>>) {
        let part_len = MAX_SHORT_LEN - self.base.len();
        let row = |rest: &[u8]| match rest.split_at_checked(part_len) {
            Some((part, [_, ..])) => Err([&self.base, part, &MARKER].concat()),
            _ if self.base.is_empty() => Ok(rest.to_vec()),
            _ => Ok(value_row(&self.base, rest)),
        };
        let low = match low.strip_prefix(&self.prefix[..]).map(row) {
            Some(Ok(row) | Err(row)) => row,
            None => self.base.clone(),
        };
        let high = match high.and_then(|high| high.strip_prefix(&self.prefix[..])).map(row) {
            Some(Ok(row)) => Some(row),
            Some(Err(markers)) => prefix_end(&markers),
            None => prefix_end(&self.base),
        };
        (low, high)
    }
}

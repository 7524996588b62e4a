//! Requests and replies as bytes.
//!
//! A *message* is a tag byte, a count of fields in one byte, and the fields, each after its length in four
//! bytes. A request is answered by any number of [`ITEM`]s, and then by [`DONE`] or [`FAILED`].

use std::io::{self, Read, Write};

use yieldstore_runtime::ErrorKind as Kind;

use crate::Error;

/// The one field of the greeting. Both ends must have the same.
pub(super) const VERSION: &[u8] = b"yieldstore inspection 1";

pub(super) const HELLO: u8 = b'h';
pub(super) const TABLES: u8 = b't';
pub(super) const DESCRIBE: u8 = b'd';
pub(super) const MEASURE: u8 = b'm';
pub(super) const DATA_BYTES: u8 = b'b';
pub(super) const VALUE: u8 = b'v';
pub(super) const ROWS: u8 = b'r';
pub(super) const CHECK: u8 = b'c';
pub(super) const BACKUP: u8 = b'k';

pub(super) const ITEM: u8 = b'+';
pub(super) const DONE: u8 = b'.';
pub(super) const FAILED: u8 = b'!';

/// The flags of a request for [`ROWS`].
pub(super) const REVERSE: u8 = 1;
pub(super) const KEYS_ONLY: u8 = 2;
pub(super) const HAS_END: u8 = 4;

/// The kinds of error that cross the socket, by their place here. Any other arrives as the first.
const KINDS: [Kind; 8] = [
    Kind::Io,
    Kind::Closed,
    Kind::Corruption,
    Kind::DiskFull,
    Kind::InvalidInput,
    Kind::NotADatabase,
    Kind::NotFound,
    Kind::AlreadyExists,
];

pub(super) fn write(out: &mut impl Write, tag: u8, fields: &[&[u8]]) -> io::Result<()> {
    out.write_all(&[tag, fields.len() as u8])?;
    fields.iter().try_for_each(|field| {
        out.write_all(&(field.len() as u32).to_le_bytes())?;
        out.write_all(field)
    })
}

/// Reads a message of at most `limit` bytes into `fields`, and returns its tag.
pub(super) fn read(
    input: &mut impl Read,
    fields: &mut Vec<Vec<u8>>,
    mut limit: usize,
) -> io::Result<u8> {
    let mut head = [0; 2];
    input.read_exact(&mut head)?;
    fields.resize(head[1].into(), Vec::new());
    for field in fields {
        let mut len = [0; 4];
        input.read_exact(&mut len)?;
        let len = u32::from_le_bytes(len) as usize;
        limit = limit.checked_sub(len).ok_or_else(|| io::Error::other("a message is too long"))?;
        field.resize(len, 0);
        input.read_exact(field)?;
    }
    Ok(head[0])
}

pub(super) fn write_error(out: &mut impl Write, error: Error) -> io::Result<()> {
    let error = error.into_inner();
    let kind = KINDS.iter().position(|&kind| kind == error.kind()).unwrap_or(0);
    write(out, FAILED, &[&[kind as u8], error.to_string().as_bytes()])
}

pub(super) fn read_error(fields: &[Vec<u8>]) -> Error {
    let [kind, message] = fields else { return malformed() };
    let kind = kind.first().and_then(|&at| KINDS.get(usize::from(at)));
    Error::new(*kind.unwrap_or(&Kind::Io), String::from_utf8_lossy(message))
}

pub(super) fn number(field: &[u8]) -> Result<u64, Error> {
    field.try_into().map(u64::from_le_bytes).map_err(|_| malformed())
}

pub(super) fn malformed() -> Error {
    Error::invalid_input(
        "the message is not understood; use the same release of yieldstore at both ends",
    )
}

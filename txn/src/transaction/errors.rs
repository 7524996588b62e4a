//! The errors that a transaction's own calls cause.

use yieldstore_index::MAX_VALUE_LEN;
use yieldstore_runtime::{Error, ErrorKind, Result};

use crate::row::long_key::{MAX_KEY_LEN, RESERVED};

/// Checks what a user wants to write.
#[inline]
pub(super) fn check_lens(key: &[u8], value: &[u8]) -> Result<()> {
    if key.len() > MAX_KEY_LEN {
        return Err(too_large(ErrorKind::KeyTooLarge, "key", key.len(), MAX_KEY_LEN));
    }
    if key.first_chunk() == Some(&RESERVED) {
        return Err(reserved());
    }
    check_value_len(value)
}

#[inline]
pub(super) fn check_value_len(value: &[u8]) -> Result<()> {
    if value.len() > MAX_VALUE_LEN {
        return Err(too_large(ErrorKind::ValueTooLarge, "value", value.len(), MAX_VALUE_LEN));
    }
    Ok(())
}

#[cold]
fn reserved() -> Error {
    let message = "the key begins with the 16 random bytes under which long keys are stored; \
                   choose another";
    Error::new(ErrorKind::InvalidInput, message)
}

#[cold]
pub(super) fn conflict() -> Error {
    let message = "another transaction got to the same key first; run this one again, as \
                   Database::transact does";
    Error::new(ErrorKind::Conflict, message)
}

#[cold]
pub(super) fn half_done() -> Error {
    let message = "an operation on several rows or on a long key was dropped or failed halfway; roll the transaction \
                   back, wholly or to an earlier savepoint";
    Error::new(ErrorKind::InvalidInput, message)
}

#[cold]
pub(super) fn too_large(kind: ErrorKind, what: &str, len: usize, limit: usize) -> Error {
    Error::new(
        kind,
        format!("the {what} has {len} bytes and the limit is {limit}; shorten or split it"),
    )
}

//! The stored form of a dictionary. It fills two pages of its own and starts with a label, so that a
//! salvage can find it without the catalog.

use yieldstore_index::PAGE_PAYLOAD;
use yieldstore_runtime::codec::{Decoder, Encode};

const MARK: &[u8] = b"\xffyieldstore dictionary";
pub(crate) const STORED_LEN: usize = 2 * PAGE_PAYLOAD;
/// The longest dictionary that fits behind the mark, its number and its length.
#[cfg(feature = "compression")]
pub(super) const MAX_DICTIONARY_LEN: usize = STORED_LEN - MARK.len() - 4 - 2;

pub(crate) fn wrap(number: u32, dictionary: &[u8]) -> Vec<u8> {
    let mut stored = [MARK, &number.to_le_bytes()].concat();
    stored.put_u16(dictionary.len() as u16);
    stored.extend_from_slice(dictionary);
    stored.resize(STORED_LEN, 0);
    stored
}

/// The number of the dictionary whose stored form starts with `bytes`, if any does.
pub(crate) fn number(bytes: &[u8]) -> Option<u32> {
    Decoder(bytes.strip_prefix(MARK)?).u32()
}

/// The inverse of [`wrap`].
pub(crate) fn unwrap(number: u32, stored: &[u8]) -> Option<&[u8]> {
    let mut fields = Decoder(stored.strip_prefix(MARK)?);
    fields.u32().filter(|&found| found == number)?;
    let len = fields.u16()?;
    fields.bytes(len.into())
}

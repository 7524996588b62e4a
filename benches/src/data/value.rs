//! Values that a reader can check without a model of the database.
//!
//! Most values are a sequence of fields. A field begins with a stamp that its writer chose, and the
//! rest follows from the key, the field's position and the stamp. A JSON value follows from its key
//! alone.

use super::{Key, mix};

const STAMP_BYTES: usize = 8;
/// An odd step, so that the words of a field never repeat and do not compress.
const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// The shortest field that depends on its key.
pub(super) const MIN_FIELD_BYTES: usize = STAMP_BYTES + 4;
pub(super) const JSON_BYTES: usize = 200;

pub(super) fn fill_field(key: Key, position: usize, stamp: u64, field: &mut [u8]) {
    let (head, body) = field.split_at_mut(STAMP_BYTES);
    head.copy_from_slice(&stamp.to_le_bytes());
    let mut word = first_word(key, position, stamp);
    let (words, tail) = body.as_chunks_mut();
    for bytes in words {
        *bytes = word.to_le_bytes();
        word = word.wrapping_add(STEP as u32);
    }
    tail.fill(word as u8);
}

/// Whether `value` is `fields` fields that were written for `key`.
///
/// It is always inlined, so that constant sizes turn it into a few vector instructions.
#[inline(always)]
pub(super) fn has_fields(key: Key, value: &[u8], fields: usize, field_bytes: usize) -> bool {
    if value.len() != fields * field_bytes {
        return false;
    }
    let mut difference = 0;
    for position in 0..fields {
        let field = &value[position * field_bytes..][..field_bytes];
        let (stamp, body) = field.split_first_chunk().expect("a field holds a stamp");
        let mut word = first_word(key, position, u64::from_le_bytes(*stamp));
        let (words, tail) = body.as_chunks();
        for bytes in words {
            difference |= u32::from_le_bytes(*bytes) ^ word;
            word = word.wrapping_add(STEP as u32);
        }
        for byte in tail {
            difference |= u32::from(byte ^ word as u8);
        }
    }
    difference == 0
}

#[inline]
fn first_word(key: Key, position: usize, stamp: u64) -> u32 {
    mix(key.number() ^ stamp.wrapping_add(position as u64).wrapping_mul(STEP)) as u32
}

/// A customer record of [`JSON_BYTES`], with fixed field names and a mix of words and numbers.
pub(super) fn json(key: Key) -> String {
    const NAMES: [&str; 8] = ["ada", "alan", "edsger", "grace", "jim", "leslie", "pat", "radia"];
    const CITIES: [&str; 6] = ["Berlin", "Cairo", "Lima", "Munich", "Osaka", "Toronto"];
    const STATES: [&str; 3] = ["active", "pending", "suspended"];
    const NOTE: &str = "prefers email, ships to the billing address, pays by card on delivery";

    let id = key.number();
    let mut draws = 0;
    let mut below = |limit: usize| {
        draws += 1;
        mix(mix(id).wrapping_add(draws)) as usize % limit
    };
    let name = NAMES[below(NAMES.len())];
    let mut text = format!(
        r#"{{"id":{id},"name":"{name}","email":"{name}{}@example.com","city":"{}","status":"{}","cents":{},"joined":"20{:02}-{:02}-{:02}","note":"{NOTE}"#,
        below(10_000),
        CITIES[below(CITIES.len())],
        STATES[below(STATES.len())],
        below(1_000_000),
        below(25),
        1 + below(12),
        1 + below(28),
    );
    // The cut always falls within the note.
    text.truncate(JSON_BYTES - 2);
    format!("{text:<width$}\"}}", width = JSON_BYTES - 2)
}

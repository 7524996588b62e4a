//! Recognising the rows in which LMDB keeps its named databases.
//!
//! They lie in its unnamed database, so `mdb_dump` without `-a` prints them as if they were data.

/// The flags that LMDB stores, from `MDB_REVERSEKEY` to `MDB_REVERSEDUP`.
const KNOWN_FLAGS: u16 = 0x7e;
const MAX_DEPTH: u16 = 32;
/// No database has this many pages or rows, while most other data would seem to.
const MAX_COUNT: u64 = 1 << 44;

/// Whether a row is a name and an `MDB_db`, as a little-endian machine of 32 or 64 bits writes it.
///
/// That is 4 bytes of padding, the flags (2) and the tree's depth (2), and then five words: the numbers
/// of branch, leaf and overflow pages, the number of rows, and the root page.
pub fn is_database_record(key: &[u8], value: &[u8]) -> bool {
    let ([0, 0, 0, 0, flags_0, flags_1, depth_0, depth_1, words @ ..], 28 | 48) =
        (value, value.len())
    else {
        return false;
    };
    let flags = u16::from_le_bytes([*flags_0, *flags_1]);
    let depth = u16::from_le_bytes([*depth_0, *depth_1]);
    let word_len = words.len() / 5;
    let [branches, leaves, overflows, rows, root] = std::array::from_fn(|index| {
        let word = &words[index * word_len..][..word_len];
        word.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
    });
    let no_page = u64::MAX >> (64 - 8 * word_len);
    let is_empty_tree = depth == 0 && rows == 0 && root == no_page;
    let is_tree = (1..=MAX_DEPTH).contains(&depth)
        && branches >= u64::from(depth - 1)
        && (1..=rows).contains(&leaves)
        && root >= 2
        && [branches, overflows, rows, root].iter().all(|&count| count < MAX_COUNT);
    let is_name = !key.is_empty() && !key[..key.len() - 1].contains(&0);
    is_name && flags & !KNOWN_FLAGS == 0 && (is_empty_tree || is_tree)
}

//! Owned keys and values, and the fastest ways to get them out of a page.
//!
//! Short ones are put together in registers. Small stores into a buffer that is then moved as a
//! whole would stall the processor, which cannot forward them to the larger loads.

use smallvec::SmallVec;
use yieldstore_bufpool::Page;
use yieldstore_index::Node;

const INLINE_LEN: usize = 120;

/// A key or value. One of up to 120 bytes, which makes the type two cache lines, needs no allocation.
pub type Bytes = SmallVec<[u8; INLINE_LEN]>;

#[inline(always)]
pub(crate) fn read(page: &Page, offset: usize, len: usize) -> Bytes {
    if len > INLINE_LEN {
        return Bytes::from_vec(filled(len, |out| page.read(offset, out)));
    }
    let mut buffer = [0; INLINE_LEN];
    let (chunks, tail) = buffer.as_chunks_mut::<16>();
    // Reading past the end is harmless, but should not touch many more cache lines.
    for (index, chunk) in chunks.iter_mut().enumerate() {
        *chunk = page.wide_at(offset + if index * 16 < len { index * 16 } else { 0 });
    }
    tail.copy_from_slice(&page.word_at(offset + if len > 112 { 112 } else { 0 }).to_le_bytes());
    Bytes::from_buf_and_len(buffer, len)
}

#[inline(always)]
pub(crate) fn key(node: Node<'_>, index: usize) -> Bytes {
    let len = node.key_len(index);
    if len > 16 {
        return long_key(node, index);
    }
    let mut buffer = [0; INLINE_LEN];
    buffer[..16].copy_from_slice(&node.key_start(index));
    Bytes::from_buf_and_len(buffer, len)
}

fn long_key(node: Node<'_>, index: usize) -> Bytes {
    let len = node.key_len(index);
    let mut key = if len > INLINE_LEN {
        Bytes::from_vec(vec![0; len])
    } else {
        Bytes::from_buf_and_len([0; INLINE_LEN], len)
    };
    node.read_key(index, &mut key);
    key
}

/// The lowest key above `key`.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// `vec![0; len]` would call calloc, which bypasses glibc's thread cache.
fn filled(len: usize, fill: impl FnOnce(&mut [u8])) -> Vec<u8> {
    let mut bytes = std::hint::black_box(Vec::with_capacity(len));
    bytes.resize(len, 0);
    fill(&mut bytes);
    bytes
}

//! Finding out how many entries a node can take, before any is added.

use super::layout::{CAPACITY, Node, SLOT_LEN, common_prefix_len, heap_len};

/// On the way a node may be laid out with a longer prefix than the one counted with here. That costs
/// at most its padding and the bytes that it takes from one head, which is less than this.
const MARGIN: usize = 16;

/// The space that a node would use with more entries.
#[derive(Default)]
pub(crate) struct Room {
    /// What all its keys would begin with.
    prefix: Vec<u8>,
    /// The lengths of each key and its payload.
    entries: Vec<(usize, usize)>,
    used: usize,
    /// It is zero for a node that is laid out only once, with all its entries.
    margin: usize,
}

impl Room {
    pub(crate) fn of(node: Node<'_>) -> Self {
        let lens = |index| (node.key_len(index), node.payload(index).len);
        let prefix = if node.count() == 0 { Vec::new() } else { node.prefix() };
        let mut room = Self {
            prefix,
            entries: (0..node.count()).map(lens).collect(),
            used: 0,
            margin: MARGIN,
        };
        room.count_again();
        room
    }

    /// Starts over with an empty node, which is going to get `first_key`.
    pub(crate) fn restart(&mut self, first_key: &[u8]) {
        first_key.clone_into(&mut self.prefix);
        self.entries.clear();
        self.count_again();
    }

    /// Counts one more entry, and says whether the node still holds them all.
    #[inline]
    pub(crate) fn add(&mut self, key: &[u8], payload_len: usize) -> bool {
        let prefix_len = common_prefix_len(&self.prefix, key);
        self.used = self.used_with(prefix_len) + size_of((key.len(), payload_len), prefix_len);
        self.prefix.truncate(prefix_len);
        self.entries.push((key.len(), payload_len));
        self.used + self.margin <= CAPACITY
    }

    /// Counts another payload for the entry at `index` of the original node, and says the same.
    pub(crate) fn replace(&mut self, index: usize, payload_len: usize) -> bool {
        let old = self.entries[index];
        self.entries[index].1 = payload_len;
        self.used += size_of((old.0, payload_len), self.prefix.len());
        self.used -= size_of(old, self.prefix.len());
        payload_len <= old.1 || self.used + self.margin <= CAPACITY
    }

    /// The longest payload that one more entry could have.
    #[inline]
    pub(crate) fn for_payload(&self, key: &[u8]) -> Option<usize> {
        let prefix_len = common_prefix_len(&self.prefix, key);
        (CAPACITY - self.margin)
            .checked_sub(self.used_with(prefix_len) + size_of((key.len(), 0), prefix_len))
    }

    #[inline]
    fn used_with(&self, prefix_len: usize) -> usize {
        if prefix_len == self.prefix.len() { self.used } else { self.count_with(prefix_len) }
    }

    fn count_with(&self, prefix_len: usize) -> usize {
        let entries: usize = self.entries.iter().map(|&lens| size_of(lens, prefix_len)).sum();
        prefix_len.next_multiple_of(8) + entries
    }

    fn count_again(&mut self) {
        self.used = self.count_with(self.prefix.len());
    }
}

#[inline]
fn size_of((key_len, payload_len): (usize, usize), prefix_len: usize) -> usize {
    SLOT_LEN + heap_len(key_len - prefix_len, payload_len)
}

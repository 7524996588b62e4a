//! Finding out how many entries a node can take, before any is added.

use super::layout::{CAPACITY, Node, SLOT_LEN, common_prefix_len, heap_len};

/// On the way a node may be laid out with a longer prefix than the one counted with here. That costs
/// at most its padding and the bytes that it takes from one head, which is less than this.
const MARGIN: usize = 16;

/// The space that a node would use with more entries.
pub(crate) struct Room {
    /// What all its keys would begin with.
    prefix: Vec<u8>,
    /// The lengths of each key and its payload.
    entries: Vec<(usize, usize)>,
    used: usize,
}

impl Room {
    pub(crate) fn of(node: Node<'_>) -> Self {
        let lens = |index| (node.key_len(index), node.payload(index).len);
        let prefix = if node.count() == 0 { Vec::new() } else { node.prefix() };
        let mut room = Self { prefix, entries: (0..node.count()).map(lens).collect(), used: 0 };
        room.count_again();
        room
    }

    /// Counts one more entry, and says whether the node still holds them all.
    pub(crate) fn add(&mut self, key: &[u8], payload_len: usize) -> bool {
        self.entries.push((key.len(), payload_len));
        if key.starts_with(&self.prefix) {
            self.used += self.size_of((key.len(), payload_len));
        } else {
            self.prefix.truncate(common_prefix_len(&self.prefix, key));
            self.count_again();
        }
        self.used + MARGIN <= CAPACITY
    }

    fn size_of(&self, (key_len, payload_len): (usize, usize)) -> usize {
        SLOT_LEN + heap_len(key_len - self.prefix.len(), payload_len)
    }

    fn count_again(&mut self) {
        let entries: usize = self.entries.iter().map(|&lens| self.size_of(lens)).sum();
        self.used = self.prefix.len().next_multiple_of(8) + entries;
    }
}

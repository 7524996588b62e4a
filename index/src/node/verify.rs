//! Checks that a node is well formed.

use yieldstore_bufpool::PAGE_SIZE;

use super::layout::{CHILD_LEN, HINTS_WORD, MAX_ENTRY_LEN, MAX_KEY_LEN, NODE, Node, head};

impl Node<'_> {
    /// Returns the node's keys, or says what is wrong with it. Its parent expects it to be at
    /// `level`, and to hold keys from `low` and below `high`.
    pub(crate) fn verify(
        self,
        level: Option<u8>,
        low: &[u8],
        high: Option<&[u8]>,
    ) -> Result<Vec<Vec<u8>>, &'static str> {
        let require = |holds: bool, flaw| if holds { Ok(()) } else { Err(flaw) };
        let counts = self.counts();
        require(self.page.kind() == NODE, "is not a node")?;
        require(level.is_none_or(|level| level == self.level()), "is at the wrong level")?;
        require(
            counts.slots_end() <= counts.heap_start && counts.heap_start <= PAGE_SIZE,
            "has slots among its entries",
        )?;

        let slots: Vec<_> = (0..self.count()).map(|index| self.slot(index)).collect();
        let mut places: Vec<_> = slots
            .iter()
            .map(|slot| (slot.rest().offset, slot.heap_len()))
            .filter(|place| place.1 > 0)
            .collect();
        places.sort_unstable();
        let end = places.iter().try_fold(counts.heap_start, |end, &(offset, len)| {
            (offset >= end).then_some(offset + len)
        });
        require(end.is_some_and(|end| end <= PAGE_SIZE), "has entries that overlap")?;
        let live: usize = places.iter().map(|place| place.1).sum();
        require(counts.heap_start + live + counts.dead == PAGE_SIZE, "miscounts its free space")?;
        require(
            (HINTS_WORD..)
                .zip(self.expected_hints().into_iter().flatten())
                .all(|(at, word)| self.page.word(at) == word),
            "has wrong hints",
        )?;

        let keys: Vec<_> = (0..self.count()).map(|index| self.key(index)).collect();
        for (key, slot) in keys.iter().zip(slots) {
            let payload_len = slot.payload().len;
            require(
                key.len() <= MAX_KEY_LEN && key.len() + payload_len <= MAX_ENTRY_LEN,
                "has an oversized entry",
            )?;
            require(slot.head() == head(&key[counts.prefix_len..]), "has a wrong head")?;
            require(
                self.level() == 0 || payload_len == CHILD_LEN,
                "has a malformed child pointer",
            )?;
            require(
                &key[..] >= low && high.is_none_or(|high| &key[..] < high),
                "has a key outside its range",
            )?;
        }
        require(keys.is_sorted_by(|a, b| a < b), "has its keys out of order")?;
        Ok(keys)
    }
}

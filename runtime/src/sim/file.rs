//! A simulated file, which remembers every state that a power loss could leave it in.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, seq::IndexedRandom};

use super::Rng;
use crate::BLOCK_SIZE;

const SECTOR_SIZE: usize = 512;
const BLOCK: u64 = BLOCK_SIZE as u64;

/// A block's contents, or `None` for zeroes.
type Contents = Option<Box<[u8]>>;

#[derive(Default)]
pub(super) struct SimFile {
    /// Each block's synced contents, and then those of each later write.
    blocks: BTreeMap<u64, Vec<Contents>>,
    unsynced: BTreeSet<u64>,
    /// The synced length, and then each later one. Empty means zero.
    lengths: Vec<u64>,
    /// The blocks within the length that have no space of the volume behind them.
    holes: BTreeSet<u64>,
    pub(super) bytes_read: u64,
    /// How many syncs have dropped data. Each descriptor hears of that once.
    pub(super) failures: u64,
    /// The blocks of each descriptor's last two writes.
    recent: BTreeMap<u64, [std::ops::Range<u64>; 2]>,
}

impl SimFile {
    pub(super) fn len(&self) -> u64 {
        self.lengths.last().copied().unwrap_or(0)
    }

    pub(super) fn read(&self, offset: u64, out: &mut [u8]) {
        for (part, block) in out.chunks_mut(BLOCK_SIZE).zip(offset / BLOCK..) {
            match self.blocks.get(&block).and_then(|history| history.last()?.as_deref()) {
                Some(contents) => part.copy_from_slice(contents),
                None => part.fill(0),
            }
        }
    }

    pub(super) fn write(&mut self, descriptor: u64, offset: u64, bytes: &[u8], durably: bool) {
        let (end, first) = (offset + bytes.len() as u64, offset / BLOCK);
        if end > self.len() {
            self.holes.extend(self.len() / BLOCK..first);
            self.resize(end);
        }
        self.holes.extract_if(first..end / BLOCK, |_| true).for_each(drop);
        for (part, block) in bytes.chunks(BLOCK_SIZE).zip(first..) {
            let contents = (*part != [0; BLOCK_SIZE]).then(|| part.into());
            if durably {
                self.blocks.insert(block, vec![contents]);
            } else {
                self.push(block, contents);
            }
        }
        if durably {
            self.lengths.iter_mut().for_each(|len| *len = end.max(*len));
        }
        let recent = self.recent.entry(descriptor).or_default();
        *recent = [recent[1].clone(), first..end / BLOCK];
    }

    fn push(&mut self, block: u64, contents: Contents) {
        self.blocks.entry(block).or_insert_with(|| vec![None]).push(contents);
        self.unsynced.insert(block);
    }

    /// The bytes of the volume that the file takes.
    pub(super) fn space_used(&self) -> u64 {
        self.len() - self.holes.len() as u64 * BLOCK
    }

    /// The further bytes of the volume that a write to this range would take.
    pub(super) fn space_needed(&self, range: std::ops::Range<u64>) -> u64 {
        let holes = self.holes.range(range.start / BLOCK..range.end / BLOCK).count() as u64;
        holes * BLOCK + range.end.saturating_sub(range.start.max(self.len()))
    }

    pub(super) fn punch_hole(&mut self, range: std::ops::Range<u64>) {
        for block in range.start / BLOCK..range.end.min(self.len()) / BLOCK {
            if self.holes.insert(block) {
                self.push(block, None);
            }
        }
    }

    pub(super) fn resize(&mut self, len: u64) {
        self.holes.split_off(&(len / BLOCK));
        let cut: Vec<u64> = self.blocks.range(len / BLOCK..).map(|(&block, _)| block).collect();
        cut.into_iter().for_each(|block| self.push(block, None));
        self.lengths.resize(self.lengths.len().max(1), 0);
        self.lengths.push(len);
    }

    pub(super) fn sync(&mut self) {
        self.settle_blocks(|history| history.pop().flatten());
        self.lengths = vec![self.len()];
    }

    /// Leaves each unsynced block old, new, in between, or torn.
    pub(super) fn drop_unsynced_data(&mut self, rng: &mut Rng) {
        let (keep, tear) =
            (*[0.0, 0.5, 0.9, 1.0].choose(rng).expect("not empty"), rng.random_range(0.0..0.6));
        self.settle_blocks(|history| {
            let any = |rng: &mut Rng| history.choose(rng).cloned().flatten();
            if rng.random_bool(tear) {
                let mut torn = Vec::new();
                for start in (0..BLOCK_SIZE).step_by(SECTOR_SIZE) {
                    torn.extend(any(rng).map_or(vec![0; SECTOR_SIZE], |from| {
                        from[start..][..SECTOR_SIZE].to_vec()
                    }));
                }
                Some(torn.into())
            } else if rng.random_bool(keep) {
                history.pop().flatten()
            } else {
                any(rng)
            }
        });
    }

    pub(super) fn lose_power(&mut self, rng: &mut Rng) {
        self.drop_unsynced_data(rng);
        let len = self.lengths.choose(rng).copied().unwrap_or(0);
        self.blocks.split_off(&(len / BLOCK));
        self.holes.split_off(&(len / BLOCK));
        self.lengths = vec![len];
    }

    fn settle_blocks(&mut self, mut choose: impl FnMut(&mut Vec<Contents>) -> Contents) {
        for block in std::mem::take(&mut self.unsynced) {
            let history = self.blocks.get_mut(&block).expect("an unsynced block has a history");
            *history = vec![choose(history)];
        }
    }

    pub(super) fn blocks(&self, older_only: bool) -> Vec<u64> {
        let is_recent =
            |block: &u64| self.recent.values().flatten().any(|blocks| blocks.contains(block));
        let written =
            self.blocks.iter().filter(|(_, history)| history.last().is_some_and(Option::is_some));
        written.map(|(&block, _)| block).filter(|block| !(older_only && is_recent(block))).collect()
    }

    pub(super) fn tamper<T>(&mut self, block: u64, change: impl FnOnce(&mut [u8]) -> T) -> T {
        let mut contents = vec![0; BLOCK_SIZE];
        self.read(block * BLOCK, &mut contents);
        let result = change(&mut contents);
        self.blocks.insert(block, vec![Some(contents.into())]);
        result
    }

    pub(super) fn fingerprint(&self) -> u64 {
        let contents = self.blocks.values().filter_map(|history| history.last()?.as_deref());
        contents.fold(self.len(), |sum, block| {
            sum.rotate_left(7) ^ u64::from(crate::codec::checksum(&block[4..]))
        })
    }
}

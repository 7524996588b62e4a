//! Contention Split: rows that different threads keep updating get leaves of their own.

use std::collections::VecDeque;

use parking_lot::Mutex;
use yieldstore_bufpool::{Attempt, Pool, Stall};
use yieldstore_runtime::{
    ablation::{self, Technique},
    local,
    test_hooks::{self, Rare},
};
use yieldstore_wal::LogId;

use super::{KnownLeaf, Row};
use crate::{structure::SplitReason, tree::Tree};

/// One update in this many is looked at.
const SAMPLING_ODDS: u64 = 128;
/// A leaf splits when `COLLISIONS` of at most `WINDOW` samples have collided, which is 1%.
const COLLISIONS: u16 = 4;
const WINDOW: u16 = 400;
const TRACKED_LEAVES: usize = 256;
/// Only this many splits stay. The oldest is merged again, so that a hot spot that moves leaves no
/// trail of small leaves.
const STANDING_SPLITS: usize = 1024;

/// The recent samples of one leaf.
#[derive(Default)]
struct Samples {
    leaf: u64,
    last_position: usize,
    samples: u16,
    collisions: u16,
}

/// What the trees of a database have learned of their contention.
pub struct Contention {
    leaves: Box<[Mutex<Samples>]>,
    splits: Mutex<VecDeque<(Tree, Vec<u8>)>>,
}

impl Default for Contention {
    fn default() -> Self {
        let leaves = (0..TRACKED_LEAVES).map(|_| Mutex::default()).collect();
        Self { leaves, splits: Mutex::default() }
    }
}

impl Contention {
    /// Latches the row of `key` for an update, and splits its leaf instead if that is contended.
    /// `collided` carries over from one attempt at the update to the next.
    #[inline]
    pub fn row<'a, 'k>(
        &self,
        pool: &'a Pool,
        log: LogId,
        (tree, key): (Tree, &'k [u8]),
        known_leaf: Option<KnownLeaf>,
        collided: &mut bool,
    ) -> Attempt<Row<'a, 'k>> {
        let row = tree
            .row_near(pool, key, known_leaf)
            .inspect_err(|stall| *collided |= matches!(stall, Stall::Retry))?;
        // A simulation has one thread and would never collide, so there every sample counts as a
        // collision.
        if local::random().is_multiple_of(test_hooks::scaled(SAMPLING_ODDS, 2))
            && let Some(boundary) = self.sample(&row, test_hooks::scaled(*collided, true))
        {
            drop(row);
            self.split(pool, log, tree, key, boundary)?;
            return Err(Stall::Retry);
        }
        Ok(row)
    }

    /// Drops the splits of a tree that is about to be freed, so that no merge comes into it.
    pub fn forget(&self, tree: Tree) {
        self.splits.lock().retain(|(other, _)| *other != tree);
    }

    /// Counts one sampled update. Once the leaf should split, it returns the first entry to move
    /// out, which lies midway between the last two rows that collided.
    #[cold]
    fn sample(&self, row: &Row<'_, '_>, collided: bool) -> Option<usize> {
        let position = row.index().filter(|_| ablation::uses(Technique::ContentionSplit))?;
        let leaf = row.leaf().number();
        let mut seen = self.leaves[leaf as usize % TRACKED_LEAVES].lock();
        if seen.leaf != leaf || seen.samples == WINDOW || seen.collisions == COLLISIONS {
            *seen = Samples { leaf, last_position: position, ..Samples::default() };
        }
        // A collision on the same row does not count, since no split would prevent it.
        let other = std::mem::replace(&mut seen.last_position, position);
        seen.samples += 1;
        seen.collisions += u16::from(collided && other != position);
        (seen.collisions == COLLISIONS).then(|| (position + other).div_ceil(2))
    }

    #[cold]
    fn split(&self, pool: &Pool, log: LogId, tree: Tree, key: &[u8], at: usize) -> Attempt<()> {
        match tree.split(pool, log, key, SplitReason::Boundary(at)) {
            // The update does not need the split, so a full volume must not fail it.
            Err(Stall::NoSpace(..)) => return Ok(()),
            outcome => outcome?,
        }
        test_hooks::reached(Rare::ContentionSplit);
        let mut splits = self.splits.lock();
        splits.push_back((tree, key.to_vec()));
        let excess = splits.len() > test_hooks::scaled(STANDING_SPLITS, 4);
        let oldest = splits.pop_front_if(|_| excess);
        // The lock is held meanwhile, so that no merge is under way once `forget` has returned.
        // The merge is optional, and damage in its table must not fail a write to this one.
        match oldest.map(|(tree, key)| tree.merge_once(pool, log, &key)) {
            Some(Err(Stall::Failed(_) | Stall::Miss(_) | Stall::BitmapMiss(_)) | Ok(_)) | None => {
                Ok(())
            }
            Some(Err(stall)) => Err(stall),
        }
    }
}

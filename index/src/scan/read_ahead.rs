//! What a scan does besides reading its next leaf: it starts later reads, and tells the pool where
//! it is going.

use std::collections::VecDeque;

use yieldstore_bufpool::{Attempt, Load, PageId, Pool, Purpose, Stall, TrackedScan};
use yieldstore_runtime::ablation::{self, Technique};

use super::{LeafCopy, Seek, look_ahead::Position};
use crate::tree::{Descent, Tree};

/// A scan is *long* once it has passed this many leaves, and the pool then tracks it. A shorter one
/// is treated as lookups, and writes no memory that other threads share.
const LONG_SCAN_LEAVES: usize = 8;
/// From this size of window on, the next parents are read ahead too. The reads in flight would
/// otherwise run out while the scan waits for a parent.
const WIDE_WINDOW: usize = 64;

/// One scan's way through a tree. Its window of reads grows with it, so a short one reads nothing
/// in vain.
pub struct ReadAhead<'a> {
    pool: &'a Pool,
    tree: Tree,
    leaves_passed: usize,
    /// Set by the first miss. A scan of cached pages looks no further than its next leaf.
    has_missed: bool,
    /// The number of leaves, from the next one on, that are cached or on their way.
    covered: usize,
    /// Where the leaves after those begin, if that is known and in the range.
    window_end: Option<Vec<u8>>,
    /// The reads that have been started, in scan order. Holding one keeps its page in the pool.
    loads: VecDeque<(PageId, Load<'a>)>,
    tracked_scan: Option<TrackedScan<'a>>,
    /// That of the next leaf, once the scan is tracked.
    position: Position,
}

impl<'a> ReadAhead<'a> {
    /// For a scan that has read nothing yet.
    #[inline]
    pub fn new(pool: &'a Pool, tree: Tree) -> Self {
        Self {
            pool,
            tree,
            leaves_passed: 0,
            has_missed: false,
            covered: 0,
            window_end: None,
            loads: VecDeque::new(),
            tracked_scan: None,
            position: Position::default(),
        }
    }

    /// Copies the leaf that `seek` names, for a scan that stops at `end`.
    pub fn copy_leaf(
        &mut self,
        seek: Seek<'_>,
        end: Option<&[u8]>,
        copy: &mut LeafCopy,
    ) -> Attempt<()> {
        let (pool, tree) = (self.pool, self.tree);
        let is_long = self.leaves_passed >= LONG_SCAN_LEAVES;
        // Among the leaves of one parent, positions follow each other in equal steps.
        if is_long && (self.tracked_scan.is_none() || !copy.knows_parent()) {
            self.position = tree.position(pool, seek)?;
        }
        if is_long && self.tracked_scan.is_none() {
            let end = tree.position(pool, seek.last(end))?.value();
            self.tracked_scan = Some(pool.track_scan(tree.0, self.position.value(), end));
        }
        if self.has_missed && ablation::uses(Technique::ReadAhead) {
            self.refill_window(seek, end)?;
        }
        let visit = if is_long { Descent::visit_in_passing } else { Descent::visit };
        let copied = copy.step(pool, seek, visit).and_then(|has_stepped| match has_stepped {
            true => Ok(()),
            false => tree.copy_with(pool, seek, copy, visit),
        });
        self.has_missed |= matches!(copied, Err(Stall::Miss(_)));
        copied?;

        self.leaves_passed += 1;
        self.covered = self.covered.saturating_sub(1);
        let was_read = self.loads.pop_front_if(|(id, _)| *id == copy.id()).is_some();
        // A split or merge may have taken leaves out of the scan's way.
        self.loads.drain(..self.loads.len().saturating_sub(self.covered));
        if let Some(tracked_scan) = &mut self.tracked_scan {
            tracked_scan.pass(copy.id(), self.position.value(), was_read);
            self.position.advance(seek);
        }
        Ok(())
    }

    /// Starts reads until the window is full. The window is as many leaves as the scan has passed,
    /// and is refilled only once a quarter of it is used, so that neighbours are read together.
    fn refill_window(&mut self, seek: Seek<'_>, end: Option<&[u8]>) -> Attempt<()> {
        let (pool, window) = (self.pool, self.leaves_passed.min(self.pool.read_ahead_limit()));
        if window < 2 || self.covered > window / 4 * 3 {
            return Ok(());
        }
        while self.covered < window {
            let from = match &self.window_end {
                _ if self.covered == 0 => seek,
                Some(fence) => seek.resume(fence),
                None => break,
            };
            let run = match self.tree.leaf_run(pool, from, end, window - self.covered) {
                // The scan has leaves to go on with while their next parent arrives.
                Err(Stall::Miss(inner)) if self.covered > 0 => {
                    pool.read_ahead([inner].into_iter(), Purpose::Early, |_, _| ());
                    break;
                }
                run => run?,
            };
            if window >= WIDE_WINDOW {
                pool.read_ahead(run.parents.into_iter(), Purpose::Early, |_, _| ());
            }
            let purpose = if self.tracked_scan.is_some() { Purpose::Scan } else { Purpose::Lookup };
            let keep = |id, load| self.loads.push_back((id, load));
            let started = pool.read_ahead(run.leaves.iter().copied(), purpose, keep);
            self.covered += started;
            self.window_end = run.fence.filter(|_| started == run.leaves.len());
            if self.window_end.is_none() {
                break;
            }
        }
        Ok(())
    }
}

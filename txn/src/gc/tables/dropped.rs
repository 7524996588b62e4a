//! When a dropped tree may be freed. The root that a table has moved from counts as one too.

use std::collections::VecDeque;

use yieldstore_index::Tree;

use crate::{gc::planning::Plan, mvcc::Oracle, row::Timestamp};

/// Each tree waits in three queues in turn, until a time that it was given on joining is passed.
#[derive(Default)]
pub(crate) struct DroppedTrees {
    /// Snapshots from before the drop are open, and their transactions may use the tree.
    in_use: Queue,
    /// They have ended, but their writers may still be rolling back.
    being_written: Queue,
    /// Those have finished, but undo records may still ask for cleanups in the tree.
    being_cleaned: Queue,
}

#[derive(Default)]
struct Queue(VecDeque<(Tree, Timestamp)>);

impl Queue {
    fn pop_below(&mut self, limit: Timestamp) -> impl Iterator<Item = Tree> {
        std::iter::from_fn(move || self.0.pop_front_if(|(_, time)| *time < limit).map(|it| it.0))
    }
}

impl DroppedTrees {
    /// Adds trees, each with the [fence](Oracle::fence) that was drawn after its drop.
    pub(crate) fn extend(&mut self, trees: Vec<(Tree, Timestamp)>) {
        self.in_use.0.extend(trees);
    }

    /// Moves the trees along, and returns those that nothing can reach any more. The undo logs must
    /// have been collected as far as `horizon` allows.
    pub(crate) fn advance(
        &mut self,
        oracle: &Oracle,
        plan: &Plan,
        horizon: Timestamp,
    ) -> Vec<Tree> {
        let with_clock = |tree| (tree, oracle.clock());
        self.being_written.0.extend(self.in_use.pop_below(plan.lowest_watermark).map(with_clock));
        // The collector stops only in a page with a stamp from the horizon on. Once that is above
        // the present clock, such a page lies after all records of the writers that have finished.
        self.being_cleaned.0.extend(self.being_written.pop_below(plan.watermark).map(with_clock));
        self.being_cleaned.pop_below(horizon).collect()
    }
}

//! Works out which records are durable from what each log has written (*durable means replayable*).

use std::collections::VecDeque;

use crate::{Gsn, LogId, batch::Edge};

/// The last record of each log's durable prefix.
pub(super) struct Frontier(Box<[Progress]>);

struct Progress {
    written: Gsn,
    durable: Gsn,
    /// The dependencies of the written records that are not durable yet, in log order.
    edges: VecDeque<Edge>,
}

impl Frontier {
    pub(super) fn new(logs: usize, base: Gsn) -> Self {
        let start = |_| Progress { written: base, durable: base, edges: VecDeque::new() };
        Self((0..logs).map(start).collect())
    }

    /// Notes a written batch, and reports each log whose durable prefix grows as a result.
    pub(super) fn advance(
        &mut self,
        last: Gsn,
        edges: &[Edge],
        mut report: impl FnMut(LogId, Gsn),
    ) {
        let progress = &mut self.0[last.log().index()];
        let earlier = std::mem::replace(&mut progress.written, last);
        progress.edges.extend(edges.iter().map(|&it| Edge { after: it.after.max(earlier), ..it }));
        // A log is durable up to its first record that needs one which is not. Each advance may
        // unblock other logs, so the passes repeat until nothing changes. They end, because edges
        // point to lower GSNs (*GSNs follow dependencies*) and so form no cycle.
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for index in 0..self.0.len() {
                while let Some(edge) = self.0[index].edges.front()
                    && edge.needs <= self.0[edge.needs.log().index()].durable
                {
                    self.0[index].edges.pop_front();
                }
                let progress = &mut self.0[index];
                let durable = progress.edges.front().map_or(progress.written, |edge| edge.after);
                if durable > progress.durable {
                    progress.durable = durable;
                    report(LogId(index as u8), durable);
                    changed = true;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gsn(counter: u64, log: u8) -> Gsn {
        Gsn::new(counter, LogId(log))
    }

    fn is_durable(frontier: &Frontier, gsn: Gsn) -> bool {
        gsn <= frontier.0[gsn.log().index()].durable
    }

    #[test]
    fn a_written_record_waits_for_everything_it_rests_on() {
        let mut frontier = Frontier::new(4, Gsn::ZERO);
        frontier.advance(gsn(9, 0), &[Edge { after: gsn(4, 0), needs: gsn(4, 1) }], |_, _| ());
        frontier.advance(gsn(4, 1), &[Edge { after: Gsn::ZERO, needs: gsn(2, 2) }], |_, _| ());
        assert_eq!((frontier.0[0].durable, frontier.0[1].durable), (gsn(4, 0), Gsn::ZERO));

        frontier.advance(gsn(2, 2), &[], |_, _| ());
        assert!(is_durable(&frontier, gsn(9, 0)), "the idle fourth log holds nobody back");
    }

    #[test]
    fn batches_that_depend_on_each_other_become_durable_together() {
        let mut frontier = Frontier::new(2, Gsn::ZERO);
        frontier.advance(gsn(3, 0), &[Edge { after: gsn(1, 0), needs: gsn(2, 1) }], |_, _| ());
        frontier.advance(gsn(2, 1), &[Edge { after: Gsn::ZERO, needs: gsn(1, 0) }], |_, _| ());
        assert!(is_durable(&frontier, gsn(3, 0)) && is_durable(&frontier, gsn(2, 1)));
    }
}

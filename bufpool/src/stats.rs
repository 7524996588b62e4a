//! What the pool counts.

use std::time::Duration;

use yieldstore_runtime::{Counters, Latencies, LatencyCounts};

#[derive(Clone, Copy)]
pub(crate) enum Count {
    PredictedHits,
    OtherHits,
    FarHits,
    Promotions,
    Demotions,
    Reads,
    Writes,
    PagesMoved,
    Checkpoints,
    Stalls,
}

/// The counters while they run. Each thread adds to its own copy, so a hit shares no cache line.
#[derive(Default)]
pub(crate) struct Tally {
    counters: Counters<10>,
    read_latencies: Latencies,
}

/// The pool's counters since it was opened. The public `yieldstore::Stats` documents each.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs)]
pub struct Stats {
    pub hits: u64,
    pub predicted_hits: u64,
    pub far_hits: u64,
    pub promotions: u64,
    pub demotions: u64,
    pub reads: u64,
    pub writes: u64,
    pub pages_moved: u64,
    pub checkpoints: u64,
    pub stalls: u64,
    pub read_latencies: LatencyCounts,
    pub reads_in_flight: u64,
    pub peak_reads_in_flight: u64,
}

impl Tally {
    #[inline(always)]
    pub(crate) fn add(&self, count: Count, amount: usize) {
        self.counters.add(count as usize, amount as u64);
    }

    pub(crate) fn read_finished(&self, latency: Duration) {
        self.read_latencies.record(latency);
    }

    pub(crate) fn read_past_cache(&self, pages: usize, latency: Duration) {
        self.add(Count::Reads, pages);
        (0..pages).for_each(|_| self.read_latencies.record(latency));
    }

    pub(crate) fn snapshot(&self, reads_in_flight: u64, peak_reads_in_flight: u64) -> Stats {
        let get = |count: Count| self.counters.get(count as usize);
        let (predicted_hits, far_hits) = (get(Count::PredictedHits), get(Count::FarHits));
        Stats {
            hits: predicted_hits + far_hits + get(Count::OtherHits),
            predicted_hits,
            far_hits,
            promotions: get(Count::Promotions),
            demotions: get(Count::Demotions),
            reads: get(Count::Reads),
            writes: get(Count::Writes),
            pages_moved: get(Count::PagesMoved),
            checkpoints: get(Count::Checkpoints),
            stalls: get(Count::Stalls),
            read_latencies: self.read_latencies.counts(),
            reads_in_flight,
            peak_reads_in_flight,
        }
    }
}

//! Replays page traces under the engine's own eviction policy, and under the classic ones.

mod arc;
mod policies;
mod source;

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use yieldstore_bufpool::watt::WRITE_WEIGHT;

use self::policies::{Clock, Policy, Ranked, Sampled, Watt};
use crate::{args::count, report::markdown};

/// A use of a page. Pages are numbered densely.
#[derive(Clone, Copy)]
struct Access {
    page: usize,
    is_write: bool,
}

struct Trace {
    accesses: Vec<Access>,
    /// The id that each page has in the source.
    ids: Vec<u64>,
}

/// Which trace to replay.
#[derive(Args, Clone, Debug)]
pub struct Replay {
    /// A trace whose lines begin with a first page and a page count, plain or as .zst [default: one
    /// that is recorded from TPC-C on the engine]
    path: Option<PathBuf>,
    /// The cache sizes, in pages
    #[arg(long, value_delimiter = ',', value_parser = count(1 << 30))]
    #[arg(default_value = "1000,2000,5000,10000,15000")]
    pages: Vec<usize>,
    /// The transactions to record
    #[arg(long, default_value_t = 40_000, value_parser = count(1_000_000), conflicts_with = "path")]
    transactions: usize,
}

#[derive(Debug, Default, PartialEq)]
struct Cost {
    misses: u64,
    reads: u64,
    writes: u64,
}

impl Replay {
    /// Prints the hit rates, or for a trace with writes the page reads and writes.
    pub fn run(&self) -> Result<()> {
        let trace = match &self.path {
            Some(path) => source::read(path)?,
            None => source::record(self.transactions)?,
        };
        let has_writes = trace.accesses.iter().any(|access| access.is_write);
        let mut rows = Vec::<Vec<String>>::new();
        for &frames in &self.pages {
            for (row, (name, mut policy)) in
                contenders(&trace, frames, has_writes)?.into_iter().enumerate()
            {
                let Cost { misses, reads, writes } = replay(&trace, &mut *policy);
                if row == rows.len() {
                    rows.push(vec![name]);
                }
                rows[row].push(if has_writes {
                    format!("{reads} + {writes}")
                } else {
                    format!("{:.2}", 100.0 - 100.0 * misses as f64 / trace.accesses.len() as f64)
                });
            }
        }
        let sizes: Vec<_> = self.pages.iter().map(|pages| format!("{pages} pages")).collect();
        let mut header = vec![if has_writes { "Reads + writes" } else { "Hit rate, %" }];
        header.extend(sizes.iter().map(String::as_str));
        println!("{} accesses to {} pages\n", trace.accesses.len(), trace.ids.len());
        println!("{}", markdown(&header, rows));
        Ok(())
    }
}

fn contenders(
    trace: &Trace,
    frames: usize,
    has_writes: bool,
) -> Result<Vec<(String, Box<dyn Policy + '_>)>> {
    let pages = trace.ids.len();
    let mut all: Vec<(String, Box<dyn Policy>)> = vec![
        ("Clock".into(), Box::new(Clock::new(frames, pages))),
        ("LRU".into(), Box::new(Ranked::lru(frames, trace))),
        ("LRU-2".into(), Box::new(Ranked::lru_2(frames, trace))),
        ("ARC".into(), Box::new(arc::Arc::new(frames, pages))),
        ("Sampled frequency".into(), Box::new(Sampled::new(frames, pages))),
        ("WATT, not calibrated".into(), Box::new(Watt::new(frames, trace, WRITE_WEIGHT, false)?)),
        ("yieldstore".into(), Box::new(Watt::new(frames, trace, WRITE_WEIGHT, true)?)),
    ];
    for weight in [0.0, 4.0, 16.0].into_iter().filter(|_| has_writes) {
        let name = format!("yieldstore, write weight {weight}");
        all.push((name, Box::new(Watt::new(frames, trace, weight, true)?)));
    }
    all.push(("Optimum for reads".into(), Box::new(Ranked::optimum(frames, trace))));
    Ok(all)
}

/// A write to a page that is not cached creates it, and a dirty page is written when it leaves.
fn replay(trace: &Trace, policy: &mut dyn Policy) -> Cost {
    let mut cached = vec![false; trace.ids.len()];
    let mut dirty = vec![false; trace.ids.len()];
    let mut cost = Cost::default();
    let mut evicted = Vec::new();
    for (time, &access) in trace.accesses.iter().enumerate() {
        let is_hit = std::mem::replace(&mut cached[access.page], true);
        policy.access(time, access, is_hit, &mut evicted);
        cost.misses += u64::from(!is_hit);
        cost.reads += u64::from(!is_hit && !access.is_write);
        dirty[access.page] |= access.is_write;
        for page in evicted.drain(..) {
            cached[page] = false;
            cost.writes += u64::from(std::mem::take(&mut dirty[page]));
        }
    }
    cost
}

#[cfg(test)]
mod tests {
    use super::*;

    fn misses(pages: impl IntoIterator<Item = u64>, frames: usize) -> impl Fn(&str) -> u64 {
        let trace = source::number(pages.into_iter().map(|page| (page, false)));
        move |name| {
            let all = contenders(&trace, frames, false).unwrap();
            let (_, mut policy) = all.into_iter().find(|it| it.0.starts_with(name)).unwrap();
            replay(&trace, &mut *policy).misses
        }
    }

    #[test]
    fn the_textbook_string_gives_the_textbook_misses() {
        let misses = misses([7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1], 3);
        assert_eq!(["LRU", "Clock", "Optimum"].map(misses), [12, 14, 9]);
    }

    #[test]
    fn a_hot_set_survives_one_off_pages_under_the_policies_that_count() {
        let round = |round: u64| (0..400).chain(0..400).chain(1000 * round..1000 * round + 800);
        let misses = misses((1..=50).flat_map(round), 1000);
        let one_off = 50 * 800;
        assert_eq!(misses("LRU"), one_off + 50 * 400);
        for name in ["LRU-2", "ARC", "yieldstore"] {
            assert!(misses(name) < one_off + 2000, "{name}: {}", misses(name));
        }
    }

    #[test]
    fn the_engine_keeps_up_with_arc_where_recency_counts_and_where_it_misleads() {
        let scatter =
            |time: u64| time.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(23) % 999_983;
        let newest = (0..200_000).map(|time| 1500 + time / 5 - scatter(time) % 1500);
        let in_a_loop = (0..200_000).map(|time| time % 2000);
        let twice_and_never_again = (0..200_000).map(|time| time / 2 + time % 2 * 400);
        let traces: [Vec<u64>; 3] =
            [newest.collect(), in_a_loop.collect(), twice_and_never_again.collect()];
        for trace in traces {
            let misses = misses(trace.into_iter().map(|page| page + 1), 1000);
            let (ours, arcs) = (misses("yieldstore"), misses("ARC"));
            assert!(ours <= arcs + arcs / 50, "{ours} and {arcs}");
        }
    }
}

//! Progress, on standard error.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use tpcc::Tally;
use yieldstore::{Database, Stats};

/// A bar that appears once there is something to load.
#[derive(Default)]
pub struct LoadBar {
    bar: Option<ProgressBar>,
    tenths_shown: u64,
}

impl LoadBar {
    pub fn show(&mut self, done: u64, total: u64) {
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("loading {wide_bar} {percent:>3}% {elapsed}");
            let bar = ProgressBar::new(total).with_style(style.expect("the template is valid"));
            bar.enable_steady_tick(Duration::from_millis(250));
            bar
        });
        bar.set_position(done);
        // A pipe or a file cannot show a bar, so it gets a line for each tenth.
        let tenths = done * 10 / total;
        if bar.is_hidden() && (done == 0 || tenths > self.tenths_shown) {
            eprintln!("loading {:>3}%", tenths * 10);
            self.tenths_shown = tenths;
        }
    }
}

/// The engine's work over a stretch of time.
pub struct Io {
    pub hit_rate: f64,
    pub page_reads: u64,
    pub page_writes: u64,
    pub log_bytes: u64,
    pub mean_reads_in_flight: f64,
    /// The engine keeps one peak, so this one covers the recovery and the load too.
    pub peak_reads_in_flight: u64,
    pub io_uring: bool,
}

/// The counters at one moment.
#[derive(Clone, Copy, Default)]
struct Reading {
    stats: Stats,
    elapsed: Duration,
    committed: u64,
    samples: u64,
    reads_in_flight_sum: u64,
}

impl Reading {
    fn since(&self, earlier: &Self) -> Io {
        let now = &self.stats;
        let then = &earlier.stats;
        let hits = now.hits - then.hits;
        let page_reads = now.reads - then.reads;
        let in_flight = self.reads_in_flight_sum - earlier.reads_in_flight_sum;
        Io {
            hit_rate: 1.0 - page_reads as f64 / (hits + page_reads).max(1) as f64,
            page_reads,
            page_writes: now.writes - then.writes,
            log_bytes: now.log_bytes - then.log_bytes,
            mean_reads_in_flight: in_flight as f64 / (self.samples - earlier.samples).max(1) as f64,
            peak_reads_in_flight: now.peak_reads_in_flight,
            io_uring: now.io_uring,
        }
    }
}

/// Samples the engine's counters during a run, and prints a line a second.
pub struct Monitor<'d> {
    db: &'d Database,
    first: Reading,
    printed: Reading,
    latest: Reading,
}

impl<'d> Monitor<'d> {
    pub fn new(db: &'d Database) -> Self {
        let first = Reading { stats: db.stats(), ..Reading::default() };
        Self { db, first, printed: first, latest: first }
    }

    pub fn watch(&mut self, tally: &Tally) {
        let stats = self.db.stats();
        self.latest = Reading {
            stats,
            elapsed: tally.elapsed,
            committed: tally.committed(),
            samples: self.latest.samples + 1,
            reads_in_flight_sum: self.latest.reads_in_flight_sum + stats.reads_in_flight,
        };
        let now = self.latest;
        let then = self.printed;
        if now.elapsed.as_secs() > then.elapsed.as_secs() {
            let io = now.since(&then);
            let seconds = (now.elapsed - then.elapsed).as_secs_f64();
            eprintln!(
                "{:>4} s {:>8.0} commits/s {:>8.0} reads/s {:>6.2}% hits {:>5.0} reads in flight",
                now.elapsed.as_secs(),
                (now.committed - then.committed) as f64 / seconds,
                io.page_reads as f64 / seconds,
                100.0 * io.hit_rate,
                io.mean_reads_in_flight,
            );
            self.printed = now;
        }
    }

    pub fn finish(self) -> Io {
        Reading { stats: self.db.stats(), ..self.latest }.since(&self.first)
    }
}

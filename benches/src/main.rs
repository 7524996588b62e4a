//! Runs the benchmarks on yieldstore.

use bench::{
    Adapter, report::Report, shared_lines::SharedLines, studies::Studies, suite::Suite,
    trace::Replay,
};
use clap::{Parser, Subcommand};

/// Measures yieldstore's throughput and latency.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Command {
    #[command(flatten)]
    suite: Suite,
    #[command(subcommand)]
    other: Option<Other>,
}

#[derive(Subcommand)]
enum Other {
    /// Measures each of the engine's techniques, switched on and off
    Study(Studies),
    /// Replays a page trace under the engine's eviction policy and others
    Trace(Replay),
    /// Counts the cache lines that an operation takes from another core. It needs Valgrind
    SharedLines(SharedLines),
}

fn main() -> anyhow::Result<()> {
    let command = Command::parse();
    match command.other {
        None => command.suite.run(&[Adapter::YIELDSTORE], Report::default()),
        Some(Other::Study(studies)) => studies.run(),
        Some(Other::Trace(replay)) => replay.run(),
        Some(Other::SharedLines(count)) => count.run(),
    }
}

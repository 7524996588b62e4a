//! Loads TPC-C into yieldstore, runs it, checks it and prints a report.

mod flags;
mod progress;
mod report;

use std::{
    io::Write,
    path::Path,
    process::ExitCode,
    time::{Duration, Instant},
};

use clap::Parser;
use futures::executor::block_on;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
};
use tempfile::TempDir;
use tpcc::{Workload, Yieldstore};
use yieldstore::{Database, ErrorKind};

use flags::{DEFAULT_WAREHOUSES, Flags};
use progress::{LoadBar, Monitor};
use report::Report;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    match run_and_print(&Flags::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Says whether the data is consistent.
fn run_and_print(flags: &Flags) -> Result<bool> {
    let report = match &flags.dir {
        Some(folder) => run_in(folder, flags)?,
        None => run_in(temporary_folder()?.path(), flags)?,
    };
    let text = if flags.json { report.json().to_string() } else { report.to_string() };
    writeln!(std::io::stdout(), "{text}")?;
    Ok(report.violations.is_empty())
}

/// A folder that is removed on exit or interruption. It avoids `/tmp`, which is often in memory.
fn temporary_folder() -> Result<TempDir> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let folder = TempDir::with_prefix_in("tpcc-data-", ".")
        .map_err(|error| format!("cannot make a folder here: {error}; choose one with --dir"))?;
    let path = folder.path().to_owned();
    std::thread::spawn(move || {
        if let Some(signal) = signals.forever().next() {
            if let Err(error) = std::fs::remove_dir_all(&path) {
                eprintln!("error: cannot remove {}: {error}", path.display());
            }
            std::process::exit(128 + signal);
        }
    });
    Ok(folder)
}

fn run_in(folder: &Path, flags: &Flags) -> Result<Report> {
    let start = Instant::now();
    let db = block_on(flags.options().open(folder))?;
    let open_time = start.elapsed();
    eprintln!("opened {} in {open_time:.2?}", folder.display());
    let report = measure(&db, flags, open_time);
    let closed = block_on(db.close());
    let report = report?;
    closed?;
    Ok(report)
}

fn measure(db: &Database, flags: &Flags, open_time: Duration) -> Result<Report> {
    let store = block_on(Yieldstore::new(db))?;
    let stored = tpcc::stored_warehouses(&store)?;
    let warehouses = flags.warehouses.or(stored).unwrap_or(DEFAULT_WAREHOUSES);

    let start = Instant::now();
    let mut bar = LoadBar::default();
    let loaded = tpcc::load(&store, warehouses, |done, total| bar.show(done, total))?;
    let load_time = if loaded { start.elapsed() } else { Duration::ZERO };
    drop(bar);

    let workload = Workload {
        warehouses,
        terminals: flags.terminals.into(),
        duration: Duration::from_secs(flags.seconds.into()),
        seed: rand::random(),
    };
    let mut monitor = Monitor::new(db);
    let tally = tpcc::run(&store, workload, drop, |tally| monitor.watch(tally))?;
    let io = monitor.finish();

    eprintln!("checking");
    let start = Instant::now();
    let mut violations: Vec<_> =
        tpcc::check(&store, warehouses)?.iter().map(ToString::to_string).collect();
    match block_on(db.check()) {
        Err(error) if error.kind() == ErrorKind::Corruption => violations.push(error.to_string()),
        outcome => outcome?,
    }
    Ok(Report {
        workload,
        cache_bytes: flags.cache,
        open_time,
        load_time,
        check_time: start.elapsed(),
        peak_rss_bytes: tpcc::peak_rss_bytes(std::process::id()),
        tally,
        io,
        violations,
    })
}

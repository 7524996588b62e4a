//! Measures yieldstore beside RocksDB, LMDB, redb, fjall, canopydb and the bare disk.
//!
//! Every engine gets the same rows, the same checks and the same durability, and none compresses
//! unless a case says so. Each engine's module says what memory it gets beyond the cache.
//!
//! `engines` puts the peers behind the harness's traits, `comparison` runs sides in turns and takes
//! their ratios, and `cases` says what is compared.

mod cases;
mod comparison;
mod engines;
mod versions;

use std::fs;

use anyhow::{Context, Result};
use bench::{
    DataFolder, Dataset,
    report::{Report, name},
    suite::Suite,
};
use clap::{Parser, Subcommand};
use serde_json::Value;

use crate::{
    cases::Case,
    comparison::{Comparison, Flags, Ratio},
    engines::Name,
};

/// Measures yieldstore beside its peers, in alternating rounds.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Command {
    /// The cases to measure [default: all but those that run only if named]
    #[arg(value_enum)]
    cases: Vec<Case>,
    #[command(flatten)]
    flags: Flags,
    #[command(subcommand)]
    other: Option<Other>,
}

#[derive(Subcommand)]
enum Other {
    /// Runs the benchmark's workloads on several engines, with shared tables and plots
    Workloads {
        /// The engines to run
        #[arg(long, value_enum, value_delimiter = ',')]
        #[arg(default_value = "yieldstore,rocksdb,lmdb,redb,fjall,canopydb")]
        engines: Vec<Name>,
        #[command(flatten)]
        suite: Suite,
    },
}

fn main() -> Result<()> {
    let command = Command::parse();
    let report = Report::new(versions::all()?);
    match command.other {
        None => compare(&Case::chosen(&command.cases), &command.flags, report),
        Some(Other::Workloads { engines, suite }) => {
            suite.run(&engines.into_iter().map(Name::adapter).collect::<Vec<_>>(), report)
        }
    }
}

fn compare(cases: &[Case], flags: &Flags, mut report: Report) -> Result<()> {
    let out = &flags.common.out;
    let folder = DataFolder::new(flags.common.dir.as_deref(), out)?;
    let disk = folder.bare_disk(Dataset::dense(flags.common.rows).raw_bytes())?;
    let mut all_ratios = Vec::new();
    for &case in cases {
        eprintln!("{}", name(case));
        let mut comparison = Comparison::new(name(case), flags, &folder, &disk);
        case.measure(&mut comparison).with_context(|| format!("{} failed", name(case)))?;
        let (series, ratios) = comparison.into_results();
        eprintln!("{}", Ratio::table(&ratios));
        report.add(series);
        all_ratios.extend(ratios);

        // A later failure then loses nothing that was measured.
        report.write(out)?;
        let json = Value::from_iter(all_ratios.iter().map(Ratio::json));
        fs::write(out.join("targets.json"), format!("{json:#}\n"))?;
        fs::write(out.join("targets.md"), Ratio::table(&all_ratios))?;
    }
    println!("{}\n{}", report.table(), Ratio::table(&all_ratios));
    eprintln!("the report is in {}", out.display());
    Ok(())
}

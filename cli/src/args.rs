//! The command line.

use std::{ffi::OsString, os::unix::ffi::OsStringExt, path::PathBuf};

use clap::{
    CommandFactory, Parser, Subcommand,
    builder::{OsStringValueParser, TypedValueParser},
    error::ErrorKind,
};

const AFTER_HELP: &str = r"Keys and values are text in which \xNN stands for any byte and \\ for a backslash.
The keys and values of a typed table are JSON instead, unless --bytes is given.

Exit status:
  0  The command succeeded
  1  The key, table or database does not exist
  2  The arguments or the input are invalid
  3  The database is damaged
  4  Another process has the database open
  5  The command failed for any other reason

Examples:
  yieldstore put shop.db stock apples 12
  yieldstore scan shop.db stock --prefix app
  mdb_dump -a old.lmdb | yieldstore load shop.db";

/// Inspects, checks, backs up, dumps and loads yieldstore databases.
#[derive(Parser)]
#[command(name = "yieldstore", version, after_help = AFTER_HELP)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
    /// The memory for cached pages, such as 512MiB or 4GiB
    #[arg(long, global = true, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    pub cache: usize,
    /// Print the result as JSON; scan prints one object on each line
    #[arg(long, global = true)]
    pub json: bool,
    /// Print and accept a typed table's keys and values as their stored bytes, instead of as JSON
    #[arg(long, global = true)]
    pub bytes: bool,
}

impl Args {
    /// Exits on bad arguments, which include `--json` for a command that has no report.
    pub fn parse_checked() -> Self {
        use Command::{Completions, Delete, Drop, Dump, Get, Put};
        let args = Self::parse();
        if args.json
            && matches!(
                args.command,
                Completions { .. }
                    | Delete(_)
                    | Drop { .. }
                    | Dump(_)
                    | Get { raw: true, .. }
                    | Put { .. }
            )
        {
            let message = "this command prints no report; leave --json out";
            Self::command().error(ErrorKind::ArgumentConflict, message).exit();
        }
        args
    }
}

fn size(text: &str) -> Result<usize, &'static str> {
    let in_unit =
        |(unit, bytes)| text.strip_suffix(unit)?.parse::<usize>().ok()?.checked_mul(bytes);
    let bytes = [("MiB", 1 << 20), ("GiB", 1 << 30)].into_iter().find_map(in_unit);
    bytes.ok_or("give whole MiB or GiB, such as 512MiB or 4GiB")
}

/// A key or value as it stands on the command line. What it means depends on the table.
#[derive(Clone)]
pub struct Text(pub Vec<u8>);

fn text() -> impl TypedValueParser<Value = Text> {
    OsStringValueParser::new().map(|text: OsString| Text(text.into_vec()))
}

/// One row of a database.
#[derive(clap::Args)]
pub struct Row {
    /// The database's folder
    pub dir: PathBuf,
    /// The table's name
    pub table: String,
    /// The row's key
    #[arg(value_parser = text(), allow_negative_numbers = true)]
    pub key: Text,
}

#[derive(clap::Args)]
pub struct ScanArgs {
    /// The database's folder
    pub dir: PathBuf,
    /// The table's name
    pub table: String,
    /// Print only the rows whose key starts with KEY
    #[arg(long, value_name = "KEY", value_parser = text())]
    pub prefix: Option<Text>,
    /// Print only the rows whose key is KEY or higher
    #[arg(long, value_name = "KEY", value_parser = text())]
    pub from: Option<Text>,
    /// Print only the rows whose key is lower than KEY
    #[arg(long, value_name = "KEY", value_parser = text())]
    pub to: Option<Text>,
    /// Print the rows in descending order of their keys
    #[arg(long)]
    pub reverse: bool,
    /// Stop after this many rows
    #[arg(long, value_name = "ROWS")]
    pub limit: Option<usize>,
    /// Print the keys without their values
    #[arg(long)]
    pub keys_only: bool,
}

#[derive(clap::Args)]
pub struct DumpArgs {
    /// The database's folder
    pub dir: PathBuf,
    /// Dump only this table; repeat the option for several [default: all tables]
    #[arg(short = 's', long = "table", value_name = "NAME")]
    pub tables: Vec<String>,
    /// Write printable characters as they are instead of in hex, as mdb_dump -p does
    #[arg(short, long)]
    pub printable: bool,
    /// Read what is left of a damaged database without changing it, and say on standard error which
    /// data is missing or may be wrong
    #[arg(long)]
    pub salvage: bool,
}

#[derive(clap::Args)]
pub struct LoadArgs {
    /// The database's folder, which is created if need be
    pub dir: PathBuf,
    /// Read the dump from this file [default: standard input]
    #[arg(short, long)]
    pub file: Option<PathBuf>,
    /// The table for rows that the dump gives no table name, such as those of LMDB's unnamed database
    #[arg(short = 's', long, value_name = "NAME", default_value = "main")]
    pub table: String,
    /// Load the rows of LMDB's unnamed database, but skip the records in which LMDB lists its named
    /// databases
    #[arg(long)]
    pub skip_named: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show the size of the files and of each table
    #[command(after_help = "Example:\n  yieldstore stat shop.db --json")]
    Stat {
        /// The database's folder
        dir: PathBuf,
    },
    /// List the tables
    #[command(after_help = "Example:\n  yieldstore tables shop.db")]
    Tables {
        /// The database's folder
        dir: PathBuf,
    },
    /// Print a row's value
    #[command(after_help = "Example:\n  yieldstore get shop.db photos cat --raw > cat.jpg")]
    Get {
        #[command(flatten)]
        row: Row,
        /// Write the value's bytes without escaping them, unless standard output is a terminal
        #[arg(long)]
        raw: bool,
    },
    /// Set a row's value, creating the database and the table if need be
    #[command(after_help = "Example:\n  yieldstore put shop.db photos cat < cat.jpg")]
    Put {
        #[command(flatten)]
        row: Row,
        /// The value [default: the bytes of standard input]
        #[arg(value_parser = text(), allow_negative_numbers = true)]
        value: Option<Text>,
        /// Create a missing table even if its name looks like a typo of another, or the database has
        /// typed tables
        #[arg(long)]
        create: bool,
    },
    /// Remove a row
    #[command(after_help = "Example:\n  yieldstore delete shop.db stock '\\x00\\x2a'")]
    Delete(Row),
    /// Remove a table and all its rows
    #[command(after_help = "Example:\n  yieldstore drop shop.db drafts")]
    Drop {
        /// The database's folder
        dir: PathBuf,
        /// The table's name
        table: String,
    },
    /// Print rows in key order, with a tab between key and value
    #[command(after_help = "Example:\n  yieldstore scan shop.db stock --from a --to c --limit 10")]
    Scan(ScanArgs),
    /// Read the whole database and verify its checksums, its trees and that every page is accounted for
    #[command(after_help = "Example:\n  yieldstore check shop.db")]
    Check {
        /// The database's folder
        dir: PathBuf,
    },
    /// Copy the database into a new or empty folder
    #[command(after_help = "Example:\n  yieldstore backup shop.db /backups/monday")]
    Backup {
        /// The database's folder
        dir: PathBuf,
        /// The folder for the copy
        target: PathBuf,
    },
    /// Give free space back to the file system
    #[command(after_help = "Example:\n  yieldstore compact shop.db")]
    Compact {
        /// The database's folder
        dir: PathBuf,
    },
    /// Write tables to standard output, in the text format of LMDB's mdb_dump
    #[command(after_help = "Example:\n  yieldstore dump shop.db | mdb_load new.lmdb")]
    Dump(DumpArgs),
    /// Add the rows from the output of `yieldstore dump` or mdb_dump; after an error, none are added
    #[command(after_help = "Example:\n  mdb_dump -a old.lmdb | yieldstore load shop.db")]
    Load(LoadArgs),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(yieldstore completions bash)")]
    Completions {
        /// The shell that the script is for
        shell: clap_complete::Shell,
    },
}

//! What every command needs: a database that is closed in the end, and somewhere to report.

use std::{
    fmt,
    io::{self, BufWriter, StdoutLock, Write},
    path::Path,
    time::Duration,
};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use yieldstore::{Database, ErrorKind, Inspector, Options, Table};

use crate::{args::Args, spelling::Spelling};

/// The tool's own failures. Each kind has an exit status.
#[derive(Debug)]
pub enum Failure {
    Missing(String),
    BadInput(String),
    Damaged(String),
    Locked(String),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Missing(message)
        | Self::BadInput(message)
        | Self::Damaged(message)
        | Self::Locked(message)) = self;
        f.write_str(message)
    }
}

impl std::error::Error for Failure {}

pub struct Session {
    pub out: BufWriter<StdoutLock<'static>>,
    pub json: bool,
    wants_bytes: bool,
    options: Options,
    db: Option<Database>,
}

impl Session {
    pub fn new(args: &Args) -> Self {
        let options = Options::new().cache_size(args.cache);
        Self {
            out: BufWriter::with_capacity(1 << 16, io::stdout().lock()),
            json: args.json,
            wants_bytes: args.bytes,
            options,
            db: None,
        }
    }

    /// Reaches the process that has the database open, or else opens it for reading.
    pub async fn inspect(&mut self, dir: &Path) -> Result<Inspector> {
        if let Some(inspector) = Inspector::connect(dir)? {
            return Ok(inspector);
        }
        self.read(dir).await.map(|db| Inspector::new(&db)).map_err(|error| {
            match error.downcast_ref().map(yieldstore::Error::kind) {
                Some(ErrorKind::Locked) => {
                    locked(dir, "have it open the database with Options::inspectable")
                }
                _ => error,
            }
        })
    }

    /// How the keys and values of a table that must exist are spelled.
    pub fn spelling(&self, inspector: &mut Inspector, table: &str) -> Result<Spelling> {
        let description = inspector.table_description(table)?.ok_or_else(|| no_table(table))?;
        Ok(if self.wants_bytes { Spelling::Bytes } else { Spelling::of(&description) })
    }

    /// Opens a database without changing it, unless it has to be recovered first.
    async fn read(&mut self, dir: &Path) -> Result<Database> {
        match self.options.clone().read_only(true).open(dir).await {
            Err(error) if error.kind() == ErrorKind::NeedsRecovery => {
                warn(format_args!("{} was not closed, so it is being recovered", dir.display()));
                self.write(dir, false).await
            }
            db => Ok(self.keep(db?)),
        }
    }

    pub async fn write(&mut self, dir: &Path, create: bool) -> Result<Database> {
        let _bar = spinner("opening");
        match self.options.clone().create(create).open(dir).await {
            Err(error) if error.kind() == ErrorKind::Locked => {
                Err(locked(dir, "make the change through it"))
            }
            db => Ok(self.keep(db?)),
        }
    }

    /// Opens whatever is left of a database, without changing it.
    pub async fn salvage(&mut self, dir: &Path) -> Result<Database> {
        let _bar = spinner("opening");
        let db = self.options.clone().salvage(true).open(dir).await?;
        Ok(self.keep(db))
    }

    fn keep(&mut self, db: Database) -> Database {
        db.warnings().iter().for_each(|warning| warn(format_args!("{warning}")));
        self.db.insert(db).clone()
    }

    /// Prints `json` if `--json` was given, and otherwise `text`.
    pub fn report(&mut self, json: serde_json::Value, text: impl fmt::Display) -> Result<()> {
        Ok(if self.json { writeln!(self.out, "{json}") } else { writeln!(self.out, "{text}") }?)
    }

    pub async fn close(&mut self) -> Result<()> {
        match self.db.take() {
            Some(db) => Ok(db.close().await?),
            None => Ok(()),
        }
    }

    pub async fn end(mut self) -> Result<()> {
        let flushed = self.out.flush();
        self.close().await.and(flushed.map_err(Into::into))
    }
}

fn locked(dir: &Path, alternative: &str) -> anyhow::Error {
    let dir = dir.display();
    Failure::Locked(format!(
        "{dir} is already open in another process; stop that process, or {alternative}"
    ))
    .into()
}

pub fn no_table(name: &str) -> Failure {
    Failure::Missing(format!("there is no table {name:?}; `yieldstore tables` lists them"))
}

pub async fn existing(db: &Database, name: &str) -> Result<Table> {
    Ok(db.existing_table(name).await?.ok_or_else(|| no_table(name))?)
}

pub fn warn(message: fmt::Arguments<'_>) {
    let _ = writeln!(io::stderr(), "warning: {message}");
}

/// A bar on standard error. It shows only on a terminal, and goes when it is dropped.
pub fn bar(template: &str, len: Option<u64>) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = len.map_or_else(ProgressBar::no_length, ProgressBar::new).with_style(style);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}

pub fn spinner(doing: &'static str) -> ProgressBar {
    bar("{spinner} {msg}, {elapsed}", None).with_message(doing)
}

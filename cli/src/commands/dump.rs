//! The `dump` command.

use std::io::{self, IsTerminal};

use anyhow::{Result, bail};
use futures::TryStreamExt;
use indicatif::ProgressBar;
use yieldstore::{Database, ErrorKind, Inspector, RowQuery, Salvaged, WarningKind};

use crate::{
    args::DumpArgs,
    dump_format::{Form, Writer},
    escape::show,
    session::{Failure, Session, bar, existing, no_table, warn},
};

const LMDB_KEY_LENS: std::ops::RangeInclusive<usize> = 1..=511;

pub async fn run(session: &mut Session, args: DumpArgs) -> Result<()> {
    let mut salvaged = None;
    let mut db = match args.salvage {
        true => Inspector::new(salvaged.insert(session.salvage(&args.dir).await?)),
        false => session.inspect(&args.dir).await?,
    };
    let mut tables = Vec::new();
    for name in if args.tables.is_empty() { db.table_names()? } else { args.tables } {
        if name.contains(char::is_control) || name.trim() != name {
            bail!(
                "the format cannot spell the name of table {name:?}; rename it, or choose others with --table"
            );
        }
        let description = db.table_description(&name)?.ok_or_else(|| no_table(&name))?;
        tables.push((name, description));
    }
    // The map that `mdb_load` makes needs room to spare, because LMDB's pages can be half empty and
    // it gives each large value whole pages.
    let map_bytes = (4 * db.data_bytes()?).next_multiple_of(1 << 30);
    let form = if args.printable { Form::Printable } else { Form::Hex };
    let mut writer = Writer { out: &mut session.out, form, map_bytes };
    let bar = match io::stdout().is_terminal() {
        true => ProgressBar::hidden(),
        false => bar("{spinner} dumped {human_pos} rows, {elapsed}", None),
    };
    if tables.is_empty() {
        writer.no_tables()?;
    }
    let mut gaps = 0;
    for (name, description) in &tables {
        let mut odd_keys = 0;
        writer.begin_table(name, description)?;
        let take = |key: &[u8], value: &[u8]| -> Result<()> {
            writer.line(key).and_then(|()| writer.line(value))?;
            odd_keys += u64::from(!LMDB_KEY_LENS.contains(&key.len()));
            bar.inc(1);
            Ok(())
        };
        match &salvaged {
            Some(db) => gaps += salvage(db, name, &bar, take).await?,
            None => db.read_rows(name, &RowQuery::default(), take).map_err(advise)?,
        }
        writer.end_table()?;
        if odd_keys > 0 {
            bar.suspend(|| warn(format_args!("LMDB would refuse {odd_keys} keys of table {name:?}, which are empty or longer than 511 bytes")));
        }
    }
    if gaps > 0 {
        return Err(Failure::Damaged(format!("the dump has all but {gaps} ranges of keys")).into());
    }
    let mut warnings = salvaged.iter().flat_map(Database::warnings);
    if warnings.any(|warning| warning.kind() == WarningKind::Damage) {
        let message = "the dump has all that is readable, and the warnings say what is doubtful";
        return Err(Failure::Damaged(message.into()).into());
    }
    Ok(())
}

fn advise(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref().map(yieldstore::Error::kind) {
        Some(ErrorKind::Corruption | ErrorKind::Io) => {
            error.context("the dump is incomplete, and --salvage would go on")
        }
        _ => error,
    }
}

/// Shows `take` the readable rows of a table, warns of the gaps between them, and counts those.
async fn salvage(
    db: &Database,
    name: &str,
    bar: &ProgressBar,
    mut take: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<u64> {
    let tx = db.begin();
    let mut items = tx.salvage(&existing(db, name).await?)?;
    let mut gaps = 0;
    while let Some(item) = items.try_next().await? {
        match item {
            Salvaged::Row(key, value) => take(&key, &value)?,
            Salvaged::Gap { from, until, cause, .. } => {
                let until =
                    until.map_or("the end".into(), |key| format!("just below \"{}\"", show(&key)));
                let from = show(&from);
                bar.suspend(|| {
                    warn(format_args!(
                        "table {name:?} lacks the keys from \"{from}\" to {until}: {cause}"
                    ))
                });
                gaps += 1;
            }
            other => bail!("this tool cannot dump {other:?}; update it"),
        }
    }
    Ok(gaps)
}

//! The `dump` command.

use std::io::{self, IsTerminal};

use anyhow::{Result, bail};
use futures::TryStreamExt;
use indicatif::ProgressBar;
use yieldstore::{Salvaged, WarningKind};

use crate::{
    args::DumpArgs,
    dump_format::{Form, Writer},
    escape::show,
    session::{Failure, Session, bar, existing, warn},
};

const LMDB_KEY_LENS: std::ops::RangeInclusive<usize> = 1..=511;

pub async fn run(session: &mut Session, args: DumpArgs) -> Result<()> {
    let db = if args.salvage {
        session.salvage(&args.dir).await?
    } else {
        session.read(&args.dir).await?
    };
    let mut tables = Vec::new();
    for name in if args.tables.is_empty() { db.table_names().await? } else { args.tables } {
        if name.contains(char::is_control) || name.trim() != name {
            bail!(
                "the format cannot spell the name of table {name:?}; rename it, or choose others with --table"
            );
        }
        tables.push(existing(&db, &name).await?);
    }
    // The map that `mdb_load` makes needs room to spare, because LMDB's pages can be half empty and
    // it gives each large value whole pages.
    let map_bytes = (4 * db.stats().data_bytes).next_multiple_of(1 << 30);
    let form = if args.printable { Form::Printable } else { Form::Hex };
    let mut writer = Writer { out: &mut session.out, form, map_bytes };
    let tx = db.begin();
    let bar = match io::stdout().is_terminal() {
        true => ProgressBar::hidden(),
        false => bar("{spinner} dumped {human_pos} rows, {elapsed}", None),
    };
    if tables.is_empty() {
        writer.no_tables()?;
    }
    let mut gaps = 0;
    for table in &tables {
        let name = table.name();
        let mut items = tx.salvage(table)?;
        let mut odd_keys = 0;
        writer.begin_table(name, &db.table_description(name).await?.unwrap_or_default())?;
        while let Some(item) = items.try_next().await? {
            match item {
                Salvaged::Row(key, value) => {
                    writer.line(&key).and_then(|()| writer.line(&value))?;
                    odd_keys += u64::from(!LMDB_KEY_LENS.contains(&key.len()));
                    bar.inc(1);
                }
                Salvaged::Gap { from, until, cause, .. } if args.salvage => {
                    let until = until
                        .map_or("the end".into(), |key| format!("just below \"{}\"", show(&key)));
                    let from = show(&from);
                    bar.suspend(|| {
                        warn(format_args!(
                            "table {name:?} lacks the keys from \"{from}\" to {until}: {cause}"
                        ))
                    });
                    gaps += 1;
                }
                Salvaged::Gap { cause, .. } => {
                    return Err(anyhow::Error::new(cause)
                        .context("the dump is incomplete, and --salvage would go on"));
                }
                other => bail!("this tool cannot dump {other:?}; update it"),
            }
        }
        writer.end_table()?;
        if odd_keys > 0 {
            bar.suspend(|| warn(format_args!("LMDB would refuse {odd_keys} keys of table {name:?}, which are empty or longer than 511 bytes")));
        }
    }
    if gaps > 0 {
        return Err(Failure::Damaged(format!("the dump has all but {gaps} ranges of keys")).into());
    }
    if args.salvage && db.warnings().iter().any(|warning| warning.kind() == WarningKind::Damage) {
        let message = "the dump has all that is readable, and the warnings say what is doubtful";
        return Err(Failure::Damaged(message.into()).into());
    }
    Ok(())
}

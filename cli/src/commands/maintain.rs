//! The commands on a whole database.

use std::{fmt::Write as _, fs, io::Write, path::Path};

use anyhow::{Context, Result};
use indicatif::HumanBytes;
use serde_json::json;
use yieldstore::ErrorKind;

use crate::{
    escape,
    session::{Failure, Session, no_table, spinner},
};

fn folder_bytes(dir: &Path) -> Result<u64> {
    let sizes =
        fs::read_dir(dir).and_then(|files| files.map(|file| Ok(file?.metadata()?.len())).sum());
    sizes.with_context(|| format!("cannot measure {}", dir.display()))
}

pub async fn stat(session: &mut Session, dir: &Path) -> Result<()> {
    let mut db = session.inspect(dir).await?;
    let bar = spinner("measuring");
    let data = db.data_bytes()?;
    let all = folder_bytes(dir)?;
    let mut text = format!("files: {}, of which data {}\n\n", HumanBytes(all), HumanBytes(data));
    write!(text, "{:>12}  {:>10}  {:>9}  table", "rows", "size", "leaf fill")?;
    let mut tables = Vec::new();
    for name in db.table_names()? {
        let stats = db.table_stats(&name)?;
        let (rows, bytes) = (stats.rows, stats.leaf_bytes + stats.large_value_bytes);
        let (size, percent) = (HumanBytes(bytes).to_string(), 100.0 * stats.leaf_fill);
        write!(text, "\n{rows:>12}  {size:>10}  {percent:>8.0}%  {}", escape::name(&name))?;
        tables.push(
            json!({ "name": name, "rows": rows, "bytes": bytes, "leaf_fill": stats.leaf_fill }),
        );
    }
    drop(bar);
    session.report(json!({ "file_bytes": all, "data_bytes": data, "tables": tables }), text)
}

pub async fn tables(session: &mut Session, dir: &Path) -> Result<()> {
    let names = session.inspect(dir).await?.table_names()?;
    if session.json {
        return session.report(json!(names), "");
    }
    Ok(names.iter().try_for_each(|name| writeln!(session.out, "{}", escape::name(name)))?)
}

pub async fn check(session: &mut Session, dir: &Path) -> Result<()> {
    let checked: Result<()> = async {
        let mut db = session.inspect(dir).await?;
        let _bar = spinner("checking");
        Ok(db.check()?)
    }
    .await;
    match checked.as_ref().map_err(|error| error.downcast_ref::<yieldstore::Error>()) {
        Ok(()) => session.report(json!({ "ok": true }), "ok"),
        Err(Some(damage)) if session.json && damage.kind() == ErrorKind::Corruption => {
            session.report(json!({ "ok": false, "damage": damage.to_string() }), "").and(checked)
        }
        Err(_) => checked,
    }
}

pub async fn backup(session: &mut Session, dir: &Path, target: &Path) -> Result<()> {
    if target.canonicalize().is_ok_and(|target| dir.canonicalize().is_ok_and(|dir| dir == target)) {
        let message = "a database cannot be its own backup; give an empty or new folder";
        return Err(Failure::BadInput(message.into()).into());
    }
    let mut db = session.inspect(dir).await?;
    let bar = spinner("copying");
    db.backup(target)?;
    drop(bar);
    let bytes = folder_bytes(target)?;
    session.report(
        json!({ "bytes": bytes }),
        format_args!("{} has {}", target.display(), HumanBytes(bytes)),
    )
}

pub async fn compact(session: &mut Session, dir: &Path) -> Result<()> {
    let db = session.write(dir, false).await?;
    let bar = spinner("compacting");
    let before = db.stats().data_bytes;
    db.compact().await?;
    let after = db.stats().data_bytes;
    session.close().await?;
    drop(bar);
    let text = format!("the data file went from {} to {}", HumanBytes(before), HumanBytes(after));
    session.report(json!({ "bytes_before": before, "bytes_after": after }), text)
}

pub async fn drop_table(session: &mut Session, dir: &Path, name: &str) -> Result<()> {
    let was_there = session.write(dir, false).await?.drop_table(name).await?;
    if was_there { Ok(()) } else { Err(no_table(name).into()) }
}

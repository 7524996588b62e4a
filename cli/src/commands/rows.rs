//! The commands on rows.

use std::{
    io::{self, IsTerminal, Read, Write},
    ops::Bound,
};

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt};
use serde_json::json;

use crate::{
    args::{Bytes, Row, ScanArgs},
    escape::show,
    session::{Failure, Session, existing},
};

const PIECE_LEN: usize = 1 << 20;

fn no_row(row: &Row) -> Failure {
    Failure::Missing(format!("table {:?} has no key {}", row.table, show(&row.key.0)))
}

pub async fn get(session: &mut Session, row: Row, raw: bool) -> Result<()> {
    let db = session.read(&row.dir).await?;
    let table = existing(&db, &row.table).await?;
    let tx = db.begin();
    let value = tx.open_value(&table, &row.key.0).await?.ok_or_else(|| no_row(&row))?;
    let mut piece = vec![0; if session.json { value.len() } else { value.len().min(PIECE_LEN) }];
    if session.json {
        value.read_at(0, &mut piece).await?;
        return session.report(json!({ "key": show(&row.key.0), "value": show(&piece) }), "");
    }
    let raw = raw && !io::stdout().is_terminal();
    for offset in (0..value.len()).step_by(PIECE_LEN) {
        let len = value.read_at(offset, &mut piece).await?;
        if raw {
            session.out.write_all(&piece[..len])?;
        } else {
            session.out.write_all(show(&piece[..len]).as_bytes())?;
        }
    }
    Ok(session.out.write_all(if raw { b"" } else { b"\n" })?)
}

pub async fn put(session: &mut Session, row: Row, value: Option<Bytes>) -> Result<()> {
    if row.key.0.len() > yieldstore::MAX_KEY_LEN {
        let (len, limit) = (row.key.0.len(), yieldstore::MAX_KEY_LEN);
        return Err(
            Failure::BadInput(format!("the key has {len} bytes and the limit is {limit}")).into()
        );
    }
    let db = session.write(&row.dir, true).await?;
    let table = db.table(&row.table).await?;
    let mut tx = db.begin();
    let mut writer = tx.create_value(&table, &row.key.0)?;
    match value {
        Some(value) => writer.write(value.0).await?,
        None => loop {
            let mut piece = Vec::new();
            let read = io::stdin().take(PIECE_LEN as u64).read_to_end(&mut piece);
            if read.context("cannot read standard input")? == 0 {
                break;
            }
            writer.write(piece).await?;
        },
    }
    writer.finish().await?;
    Ok(tx.commit().await?)
}

pub async fn delete(session: &mut Session, row: Row) -> Result<()> {
    let db = session.write(&row.dir, false).await?;
    let table = existing(&db, &row.table).await?;
    let mut tx = db.begin();
    if !tx.delete(&table, &row.key.0).await? {
        return Err(no_row(&row).into());
    }
    Ok(tx.commit().await?)
}

pub async fn scan(session: &mut Session, args: ScanArgs) -> Result<()> {
    let db = session.read(&args.dir).await?;
    let table = existing(&db, &args.table).await?;
    let tx = db.begin();
    let from = args.from.map_or(Bound::Unbounded, |key| Bound::Included(key.0));
    let to = args.to.map_or(Bound::Unbounded, |key| Bound::Excluded(key.0));
    let rows =
        tx.scan(&table).range((from, to)).prefix(args.prefix.map_or(Vec::new(), |key| key.0));
    let mut rows =
        if args.reverse { rows.rev() } else { rows }.take(args.limit.unwrap_or(usize::MAX));
    while let Some((key, value)) = rows.try_next().await? {
        let (key, out) = (show(&key), &mut session.out);
        match (session.json, args.keys_only) {
            (false, true) => writeln!(out, "{key}"),
            (false, false) => writeln!(out, "{key}\t{}", show(&value)),
            (true, true) => writeln!(out, "{}", json!({ "key": key })),
            (true, false) => writeln!(out, "{}", json!({ "key": key, "value": show(&value) })),
        }?;
    }
    Ok(())
}

//! The commands on rows.

use std::io::{self, IsTerminal, Read, Write};

use anyhow::{Context, Result};
use serde_json::json;
use yieldstore::{Database, Inspector, MAX_KEY_LEN, MAX_VALUE_LEN, RowQuery};

use crate::{
    args::{Row, ScanArgs, Text},
    escape::show,
    session::{Failure, Session, existing, warn},
    spelling::{Spelling, unescape},
};

const PIECE_LEN: usize = 1 << 20;
/// An error shows no more of a key than this.
const SHOWN_KEY_CHARS: usize = 200;

fn no_row(table: &str, spelling: &Spelling, key: &[u8]) -> anyhow::Error {
    let mut shown = spelling.show_key(key).to_string();
    if let Some((cut, _)) = shown.char_indices().nth(SHOWN_KEY_CHARS) {
        shown.replace_range(cut.., "...");
    }
    Failure::Missing(format!("table {table:?} has no key {shown}")).into()
}

fn warn_of_shortfall(spelling: &Spelling) {
    spelling.shortfall().into_iter().for_each(|note| warn(format_args!("{note}")));
}

pub async fn get(session: &mut Session, row: Row, raw: bool) -> Result<()> {
    let mut inspector = session.inspect(&row.dir).await?;
    let spelling = session.spelling(&mut inspector, &row.table)?;
    let key = spelling.parse_key(&row.key.0, false)?;
    let is_whole = session.json || !raw && !matches!(spelling, Spelling::Bytes);
    let raw = raw && !io::stdout().is_terminal();
    let mut value = Vec::new();
    let take = |piece: &[u8]| -> Result<()> {
        match (is_whole, raw) {
            (true, _) => value.extend_from_slice(piece),
            (false, true) => session.out.write_all(piece)?,
            (false, false) => session.out.write_all(show(piece).as_bytes())?,
        }
        Ok(())
    };
    if !inspector.read_value(&row.table, &key, take)? {
        return Err(no_row(&row.table, &spelling, &key));
    }
    if !is_whole {
        return Ok(session.out.write_all(if raw { b"" } else { b"\n" })?);
    }
    warn_of_shortfall(&spelling);
    let value = spelling.show_value(&value);
    let text = value.to_string();
    session.report(
        json!({ "key": spelling.show_key(&key).into_json(), "value": value.into_json() }),
        text,
    )
}

pub async fn put(session: &mut Session, row: Row, value: Option<Text>, create: bool) -> Result<()> {
    // Bad input must create no database. One that has no files yet has no typed table either.
    if !row.dir.join("control").exists() {
        check_key_len(&unescape(&row.key.0)?)?;
        value.iter().try_for_each(|value| unescape(&value.0).map(drop))?;
    }
    let db = session.write(&row.dir, true).await?;
    let mut spelling = Spelling::Bytes;
    if db.existing_table(&row.table).await?.is_some() {
        spelling = session.spelling(&mut Inspector::new(&db), &row.table)?;
    } else if !create {
        refuse_likely_mistake(&db, &row.table).await?;
    }
    let key = spelling.parse_key(&row.key.0, false)?;
    check_key_len(&key)?;
    let value = match (value, &spelling) {
        (None, Spelling::Bytes) => None,
        (Some(Text(text)), Spelling::Bytes) => Some(unescape(&text)?),
        (text, Spelling::Json { .. }) => {
            let text = text.map_or_else(|| read_input(MAX_VALUE_LEN), |text| Ok(text.0))?;
            let (table, tx) = (existing(&db, &row.table).await?, db.begin());
            let example = tx.get(&table, &key).await?.or(tx.first(&table).await?.map(|row| row.1));
            Some(spelling.parse_value(&text, example.as_deref())?)
        }
    };
    let table = db.table(&row.table).await?;
    let mut tx = db.begin();
    let mut writer = tx.create_value(&table, &key)?;
    match value {
        Some(value) => writer.write(value).await?,
        None => {
            while let piece @ [_, ..] = &read_input(PIECE_LEN)?[..] {
                writer.write(piece).await?;
            }
        }
    }
    writer.finish().await?;
    Ok(tx.commit().await?)
}

fn read_input(limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    io::stdin().take(limit as u64).read_to_end(&mut bytes).context("cannot read standard input")?;
    Ok(bytes)
}

fn check_key_len(key: &[u8]) -> Result<()> {
    let message = || format!("the key has {} bytes and the limit is {MAX_KEY_LEN}", key.len());
    if key.len() > MAX_KEY_LEN { Err(Failure::BadInput(message()).into()) } else { Ok(()) }
}

/// A new table is in doubt if its name is one slip away from another, or if a program with typed tables owns
/// the database. Short names, and those that differ only in their numbers, are alike on purpose.
async fn refuse_likely_mistake(db: &Database, name: &str) -> Result<()> {
    let letters = |name: &str| name.replace(|letter: char| letter.is_ascii_digit(), "");
    let is_slip = |other: &&String| {
        let (name, other) = (letters(name), letters(other));
        name != other
            && name.len().min(other.len()) >= 4
            && strsim::osa_distance(&name.to_lowercase(), &other.to_lowercase()) <= 1
    };
    let names = db.table_names().await?;
    let mut doubt =
        names.iter().find(is_slip).map(|other| format!("did you mean {other:?}? If not,"));
    for other in &names {
        if doubt.is_none() && db.table_description(other).await?.is_some_and(|it| !it.is_empty()) {
            doubt = Some("`yieldstore tables` lists them, or".into());
        }
    }
    let Some(doubt) = doubt else { return Ok(()) };
    Err(Failure::Missing(format!("there is no table {name:?}; {doubt} add --create to make it"))
        .into())
}

pub async fn delete(session: &mut Session, row: Row) -> Result<()> {
    let db = session.write(&row.dir, false).await?;
    let spelling = session.spelling(&mut Inspector::new(&db), &row.table)?;
    let key = spelling.parse_key(&row.key.0, false)?;
    let mut tx = db.begin();
    if !tx.delete(&existing(&db, &row.table).await?, &key).await? {
        return Err(no_row(&row.table, &spelling, &key));
    }
    Ok(tx.commit().await?)
}

pub async fn scan(session: &mut Session, args: ScanArgs) -> Result<()> {
    let mut inspector = session.inspect(&args.dir).await?;
    let spelling = session.spelling(&mut inspector, &args.table)?;
    let parse = |key: Option<Text>| key.map(|key| spelling.parse_key(&key.0, true)).transpose();
    let mut query = RowQuery::default();
    query.from = parse(args.from)?.unwrap_or_default();
    query.to = parse(args.to)?;
    if let Some(prefix) = args.prefix {
        spelling.narrow_to_prefix(&mut query, &prefix.0)?;
    }
    query.reverse = args.reverse;
    query.keys_only = args.keys_only;
    query.limit = args.limit.map(|limit| limit as u64);
    warn_of_shortfall(&spelling);
    inspector.read_rows(&args.table, &query, |key, value| {
        let key = spelling.show_key(key);
        let value = (!args.keys_only).then(|| spelling.show_value(value));
        let out = &mut session.out;
        Ok(match (session.json, value) {
            (false, None) => writeln!(out, "{key}"),
            (false, Some(value)) => writeln!(out, "{key}\t{value}"),
            (true, None) => writeln!(out, "{}", json!({ "key": key.into_json() })),
            (true, Some(value)) => {
                writeln!(out, "{}", json!({ "key": key.into_json(), "value": value.into_json() }))
            }
        }?)
    })
}

//! Where traces come from.

use std::{
    collections::HashMap,
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use futures::executor::block_on;
use tpcc::{RunState, Terminal};
use yieldstore::{Durability, Options};
use yieldstore_runtime::ablation;

use super::{Access, Trace};

const WAREHOUSES: u16 = 2;
const MAX_PAGES_A_LINE: u64 = 1 << 20;

pub(super) fn number(accesses: impl IntoIterator<Item = (u64, bool)>) -> Trace {
    let mut numbers = HashMap::new();
    let mut ids = Vec::new();
    let access = |(id, is_write)| {
        let page = *numbers.entry(id).or_insert_with(|| (ids.push(id), ids.len() - 1).1);
        Access { page, is_write }
    };
    Trace { accesses: accesses.into_iter().map(access).collect(), ids }
}

pub(super) fn read(path: &Path) -> Result<Trace> {
    parse(path).with_context(|| format!("cannot read the trace {}", path.display()))
}

fn parse(path: &Path) -> Result<Trace> {
    let mut file: Box<dyn Read> = Box::new(BufReader::new(File::open(path)?));
    if path.extension().is_some_and(|extension| extension == "zst") {
        file = Box::new(ruzstd::decoding::StreamingDecoder::new(file)?);
    }
    let mut pages = Vec::new();
    for (line, number) in BufReader::new(file).lines().zip(1..) {
        let line = line?;
        let mut fields =
            line.trim_start_matches('\u{feff}').split_whitespace().map(str::parse::<u32>);
        match (fields.next(), fields.next().unwrap_or(Ok(1)).map(u64::from)) {
            (None, _) => {}
            (Some(Ok(first)), Ok(count @ ..=MAX_PAGES_A_LINE)) => {
                // Page 0 is no page to the engine.
                pages.extend((1..=count).map(|at| (u64::from(first) + at, false)));
            }
            _ => anyhow::bail!("line {number} does not begin with a page and a page count"),
        }
    }
    ensure!(!pages.is_empty(), "it names no page");
    Ok(number(pages))
}

/// One terminal runs in memory, so that the engine's own eviction plays no part.
pub(super) fn record(transactions: usize) -> Result<Trace> {
    let folder = tempfile::tempdir()?;
    let options = Options::new().cache_size(1 << 30).durability(Durability::Deferred);
    let db = block_on(options.open(folder.path()))?;
    let store = block_on(tpcc::Yieldstore::new(&db))?;
    tpcc::load(&store, WAREHOUSES, |_, _| {})?;
    let mut terminal = Terminal::new(store, RunState::new(WAREHOUSES, 1, 1), 0);
    let (outcome, accesses) = ablation::record(|| {
        (0..transactions).try_for_each(|_| block_on(terminal.submit_next()).map(drop))
    });
    outcome?;
    block_on(db.close())?;
    Ok(number(accesses.into_iter().map(|access| (access.page, access.is_write))))
}

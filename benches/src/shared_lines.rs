//! Counts the cache lines that an operation takes away from another core, which is what limits many cores.
//!
//! Two threads take turns at the same kind of operation, on rows that are far apart. Valgrind's `lackey`
//! lists every store. A line counts if it is written during one thread's operation, and was last written
//! during the other's.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::{
        Barrier,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use yieldstore::{Database, Durability, Options, Table, block_on};

use crate::report::markdown;

const ROWS: u64 = 400_000;
const TURNS: u64 = 200;
const LINE_BYTES: u64 = 64;

#[derive(Clone, Copy)]
enum Operation {
    Lookup,
    Scan,
    Update,
    LookupOfFreshRow,
    Insert,
    Miss,
}

const OPERATIONS: [(Operation, &str); 6] = [
    (Operation::Lookup, "A lookup"),
    (Operation::Scan, "A scan of 10 rows"),
    (Operation::Update, "An update with its commit"),
    (Operation::LookupOfFreshRow, "A lookup of a row that has just been committed"),
    (Operation::Insert, "An insert with its commit"),
    (Operation::Miss, "A lookup that reads its page"),
];

/// A store to one of these shows up in the trace. It begins an operation of one of the two threads, or
/// with the last, ends one.
static MARKS: [AtomicU8; END + 1] = [const { AtomicU8::new(0) }; END + 1];
const END: usize = 2 * OPERATIONS.len();

/// The count of shared cache lines.
#[derive(Args, Clone, Debug)]
pub struct SharedLines {
    /// Makes the operations on this database. The command runs itself with it, under Valgrind.
    #[arg(long, hide = true)]
    traced: Option<PathBuf>,
}

impl SharedLines {
    /// Prints the counts.
    pub fn run(&self) -> Result<()> {
        if let Some(folder) = &self.traced {
            return operate(folder);
        }
        let folder = tempfile::tempdir()?;
        block_on(load(folder.path()))?;
        // Valgrind stops all threads while one waits in io_uring, as glommio does. With so few
        // descriptors, the workers do without glommio.
        let mut traced = Command::new("sh")
            .args(["-c", r#"ulimit -n 90 && exec valgrind "$@""#, "sh"])
            .args(["--tool=lackey", "--trace-mem=yes", "--log-fd=1"])
            .arg(std::env::current_exe()?)
            .args(["shared-lines", "--traced"])
            .arg(folder.path())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start a shell")?;
        let counts = count(BufReader::new(traced.stdout.take().expect("it is piped")))?;
        ensure!(traced.wait()?.success(), "the traced run has failed");
        let rows = OPERATIONS.iter().zip(counts).map(|((_, name), mut counts)| {
            counts.sort_unstable();
            let mean = counts.iter().sum::<u32>() as f64 / counts.len() as f64;
            vec![name.to_string(), counts[counts.len() / 2].to_string(), format!("{mean:.1}")]
        });
        println!("{}", markdown(&["Shared lines written", "Median", "Mean"], rows.collect()));
        Ok(())
    }
}

fn options() -> Options {
    Options::new().cache_size(32 << 20).workers(2).durability(Durability::Deferred)
}

async fn load(folder: &Path) -> Result<()> {
    let db = options().cache_size(8 << 20).open(folder).await?;
    let table = db.table("rows").await?;
    let mut tx = db.begin();
    for row in 0..ROWS {
        tx.put(&table, (row << 16).to_be_bytes(), [0; 120]).await?;
    }
    tx.commit().await?;
    db.close().await?;
    // Without its list of hot pages, the next open starts with an empty cache.
    Ok(std::fs::remove_file(folder.join("hot"))?)
}

fn operate(folder: &Path) -> Result<()> {
    println!("marks {:x}", MARKS.as_ptr().addr());
    let db = block_on(options().open(folder))?;
    let table = block_on(db.table("rows"))?;
    let turn = Barrier::new(2);
    let take_turns = |side: usize| {
        for (kind, &(operation, _)) in OPERATIONS.iter().enumerate() {
            for step in 0..2 * TURNS {
                turn.wait();
                if step as usize % 2 == side {
                    let marks = [&MARKS[2 * kind + side], &MARKS[END]];
                    block_on(operation.run(&db, &table, step, marks)).expect("the database works");
                }
            }
        }
    };
    std::thread::scope(|scope| [0, 1].map(|side| drop(scope.spawn(move || take_turns(side)))));
    Ok(block_on(db.close())?)
}

impl Operation {
    async fn run(
        self,
        db: &Database,
        table: &Table,
        step: u64,
        marks: [&AtomicU8; 2],
    ) -> Result<()> {
        let first_row = |step: u64| step % 2 * ROWS / 2;
        let key = match self {
            Self::Insert => (first_row(step) << 16) + step + 1,
            Self::Miss => (first_row(step) + (step + 1) * 100) << 16,
            _ => first_row(step) << 16,
        };
        if let Self::LookupOfFreshRow = self {
            let mut tx = db.begin();
            tx.put(table, (first_row(step + 1) << 16).to_be_bytes(), [step as u8; 120]).await?;
            tx.commit().await?;
        }
        marks[0].store(1, SeqCst);
        let mut tx = db.begin();
        let key = key.to_be_bytes();
        match self {
            Self::Lookup | Self::LookupOfFreshRow | Self::Miss => drop(tx.get(table, key).await?),
            Self::Scan => {
                use futures::{StreamExt, TryStreamExt};
                tx.scan(table).range(key..).take(10).try_for_each(|_| async { Ok(()) }).await?;
            }
            Self::Update | Self::Insert => tx.put(table, key, [step as u8; 120]).await?,
        }
        match self {
            Self::Update | Self::Insert => tx.commit().await?,
            _ => drop(tx),
        }
        marks[1].store(1, SeqCst);
        Ok(())
    }
}

/// For each kind of operation, the count of each one.
fn count(trace: impl BufRead) -> Result<Vec<Vec<u32>>> {
    let mut counts = vec![Vec::new(); OPERATIONS.len()];
    let mut last_writers = HashMap::new();
    let mut marks = u64::MAX;
    let mut current = END;
    for line in trace.split(b'\n') {
        let line = line?;
        let hex = |digits: &[u8]| u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
        marks = line.strip_prefix(b"marks ").and_then(hex).unwrap_or(marks);
        let [b' ', b'S' | b'M', b' ', store @ ..] = &line[..] else { continue };
        let Some(address) = store.split(|&byte| byte == b',').next().and_then(hex) else {
            continue;
        };
        if let Some(mark) = address.checked_sub(marks).filter(|&mark| mark <= END as u64) {
            current = mark as usize;
            counts.get_mut(current / 2).into_iter().for_each(|counts| counts.push(0));
        } else if let Some(count) = counts.get_mut(current / 2).and_then(|it| it.last_mut()) {
            let side = current % 2;
            *count += u32::from(last_writers.insert(address / LINE_BYTES, side) == Some(1 - side));
        }
    }
    ensure!(
        counts.iter().all(|counts| !counts.is_empty()),
        "the trace is incomplete; is Valgrind installed?"
    );
    Ok(counts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_counts_once_when_it_changes_hands_inside_an_operation() {
        let mut trace = String::from("marks 100\n");
        for mark in 0..END {
            let own = 0x1000 * (1 + mark % 2);
            trace += &format!(" S {:x},1\n S {own:x},8\n M 40,8\n S 48,8\n L 80,8\n", 0x100 + mark);
            trace += &format!(" S {:x},1\n S 1000,8\n", 0x100 + END);
        }
        assert_eq!(count(trace.as_bytes()).unwrap()[..2], [[0, 1], [1, 1]]);
    }
}

//! Memory and CPU use. These are measured for the whole process, so the tests take turns.

pub mod common;

use std::{sync::Mutex, time::Duration};

use futures::{TryStreamExt, executor::block_on};
use rand::RngExt;
use yieldstore::{Database, FarMemory, MAX_VALUE_LEN, Result, Table, Transaction};

const CACHE: u64 = 8 << 20;
const PROMISE: u64 = CACHE * 11 / 10 + (48 << 20) + 2 * (8 << 20);

static TURN: Mutex<()> = Mutex::new(());

fn take_turn(test: impl Future<Output = Result<()>>) -> Result<()> {
    let _turn = TURN.lock();
    // This resets the peak. Where it is refused, earlier tests count too.
    let _ = std::fs::write("/proc/self/clear_refs", "5");
    block_on(test)
}

fn status_field(path: impl AsRef<std::path::Path>, name: &str) -> u64 {
    let status = std::fs::read_to_string(path).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

fn peak_memory() -> u64 {
    status_field("/proc/self/status", "VmHWM:") << 10
}

const ROWS: u32 = (20 * CACHE / 500) as u32;

async fn rewrite(db: &Database, table: &Table, byte: u8) -> Result<Transaction> {
    let mut tx = db.begin();
    let keys = |first| Vec::from_iter((first..ROWS.min(first + 512)).map(u32::to_be_bytes));
    for keys in (0..ROWS).step_by(512).map(keys) {
        // This overlaps the misses, which would otherwise be most of the test's time.
        tx.get_many(table, &keys).await?;
        for key in keys {
            tx.put(table, key, [byte; 500]).await?;
        }
    }
    Ok(tx)
}

async fn assert_all_rows_are(tx: &Transaction, table: &Table, byte: u8) -> Result<()> {
    let count = |count, (_, value): (_, yieldstore::Value)| async move {
        Ok(count + u32::from(*value == [byte; 500]))
    };
    assert_eq!(tx.scan(table).try_fold(0, count).await?, ROWS);
    Ok(())
}

#[test]
fn rewriting_twenty_times_the_cache_commits_or_rolls_back_within_the_memory_promise() -> Result<()>
{
    take_turn(async {
        let folder = common::folder();
        let db = common::small().log_size(64 << 20).open(folder.path()).await?;
        let table = db.table("rows").await?;
        rewrite(&db, &table, 1).await?.commit().await?;
        rewrite(&db, &table, 2).await?.rollback().await?;
        let before = db.begin();
        rewrite(&db, &table, 3).await?.commit().await?;
        assert_all_rows_are(&before, &table, 1).await?;
        assert_all_rows_are(&db.begin(), &table, 3).await?;
        db.check().await?;

        let log = std::fs::metadata(folder.path().join("log")).unwrap().len();
        assert!(
            db.stats().log_bytes > 640 << 20 && log <= 80 << 20,
            "no transaction pins the log: {log}"
        );
        db.close().await?;
        assert!(peak_memory() < PROMISE, "{} MiB", peak_memory() >> 20);
        Ok(())
    })
}

#[test]
fn the_largest_value_takes_no_memory_besides_the_callers_copy() -> Result<()> {
    take_turn(async {
        let (mut rng, folder) = (common::seeded(), common::folder());
        let db = common::small().log_size(64 << 20).open(folder.path()).await?;
        let (table, mut tx, pattern) =
            (db.table("blobs").await?, db.begin(), rng.random::<[u8; 1021]>());
        let mut value = pattern.repeat(MAX_VALUE_LEN / pattern.len() + 1);
        value.truncate(MAX_VALUE_LEN);
        tx.put(&table, "blob", value).await?;
        tx.commit().await?;

        let value = db.begin().get(&table, "blob").await?.unwrap();
        assert!(
            value.len() == MAX_VALUE_LEN
                && value.chunks(pattern.len()).all(|part| pattern.starts_with(part))
        );
        db.close().await?;
        assert!(peak_memory() < PROMISE + MAX_VALUE_LEN as u64, "{} MiB", peak_memory() >> 20);
        Ok(())
    })
}

#[test]
fn streaming_backing_up_and_compacting_a_value_larger_than_the_promise_stay_within_it() -> Result<()>
{
    const PIECES: u8 = 150;
    take_turn(async {
        let (folder, target) = (common::folder(), common::folder());
        let db = common::small().log_size(64 << 20).open(folder.path()).await?;
        for name in ["dropped", "kept"] {
            let (table, mut tx) = (db.table(name).await?, db.begin());
            let mut writer = tx.create_value(&table, "blob")?;
            for piece in 0..PIECES {
                writer.write(vec![piece; 1 << 20]).await?;
            }
            writer.finish().await?;
            tx.commit().await?;
        }
        db.drop_table("dropped").await?;
        db.compact().await?;
        assert!(db.stats().data_bytes < 160 << 20, "{:?}", db.stats());
        db.backup(target.path()).await?;
        db.close().await?;

        let db = common::small().open(target.path()).await?;
        let (tx, mut piece) = (db.begin(), vec![0; 1 << 20]);
        let value = tx.open_value(&db.table("kept").await?, "blob").await?.unwrap();
        for expected in 0..PIECES {
            value.read_at(usize::from(expected) << 20, &mut piece).await?;
            assert!(piece == vec![expected; 1 << 20]);
        }
        db.close().await?;
        assert!(peak_memory() < PROMISE, "{} MiB", peak_memory() >> 20);
        Ok(())
    })
}

/// `.ci/numa` runs this in a guest whose node 1 has memory and no CPU.
#[test]
fn the_kernel_has_the_far_tier_on_its_node_and_nothing_else() -> Result<()> {
    const FAR: u64 = 16 << 20;
    let node = std::env::var("YIELDSTORE_FAR_NODE").map_or(0, |node| node.parse().unwrap());
    let pages_on_node = |line: &str| -> u64 {
        let mut fields = line.split_whitespace();
        fields.find_map(|it| it.strip_prefix(&format!("N{node}="))?.parse().ok()).unwrap_or(0)
    };
    take_turn(async {
        let (folder, far) = (common::folder(), FarMemory::new(node, FAR as usize));
        let db = common::small().far_memory(far).open(folder.path()).await?;
        let (table, mut tx) = (db.table("rows").await?, db.begin());
        for row in 0..(2 * FAR / 1000) as u32 {
            tx.put(&table, row.to_be_bytes(), [0; 1000]).await?;
        }
        tx.commit().await?;
        db.check().await?;

        let maps = std::fs::read_to_string("/proc/self/numa_maps").unwrap();
        let (bound, others): (Vec<_>, Vec<_>) =
            maps.lines().partition(|line| line.contains(&format!(" bind:{node} ")));
        println!("{bound:#?}\n{:?}", db.stats());
        let [arena] = bound[..] else { panic!("{maps}") };
        assert!((FAR * 9 / 10..=FAR).contains(&(pages_on_node(arena) * 4096)), "{arena}");
        assert_eq!(arena.matches(" N").count(), 1, "it is on one node only: {arena}");
        if node != 0 {
            let anonymous = others.into_iter().filter(|line| !line.contains("file="));
            assert_eq!(anonymous.map(pages_on_node).sum::<u64>(), 0, "{maps}");
        }
        db.close().await?;
        assert!(peak_memory() < PROMISE + FAR * 11 / 10, "{} MiB", peak_memory() >> 20);
        Ok(())
    })
}

/// A thread that is never switched in uses no CPU.
#[test]
fn an_idle_database_never_wakes_even_beside_an_open_transaction() -> Result<()> {
    let activity = || -> Vec<String> {
        let threads =
            std::fs::read_dir("/proc/self/task").unwrap().map(|thread| thread.unwrap().path());
        let read = |thread: &std::path::Path, name| {
            std::fs::read_to_string(thread.join(name)).unwrap_or_default()
        };
        (threads.filter(|thread| read(thread, "comm").starts_with("yieldstore")))
            .flat_map(|thread| {
                read(&thread, "status").lines().map(str::to_owned).collect::<Vec<_>>()
            })
            .filter(|line| line.contains("ctxt_switches") || line.starts_with("State:"))
            .collect()
    };
    take_turn(async {
        let folder = common::folder();
        let db = common::small().open(folder.path()).await?;
        let (table, _reader, mut open) = (db.table("rows").await?, db.begin(), db.begin());
        open.put(&table, "open", "").await?;
        let mut tx = db.begin();
        for row in 0..100_000u32 {
            tx.put(&table, row.to_be_bytes(), [0; 100]).await?;
        }
        tx.commit().await?;

        let fell_asleep = (0..30).any(|_| {
            let before = activity();
            std::thread::sleep(Duration::from_secs(1));
            before.len() >= 6
                && activity() == before
                && !before.iter().any(|line| line.contains("running"))
        });
        assert!(fell_asleep, "{:?}", activity());
        db.close().await
    })
}

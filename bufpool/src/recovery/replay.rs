//! Reads the log in rounds, and deals each round's changes out to the workers.

use std::time::Duration;

use yieldstore_runtime::{Error, JoinHandle, Result, Runtime, WarningKind, codec::Decoder};
use yieldstore_wal::{Dependencies, Gsn, Loss, Replay};

use super::{log_reclaim::LogReclaim, redo::Share, torn_pages};
use crate::{cache::PageCache, files::Files, page::steps::Section, write::Checkpointer};

/// The log bytes that are dealt out at once. One round is applied while the next is read.
const ROUND_LEN: usize = 2 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// What recovery found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recovered {
    /// The records that were replayed.
    pub records: u64,
    /// The pages that were restored from the double-write file.
    pub torn_pages: usize,
    /// The ends of logs that were torn, or rested on a record that was lost.
    pub discarded_tails: usize,
}

/// Repairs torn pages and replays the log into the cache. It also returns the highest GSN that it kept.
///
/// `start_redo` has a worker [`apply`](super::Redoer::apply) a share.
pub(crate) async fn replay_log(
    cache: &PageCache,
    checkpointer: &Checkpointer,
    files: &Files,
    runtime: &Runtime,
    start_redo: impl Fn(usize, Share) -> JoinHandle<Result<Dependencies>>,
) -> Result<(Recovered, Gsn)> {
    files.sync_all().await?;
    let cut = files.checkpoint_at_open().cut();
    let mut replay = Replay::open(files.log(), cut).await?;
    // The GSNs that were found on pages of the disk.
    let mut on_disk = Dependencies::default();
    let mut reclaim = LogReclaim::begin_if_needed(cache, checkpointer, files, &mut replay).await?;
    let torn_pages = torn_pages::repair(files, &mut on_disk).await?;
    // Redo overwrites the copies, and the next open has to find the same damage as this one.
    if on_disk.iter().next().is_some() {
        ensure_kept(files, &replay.dry_run().await?, on_disk.iter())?;
    }

    let mut next_report = runtime.now() + PROGRESS_INTERVAL;
    let mut records = 0;
    let mut previous_round = Vec::<JoinHandle<Result<Dependencies>>>::new();
    loop {
        let most = reclaim.as_ref().map_or(ROUND_LEN, |reclaim| reclaim.stretch().min(ROUND_LEN));
        let round = read_round(files, &mut replay, runtime.workers(), most).await?;
        finish_round(&mut previous_round, &mut on_disk).await?;
        if round.records == 0 {
            break;
        }
        records += round.records;
        if runtime.now() >= next_report {
            next_report += PROGRESS_INTERVAL;
            let percent = replay.percent_done();
            tracing::info!(path = %files.path().display(), records, percent, "replaying the log");
        }
        let shares = round.shares.into_iter().enumerate();
        previous_round.extend(shares.map(|(worker, share)| start_redo(worker, share)));
        if let Some(reclaim) = &mut reclaim
            && reclaim.count_round(round.len)
        {
            finish_round(&mut previous_round, &mut on_disk).await?;
            ensure_kept(files, &replay, on_disk.iter().filter(|&gsn| gsn <= replay.latest()))?;
            reclaim.checkpoint(&mut replay).await?;
        }
    }

    ensure_kept(files, &replay, on_disk.iter())?;
    replay.losses().iter().for_each(|&loss| report(files, loss));
    let discarded_tails = replay.losses().len();
    Ok((Recovered { records, torn_pages, discarded_tails }, replay.latest()))
}

async fn finish_round(
    tasks: &mut Vec<JoinHandle<Result<Dependencies>>>,
    on_disk: &mut Dependencies,
) -> Result<()> {
    for task in tasks.drain(..) {
        on_disk.add_all(&task.await??);
    }
    Ok(())
}

/// By the Log Before Page rule, a record that is on a page of the disk was once durable. If the replay
/// lacks one, its log has been damaged, although the flaw looked like a torn last write.
fn ensure_kept(
    files: &Files,
    replay: &Replay,
    mut on_disk: impl Iterator<Item = Gsn>,
) -> Result<()> {
    let Some(lost) = on_disk.find(|&gsn| !replay.has_kept(gsn)) else { return Ok(()) };
    let what = format_args!("it has lost record {lost}, which a page holds");
    Err(Error::corruption(files.log().path(), what))
}

/// Tells the user of records that were written and are not replayed.
pub(super) fn report(files: &Files, loss: Loss) {
    let (kind, meaning) = match loss {
        Loss::TornBatch(..) | Loss::OrphanedTail(_) => (
            WarningKind::LogTailDiscarded,
            "that end of the log is discarded, and held no durable commit unless it was damaged after the crash",
        ),
        Loss::UnreadableBlocks => {
            (WarningKind::Damage, "recent commits may be missing or incomplete")
        }
        Loss::DamagedBatch(..) => (
            WarningKind::Damage,
            "in every table that was written from then on, rows may be missing, out of date or wrong, and transactions may be incomplete",
        ),
    };
    files.folder().warn(kind, format_args!("{loss}, so {meaning}"));
}

/// The records that are dealt out at once.
struct Round {
    /// One for each worker.
    shares: Vec<Share>,
    records: u64,
    len: usize,
}

/// Reads records until they have `most` bytes, or the log ends.
async fn read_round(
    files: &Files,
    replay: &mut Replay,
    workers: usize,
    most: usize,
) -> Result<Round> {
    let mut shares: Vec<Share> = (0..workers).map(|_| Share::default()).collect();
    let mut len = 0;
    let mut records = 0;
    while len < most
        && let Some((gsn, record)) = replay.next().await?
    {
        let malformed =
            || Error::corruption(files.log().path(), format!("record {gsn} is malformed"));
        let mut record = Decoder(record);
        while !record.0.is_empty() {
            let section = Section::parse(&mut record).ok_or_else(malformed)?;
            len += shares[section.page().place_among(workers)].push(gsn, section);
        }
        records += 1;
    }
    Ok(Round { shares, records, len })
}

//! What a round costs in CPU time, device writes and disk space.

use std::{
    fs::{self, File, Metadata},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::{
    fs::{major, minor},
    time::{ClockId, clock_gettime},
};

use super::Measurement;

/// The kernel counts sectors and file blocks in this unit, whatever the device's own size.
const SECTOR_BYTES: u64 = 512;
/// The process is idle once it has used under [`IDLE_CPU`] within this time.
const IDLE_WINDOW: Duration = Duration::from_millis(50);
const IDLE_CPU: Duration = Duration::from_millis(2);
const LONGEST_WAIT_FOR_IDLE: Duration = Duration::from_secs(30);

/// Counts what this process spends from its start to its finish.
///
/// CPU time is that of all the process's threads, in user and kernel mode. Written bytes are those
/// of the device that holds the folder, so they include the file system's journal, and also any
/// other program's writes.
pub(crate) struct CostMeter<'a> {
    folder: &'a Path,
    cpu_before: Duration,
    written_before: Option<u64>,
}

impl<'a> CostMeter<'a> {
    pub(crate) fn start(folder: &'a Path) -> Self {
        Self { folder, written_before: bytes_written(folder), cpu_before: cpu_time() }
    }

    /// Waits for background work to end, and enters the costs in `round`.
    pub(crate) fn finish(self, mut round: Measurement) -> Result<Measurement> {
        wait_until_idle();
        let files = files_in(self.folder)?;
        for (path, _) in &files {
            write_back(path).with_context(|| format!("cannot sync {}", path.display()))?;
        }
        round.cpu = cpu_time() - self.cpu_before;
        let written = bytes_written(self.folder).zip(self.written_before);
        round.written_bytes = written.map(|(now, before)| now.saturating_sub(before));
        round.folder_bytes = Some(files.iter().map(|(_, file)| file.blocks() * SECTOR_BYTES).sum());
        Ok(round)
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().expect("CPU time is not negative")
}

fn wait_until_idle() {
    let start = Instant::now();
    while start.elapsed() < LONGEST_WAIT_FOR_IDLE {
        let before = cpu_time();
        thread::sleep(IDLE_WINDOW);
        if cpu_time() - before < IDLE_CPU {
            return;
        }
    }
}

/// The bytes ever written to the device of `folder`. A file system that has no single device, such
/// as an overlay, gets the bytes that this process has sent towards storage.
fn bytes_written(folder: &Path) -> Option<u64> {
    /// Its position in the kernel's Documentation/block/stat.rst.
    const WRITE_SECTORS: usize = 6;
    let device = fs::metadata(folder).ok()?.dev();
    let stat = format!("/sys/dev/block/{}:{}/stat", major(device), minor(device));
    if let Ok(stat) = fs::read_to_string(stat) {
        let sectors: u64 = stat.split_whitespace().nth(WRITE_SECTORS)?.parse().ok()?;
        return Some(sectors * SECTOR_BYTES);
    }
    let process = fs::read_to_string("/proc/self/io").ok()?;
    process.lines().find_map(|line| line.strip_prefix("write_bytes: "))?.parse().ok()
}

/// Sends what an engine has left in the OS cache to the device, so that it is counted.
fn write_back(path: &Path) -> io::Result<()> {
    // Closing any handle of a file drops the process's POSIX locks on it.
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    if name.to_lowercase().contains("lock") {
        return Ok(());
    }
    unless_removed(File::open(path))?.map_or(Ok(()), |file| file.sync_data())
}

/// The files in `folder` and below. An open engine may remove some meanwhile, and those are left out.
pub(crate) fn files_in(folder: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
    let mut files = Vec::new();
    for entry in unless_removed(fs::read_dir(folder))?.into_iter().flatten() {
        let path = entry?.path();
        match unless_removed(path.metadata())? {
            Some(metadata) if metadata.is_dir() => files.extend(files_in(&path)?),
            Some(metadata) => files.push((path, metadata)),
            None => {}
        }
    }
    Ok(files)
}

fn unless_removed<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

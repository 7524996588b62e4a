//! The control for latencies: an engine's clients and pacing, with only direct I/O behind them.
//!
//! A tail that the control shares comes from the machine. One that it lacks comes from the engine.

use std::{
    fs::{File, OpenOptions},
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
    sync::{Arc, Condvar, Mutex},
};

use anyhow::{Context, Result};
use rand::{Rng, RngExt, SeedableRng, rngs::SmallRng};
use rustix::fs::OFlags;

use crate::{
    Client, Executor, Host, Measurement, Plan, drive,
    measure::{CostMeter, drive_beside_writes},
};

const BLOCK_BYTES: usize = 4096;
/// Longer requests are made in pieces of this size.
const PIECE_BYTES: usize = 2 << 20;
const FILE_BYTES: std::ops::RangeInclusive<u64> = 8 << 20..=1 << 30;
/// Each client is a thread, and an engine may have more tasks than a process can have threads.
const MOST_CLIENTS: usize = 1024;

/// The least I/O that stands for one request of a workload.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Control {
    /// The bytes that every request reads from a random place. Zero for data in memory.
    pub read_bytes: usize,
    /// The bytes that a writing request then appends to a log and syncs.
    pub write_bytes: usize,
    /// The share of requests that write.
    pub writes_percent: u32,
}

impl Control {
    /// Requests that each append `bytes`.
    pub fn writes(bytes: usize) -> Self {
        Self { read_bytes: 0, write_bytes: bytes, writes_percent: 100 }
    }

    /// Its name in a report.
    pub fn label(self) -> &'static str {
        match (self.read_bytes > 0, self.writes_percent > 0) {
            (false, false) => "control: empty requests",
            (true, false) => "control: direct reads",
            (false, true) => "control: direct writes",
            (true, true) => "control: direct reads and writes",
        }
    }
}

/// A file that is written in full, so that no request allocates blocks or reads a hole.
#[derive(Clone)]
pub struct BareDisk(Arc<Shared>);

struct Shared {
    folder: Box<Path>,
    file: File,
    file_bytes: u64,
    log: Mutex<Log>,
    synced: Condvar,
}

/// Writers that arrive during one write share the next, as they would in any engine's log.
struct Log {
    appended_bytes: u64,
    durable_bytes: u64,
    next_offset: u64,
    /// The client that is writing has taken this.
    buffer: Option<AlignedBuffer>,
}

impl BareDisk {
    /// Makes the file in a `folder` of its own, unless it is there. It has about `data_bytes`.
    pub fn prepare(folder: &Path, data_bytes: u64) -> Result<Self> {
        let path = folder.join("control.data");
        let file_bytes = data_bytes.clamp(*FILE_BYTES.start(), *FILE_BYTES.end());
        let file_bytes = file_bytes.next_multiple_of(PIECE_BYTES as u64);
        let mut buffer = AlignedBuffer::new(PIECE_BYTES);
        rand::rng().fill_bytes(buffer.bytes());
        let file = open_filled(&path, file_bytes, buffer.bytes())
            .with_context(|| format!("cannot write {}", path.display()))?;
        let log = Log { appended_bytes: 0, durable_bytes: 0, next_offset: 0, buffer: Some(buffer) };
        let log = Mutex::new(log);
        let synced = Condvar::new();
        Ok(Self(Arc::new(Shared { folder: folder.into(), file, file_bytes, log, synced })))
    }

    /// The plan that a control follows when an engine follows `plan`.
    pub fn plan_for(plan: Plan) -> Plan {
        Plan { clients: plan.clients.min(MOST_CLIENTS), host: Host::Threads, ..plan }
    }

    /// Runs one round.
    pub fn run(&self, control: Control, plan: Plan) -> Result<Measurement> {
        let run = |control: Control, plan| {
            let client = |_| BareClient {
                disk: self.0.clone(),
                control,
                buffer: AlignedBuffer::new(whole_blocks(control.read_bytes).min(PIECE_BYTES)),
                rng: SmallRng::from_rng(&mut rand::rng()),
            };
            drive(&Executor::threads(), plan, 1, client)
        };
        let meter = CostMeter::start(&self.0.folder);
        let writers = |plan| run(Control::writes(control.write_bytes), plan);
        let mut round = meter.finish(drive_beside_writes(plan, || run(control, plan), writers)?)?;
        round.folder_bytes = None;
        Ok(round)
    }
}

fn open_filled(path: &Path, file_bytes: u64, piece: &[u8]) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).truncate(false);
    let file = match options.clone().custom_flags(OFlags::DIRECT.bits() as i32).open(path) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            eprintln!("warning: no direct I/O at {}, so controls use the OS cache", path.display());
            options.open(path)?
        }
        opened => opened?,
    };
    if file.metadata()?.len() < file_bytes {
        for offset in (0..file_bytes).step_by(piece.len()) {
            file.write_all_at(piece, offset)?;
        }
        file.sync_all()?;
    }
    Ok(file)
}

impl Shared {
    /// Returns once `bytes` more of the log are durable.
    fn append(&self, bytes: usize) -> io::Result<()> {
        let mut log = self.log.lock().expect("its holders do not panic");
        log.appended_bytes += bytes as u64;
        let own_end = log.appended_bytes;
        while log.durable_bytes < own_end {
            let Some(mut buffer) = log.buffer.take() else {
                log = self.synced.wait(log).expect("its holders do not panic");
                continue;
            };
            let group_end = log.appended_bytes;
            let group_bytes = (group_end - log.durable_bytes) as usize;
            let offset = log.next_offset;
            drop(log);
            let written = self.write_and_sync(offset, group_bytes, buffer.bytes());

            // The buffer goes back even after a failure, so that no client waits for ever.
            log = self.log.lock().expect("its holders do not panic");
            log.buffer = Some(buffer);
            self.synced.notify_all();
            log.next_offset = written?;
            log.durable_bytes = group_end;
        }
        Ok(())
    }

    /// Writes from `offset` on, wrapping around at the file's end, and returns the next offset.
    fn write_and_sync(&self, mut offset: u64, bytes: usize, filler: &[u8]) -> io::Result<u64> {
        for piece in pieces(bytes) {
            if offset + piece as u64 > self.file_bytes {
                offset = 0;
            }
            self.file.write_all_at(&filler[..piece], offset)?;
            offset += piece as u64;
        }
        self.file.sync_data().map(|()| offset)
    }
}

struct BareClient {
    disk: Arc<Shared>,
    control: Control,
    buffer: AlignedBuffer,
    rng: SmallRng,
}

impl Client for BareClient {
    async fn request(&mut self) -> Result<u64> {
        for piece in pieces(self.control.read_bytes) {
            let last_block = (self.disk.file_bytes - piece as u64) / BLOCK_BYTES as u64;
            let offset = self.rng.random_range(0..=last_block) * BLOCK_BYTES as u64;
            self.disk.file.read_exact_at(&mut self.buffer.bytes()[..piece], offset)?;
        }
        if self.rng.random_range(0..100) < self.control.writes_percent {
            self.disk.append(self.control.write_bytes)?;
        }
        Ok(1)
    }
}

fn whole_blocks(bytes: usize) -> usize {
    bytes.next_multiple_of(BLOCK_BYTES)
}

/// The lengths of the direct requests that cover `bytes`.
fn pieces(bytes: usize) -> impl Iterator<Item = usize> {
    let total = whole_blocks(bytes);
    (0..total).step_by(PIECE_BYTES).map(move |done| (total - done).min(PIECE_BYTES))
}

/// Memory that starts at a block boundary, as direct I/O requires.
struct AlignedBuffer(Vec<u8>);

impl AlignedBuffer {
    fn new(bytes: usize) -> Self {
        Self(vec![0; bytes + BLOCK_BYTES])
    }

    fn bytes(&mut self) -> &mut [u8] {
        let start = self.0.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        let len = self.0.len() - BLOCK_BYTES;
        &mut self.0[start..][..len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn concurrent_appends_all_become_durable_and_never_grow_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let BareDisk(disk) = BareDisk::prepare(folder.path(), 0).unwrap();
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..3).for_each(|_| disk.append(1_000_001).unwrap()));
            }
        });
        assert_eq!(disk.log.lock().unwrap().durable_bytes, 12 * 1_000_001);
        assert_eq!(disk.file.metadata().unwrap().len(), 8 << 20);
    }
}

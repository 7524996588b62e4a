//! The disk's highest rates for direct I/O, from fio with io_uring.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

const FILE: &str = "fio.data";
/// The queue depths to try, for each job.
const DEPTHS: [usize; 3] = [64, 128, 512];

/// A file for fio to work on.
pub struct Fio {
    folder: PathBuf,
    bytes: u64,
    jobs: usize,
    /// The queue depth of each job that gives the most random reads.
    depth: usize,
}

impl Fio {
    /// Writes a file of about `bytes` in `folder` unless it is there, and finds the best depth.
    pub fn prepare(folder: &Path, bytes: u64, jobs: usize, trial: Duration) -> Result<Self> {
        let bytes = bytes.next_multiple_of(1 << 20);
        let mut fio = Self { folder: folder.to_owned(), bytes, jobs, depth: DEPTHS[0] };
        if !fs::metadata(folder.join(FILE)).is_ok_and(|file| file.len() >= bytes) {
            // Reads of allocated but unwritten blocks would never reach the disk.
            fio.run(
                "--rw=write --bs=1M --iodepth=8 --fallocate=none --refill_buffers --end_fsync=1",
            )?;
        }
        let mut best = (0.0, fio.depth);
        for depth in DEPTHS {
            fio.depth = depth;
            let rate = fio.reads_per_second(trial)?;
            eprintln!("  trying fio at depth {depth}: {rate:.0}/s");
            if rate > best.0 {
                best = (rate, depth);
            }
        }
        Ok(Self { depth: best.1, ..fio })
    }

    /// Reads the file in order, in requests of 1 MiB.
    pub fn bytes_per_second(&self) -> Result<f64> {
        let report = self.run("--rw=read --bs=1M --iodepth=8 --invalidate=0")?;
        report["jobs"][0]["read"]["bw_bytes"].as_f64().context("fio's report has no bandwidth")
    }

    /// Reads random blocks of 4 KiB.
    pub fn reads_per_second(&self, length: Duration) -> Result<f64> {
        let report = self.run_random("--rw=randread", length)?;
        report["jobs"][0]["read"]["iops"].as_f64().context("fio's report has no read rate")
    }

    /// Reads and writes random blocks of 4 KiB in equal numbers, and counts pairs of the two.
    pub fn read_write_pairs_per_second(&self, length: Duration) -> Result<f64> {
        let report = self.run_random("--rw=randrw --rwmixread=50", length)?;
        let rate = |kind| report["jobs"][0][kind]["iops"].as_f64().context("fio gave no rate");
        Ok(rate("read")?.midpoint(rate("write")?))
    }

    /// The requests that its random tests keep in flight.
    pub fn in_flight(&self) -> usize {
        self.jobs * self.depth
    }

    fn run_random(&self, pattern: &str, length: Duration) -> Result<Value> {
        self.run(&format!(
            "{pattern} --bs=4k --norandommap --randrepeat=0 --invalidate=0 --gtod_reduce=1 \
             --numjobs={} --iodepth={} --iodepth_batch_submit=16 --iodepth_batch_complete_max=64 \
             --time_based --runtime={}ms --group_reporting",
            self.jobs,
            self.depth,
            length.as_millis(),
        ))
    }

    fn run(&self, arguments: &str) -> Result<Value> {
        let output = Command::new("fio")
            .current_dir(&self.folder)
            .args(["--name=limit", "--ioengine=io_uring", "--direct=1", "--output-format=json"])
            .args([format!("--filename={FILE}"), format!("--size={}", self.bytes)])
            .args(arguments.split_whitespace())
            .output()
            .context("cannot start fio; install the fio package")?;
        ensure!(output.status.success(), "fio failed: {}", String::from_utf8_lossy(&output.stderr));
        // fio may print notes before its report.
        let start = output.stdout.iter().position(|&byte| byte == b'{').unwrap_or(0);
        serde_json::from_slice(&output.stdout[start..]).context("cannot parse fio's report")
    }
}

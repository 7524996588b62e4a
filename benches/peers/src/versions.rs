//! The versions of everything that is measured.

use std::{fs, process::Command};

use anyhow::{Context, Result};

const LOCK_FILE: &str = include_str!("../Cargo.lock");

/// The name and version of each engine, of fio and of the kernel.
pub fn all() -> Result<Vec<(String, String)>> {
    let rocksdb_build = match option_env!("ROCKSDB_LIB_DIR") {
        Some(_) => "prebuilt",
        None => "built from source",
    };
    let lmdb = heed::lmdb_version();
    let versions = [
        ("yieldstore", of_crate("yieldstore")?.to_owned()),
        ("rocksdb", format!("{}, {rocksdb_build}, crate {}", of_rocksdb()?, of_crate("rocksdb")?)),
        (
            "lmdb",
            format!("{}.{}.{}, heed {}", lmdb.major, lmdb.minor, lmdb.patch, of_crate("heed")?),
        ),
        ("redb", of_crate("redb")?.to_owned()),
        ("fjall", of_crate("fjall")?.to_owned()),
        ("canopydb", of_crate("canopydb")?.to_owned()),
        ("fio", of_fio().unwrap_or_else(|| "not installed".to_owned())),
        ("linux", fs::read_to_string("/proc/sys/kernel/osrelease")?.trim().to_owned()),
    ];
    Ok(versions.map(|(name, version)| (name.to_owned(), version)).into())
}

fn of_crate(name: &str) -> Result<&'static str> {
    let version = LOCK_FILE.split_once(&format!("\nname = \"{name}\"\nversion = \""));
    version.and_then(|(_, rest)| rest.split('"').next()).context("a crate is not in Cargo.lock")
}

/// The C API does not tell the linked library's version, but every database's options file does.
fn of_rocksdb() -> Result<String> {
    let folder = tempfile::tempdir()?;
    drop(rocksdb::DB::open_default(folder.path())?);
    for entry in fs::read_dir(folder.path())? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with("OPTIONS-") {
            let options = fs::read_to_string(entry.path())?;
            let version = options.lines().find_map(|it| it.trim().strip_prefix("rocksdb_version="));
            return version.map(str::to_owned).context("RocksDB's options name no version");
        }
    }
    anyhow::bail!("RocksDB wrote no options file")
}

fn of_fio() -> Option<String> {
    let output = Command::new("fio").arg("--version").output().ok()?;
    Some(String::from_utf8_lossy(&output.stdout).trim().trim_start_matches("fio-").to_owned())
}

//! The folder of loaded datasets.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::{Adapter, Subject};
use crate::{
    BareDisk, Dataset, Deletion, Host, Load, Measurement, Residence, Settings, measure::files_in,
};

/// What a copy of a dataset is for. Writes to one copy do not change what is measured on another.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Purpose {
    /// It stays as it was loaded.
    Read,
    /// Its rows are overwritten, and their number stays.
    Written,
    /// A second copy for overwriting, so that one engine can be open twice with different settings.
    Twin,
    /// It is used once and then discarded.
    Scratch,
}

/// Loads each dataset once. A marker file beside a database says that it can be used again.
pub struct DataFolder {
    root: PathBuf,
    _lock: File,
    _temporary: Option<TempDir>,
}

impl DataFolder {
    /// Uses `dir`, or else a temporary folder under `scratch`. The system's temporary folder is
    /// often in memory, where direct I/O and syncs mean nothing.
    pub fn new(dir: Option<&Path>, scratch: &Path) -> Result<Self> {
        let parent = dir.unwrap_or(scratch);
        for folder in [parent, scratch] {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot create the folder {}", folder.display()))?;
        }
        let temporary =
            dir.is_none().then(|| TempDir::with_prefix_in("data-", parent)).transpose()?;
        let root = temporary.as_ref().map_or(parent, TempDir::path).to_owned();
        let lock = File::create(root.join("bench.lock"))?;
        lock.try_lock()
            .with_context(|| format!("another run uses {}; give another --dir", root.display()))?;
        Ok(Self { root, _lock: lock, _temporary: temporary })
    }

    /// The folder itself.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The file that the controls use, of about `data_bytes`.
    pub fn bare_disk(&self, data_bytes: u64) -> Result<BareDisk> {
        let folder = self.root.join("control");
        fs::create_dir_all(&folder)?;
        BareDisk::prepare(&folder, data_bytes)
    }

    /// Opens a dataset, and loads it first if it is not here.
    pub fn open(
        &self,
        adapter: Adapter,
        dataset: Dataset,
        purpose: Purpose,
        settings: Settings,
    ) -> Result<Box<dyn Subject>> {
        let path = self.ensure_loaded(adapter, dataset, purpose, settings)?;
        eprintln!("opening {} with {} MiB", path.display(), settings.cache_bytes >> 20);
        (adapter.open)(&path, dataset, settings)
            .with_context(|| format!("cannot open {}; remove it to reload", path.display()))
    }

    /// Opens a fresh copy of a TPC-C population, because a run leaves its database larger.
    pub fn open_tpcc(
        &self,
        adapter: Adapter,
        warehouses: u16,
        settings: Settings,
    ) -> Result<Box<dyn Subject>> {
        let tpcc = adapter.tpcc.with_context(|| format!("{} has no TPC-C here", adapter.name))?;
        let kept = self.root.join(format!("{}-tpcc-{warehouses}", adapter.name));
        if !(marker(&kept).exists() && kept.exists()) {
            eprintln!("loading {}", kept.display());
            unless_missing(fs::remove_file(marker(&kept)))?;
            make_empty(&kept)?;
            (tpcc.load)(&kept, warehouses, Settings { durable: false, ..settings })?;
            File::create(marker(&kept))?;
        }
        let path = self.root.join(format!("{}-tpcc-running", adapter.name));
        eprintln!("opening {} with {} MiB", path.display(), settings.cache_bytes >> 20);
        copy_folder(&kept, &path)?;
        (tpcc.open)(&path, warehouses, settings)
    }

    /// Loads a dataset afresh, and measures that.
    pub fn load(
        &self,
        adapter: Adapter,
        dataset: Dataset,
        purpose: Purpose,
        settings: Settings,
        load: Load,
        host: Host,
    ) -> Result<Measurement> {
        self.discard(adapter, dataset, purpose)?;
        let path = self.path(adapter, dataset, purpose);
        eprintln!("loading {}", path.display());
        fs::create_dir(&path)?;
        let measurement = (adapter.load)(load, &path, dataset, settings, host)
            .with_context(|| format!("cannot load {}", path.display()))?;
        File::create(marker(&path))?;
        Ok(measurement)
    }

    /// Measures a mass delete on a fresh copy of a dataset.
    pub fn delete(
        &self,
        adapter: Adapter,
        dataset: Dataset,
        settings: Settings,
        deletion: Deletion,
    ) -> Result<Measurement> {
        let loaded = self.ensure_loaded(adapter, dataset, Purpose::Read, settings)?;
        self.discard(adapter, dataset, Purpose::Scratch)?;
        let path = self.path(adapter, dataset, Purpose::Scratch);
        copy_folder(&loaded, &path)?;
        let measurement = (adapter.delete)(deletion, &path, dataset, settings)
            .with_context(|| format!("cannot delete from {}", path.display()))?;
        self.discard(adapter, dataset, Purpose::Scratch)?;
        Ok(measurement)
    }

    /// The size of a closed dataset's data files over its raw bytes. It is loaded if need be.
    pub fn size_ratio(
        &self,
        adapter: Adapter,
        dataset: Dataset,
        purpose: Purpose,
        settings: Settings,
    ) -> Result<f64> {
        let path = self.ensure_loaded(adapter, dataset, purpose, settings)?;
        let mut data_bytes = 0;
        for (file, metadata) in files_in(&path)? {
            if (adapter.is_data_file)(file.strip_prefix(&path)?) {
                data_bytes += metadata.len();
            }
        }
        Ok(data_bytes as f64 / dataset.raw_bytes() as f64)
    }

    /// Removes a closed dataset, if it is here.
    pub fn discard(&self, adapter: Adapter, dataset: Dataset, purpose: Purpose) -> Result<()> {
        let path = self.path(adapter, dataset, purpose);
        unless_missing(fs::remove_file(marker(&path)))?;
        unless_missing(fs::remove_dir_all(path))
    }

    /// The folder of a closed dataset, which is loaded if it is not here.
    pub(crate) fn ensure_loaded(
        &self,
        adapter: Adapter,
        dataset: Dataset,
        purpose: Purpose,
        settings: Settings,
    ) -> Result<PathBuf> {
        let path = self.path(adapter, dataset, purpose);
        if !(marker(&path).exists() && path.exists()) {
            // One cache size for every such load keeps the files the same, whichever run made them.
            let cache_bytes = Residence::Disk.cache_bytes(dataset.raw_bytes());
            let settings =
                Settings { cache_bytes, log_bytes: None, serializable: false, ..settings };
            self.load(adapter, dataset, purpose, settings, Load::Ascending, Host::Workers)?;
        }
        Ok(path)
    }

    fn path(&self, adapter: Adapter, dataset: Dataset, purpose: Purpose) -> PathBuf {
        let purpose = format!("{purpose:?}").to_lowercase();
        self.root.join(format!("{}-{dataset}-{purpose}", adapter.name))
    }
}

fn marker(path: &Path) -> PathBuf {
    path.with_extension("loaded")
}

fn unless_missing(outcome: io::Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
        _ => Ok(()),
    }
}

fn make_empty(folder: &Path) -> Result<()> {
    unless_missing(fs::remove_dir_all(folder))?;
    Ok(fs::create_dir(folder)?)
}

fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    make_empty(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let copy = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_folder(&entry.path(), &copy)?;
        } else {
            fs::copy(entry.path(), &copy)?;
            // Otherwise the copy would be written back during the rounds.
            File::open(copy)?.sync_all()?;
        }
    }
    Ok(())
}

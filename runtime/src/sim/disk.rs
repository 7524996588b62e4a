//! The simulated folders, and the faults that their calls suffer.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsString,
    io,
    os::fd::RawFd,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};

use super::{Crash, Rng, file::SimFile};
use crate::{
    BLOCK_SIZE,
    backend::{Access, Device, Directory, FileSystem, Identity, Region},
};

/// How the disk misbehaves.
#[derive(Clone, Copy, Debug)]
pub struct Faults {
    /// The usual delay of a request. Requests overtake each other freely.
    pub latency: Duration,
    /// The share of reads and writes that stop short.
    pub short_transfers: f64,
    /// What goes wrong, and after how many calls.
    pub failure: Option<(Failure, u64)>,
}

impl Default for Faults {
    fn default() -> Self {
        Self { latency: Duration::from_micros(100), short_transfers: 0.0, failure: None }
    }
}

/// A way for calls to fail. A failed write may land in part, and a failed sync drops data.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Failure {
    /// One call fails.
    Once,
    /// Every call from then on fails.
    ForGood,
    /// Every read from then on fails, while writes go on.
    Reads,
    /// The next sync or durable write fails.
    OneSync,
    /// No file can grow from then on.
    DiskFull,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Call {
    Read,
    Sync,
    Growth,
    Other,
}

/// A change to the folder that has not been synced: a name, its file, and the name that it replaces.
type Link = (String, usize, Option<String>);

pub(super) struct Disk {
    rng: Rng,
    files: Vec<SimFile>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    links: Vec<Link>,
    locked: BTreeSet<String>,
    /// The size of each folder that is a volume of its own, by what its files' paths begin with.
    capacities: BTreeMap<String, u64>,
    descriptors: u64,
    /// The files and offsets of the blocks that cannot be read.
    bad_blocks: Vec<(usize, u64)>,
    faults: Faults,
    calls: u64,
    pub(super) has_failed: bool,
    /// While set, the process is gone: its writes may land, and nothing is synced.
    pub(super) dying: bool,
}

impl Disk {
    pub(super) fn new(rng: Rng) -> Self {
        let (files, names, synced_names, links, faults) = Default::default();
        Self {
            rng,
            files,
            names,
            synced_names,
            links,
            locked: BTreeSet::new(),
            capacities: BTreeMap::new(),
            descriptors: 0,
            bad_blocks: Vec::new(),
            faults,
            calls: 0,
            has_failed: false,
            dying: false,
        }
    }

    pub(super) fn set_faults(&mut self, faults: Faults) {
        (self.faults, self.calls, self.has_failed) = (faults, 0, false);
    }

    pub(super) fn make_unreadable(&mut self, name: &str, block: u64) {
        self.bad_blocks.push((self.names[name], block * BLOCK_SIZE as u64));
    }

    pub(super) fn set_capacity(&mut self, folder: &str, bytes: u64) {
        self.capacities.insert(format!("{folder}/"), bytes);
    }

    pub(super) fn space_used(&self, prefix: &str) -> u64 {
        let files = self.names.iter().filter(|(name, _)| name.starts_with(prefix));
        files.map(|(_, &file)| self.files[file].space_used()).sum()
    }

    /// What is left of the volume that `file` lies on, if it has a capacity.
    fn free_space(&self, file: usize) -> Option<u64> {
        let (name, _) = self.names.iter().find(|(_, other)| **other == file)?;
        let (prefix, capacity) = self.capacities.iter().find(|(it, _)| name.starts_with(*it))?;
        Some(capacity.saturating_sub(self.space_used(prefix)))
    }

    fn ensure_space(&self, file: usize, bytes: u64) -> io::Result<()> {
        if bytes > 0 && self.free_space(file).is_some_and(|free| free < bytes) {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        Ok(())
    }

    pub(super) fn file(&mut self, name: &str) -> Option<&mut SimFile> {
        self.files.get_mut(*self.names.get(name)?)
    }

    /// Makes a file with these contents, or removes it, durably.
    pub(super) fn replace(&mut self, name: &str, contents: Option<&[u8]>) {
        self.sync_names("");
        self.names.remove(name);
        if let Some(contents) = contents {
            let mut file = SimFile::default();
            file.write(0, 0, contents, true);
            self.names.insert(name.to_owned(), self.files.len());
            self.files.push(file);
        }
        self.synced_names = self.names.clone();
    }

    pub(super) fn contents(&self) -> BTreeMap<String, Vec<u8>> {
        let read = |file: &SimFile| {
            let mut bytes = vec![0; file.len() as usize];
            file.read(0, &mut bytes);
            bytes
        };
        self.names.iter().map(|(name, &file)| (name.clone(), read(&self.files[file]))).collect()
    }

    pub(super) fn restart(&mut self, crash: Crash) {
        (self.dying, self.locked) = (false, BTreeSet::new());
        if crash == Crash::PowerLoss {
            self.files.iter_mut().for_each(|file| file.lose_power(&mut self.rng));
            self.links.retain(|_| self.rng.random());
            self.sync_names("");
            self.names = self.synced_names.clone();
        }
    }

    pub(super) fn fingerprint(&self) -> u64 {
        self.files.iter().fold(self.calls, |sum, file| sum.rotate_left(9) ^ file.fingerprint())
    }

    fn sync_names(&mut self, folder: &str) {
        for (name, file, replaced) in self.links.extract_if(.., |link| link.0.starts_with(folder)) {
            replaced.and_then(|old| self.synced_names.remove(&old));
            self.synced_names.insert(name, file);
        }
    }

    fn call(&mut self, call: Call) -> io::Result<()> {
        self.calls += 1;
        let errno = match self.faults.failure.filter(|&(_, after)| self.calls > after) {
            Some((Failure::ForGood, _)) => libc::EIO,
            Some((Failure::Reads, _)) if call == Call::Read => libc::EIO,
            Some((Failure::Once, _)) if !self.has_failed => libc::EIO,
            Some((Failure::OneSync, _)) if !self.has_failed && call == Call::Sync => libc::EIO,
            Some((Failure::DiskFull, _)) if call == Call::Growth => libc::ENOSPC,
            _ => return Ok(()),
        };
        self.has_failed = true;
        Err(io::Error::from_raw_os_error(errno))
    }

    fn transfer_len(&mut self, len: usize) -> usize {
        let short = len > BLOCK_SIZE && self.rng.random_bool(self.faults.short_transfers);
        if short { self.rng.random_range(1..len / BLOCK_SIZE) * BLOCK_SIZE } else { len }
    }

    fn drop_unsynced_data(&mut self, file: usize) {
        self.files[file].drop_unsynced_data(&mut self.rng);
        self.files[file].failures += 1;
    }
}

pub(super) struct SimFileSystem(pub(super) Arc<Mutex<Disk>>);

struct SimDirectory {
    disk: Arc<Mutex<Disk>>,
    /// What the paths of its files begin with.
    prefix: String,
    read_only: bool,
    holds_lock: AtomicBool,
}

struct Descriptor {
    disk: Arc<Mutex<Disk>>,
    file: usize,
    number: u64,
    read_only: bool,
    failures_heard: AtomicU64,
}

impl FileSystem for SimFileSystem {
    fn open_folder(&self, path: &Path, access: Access) -> io::Result<Arc<dyn Directory>> {
        self.0.lock().call(Call::Other)?;
        let (prefix, read_only) = (format!("{}/", path.display()), access.is_read_only());
        Ok(Arc::new(SimDirectory {
            disk: self.0.clone(),
            prefix,
            read_only,
            holds_lock: AtomicBool::new(false),
        }))
    }

    /// It lies on a disk of its own, which never fails.
    fn temporary_file(&self) -> io::Result<Arc<dyn Device>> {
        let disk = Disk::new(Rng::seed_from_u64(0));
        let other = Self(Arc::new(Mutex::new(disk)));
        other.open_folder(Path::new("tmp"), Access::Create)?.open("file", true)
    }
}

impl Drop for SimDirectory {
    fn drop(&mut self) {
        self.unlock();
    }
}

impl Directory for SimDirectory {
    fn identity(&self) -> Identity {
        (
            !u64::from(crate::codec::checksum(self.prefix.as_bytes())),
            Arc::as_ptr(&self.disk).addr() as u64,
        )
    }

    fn is_replaced(&self) -> bool {
        false
    }

    fn identify(&self, name: &str) -> io::Result<Identity> {
        let file = self.disk.lock().names.get(&(self.prefix.clone() + name)).copied();
        Ok((0, file.ok_or(io::ErrorKind::NotFound)? as u64))
    }

    fn try_lock(&self) -> io::Result<bool> {
        let mut disk = self.disk.lock();
        disk.call(Call::Other)?;
        self.holds_lock.store(disk.locked.insert(self.prefix.clone()), Relaxed);
        Ok(self.holds_lock.load(Relaxed))
    }

    fn unlock(&self) {
        if self.holds_lock.swap(false, Relaxed) {
            self.disk.lock().locked.remove(&self.prefix);
        }
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        let mut disk = self.disk.lock();
        disk.call(Call::Other)?;
        Ok(disk
            .names
            .keys()
            .filter_map(|path| path.strip_prefix(&self.prefix))
            .map(OsString::from)
            .collect())
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn Device>> {
        let (disk, name) = (&mut *self.disk.lock(), &*(self.prefix.clone() + name));
        let missing = !disk.names.contains_key(name);
        disk.call(if missing { Call::Growth } else { Call::Other })?;
        if missing && create {
            disk.names.insert(name.to_owned(), disk.files.len());
            disk.links.push((name.to_owned(), disk.files.len(), None));
            disk.files.push(SimFile::default());
        }
        let file = *disk.names.get(name).ok_or(io::ErrorKind::NotFound)?;
        disk.descriptors += 1;
        let failures_heard = AtomicU64::new(disk.files[file].failures);
        Ok(Arc::new(Descriptor {
            disk: self.disk.clone(),
            file,
            number: disk.descriptors,
            read_only: self.read_only,
            failures_heard,
        }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut disk = self.disk.lock();
        disk.call(Call::Other)?;
        let (from, to) = (&*(self.prefix.clone() + from), &*(self.prefix.clone() + to));
        let file = disk.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        disk.names.insert(to.to_owned(), file);
        disk.links.push((to.to_owned(), file, Some(from.to_owned())));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut disk = self.disk.lock();
        disk.call(Call::Sync).map(|()| disk.sync_names(&self.prefix))
    }
}

impl Descriptor {
    /// Fails once after any sync of this file has dropped data, as Linux does for each descriptor.
    fn hear_of_failures(&self, disk: &Disk) -> io::Result<()> {
        let failures = disk.files[self.file].failures;
        if self.failures_heard.swap(failures, Relaxed) == failures {
            Ok(())
        } else {
            Err(io::Error::from_raw_os_error(libc::EIO))
        }
    }
}

impl Device for Descriptor {
    fn descriptor(&self) -> Option<RawFd> {
        None
    }

    fn identity(&self) -> io::Result<Identity> {
        Ok((0, self.file as u64))
    }

    fn try_lock(&self, _: bool) -> io::Result<bool> {
        self.disk.lock().call(Call::Other).map(|()| true)
    }

    fn unlock(&self) {}

    fn read(&self, offset: u64, into: Region<'_>) -> io::Result<usize> {
        let mut disk = self.disk.lock();
        disk.call(Call::Read)?;
        let range = offset..offset + into.len() as u64;
        if disk.bad_blocks.iter().any(|(file, at)| *file == self.file && range.contains(at)) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        let available = disk.files[self.file].len().saturating_sub(offset);
        let mut bytes = vec![0; disk.transfer_len(into.len()).min(available as usize)];
        disk.files[self.file].read(offset, &mut bytes);
        disk.files[self.file].bytes_read += bytes.len() as u64;
        into.fill(&bytes);
        Ok(bytes.len())
    }

    fn write(&self, offset: u64, from: &[u8], durably: bool) -> io::Result<usize> {
        assert!(!self.read_only, "a read-only open wrote");
        let disk = &mut *self.disk.lock();
        assert!(
            offset.is_multiple_of(BLOCK_SIZE as u64)
                && from.as_ptr().addr().is_multiple_of(BLOCK_SIZE)
        );
        let needed = disk.files[self.file].space_needed(offset..offset + from.len() as u64);
        disk.ensure_space(self.file, needed)?;
        let grows = needed > 0;
        let outcome = disk.call(if grows {
            Call::Growth
        } else if durably {
            Call::Sync
        } else {
            Call::Other
        });
        let len = disk.transfer_len(from.len());
        if outcome.is_ok() || !grows && disk.rng.random() {
            disk.files[self.file].write(
                self.number,
                offset,
                &from[..len],
                durably && outcome.is_ok() && !disk.dying,
            );
        }
        outcome.map(|()| len)
    }

    fn sync(&self) -> io::Result<()> {
        let mut disk = self.disk.lock();
        if disk.dying {
            return Ok(());
        }
        match disk.call(Call::Sync) {
            Ok(()) => disk.files[self.file].sync(),
            Err(_) => disk.drop_unsynced_data(self.file),
        }
        self.hear_of_failures(&disk)
    }

    fn len(&self) -> io::Result<u64> {
        let mut disk = self.disk.lock();
        disk.call(Call::Other).map(|()| disk.files[self.file].len())
    }

    fn resize(&self, len: u64) -> io::Result<()> {
        assert!(!self.read_only, "a read-only open resized a file");
        let mut disk = self.disk.lock();
        let needed = len.saturating_sub(disk.files[self.file].len());
        disk.ensure_space(self.file, needed)?;
        disk.call(if needed > 0 { Call::Growth } else { Call::Other })
            .map(|()| disk.files[self.file].resize(len))
    }

    fn free_space(&self) -> Option<u64> {
        self.disk.lock().free_space(self.file)
    }

    fn punch_hole(&self, range: std::ops::Range<u64>) -> io::Result<()> {
        assert!(!self.read_only, "a read-only open punched a hole");
        let mut disk = self.disk.lock();
        disk.call(Call::Other).map(|()| disk.files[self.file].punch_hole(range))
    }
}

//! A database's folder, locked against every other opener.

use std::{
    ffi::OsString,
    fmt, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures_util::lock::Mutex as AsyncMutex;
use parking_lot::Mutex;

use super::{File, Warning, WarningKind, overlay::Overlay, sharing::Syncs};
use crate::{
    Access, Error, ErrorKind, Process, Result, Runtime,
    backend::{Device, Directory, Identity},
    os::FileLease,
    test_hooks,
};

const RETRY_PAUSE: Duration = Duration::from_millis(2);
/// How long a process that was just killed may take to give up the folder.
const EXIT_PATIENCE: Duration = Duration::from_millis(500);
/// How long the kernel may take to finish the ring writes of a process that is gone.
const RING_PATIENCE: Duration = Duration::from_secs(10);

/// A simulated process with more workers than this is short of descriptors.
const SIMULATED_PLENTY: usize = 4;

/// The folders that a process is about to release. Opening one of them in that process waits.
static RELEASING: Mutex<Vec<(Process, Identity)>> = Mutex::new(Vec::new());

/// A file's name, its shared descriptor, and the syncs that have been made through that.
type SharedFile = (&'static str, Arc<File>, Arc<Syncs>);

/// A locked folder, and the owner of the files opened in it.
pub struct Folder {
    runtime: Runtime,
    path: PathBuf,
    identity: (Process, Identity),
    access: Access,
    state: Mutex<Option<State>>,
    warnings: Mutex<Vec<Warning>>,
    /// The descriptors that [`reopen`](Self::reopen) shares out, by the name of their file.
    shared: AsyncMutex<Vec<SharedFile>>,
}

/// What the folder holds until it is released.
struct State {
    directory: Arc<dyn Directory>,
    identity: (Process, Identity),
    /// Every descriptor, with the name that its file should have.
    files: Vec<(&'static str, Arc<File>)>,
    /// The files that a read-only open sees its own version of.
    overlays: Vec<(&'static str, Arc<dyn Device>)>,
    leases: Vec<FileLease>,
    releasing: bool,
}

impl Drop for State {
    fn drop(&mut self) {
        self.directory.unlock();
        let mut releasing = RELEASING.lock();
        let position = releasing.iter().position(|other| *other == self.identity);
        if let Some(position) = position.filter(|_| self.releasing) {
            releasing.swap_remove(position);
        }
    }
}

impl Folder {
    /// Locks the folder at `path`.
    pub async fn lock(runtime: &Runtime, path: &Path, access: Access) -> Result<Self> {
        let (file_system, owned_path) = (runtime.file_system(), path.to_owned());
        let opened = runtime.unblock(move || file_system.open_folder(&owned_path, access)).await?;
        let directory = opened.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound if access != Access::Create => Error::no_database(path),
            _ => Error::io("open the folder", path, error),
        })?;
        let identity = (Process::current(), directory.identity());
        let state = State {
            directory,
            identity,
            files: Vec::new(),
            overlays: Vec::new(),
            leases: Vec::new(),
            releasing: false,
        };
        let state = Mutex::new(Some(state));
        let folder = Self {
            runtime: runtime.clone(),
            path: path.to_owned(),
            identity,
            access,
            state,
            warnings: Mutex::default(),
            shared: AsyncMutex::default(),
        };
        let mut deadline = runtime.now() + EXIT_PATIENCE;
        while !folder.blocking("lock", |directory| directory.try_lock()).await? {
            if RELEASING.lock().contains(&identity) {
                deadline = runtime.now() + EXIT_PATIENCE;
            }
            folder.pause_until(deadline).await?;
        }
        Ok(folder)
    }

    /// Pauses before another try at a lock, or fails with `Locked` once `deadline` has passed.
    async fn pause_until(&self, deadline: Duration) -> Result<()> {
        if self.runtime.now() > deadline {
            let path = self.path.display();
            let message = format!(
                "{path} is already open in this or another process; close it there, or within a \
                 process share the open Database by cloning it"
            );
            return Err(Error::new(ErrorKind::Locked, message));
        }
        self.runtime.sleep(RETRY_PAUSE).await;
        Ok(())
    }

    /// The path, for messages.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What this open may do.
    pub fn access(&self) -> Access {
        self.access
    }

    /// The names in the folder.
    pub async fn list(&self) -> Result<Vec<OsString>> {
        self.blocking("list", |directory| directory.list()).await
    }

    /// Opens a file, after any writes that a killed process left in flight on it have landed. With
    /// `create`, a missing file is made. A read-only open then gets a private, empty one, whether
    /// or not the name exists.
    ///
    /// Each call gives a new descriptor, which hears of a failed write-back for itself.
    pub async fn open(&self, name: &'static str, create: bool) -> Result<Arc<File>> {
        let path = self.path.join(name);
        let device = match self.open_device(name, create).await? {
            Ok(device) => device,
            Err(error) if error.kind() == io::ErrorKind::NotFound && !create => {
                return Err(Error::corruption(&self.path, format_args!("{name:?} is missing")));
            }
            Err(error) => return Err(Error::io("open", &path, error)),
        };
        let file = Arc::new(File::new(self.runtime.clone(), path, device));
        let is_first = self.with_state(|state| {
            let is_first = state.files.iter().all(|&(other, _)| other != name);
            state.files.push((name, file.clone()));
            is_first
        })?;
        // Every descriptor holds a shared lock, and the ring of a killed process keeps its
        // descriptors until its last write has landed. So a writer's first descriptor of a file
        // waits until it is the only one.
        let alone = is_first && !self.access.is_read_only();
        let deadline = self.runtime.now() + RING_PATIENCE;
        while !file.blocking("lock", move |device| device.try_lock(alone)).await? {
            self.pause_until(deadline).await?;
        }
        if !self.access.is_read_only() {
            self.close_unused(name).await?;
        }
        Ok(file)
    }

    /// Closes the descriptors of a file that nobody uses any more, such as the one that created it.
    async fn close_unused(&self, name: &str) -> Result<()> {
        let unused: Vec<_> = self.with_state(|state| {
            let is_unused =
                |(other, file): &mut (_, Arc<File>)| *other == name && Arc::strong_count(file) == 1;
            state.files.extract_if(.., is_unused).collect()
        })?;
        for (_, file) in unused {
            file.close().await;
        }
        Ok(())
    }

    /// Opens a file for one more writer, who hears of a failed write-back whoever else does.
    ///
    /// The writer gets a descriptor of its own while the process has plenty. From then on the writers
    /// of a file share one, and their syncs wait for each other.
    pub async fn reopen(&self, name: &'static str) -> Result<Arc<File>> {
        let lease = match test_hooks::is_simulated() {
            true => (self.runtime.workers() <= SIMULATED_PLENTY).then_some(None),
            false => FileLease::take().map(Some),
        };
        if let Some(lease) = lease {
            self.with_state(|state| state.leases.extend(lease))?;
            return self.open(name, false).await;
        }
        let mut shared = self.shared.lock().await;
        if shared.iter().all(|&(other, ..)| other != name) {
            shared.push((name, self.open(name, false).await?, Arc::default()));
        }
        let (_, owner, syncs) = shared.iter().find(|it| it.0 == name).expect("it has been added");
        let file = Arc::new(owner.share(syncs.clone()));
        self.with_state(|state| state.files.push((name, file.clone())))?;
        Ok(file)
    }

    async fn open_device(
        &self,
        name: &'static str,
        create: bool,
    ) -> Result<io::Result<Arc<dyn Device>>> {
        let (directory, overlay) = self.with_state(|state| {
            let overlay = state.overlays.iter().rfind(|&&(other, _)| other == name);
            (state.directory.clone(), overlay.map(|(_, overlay)| overlay.clone()))
        })?;
        if let Some(overlay) = overlay.filter(|_| !create) {
            return Ok(Ok(overlay));
        }
        if !(self.access == Access::Salvage || self.access == Access::Read && create) {
            return self.runtime.unblock(move || directory.open(name, create)).await;
        }
        let file_system = self.runtime.file_system();
        let make_overlay = move || -> io::Result<Arc<dyn Device>> {
            let original = (!create).then(|| directory.open(name, false)).transpose()?;
            Ok(Arc::new(Overlay::new(original, file_system.temporary_file()?)?))
        };
        let overlay = self.runtime.unblock(make_overlay).await?;
        if let Ok(overlay) = &overlay {
            self.with_state(|state| state.overlays.push((name, overlay.clone())))?;
        }
        Ok(overlay)
    }

    /// Fails if the folder has been replaced, or one of the open files with these `names` has been
    /// deleted or replaced. Writes to such a file succeed, but no later open would find them.
    ///
    /// A folder that has only been moved is in order, and a failure to look proves nothing.
    pub async fn verify_in_place(&self, names: &[&str]) -> Result<()> {
        let (directory, files) = self.with_state(|state| {
            let first =
                |wanted: &&str| state.files.iter().find(|(name, _)| name == wanted).cloned();
            (state.directory.clone(), names.iter().filter_map(first).collect::<Vec<_>>())
        })?;
        let devices = files.iter().map(|(name, file)| Ok((*name, file.device()?)));
        let devices = devices.collect::<Result<Vec<_>>>()?;
        let path = self.path.clone();
        let find_lost = move || {
            for (name, file) in devices {
                match (file.device().identity(), directory.identify(name)) {
                    (Ok(own), Ok(there)) if own != there => {
                        return Some((path.join(name), "replaced"));
                    }
                    (Ok(_), Err(error)) if error.kind() == io::ErrorKind::NotFound => {
                        return Some((path.join(name), "deleted or renamed"));
                    }
                    _ => {}
                }
            }
            directory.is_replaced().then_some((path, "replaced"))
        };
        let Some((path, fate)) = self.runtime.unblock(find_lost).await? else { return Ok(()) };
        let message = format!(
            "{} was {fate} while the database was open, so the next open will not find what was \
             written; to keep the data, call Database::backup with another folder before closing",
            path.display()
        );
        Err(Error::new(ErrorKind::Io, message))
    }

    /// Reports a finding of the open, through `tracing` and to the program.
    pub fn warn(&self, kind: WarningKind, finding: impl fmt::Display) {
        let message = format!("{}: {finding}", self.path.display());
        tracing::warn!("{message}");
        self.warnings.lock().push(Warning { kind, message });
    }

    /// The findings so far, in order.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.lock().clone()
    }

    /// Renames a file durably.
    pub async fn rename(&self, from: &'static str, to: &'static str) -> Result<()> {
        self.blocking("rename a file in", move |directory| directory.rename(from, to)).await?;
        self.with_state(|state| {
            let renamed = state.files.iter_mut().filter(|(name, _)| *name == from);
            renamed.for_each(|(name, _)| *name = to);
        })?;
        self.sync().await
    }

    /// Makes the folder's list of files durable.
    pub async fn sync(&self) -> Result<()> {
        self.blocking("sync", |directory| directory.sync()).await
    }

    /// Announces that [`release`](Self::release) is coming, so that an open in this process waits.
    pub fn announce_release(&self) {
        if let Some(state) = self.state.lock().as_mut().filter(|state| !state.releasing) {
            state.releasing = true;
            RELEASING.lock().push(self.identity);
        }
    }

    /// Closes every file and then unlocks the folder.
    pub async fn release(&self) {
        let state = self.state.lock().take();
        // The owner of a shared descriptor waits for its sharers, which were added after it.
        for (_, file) in state.iter().flat_map(|state| state.files.iter().rev()) {
            file.close().await;
        }
    }

    fn with_state<T>(&self, use_state: impl FnOnce(&mut State) -> T) -> Result<T> {
        self.state.lock().as_mut().map(use_state).ok_or_else(Error::closed)
    }

    async fn blocking<T: Send + 'static>(
        &self,
        verb: &'static str,
        call: impl FnOnce(&dyn Directory) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let directory = self.with_state(|state| state.directory.clone())?;
        let result = self.runtime.unblock(move || call(&*directory)).await?;
        result.map_err(|error| Error::io(verb, &self.path, error))
    }
}

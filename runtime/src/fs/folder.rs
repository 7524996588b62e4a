//! A database's folder, locked against every other opener.

use std::{
    ffi::OsString,
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;

use super::File;
use crate::{Access, Error, ErrorKind, Result, Runtime, backend::Directory};

const RETRY_PAUSE: Duration = Duration::from_millis(2);
/// How long a process that was just killed may take to give up the folder.
const EXIT_PATIENCE: Duration = Duration::from_millis(500);
/// How long the kernel may take to finish the ring writes of a process that is gone.
const RING_PATIENCE: Duration = Duration::from_secs(10);

/// The folders that this process is about to release. Opening one of them waits.
static RELEASING: Mutex<Vec<(u64, u64)>> = Mutex::new(Vec::new());

/// A locked folder, and the owner of the files opened in it.
pub struct Folder {
    runtime: Runtime,
    path: PathBuf,
    identity: (u64, u64),
    access: Access,
    state: Mutex<Option<State>>,
}

/// What the folder holds until it is released.
struct State {
    directory: Arc<dyn Directory>,
    identity: (u64, u64),
    files: Vec<Arc<File>>,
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
        let identity = directory.identity();
        let state = State { directory, identity, files: Vec::new(), releasing: false };
        let state = Mutex::new(Some(state));
        let folder =
            Self { runtime: runtime.clone(), path: path.to_owned(), identity, access, state };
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
                "{path} is already open in this or another process; close it there, or share the \
                 open Database by cloning it"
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

    /// Opens a file, after any writes that a killed process left in flight on it have landed.
    ///
    /// Each call gives a new descriptor, which hears of a failed write-back for itself.
    pub async fn open(&self, name: &'static str, create: bool) -> Result<Arc<File>> {
        let path = self.path.join(name);
        let directory = self.with_state(|state| state.directory.clone())?;
        let device = match self.runtime.unblock(move || directory.open(name, create)).await? {
            Ok(device) => device,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(Error::corruption(&self.path, format_args!("{name:?} is missing")));
            }
            Err(error) => return Err(Error::io("open", &path, error)),
        };
        let file = Arc::new(File::new(self.runtime.clone(), path, device));
        let is_first = self.with_state(|state| {
            let is_first = state.files.iter().all(|other| other.path() != file.path());
            state.files.push(file.clone());
            is_first
        })?;
        // Every descriptor holds a shared lock, and the ring of a killed process keeps its
        // descriptors until its last write has landed. So a writer's first descriptor of a file
        // waits until it is the only one.
        let alone = is_first && self.access != Access::Read;
        let deadline = self.runtime.now() + RING_PATIENCE;
        while !file.blocking("lock", move |device| device.try_lock(alone)).await? {
            self.pause_until(deadline).await?;
        }
        Ok(file)
    }

    /// Renames a file durably.
    pub async fn rename(&self, from: &'static str, to: &'static str) -> Result<()> {
        self.blocking("rename a file in", move |directory| directory.rename(from, to)).await?;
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
        for file in state.iter().flat_map(|state| &state.files) {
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

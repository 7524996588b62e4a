//! A database in a folder that nobody has to look after.

use std::{
    fs::{self, DirBuilder},
    hash::{BuildHasher, RandomState},
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
};

use yieldstore_runtime::Process;

use crate::{Database, Error, Options, Result};

/// Removes its folder when it is dropped, unless that happens in a forked child.
struct TemporaryFolder(PathBuf, Process);

impl TemporaryFolder {
    fn create() -> Result<Self> {
        let name = format!("yieldstore-{:016x}", RandomState::new().hash_one(std::process::id()));
        let path = std::env::temp_dir().join(name);
        let created = DirBuilder::new().mode(0o700).create(&path);
        created.map_err(|error| Error::io("create", &path, error))?;
        Ok(Self(path, Process::current()))
    }
}

impl Drop for TemporaryFolder {
    fn drop(&mut self) {
        if self.1.is_current() {
            let _ = fs::remove_dir_all(&self.0);
        }
    }
}

impl Options {
    /// Creates an empty database with these options in a new folder under [`std::env::temp_dir`], which only
    /// this user can enter. The folder is removed when the database closes or its last handle is dropped. It
    /// stays if the process is killed.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let db = yieldstore::Options::new().temporary().await?;
    /// let folder = db.path().to_owned();
    /// db.close().await?;
    /// assert!(!folder.exists());
    /// # Ok::<_, yieldstore::Error>(()) }).unwrap();
    /// ```
    pub async fn temporary(self) -> Result<Database> {
        let folder = TemporaryFolder::create()?;
        let db = self.create(true).open(&folder.0).await?;
        db.handle()?.at_close(move || drop(folder));
        Ok(db)
    }
}

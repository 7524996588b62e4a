//! The folder of the snapshots that are being sent or received.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use tempfile::TempPath;
use tokio::fs::{self, File};

const PREFIX: &str = "snapshot-";
const SUFFIX: &str = ".spool";

#[derive(Clone, Debug)]
pub(crate) struct Spool(PathBuf);

/// An open file of the spool, which is removed when the last holder of its path lets go.
pub(crate) struct SpoolFile {
    pub(crate) file: File,
    pub(crate) path: Arc<TempPath>,
}

impl Spool {
    /// Creates the folder, or removes the files that a crash left in it (rule 7).
    pub(crate) async fn open(folder: &Path) -> io::Result<Self> {
        let cleaned = async {
            fs::create_dir_all(folder).await?;
            let mut files = fs::read_dir(folder).await?;
            while let Some(file) = files.next_entry().await? {
                let name = file.file_name();
                if name
                    .to_str()
                    .is_some_and(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX))
                {
                    fs::remove_file(file.path()).await?;
                }
            }
            fs::canonicalize(folder).await
        };
        cleaned.await.map(Self).map_err(|error| {
            let message = format!("cannot use {} as the spool folder: {error}", folder.display());
            io::Error::new(error.kind(), message)
        })
    }

    pub(crate) async fn create(&self) -> io::Result<SpoolFile> {
        let folder = self.0.clone();
        let create = || tempfile::Builder::new().prefix(PREFIX).suffix(SUFFIX).tempfile_in(folder);
        let (file, path) = tokio::task::spawn_blocking(create).await??.into_parts();
        Ok(SpoolFile { file: file.into(), path: Arc::new(path) })
    }
}

impl SpoolFile {
    /// Opens the file again, for reading only and with a position of its own.
    pub(crate) async fn reopen(path: Arc<TempPath>) -> io::Result<Self> {
        Ok(Self { file: File::open(&*path).await?, path })
    }
}

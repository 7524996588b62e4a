//! Which files make up a database: their names, creating them, and checking that they belong together.

use std::sync::Arc;

use yieldstore_runtime::{
    Access, BLOCK_SIZE, Error, ErrorKind, File, Folder, Label, Result, Runtime,
};
use yieldstore_wal::{Cut, Wal};

use super::Checkpoint;

/// One of a database's files.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) struct FileKind {
    name: &'static str,
    /// What the file's label says that it is.
    role: [u8; 4],
}

impl FileKind {
    pub(super) const CONTROL: Self = Self { name: "control", role: *b"ctrl" };
    /// The control file until the database is complete. It is the first file to be created.
    const UNFINISHED: Self = Self { name: "control.new", ..Self::CONTROL };
    /// The same for a backup. An open starts an unfinished database over but refuses an unfinished
    /// backup, which would otherwise pass for a backup of an empty database.
    pub(super) const UNFINISHED_BACKUP: Self = Self { name: "control.part", ..Self::CONTROL };
    pub(crate) const DATA: Self = Self { name: "data", role: *b"data" };
    pub(crate) const VERSIONS: Self = Self { name: "versions", role: *b"vers" };
    pub(super) const LOG: Self = Self { name: "log", role: *b"log " };
    pub(crate) const DOUBLEWRITE: Self = Self { name: "doublewrite", role: *b"dblw" };
    /// Unlike the other files, it may be missing.
    pub(super) const HOT_LIST: Self = Self { name: "hot", role: *b"hot " };
    /// The files that every database has beside its control file.
    const PARTS: [Self; 4] = [Self::DATA, Self::VERSIONS, Self::LOG, Self::DOUBLEWRITE];

    pub(super) fn name(self) -> &'static str {
        self.name
    }

    /// Makes a file of this kind that holds only its label, in place of any that is there.
    pub(super) async fn create(self, folder: &Folder, database: u64) -> Result<Arc<File>> {
        let file = folder.open(self.name, true).await?;
        file.resize(0).await?;
        Label { role: self.role, database }.write(&file).await?;
        Ok(file)
    }

    /// Opens the file, and returns it with the id of the database that its label names.
    pub(super) async fn open(self, folder: &Folder) -> Result<(Arc<File>, u64)> {
        let file = folder.open(self.name, false).await?;
        let label = Label::read(&file, self.role).await?;
        Ok((file, label.database))
    }
}

/// Begins a database unless the folder holds one, and returns the name that its control file has.
/// It changes nothing in a folder that it refuses.
pub(super) async fn find_or_create(
    runtime: &Runtime,
    folder: &Folder,
    for_backup: bool,
) -> Result<FileKind> {
    let mut names = folder.list().await?;
    names.retain(|name| name != "lost+found");
    let has = |kind: FileKind| names.iter().any(|found| found == kind.name);
    if has(FileKind::CONTROL) {
        if for_backup {
            let path = folder.path().display();
            let message = format!("{path} holds a database; give an empty or new folder");
            return Err(Error::new(ErrorKind::AlreadyExists, message));
        }
        return Ok(FileKind::CONTROL);
    }
    let marker = if for_backup { FileKind::UNFINISHED_BACKUP } else { FileKind::UNFINISHED };
    let parts = FileKind::PARTS.into_iter().filter(|&part| has(part)).count();
    let is_interrupted_creation = has(marker) && parts + 1 == names.len();
    if !(names.is_empty() || is_interrupted_creation) {
        return Err(refusal(folder, has));
    }
    if folder.access() != Access::Create {
        return Err(Error::no_database(folder.path()));
    }
    create(folder, marker, runtime.entropy()).await?;
    Ok(marker)
}

/// Opens `control` and then the files of `PARTS`, and returns them with their database's id.
pub(super) async fn open_all(folder: &Folder, control: FileKind) -> Result<([Arc<File>; 5], u64)> {
    let mut opened = Vec::new();
    for kind in [control].into_iter().chain(FileKind::PARTS) {
        opened.push(kind.open(folder).await?);
    }
    // If the labels disagree, the file whose id the fewest others share is the one to blame.
    let sharers = |id: u64| opened.iter().filter(|(_, other)| *other == id).count();
    let (rarest, database) = opened.iter().min_by_key(|(_, id)| sharers(*id)).expect("not empty");
    if sharers(*database) < opened.len() {
        return Err(foreign(rarest));
    }
    Ok((std::array::from_fn(|at| opened[at].0.clone()), *database))
}

pub(super) fn foreign(file: &File) -> Error {
    Error::corruption(file.path(), "it belongs to another database")
}

/// The error for a folder that has files but no control file.
fn refusal(folder: &Folder, has: impl Fn(FileKind) -> bool) -> Error {
    let path = folder.path().display();
    if has(FileKind::UNFINISHED_BACKUP) {
        let message = format!("{path} holds a backup that was not finished; make it again");
        return Error::new(ErrorKind::NotADatabase, message);
    }
    if FileKind::PARTS.into_iter().all(has) {
        let what = format_args!("{:?} is missing", FileKind::CONTROL.name);
        return Error::corruption(folder.path(), what);
    }
    let message =
        format!("{path} holds files that are not a database; give an empty or new folder");
    Error::new(ErrorKind::NotADatabase, message)
}

async fn create(folder: &Folder, marker: FileKind, database: u64) -> Result<()> {
    let control = marker.create(folder, database).await?;
    Checkpoint::new(0, Cut::default(), [BLOCK_SIZE as u64; 2]).write(&control, database).await?;
    // The marker is durable before any other file exists, so a crash leaves a folder that is known
    // to be ours.
    folder.sync().await?;
    for part in FileKind::PARTS {
        let file = part.create(folder, database).await?;
        if part == FileKind::LOG {
            Wal::format(&file).await?;
        }
    }
    Ok(())
}

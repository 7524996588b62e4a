//! Which files make up a database, and creating them.

use std::{ffi::OsStr, sync::Arc};

use yieldstore_runtime::{
    Access, BLOCK_SIZE, Error, ErrorKind, FORMAT_VERSION, File, Folder, Label, Result, Runtime,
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
    pub(super) const PARTS: [Self; 4] = [Self::DATA, Self::VERSIONS, Self::LOG, Self::DOUBLEWRITE];

    pub(super) fn name(self) -> &'static str {
        self.name
    }

    /// The label that a file of this kind has in this version of the format.
    pub(super) fn label(self, version: u32, database: u64) -> Label {
        Label { version, role: self.role, database }
    }

    /// Makes an empty file of this kind, in place of any that is there.
    pub(super) async fn create(
        self,
        folder: &Folder,
        version: u32,
        database: u64,
    ) -> Result<Arc<File>> {
        let file = folder.open(self.name, true).await?;
        file.resize(0).await?;
        self.label(version, database).write(&file).await?;
        if self == Self::LOG {
            Wal::format(&file).await?;
        }
        Ok(file)
    }

    /// Opens the file and reads its label, which may be that of another kind.
    pub(super) async fn open_any(self, folder: &Folder) -> Result<(Arc<File>, Label)> {
        let file = folder.open(self.name, false).await?;
        let label = Label::read(&file).await?;
        Ok((file, label))
    }

    /// Opens the file and reads its label.
    pub(super) async fn open(self, folder: &Folder) -> Result<(Arc<File>, Label)> {
        let (file, label) = self.open_any(folder).await?;
        self.check_role(&file, label).map(|()| (file, label))
    }

    pub(super) fn check_role(self, file: &File, label: Label) -> Result<()> {
        if label.role == self.role {
            Ok(())
        } else {
            Err(Error::corruption(file.path(), "it is another of the database's files"))
        }
    }
}

/// Whether this is a name that a file system, a desktop, a sync tool or version control gives to
/// what it leaves in a folder that its user thinks of as empty.
fn is_litter(name: &OsStr) -> bool {
    const NAMES: &str = "lost+found|.snapshot|.snapshots|.zfs|@eaDir|#recycle|CACHEDIR.TAG|.nobackup|\
        .DS_Store|.localized|.AppleDouble|.Spotlight-V100|.Trashes|.fseventsd|.TemporaryItems|\
        .DocumentRevisions-V100|.VolumeIcon.icns|.metadata_never_index|__MACOSX|Icon\r|\
        Thumbs.db|ehthumbs.db|desktop.ini|$RECYCLE.BIN|System Volume Information|\
        .directory|.stfolder|.stignore|.dropbox|.keep|.placeholder|.empty|.dockerignore|\
        .git|.gitkeep|.gitignore|.gitattributes|.hg|.hgkeep|.hgignore|.svn|.jj|.bzr|.bzrignore|\
        CVS|.cvsignore";
    const PREFIXES: [&str; 4] = ["._", ".Trash", ".nfs", ".fuse_hidden"];
    let name = name.to_string_lossy();
    NAMES.split('|').any(|litter| litter.eq_ignore_ascii_case(&name))
        || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// Begins a database unless the folder holds one, and returns the name that its control file has.
/// It changes nothing in a folder that it refuses.
pub(super) async fn find_or_create(
    runtime: &Runtime,
    folder: &Folder,
    for_backup: bool,
) -> Result<FileKind> {
    let mut names = folder.list().await?;
    names.retain(|name| !is_litter(name));
    names.sort();
    let has = |kind: FileKind| names.iter().any(|found| found == kind.name);
    if has(FileKind::CONTROL) {
        if for_backup {
            let path = folder.path().display();
            let message = format!(
                "{path} holds a database, with the file \"control\"; give an empty or new folder"
            );
            return Err(Error::new(ErrorKind::AlreadyExists, message));
        }
        return Ok(FileKind::CONTROL);
    }
    let marker = if for_backup { FileKind::UNFINISHED_BACKUP } else { FileKind::UNFINISHED };
    // The files of an interrupted creation are ours to replace. Any other is somebody's data.
    let is_ours = |name: &OsStr| {
        has(marker) && FileKind::PARTS.iter().chain([&marker]).any(|kind| name == kind.name)
    };
    if let Some(stranger) = names.iter().find(|name| !is_ours(name)) {
        return Err(refusal(folder, stranger, has));
    }
    if folder.access() != Access::Create {
        return Err(Error::no_database(folder.path()));
    }
    create(folder, marker, runtime.entropy()).await?;
    Ok(marker)
}

pub(super) fn foreign(file: &File) -> Error {
    Error::corruption(file.path(), "it belongs to another database")
}

/// The error for a folder that has files but no control file.
fn refusal(folder: &Folder, stranger: &OsStr, has: impl Fn(FileKind) -> bool) -> Error {
    let path = folder.path().display();
    if has(FileKind::UNFINISHED_BACKUP) {
        let message = format!(
            "{path} holds a backup that was not finished, with the file {:?}; make it again",
            FileKind::UNFINISHED_BACKUP.name
        );
        return Error::new(ErrorKind::NotADatabase, message);
    }
    if FileKind::PARTS.into_iter().all(has) {
        let what = format_args!("{:?} is missing", FileKind::CONTROL.name);
        return Error::corruption(folder.path(), what);
    }
    let message = format!(
        "{path} is not a database, and holds {stranger:?}; move that away, or give an empty or new folder"
    );
    Error::new(ErrorKind::NotADatabase, message)
}

async fn create(folder: &Folder, marker: FileKind, database: u64) -> Result<()> {
    let control = marker.create(folder, FORMAT_VERSION, database).await?;
    Checkpoint::new(0, Cut::default(), [BLOCK_SIZE as u64; 2], None)
        .write(&control, database)
        .await?;
    // The marker is durable before any other file exists, so a crash leaves a folder that is known
    // to be ours.
    folder.sync().await?;
    for part in FileKind::PARTS {
        part.create(folder, FORMAT_VERSION, database).await?;
    }
    Ok(())
}

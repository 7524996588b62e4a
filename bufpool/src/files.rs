//! A database's files: creating them, and checking that they belong together.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::*},
};

use yieldstore_runtime::{
    Access, BLOCK_SIZE, Error, ErrorKind, File, Folder, Label, Result, Runtime,
};
use yieldstore_wal::Wal;

use crate::{Space, control::Checkpoint};

/// A file's name and the role in its label.
pub(crate) type Name = (&'static str, [u8; 4]);

const CONTROL: Name = ("control", *b"ctrl");
/// The control file's name until the database is complete. It is the first file to be created.
const UNFINISHED: Name = ("control.new", CONTROL.1);
/// The same until a backup is complete. No open starts such a folder over, so none takes it for a
/// backup of nothing.
const UNFINISHED_BACKUP: Name = ("control.part", CONTROL.1);
pub(crate) const SPACES: [Name; 2] = [("data", *b"data"), ("versions", *b"vers")];
pub(crate) const LOG: Name = ("log", *b"log ");
pub(crate) const DOUBLEWRITE: Name = ("doublewrite", *b"dblw");
/// Unlike the other files, it may be missing.
const HOT_LIST: Name = ("hot", *b"hot ");
const PARTS: [Name; 4] = [SPACES[0], SPACES[1], LOG, DOUBLEWRITE];

/// The open files of a locked database.
pub struct Files {
    folder: Arc<Folder>,
    pub(crate) control: Arc<File>,
    pub(crate) log: Arc<File>,
    pub(crate) doublewrite: Arc<File>,
    spaces: [SpaceFile; 2],
    /// The checkpoint that was found at open.
    pub(crate) checkpoint: Checkpoint,
    /// The control file's name, if the database was begun by this open.
    unfinished: Option<Name>,
    pub(crate) database: u64,
}

pub(crate) struct SpaceFile {
    pub(crate) reader: Arc<File>,
    /// The length of the file, reserved space included.
    reserved: futures_util::lock::Mutex<u64>,
    /// The end of the last page that has been written and synced.
    pub(crate) written: AtomicU64,
}

impl Files {
    /// Opens the database in `folder`, or begins one if the folder is empty. It changes nothing in
    /// a folder that it refuses. A folder that is to take a backup must hold no database.
    pub async fn open(runtime: &Runtime, folder: Arc<Folder>, for_backup: bool) -> Result<Self> {
        let mut names = folder.list().await?;
        names.retain(|name| name != "lost+found");
        let has = |(name, _): Name| names.iter().any(|found| found == name);
        let unfinished =
            (!has(CONTROL)).then_some(if for_backup { UNFINISHED_BACKUP } else { UNFINISHED });
        if let Some(marker) = unfinished {
            let all_ours = PARTS.into_iter().filter(|&part| has(part)).count() + 1 == names.len();
            if !(names.is_empty() || has(marker) && all_ours) {
                return Err(refusal(&folder, has));
            }
            if folder.access() != Access::Create {
                return Err(Error::no_database(folder.path()));
            }
            create(&folder, marker, runtime.entropy()).await?;
        } else if for_backup {
            let message = format!(
                "{} holds a database; give an empty or new folder",
                folder.path().display()
            );
            return Err(Error::new(ErrorKind::AlreadyExists, message));
        }
        let control = folder.open(unfinished.unwrap_or(CONTROL).0, false).await?;
        let mut owners = vec![Label::read(&control, CONTROL.1).await?.database];
        let mut files = vec![control];
        for (name, role) in PARTS {
            let file = folder.open(name, false).await?;
            owners.push(Label::read(&file, role).await?.database);
            files.push(file);
        }
        let company = |at: &usize| owners.iter().filter(|&&owner| owner == owners[*at]).count();
        if let Some(stranger) =
            (0..files.len()).min_by_key(company).filter(|at| company(at) < files.len())
        {
            return Err(Error::corruption(
                files[stranger].path(),
                "it belongs to another database",
            ));
        }
        let Ok([control, data, versions, log, doublewrite]) = <[_; 5]>::try_from(files) else {
            unreachable!("each name gave one file")
        };
        let checkpoint = Checkpoint::read(&control, owners[0]).await?;
        let spaces = [
            SpaceFile::new(data, checkpoint.lengths[0]).await?,
            SpaceFile::new(versions, checkpoint.lengths[1]).await?,
        ];
        Ok(Self {
            folder,
            control,
            log,
            doublewrite,
            spaces,
            checkpoint,
            unfinished,
            database: owners[0],
        })
    }

    /// Whether the database has yet to be given its first pages.
    pub fn is_new(&self) -> bool {
        self.unfinished.is_some()
    }

    /// Whether the database is a backup that is being made.
    pub fn is_backup(&self) -> bool {
        self.unfinished == Some(UNFINISHED_BACKUP)
    }

    /// Marks a new database as complete.
    pub async fn finish_creation(&self) -> Result<()> {
        let (name, _) = self.unfinished.expect("the database is new");
        self.folder.rename(name, CONTROL.0).await
    }

    pub(crate) fn path(&self) -> &std::path::Path {
        self.folder.path()
    }

    pub(crate) fn space(&self, space: Space) -> &SpaceFile {
        &self.spaces[space as usize]
    }

    /// The bytes of the data file that hold pages.
    pub fn data_len(&self) -> u64 {
        self.lengths()[0]
    }

    /// The pages that the versions file holds, its label included.
    pub fn version_pages(&self) -> u64 {
        self.lengths()[1] / BLOCK_SIZE as u64
    }

    pub(crate) fn lengths(&self) -> [u64; 2] {
        self.spaces.each_ref().map(|space| space.written.load(Acquire))
    }

    /// Another descriptor, so that its user hears of a failed write-back even if others sync too.
    pub(crate) async fn reopen(&self, (name, _): Name) -> Result<Arc<File>> {
        self.folder.open(name, false).await
    }

    pub(crate) async fn create_hot_list(&self) -> Result<Arc<File>> {
        let file = self.folder.open(HOT_LIST.0, true).await?;
        file.resize(0).await?;
        Label { role: HOT_LIST.1, database: self.database }.write(&file).await?;
        Ok(file)
    }

    pub(crate) async fn open_hot_list(&self) -> Result<Arc<File>> {
        let file = self.reopen(HOT_LIST).await?;
        if Label::read(&file, HOT_LIST.1).await?.database != self.database {
            return Err(Error::corruption(file.path(), "it belongs to another database"));
        }
        Ok(file)
    }

    /// Makes durable whatever a killed process left readable.
    pub(crate) async fn sync_all(&self) -> Result<()> {
        let [data, versions] = self.spaces.each_ref().map(|space| &space.reader);
        for file in [&self.control, &self.log, &self.doublewrite, data, versions] {
            file.sync().await?;
        }
        self.folder.sync().await
    }

    pub(crate) async fn release(&self) {
        self.folder.release().await;
    }
}

fn refusal(folder: &Folder, has: impl Fn(Name) -> bool) -> Error {
    if has(UNFINISHED_BACKUP) {
        let message = format!(
            "{} holds a backup that was not finished; make it again",
            folder.path().display()
        );
        return Error::new(ErrorKind::NotADatabase, message);
    }
    if PARTS.into_iter().all(has) {
        return Error::corruption(folder.path(), format_args!("{:?} is missing", CONTROL.0));
    }
    let path = folder.path().display();
    let message =
        format!("{path} holds files that are not a database; give an empty or new folder");
    Error::new(ErrorKind::NotADatabase, message)
}

async fn create(folder: &Folder, marker: Name, database: u64) -> Result<()> {
    for name @ (file_name, role) in [marker].into_iter().chain(PARTS) {
        let file = folder.open(file_name, true).await?;
        file.resize(0).await?;
        Label { role, database }.write(&file).await?;
        if name == LOG {
            Wal::format(&file).await?;
        } else if name == marker {
            Checkpoint { lengths: [BLOCK_SIZE as u64; 2], ..Checkpoint::default() }
                .write(&file, database)
                .await?;
            folder.sync().await?;
        }
    }
    Ok(())
}

impl SpaceFile {
    async fn new(reader: Arc<File>, written: u64) -> Result<Self> {
        let len = reader.size().await?;
        if len < written {
            let what = format_args!("it has {len} bytes and should have {written} or more");
            return Err(Error::corruption(reader.path(), what));
        }
        Ok(Self { reader, reserved: len.into(), written: AtomicU64::new(written) })
    }

    /// Grows the file ahead of the writes, which would otherwise extend it one at a time.
    pub(crate) async fn reserve(&self, end: u64) -> Result<()> {
        let mut reserved = self.reserved.lock().await;
        if *reserved < end {
            let len = (end + end / 128).next_multiple_of(64 << 10);
            self.reader.resize(len).await?;
            *reserved = len;
        }
        Ok(())
    }

    /// Cuts the file to `len`, beyond which no page is in use or being written.
    pub(crate) async fn cut(&self, len: u64) -> Result<()> {
        let mut reserved = self.reserved.lock().await;
        if *reserved > len {
            self.reader.resize(len).await?;
            *reserved = len;
        }
        Ok(())
    }

    /// Gives back the space beyond the pages that the durable checkpoint counts.
    pub(crate) async fn trim(&self) -> Result<()> {
        self.cut(self.written.load(Acquire)).await
    }
}

//! The open files of a database. docs/format.md describes their contents.

mod control;
mod doublewrite;
mod layout;
mod open;
mod salvage;
mod space_file;
mod upgrade;

use std::{
    path::Path,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use yieldstore_runtime::{
    Access, BLOCK_SIZE, FORMAT_VERSION, File, Folder, Poison, Result, Runtime,
};
use yieldstore_wal::{Cut, Wal};

pub(crate) use control::Checkpoint;
use doublewrite::Doublewrite;
pub(crate) use doublewrite::slot_offset;
pub(crate) use layout::FileKind;
use open::Opened;
use space_file::SpaceFile;
pub(crate) use space_file::growth_step;

use crate::page::{self, PageId, Space, SpacePaths};

/// The open files of a locked database.
pub struct Files {
    folder: Arc<Folder>,
    /// The random number in the label of each file.
    database: u64,
    /// The version of the format that the folder was in at open.
    version_at_open: u32,
    control: Arc<File>,
    /// The name that the control file had at open, which says whether this open began the database.
    control_kind: FileKind,
    checkpoint_at_open: Checkpoint,
    clock_at_close: Mutex<Option<u64>>,
    log: Arc<File>,
    /// The writer of the log file. It is absent during redo, which only reads that file.
    wal: OnceLock<Arc<Wal>>,
    doublewrite: Doublewrite,
    spaces: [SpaceFile; 2],
    paths: SpacePaths,
}

impl Files {
    /// Opens the database in `folder`, or begins one if the folder is empty. It changes nothing in
    /// a folder that it refuses. A folder that is to take a backup must hold no database.
    pub async fn open(runtime: &Runtime, folder: Arc<Folder>, for_backup: bool) -> Result<Self> {
        let opened = match layout::find_or_create(runtime, &folder, for_backup).await {
            Ok(kind) => open::open(&folder, kind).await.map(|opened| (kind, opened)),
            Err(refusal) => Err(refusal),
        };
        let (control_kind, opened) = match opened {
            Err(refusal) if folder.access() == Access::Salvage => {
                (FileKind::CONTROL, salvage::open(&folder, refusal).await?)
            }
            opened => opened?,
        };
        let Opened { database, version, control, checkpoint, data, versions, log, doublewrite } =
            opened;
        let paths = SpacePaths::new(data.file().path().into(), versions.file().path().into());
        let spaces = [data, versions];
        Ok(Self {
            folder,
            database,
            version_at_open: version,
            clock_at_close: Mutex::new(checkpoint.clock_at_close()),
            control,
            control_kind,
            checkpoint_at_open: checkpoint,
            log,
            wal: OnceLock::new(),
            doublewrite: Doublewrite::new(doublewrite),
            spaces,
            paths,
        })
    }

    /// Whether the database has yet to be given its first pages.
    pub fn is_new(&self) -> bool {
        self.control_kind != FileKind::CONTROL
    }

    /// Whether the database is a backup that is being made.
    pub fn is_backup(&self) -> bool {
        self.control_kind == FileKind::UNFINISHED_BACKUP
    }

    /// Marks a new database as complete.
    pub async fn finish_creation(&self) -> Result<()> {
        assert!(self.is_new());
        self.folder.rename(self.control_kind.name(), FileKind::CONTROL.name()).await
    }

    /// The bytes of the data file that hold pages.
    pub fn data_len(&self) -> u64 {
        self.space(Space::Data).written()
    }

    /// The length of the versions file, with the room that it has been given ahead of need.
    pub fn versions_len(&self) -> u64 {
        self.space(Space::Versions).allocated()
    }

    /// The pages that the versions file holds, its label included.
    pub fn version_pages(&self) -> u64 {
        self.space(Space::Versions).written() / BLOCK_SIZE as u64
    }

    /// The transactions' clock at the last clean close, if that recorded it.
    pub fn clock_at_close(&self) -> Option<u64> {
        *self.clock_at_close.lock()
    }

    /// Has the checkpoints from now on record the clock, so that a closed database can do without
    /// its versions file.
    pub fn set_clock_at_close(&self, clock: u64) {
        *self.clock_at_close.lock() = Some(clock);
    }

    /// Fails if the folder or one of the files has been deleted or replaced.
    pub async fn verify_in_place(&self) -> Result<()> {
        let names: Vec<_> =
            FileKind::PARTS.iter().chain([&FileKind::CONTROL]).map(|kind| kind.name()).collect();
        self.folder.verify_in_place(&names).await
    }

    /// Whether the open has found nothing to recover, salvage or upgrade.
    pub(crate) fn was_closed_and_current(&self) -> bool {
        self.checkpoint_at_open.is_closed()
            && self.version_at_open == FORMAT_VERSION
            && self.folder.access() != Access::Salvage
    }

    /// Brings a folder of an earlier format up to date. The durable checkpoint must be the start of
    /// a generation whose logs are still empty.
    pub(crate) async fn upgrade(&self) -> Result<()> {
        if self.version_at_open == FORMAT_VERSION {
            return Ok(());
        }
        upgrade::upgrade(&self.folder, &self.control, self.database).await?;
        self.doublewrite.forget_slots();
        Ok(())
    }

    /// Gives a salvage that has read the log an empty one of its own to write to.
    pub(crate) async fn replace_log(&self) -> Result<()> {
        assert_eq!(self.folder.access(), Access::Salvage);
        FileKind::LOG.create(&self.folder, self.version_at_open, self.database).await.map(drop)
    }

    pub(crate) fn folder(&self) -> &Folder {
        &self.folder
    }

    /// The folder's path.
    pub(crate) fn path(&self) -> &Path {
        self.folder.path()
    }

    pub(crate) fn space_paths(&self) -> &SpacePaths {
        &self.paths
    }

    pub(crate) fn space(&self, space: Space) -> &SpaceFile {
        &self.spaces[space as usize]
    }

    pub(crate) fn log(&self) -> &Arc<File> {
        &self.log
    }

    pub(crate) fn doublewrite(&self) -> &Doublewrite {
        &self.doublewrite
    }

    pub(crate) fn checkpoint_at_open(&self) -> &Checkpoint {
        &self.checkpoint_at_open
    }

    /// Durably makes `cut` the checkpoint, along with the present lengths of the spaces.
    pub(crate) async fn write_checkpoint(&self, sequence: u64, cut: &Cut) -> Result<()> {
        let lengths = self.spaces.each_ref().map(SpaceFile::written);
        let checkpoint = Checkpoint::new(sequence, cut.clone(), lengths, self.clock_at_close());
        checkpoint.write(&self.control, self.database).await?;
        self.verify_in_place().await
    }

    /// The logs, once [`start_wal`](Self::start_wal) has started them.
    pub(crate) fn wal(&self) -> Option<&Wal> {
        self.wal.get().map(Arc::as_ref)
    }

    /// Starts the logs of the generation that begins at `first`.
    pub(crate) async fn start_wal(
        &self,
        runtime: &Runtime,
        first: &Cut,
        poison: Arc<Poison>,
    ) -> Result<Arc<Wal>> {
        // Each log gets a descriptor, and one more is for growing the file.
        let mut descriptors = Vec::new();
        for _ in 0..=first.first_batches.len() {
            descriptors.push(self.reopen(FileKind::LOG).await?);
        }
        let wal = Wal::start(runtime, descriptors, first, poison).await?;
        assert!(self.wal.set(wal.clone()).is_ok(), "the logs start once");
        Ok(wal)
    }

    /// Opens a file for one more writer. The kernel reports a failed write-back once to each
    /// descriptor, so whoever relies on a sync needs this, or somebody else could take the error.
    pub(crate) async fn reopen(&self, kind: FileKind) -> Result<Arc<File>> {
        self.folder.reopen(kind.name()).await
    }

    /// Checks an image that was read from the place of page `id`.
    pub(crate) fn verify_page(&self, id: PageId, image: &[u8]) -> Result<()> {
        let flaw = match page::identify(image) {
            None => "fails its checksum",
            Some((found, _)) if found != id => "holds another page",
            Some((_, gsn)) if self.wal().is_some_and(|wal| !wal.has_issued(gsn)) => {
                "is newer than the log"
            }
            Some(_) => return Ok(()),
        };
        Err(self.paths.damaged(id, &flaw))
    }

    pub(crate) async fn create_hot_list(&self) -> Result<Arc<File>> {
        FileKind::HOT_LIST.create(&self.folder, FORMAT_VERSION, self.database).await
    }

    pub(crate) async fn open_hot_list(&self) -> Result<Arc<File>> {
        let (file, label) = FileKind::HOT_LIST.open(&self.folder).await?;
        if label.database == self.database { Ok(file) } else { Err(layout::foreign(&file)) }
    }

    /// Makes durable whatever a killed process left readable.
    pub(crate) async fn sync_all(&self) -> Result<()> {
        let [data, versions] = self.spaces.each_ref().map(SpaceFile::file);
        for file in [&*self.control, &self.log, self.doublewrite.file(), data, versions] {
            file.sync().await?;
        }
        self.folder.sync().await
    }

    /// Closes the files and unlocks the folder.
    pub(crate) async fn release(&self) {
        self.folder.release().await;
    }
}

//! Opens whatever is left of a database's files.
//!
//! The folder is open for salvage, so every write here goes to a private copy.

use std::sync::Arc;

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer, Error, ErrorKind, FORMAT_VERSION, File, Folder, Result, WarningKind, codec,
};
use yieldstore_wal::Cut;

use super::{Checkpoint, FileKind, SpaceFile, open::Opened};

/// Takes over after an ordinary open has failed with `refusal`. It needs only the data file, and one
/// intact label to show that this is a database.
///
/// If the checkpoint is lost, the result has one with the sequence number 0, which no complete
/// database has.
pub(super) async fn open(folder: &Folder, refusal: Error) -> Result<Opened> {
    let is_damage = match refusal.kind() {
        ErrorKind::Corruption => true,
        ErrorKind::NotADatabase => !is_unfinished_backup(folder).await?,
        ErrorKind::UnsupportedVersion => !is_of_another_version(folder).await,
        _ => refusal.io_error().is_some_and(|cause| cause.raw_os_error() == Some(EIO)),
    };
    let mut database = None;
    for kind in FileKind::PARTS.into_iter().chain([FileKind::CONTROL]).filter(|_| is_damage) {
        database = database.or(kind.open_any(folder).await.ok().map(|(_, label)| label.database));
    }
    let (Some(database), Ok(data)) = (database, folder.open(FileKind::DATA.name(), false).await)
    else {
        return Err(refusal);
    };
    folder.warn(WarningKind::Damage, format_args!("an ordinary open fails ({})", refusal.cause()));

    let control = open_or_stand_in(folder, FileKind::CONTROL, database).await?;
    let checkpoint = Checkpoint::read(&control, database).await.unwrap_or_else(|_| {
        let finding = "the checkpoint is lost, so whatever the log still holds is replayed, and recent commits may be missing or incomplete";
        folder.warn(WarningKind::Damage, finding);
        Checkpoint::new(0, Cut::default(), [0; 2], None)
    });
    let versions = open_or_stand_in(folder, FileKind::VERSIONS, database).await?;
    let log = open_or_stand_in(folder, FileKind::LOG, database).await?;
    let doublewrite = open_or_stand_in(folder, FileKind::DOUBLEWRITE, database).await?;
    Ok(Opened {
        database,
        version: FORMAT_VERSION,
        control,
        checkpoint,
        data: as_long_as_it_is(data).await?,
        versions: as_long_as_it_is(versions).await?,
        log,
        doublewrite,
    })
}

/// The error number of a sector that the disk cannot read.
const EIO: i32 = 5;

async fn is_unfinished_backup(folder: &Folder) -> Result<bool> {
    Ok(folder.list().await?.iter().any(|name| name == FileKind::UNFINISHED_BACKUP.name()))
}

/// Whether the control file's label is intact, and names a version that this build does not read.
async fn is_of_another_version(folder: &Folder) -> bool {
    let Ok(control) = folder.open(FileKind::CONTROL.name(), false).await else { return false };
    let block = control.read(0, Buffer::zeroed(BLOCK_SIZE)).await;
    let is_intact = block.is_ok_and(|block| codec::is_sealed(&block));
    is_intact
        && FileKind::CONTROL
            .open(folder)
            .await
            .is_err_and(|error| error.kind() == ErrorKind::UnsupportedVersion)
}

/// A file with a damaged label is used, since all that is read from it has checksums of its own. An
/// empty one stands in for a file that is missing or belongs to another database.
async fn open_or_stand_in(folder: &Folder, kind: FileKind, database: u64) -> Result<Arc<File>> {
    let is_foreign = kind.open_any(folder).await.is_ok_and(|(_, label)| label.database != database);
    match folder.open(kind.name(), false).await {
        Ok(file) if !is_foreign => Ok(file),
        Err(error) if error.kind() != ErrorKind::Corruption => Err(error),
        _ => {
            let finding = format!(
                "{:?} is missing or of another database, so recent commits may be missing or incomplete",
                kind.name()
            );
            folder.warn(WarningKind::Damage, finding);
            kind.create(folder, FORMAT_VERSION, database).await
        }
    }
}

async fn as_long_as_it_is(file: Arc<File>) -> Result<SpaceFile> {
    let len = file.size().await?;
    SpaceFile::new(file, len).await
}

//! Opens a database's files, checks that they belong together, and makes again those that are lost
//! and held nothing needed.

use std::sync::Arc;

use yieldstore_runtime::{
    Access, BLOCK_SIZE, Buffer, Error, ErrorKind, File, Folder, Label, Result, WarningKind,
};
use yieldstore_wal::Replay;

use super::{Checkpoint, FileKind, SpaceFile, layout::foreign, upgrade};
use crate::page::{self, PAGE_SIZE, PageId, Space};

/// The files of one database.
pub(super) struct Opened {
    pub(super) database: u64,
    /// The version of the format that the folder is in.
    pub(super) version: u32,
    pub(super) control: Arc<File>,
    pub(super) checkpoint: Checkpoint,
    pub(super) data: SpaceFile,
    pub(super) versions: SpaceFile,
    pub(super) log: Arc<File>,
    pub(super) doublewrite: Arc<File>,
}

/// A file with an intact label, or what is wrong with it.
type Found = Result<(Arc<File>, Label)>;

/// Everything is checked before anything is written, so a folder that is refused stays as it was.
pub(super) async fn open(folder: &Folder, control_kind: FileKind) -> Result<Opened> {
    let (control, control_label) = control_kind.open(folder).await?;
    let (data, data_label) = FileKind::DATA.open(folder).await?;
    let versions = find(folder, FileKind::VERSIONS).await?;
    let log = find(folder, FileKind::LOG).await?;
    let doublewrite = find(folder, FileKind::DOUBLEWRITE).await?;
    let essential = [(control.clone(), control_label), (data.clone(), data_label)];
    let others = [&versions, &log, &doublewrite].into_iter().flatten().cloned();
    check_kinship(&essential.into_iter().chain(others).collect::<Vec<_>>())?;

    let Label { version, database, .. } = control_label;
    let checkpoint = Checkpoint::read(&control, database).await?;
    let data = SpaceFile::new(data, checkpoint.length_of(Space::Data)).await?;
    let is_closed = checkpoint.is_closed();
    let versions = unless_needed(is_closed, verify_versions(versions, &checkpoint).await)?;
    let log = unless_needed(is_closed, verify_log(log, version).await)?;

    let remake = |kind: FileKind, damage: Error| async move {
        let file = kind.create(folder, version, database).await?;
        let fate =
            if folder.access().is_read_only() { "is done without" } else { "has been made again" };
        let finding =
            format_args!("{:?} held nothing needed, and {fate} ({})", kind.name(), damage.cause());
        folder.warn(WarningKind::FileRemade, finding);
        Ok::<_, Error>(file)
    };
    let versions = match versions {
        Ok(versions) => versions,
        Err(damage) => {
            SpaceFile::new(remake(FileKind::VERSIONS, damage).await?, BLOCK_SIZE as u64).await?
        }
    };
    let log = match log {
        Ok(log) => log,
        Err(damage) => remake(FileKind::LOG, damage).await?,
    };
    // Even after a crash the copies matter only for a torn page, and that fails its own checksum.
    let doublewrite = match doublewrite {
        Ok((doublewrite, _)) => doublewrite,
        Err(damage) => match folder.open(FileKind::DOUBLEWRITE.name(), false).await {
            // The copies have checksums of their own, so a lost label need not take them along.
            Ok(file) if !is_closed && folder.access() != Access::Read => {
                FileKind::DOUBLEWRITE.label(version, database).write(&file).await?;
                let finding = format!(
                    "the label of \"doublewrite\" has been made again ({})",
                    damage.cause()
                );
                folder.warn(WarningKind::FileRemade, finding);
                file
            }
            Err(error) if error.kind() != ErrorKind::Corruption => return Err(error),
            _ => remake(FileKind::DOUBLEWRITE, damage).await?,
        },
    };
    if data_label.version < version && folder.access() != Access::Read {
        upgrade::convert_parts(folder).await?;
    }
    Ok(Opened { database, version, control, checkpoint, data, versions, log, doublewrite })
}

/// A file whose intact label says that it is something else is refused, and never replaced. It may be
/// somebody's only copy.
async fn find(folder: &Folder, kind: FileKind) -> Result<Found> {
    match kind.open_any(folder).await {
        Ok((file, label)) => kind.check_role(&file, label).map(|()| Ok((file, label))),
        Err(error) if error.kind() == ErrorKind::Corruption => Ok(Err(error)),
        Err(error) => Err(error),
    }
}

/// Checks that `files`, which begin with the control file and the data file, are of one database and
/// one version.
fn check_kinship(files: &[(Arc<File>, Label)]) -> Result<()> {
    // If the labels disagree, the file whose id the fewest others share is the one to blame.
    let sharers = |id: u64| files.iter().filter(|(_, other)| other.database == id).count();
    let (rarest, label) =
        files.iter().min_by_key(|(_, label)| sharers(label.database)).expect("not empty");
    if sharers(label.database) < files.len() {
        return Err(foreign(rarest));
    }
    // An upgrade relabels the control file first and the data file last.
    let possible = files[1].1.version..=files[0].1.version;
    match files.iter().find(|(_, label)| !possible.contains(&label.version)) {
        Some((file, _)) => Err(Error::corruption(
            file.path(),
            "it and the other files are from different sides of an upgrade",
        )),
        None => Ok(()),
    }
}

/// Passes damage on for the file to be made again if the database was closed, and fails otherwise.
fn unless_needed<T>(is_closed: bool, verified: Result<T>) -> Result<Result<T>> {
    match verified {
        Err(error) if !is_closed || error.kind() != ErrorKind::Corruption => Err(error),
        verified => Ok(verified),
    }
}

async fn verify_versions(found: Found, checkpoint: &Checkpoint) -> Result<SpaceFile> {
    let versions = SpaceFile::new(found?.0, checkpoint.length_of(Space::Versions)).await?;
    let first = PageId::new(Space::Versions, 1);
    if checkpoint.is_closed() && versions.written() > first.file_offset() {
        let image = versions.file().read(first.file_offset(), Buffer::zeroed(PAGE_SIZE)).await?;
        if page::identify(&image).is_none_or(|(id, _)| id != first) {
            return Err(Error::corruption(versions.file().path(), "its only page is not intact"));
        }
    }
    Ok(versions)
}

async fn verify_log(found: Found, version: u32) -> Result<Arc<File>> {
    let (log, label) = found?;
    // An upgrade that was interrupted may have begun to empty it.
    if label.version == version {
        Replay::verify_length(&log).await?;
    }
    Ok(log)
}

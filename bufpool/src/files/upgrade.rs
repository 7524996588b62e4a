//! Takes a folder from format version 1 to version 2.
//!
//! The two have the same pages, so no page is rewritten. The upgrade runs right after the checkpoint
//! that ends redo, when the log and the double-write file hold nothing needed:
//!
//! 1. The control file's label is replaced. This is the one atomic step. Before it the folder is a
//!    sound one of version 1, and after it a release that reads only version 1 refuses the folder.
//! 2. The double-write file and the log are emptied, and then relabelled.
//! 3. The versions file and last the data file are relabelled.
//!
//! An open that finds the data file's label behind the control file's repeats steps 2 and 3. Nothing
//! is logged until they are done, and none of it needs free space.

use yieldstore_runtime::{BLOCK_SIZE, FORMAT_VERSION, File, Folder, Result};
use yieldstore_wal::Wal;

use super::FileKind;

/// The durable checkpoint must be the start of a generation whose logs are still empty.
pub(super) async fn upgrade(folder: &Folder, control: &File, database: u64) -> Result<()> {
    FileKind::CONTROL.label(FORMAT_VERSION, database).write(control).await?;
    convert_parts(folder).await?;
    tracing::info!(path = %folder.path().display(), version = FORMAT_VERSION, "upgraded the format");
    Ok(())
}

/// Steps 2 and 3, for each file that has not been through them.
pub(super) async fn convert_parts(folder: &Folder) -> Result<()> {
    // A killed process may have left the control file's label readable but not durable.
    folder.open(FileKind::CONTROL.name(), false).await?.sync().await?;
    for kind in [FileKind::DOUBLEWRITE, FileKind::LOG, FileKind::VERSIONS, FileKind::DATA] {
        let (file, label) = kind.open(folder).await?;
        if label.version < FORMAT_VERSION {
            if kind == FileKind::DOUBLEWRITE || kind == FileKind::LOG {
                file.resize(BLOCK_SIZE as u64).await?;
            }
            if kind == FileKind::LOG {
                Wal::format(&file).await?;
            }
            file.sync().await?;
            kind.label(FORMAT_VERSION, label.database).write(&file).await?;
        }
        file.sync().await?;
    }
    Ok(())
}

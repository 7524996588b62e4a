//! The pages that the log changes, and that are too damaged to take the changes.
//!
//! Such a page is lost whatever recovery does. So redo leaves it out, and the rest of the database
//! opens. Whoever needs the page later gets `Corruption`.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use yieldstore_runtime::{Buffer, Error, ErrorKind, Priority, Result, WarningKind};

use crate::{
    files::Files,
    page::{HEADER_LEN, PAGE_SIZE, PageId},
};

/// The pages whose changes redo leaves out, until a record formats them anew.
#[derive(Default)]
pub(crate) struct LostPages(Mutex<BTreeSet<PageId>>);

impl LostPages {
    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub(super) fn contains(&self, id: PageId) -> bool {
        self.0.lock().contains(&id)
    }

    pub(super) fn remove(&self, id: PageId) {
        self.0.lock().remove(&id);
    }

    /// Gives up a page for which redo has met `failure`, if its image on disk is damaged. Any other
    /// failure is passed on.
    ///
    /// The page's header is wiped on disk. Were somebody to mend the page later, it would otherwise
    /// pass for current although it lacks the changes, which are gone from the log by then.
    pub(super) async fn give_up(&self, files: &Files, id: PageId, failure: Error) -> Result<()> {
        let file = files.space(id.space()).file();
        if failure.kind() != ErrorKind::Corruption || id.number() == 0 {
            return Err(failure);
        }
        let mut image = file.read(id.file_offset(), Buffer::zeroed(PAGE_SIZE)).await?;
        if files.verify_page(id, &image).is_ok() {
            return Err(failure);
        }
        image[..HEADER_LEN].fill(0);
        file.write_durably(id.file_offset(), image, Priority::Background).await?;
        self.0.lock().insert(id);
        let finding =
            format_args!("recovery left out a page that cannot be read ({})", failure.cause());
        files.folder().warn(WarningKind::Damage, finding);
        Ok(())
    }
}

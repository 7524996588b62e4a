//! Repairs torn pages from the double-write file (the Copy Before Overwrite rule).

use std::collections::BTreeSet;

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer, ErrorKind, Result,
    test_hooks::{self, Rare, Safeguard},
};
use yieldstore_wal::Dependencies;

use crate::{
    files::{Files, slot_offset},
    page::{PAGE_SIZE, PageCopy, PageId, Space},
};

/// The copies are read this many bytes at a time.
const READ_LEN: usize = 256 << 10;

/// Replaces each damaged page that has a copy above the checkpoint, and returns their number. It adds
/// the GSN of every such copy to `on_disk`. After a failed read it repairs the rest, for the sake of a salvage,
/// and then returns that failure.
///
/// Any such copy that makes the page intact will do, since the log holds all that followed it. A copy below the checkpoint must
/// not be used: its write was synced and so cannot be torn, and later changes may be gone from the log.
///
/// A page is restored only once. If a crash tears that write, the same copy repairs the page again, whereas two
/// writes of different versions could leave a mix that neither copy fits.
pub(super) async fn repair(files: &Files, on_disk: &mut Dependencies) -> Result<usize> {
    let checkpoint = files.checkpoint_at_open().cut().after;
    let len = files.doublewrite().file().size().await? / BLOCK_SIZE as u64 * BLOCK_SIZE as u64;
    let mut repaired = BTreeSet::new();
    let mut failure = None;
    for start in (slot_offset(0)..len).step_by(READ_LEN) {
        let piece = READ_LEN.min((len - start) as usize);
        let (copies, error) = files.doublewrite().file().read_around_errors(start, piece).await?;
        failure = failure.or(error);
        // The reads of all the originals start before any is awaited.
        let mut suspects = Vec::new();
        for copy in copies.chunks(PAGE_SIZE).flat_map(PageCopy::all_in) {
            if copy.gsn > checkpoint && copy.id.number() > 0 {
                on_disk.add(copy.gsn);
                let file = files.space(copy.id.space()).file();
                suspects.push((copy, file.read(copy.id.file_offset(), Buffer::zeroed(PAGE_SIZE))));
            }
        }
        for (copy, original) in suspects {
            let mut image = match original.await {
                _ if repaired.contains(&copy.id) => continue,
                Ok(image) if files.verify_page(copy.id, &image).is_ok() => continue,
                Ok(image) => image,
                Err(error) if error.kind() == ErrorKind::Corruption => Buffer::zeroed(PAGE_SIZE),
                Err(error) => {
                    failure = failure.or(Some(error));
                    continue;
                }
            };
            // A partial copy from an earlier write of the page may not fit. That of the torn one does.
            if test_hooks::is_on(Safeguard::TornPageRepair) && copy.repair(&mut image) {
                restore(files, copy.id, image).await?;
                repaired.insert(copy.id);
            }
        }
    }
    if !repaired.is_empty() {
        for space in Space::ALL {
            files.space(space).file().sync().await?;
        }
    }
    failure.map_or(Ok(repaired.len()), Err)
}

async fn restore(files: &Files, id: PageId, image: Buffer) -> Result<()> {
    let space = files.space(id.space());
    space.grow_to(id.plus(1).file_offset()).await?;
    space.file().write(id.file_offset(), image).await?;
    test_hooks::reached(Rare::TornPageRepaired);
    Ok(())
}

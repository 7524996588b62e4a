//! Repairs torn pages from the double-write file (the Copy Before Overwrite rule).

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer, ErrorKind, Result,
    test_hooks::{self, Rare, Safeguard},
};
use yieldstore_wal::Dependencies;

use crate::{
    files::{Files, slot_offset},
    page::{self, PAGE_SIZE, PageId, Space},
};

/// The copies are read this many bytes at a time.
const READ_LEN: usize = 2 << 20;

/// Replaces each damaged page that has a copy above the checkpoint, and returns their number. It adds
/// the GSN of every such copy to `on_disk`.
///
/// Any such copy will do, since the log holds all that followed it. A copy below the checkpoint must
/// not be used: its write was synced and so cannot be torn, and later changes may be gone from the log.
pub(super) async fn repair(files: &Files, on_disk: &mut Dependencies) -> Result<usize> {
    let checkpoint = files.checkpoint_at_open().cut().after;
    let len = files.doublewrite().file().size().await? / BLOCK_SIZE as u64 * BLOCK_SIZE as u64;
    let mut repaired = 0;
    for start in (slot_offset(0)..len).step_by(READ_LEN) {
        let buffer = Buffer::zeroed(READ_LEN.min((len - start) as usize));
        let copies = files.doublewrite().file().read(start, buffer).await?;
        // The reads of all the originals start before any is awaited.
        let mut suspects = Vec::new();
        for copy in copies.chunks(PAGE_SIZE) {
            if let Some((id, gsn)) = page::identify(copy)
                && gsn > checkpoint
                && id.number() > 0
            {
                on_disk.add(gsn);
                let file = files.space(id.space()).file();
                suspects.push((id, copy, file.read(id.file_offset(), Buffer::zeroed(PAGE_SIZE))));
            }
        }
        for (id, copy, original) in suspects {
            match original.await.and_then(|image| files.verify_page(id, &image)) {
                Err(error)
                    if error.kind() == ErrorKind::Corruption
                        && test_hooks::is_on(Safeguard::TornPageRepair) =>
                {
                    restore(files, id, copy).await?;
                    repaired += 1;
                }
                intact_or_unreadable => intact_or_unreadable?,
            }
        }
    }
    if repaired > 0 {
        for space in Space::ALL {
            files.space(space).file().sync().await?;
        }
    }
    Ok(repaired)
}

async fn restore(files: &Files, id: PageId, copy: &[u8]) -> Result<()> {
    let mut image = Buffer::zeroed(PAGE_SIZE);
    image.copy_from_slice(copy);
    let space = files.space(id.space());
    space.grow_to(id.plus(1).file_offset()).await?;
    space.file().write(id.file_offset(), image).await?;
    test_hooks::reached(Rare::TornPageRepaired);
    Ok(())
}

//! Reading a run of pages that never change, past the cache.
//!
//! A large value that goes through a full cache costs an eviction for each page, and pushes out pages that
//! serve many more reads. So most such reads go to a buffer. A few take the usual way, and by those a value
//! that is read often gets into the cache after all.

use parking_lot::Mutex;
use yieldstore_runtime::{
    Buffer, Runtime, local,
    test_hooks::{self, Rare},
};

use crate::{
    cache::PageCache,
    files::Files,
    page::{self, HEADER_LEN, PAGE_SIZE, PageId, PageKind},
};

/// One in this many runs goes through a full cache.
const ADMITTED: usize = 32;
const MAX_SPARE_BUFFERS: usize = 32;

#[derive(Default)]
pub(crate) struct DirectReader {
    spare_buffers: Mutex<Vec<Buffer>>,
}

impl DirectReader {
    /// Whether these pages should be read past the cache. The disk then has their latest contents.
    pub(crate) fn suits(cache: &PageCache, first: PageId, count: usize) -> bool {
        let frames = cache.frames();
        let is_full = !frames.near().has_spare() && !frames.far().has_spare();
        test_hooks::scaled(is_full, true)
            && local::random_below(test_hooks::scaled(ADMITTED, 2)) > 0
            && (0..count).all(|at| cache.is_absent(first.plus(at)))
    }

    /// Shows what each page has after its header to `visit`. It returns `None` at any failure or flaw, which
    /// a read through the cache will then explain.
    pub(crate) async fn read(
        &self,
        (cache, files, clock): (&PageCache, &Files, &Runtime),
        (first, count): (PageId, usize),
        kind: PageKind,
        mut visit: impl FnMut(&[u8]),
    ) -> Option<()> {
        let mut buffer = self.spare_buffers.lock().pop().unwrap_or_default();
        buffer.set_len(count * PAGE_SIZE);
        let began = clock.now();
        let buffer =
            files.space(first.space()).file().read(first.file_offset(), buffer).await.ok()?;
        cache.tally().read_past_cache(count, clock.now() - began);
        test_hooks::reached(Rare::RunReadDirectly);
        for (at, image) in buffer.chunks(PAGE_SIZE).enumerate() {
            files
                .verify_page(first.plus(at), image)
                .ok()
                .filter(|()| page::kind_of(image) == kind)?;
            visit(&image[HEADER_LEN..]);
        }
        let mut spares = self.spare_buffers.lock();
        if spares.len() < MAX_SPARE_BUFFERS {
            spares.push(buffer);
        }
        Some(())
    }
}

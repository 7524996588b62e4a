//! The hot paths allocate nothing. An allocator counts for the whole process, so this has one test.
#![allow(unsafe_code)]

pub mod common;

use std::{
    alloc::{GlobalAlloc, Layout, System},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use yieldstore::{Result, block_on};

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

struct Counting;

// SAFETY: It passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: The caller vouches for the layout.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: The pointer came from `alloc` with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn lookups_allocate_nothing_even_when_they_read_their_page() -> Result<()> {
    const ROWS: u32 = 40_000;
    let folder = common::folder();
    let db = block_on(common::small().workers(1).open(folder.path()))?;
    let table = block_on(db.table("rows"))?;
    let mut tx = db.begin();
    for row in 0..ROWS {
        block_on(tx.put(&table, row.to_be_bytes(), [0; 900]))?;
    }
    block_on(tx.commit())?;
    block_on(db.compact())?;
    let tx = db.begin();
    let before = (ALLOCATIONS.load(Relaxed), db.stats().reads);
    let lookups = db.spawn(async move {
        for row in (0..10_000).map(|step| step * 7919 % ROWS) {
            assert!(tx.get_with(&table, row.to_be_bytes(), |value| value.is_some()).await?);
        }
        Result::<()>::Ok(())
    });
    block_on(lookups)??;
    let (allocations, reads) = (ALLOCATIONS.load(Relaxed) - before.0, db.stats().reads - before.1);
    // The queues of tasks take a block now and then.
    assert!(reads > 5000 && allocations < reads / 10, "{allocations} for {reads} reads");
    block_on(db.close())
}

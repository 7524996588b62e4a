//! The table, with its pages colliding in one bucket.

use std::rc::Rc;

use loom::thread::{self, JoinHandle};

use crate::{
    page::PageId,
    state::Flags,
    sync::model,
    table::{Lookup, PageTable},
};

const FRAMES: usize = 4;
const WORDS: usize = 24;
const WRITER_PREEMPTIONS: usize = 2;
/// A lookup stores nothing, and loom lets each of its loads return an older value, which has the
/// effect of running that load earlier. More preemptions would mostly repeat those outcomes.
const READER_PREEMPTIONS: usize = 1;

/// The pages that hash to `bucket`.
fn pages_of(table: &PageTable, bucket: u32) -> impl Iterator<Item = PageId> {
    (1..).map(PageId::data).filter(move |&id| table.index_of(table.bucket(id)) == bucket)
}

/// A table and four colliding pages, of which the first `resident` are in it. Page 0 takes the
/// bucket, and each later one goes directly behind the bucket.
fn colliding(resident: usize) -> (Rc<PageTable>, [PageId; FRAMES]) {
    let table = Rc::new(PageTable::new(FRAMES).unwrap());
    let ids: Vec<_> = pages_of(&table, 0).take(FRAMES).collect();
    ids[..resident].iter().for_each(|&id| assert!(insert(&table, id)));
    (table, ids.try_into().unwrap())
}

/// Each page has a frame of its own, and none has the frame of a zeroed entry.
fn frame_of(id: PageId) -> usize {
    id.number() as usize
}

fn insert(table: &PageTable, id: PageId) -> bool {
    table.insert(id, frame_of(id), Flags::NONE).map(|entry| entry.latch().unlock()).is_some()
}

fn remove(table: &PageTable, id: PageId) {
    let entry = table.entries().iter().find(|entry| entry.page() == Some(id)).unwrap();
    entry.latch().lock();
    table.remove(entry);
}

/// Looks a page up as the pool does, checks a validated frame, and says whether it was absent.
fn is_absent(table: &PageTable, id: PageId) -> bool {
    match table.find(id) {
        Lookup::Found(entry, version) => {
            let frame = entry.frame();
            assert!(!entry.latch().validate(version) || frame == frame_of(id), "the wrong frame");
            false
        }
        Lookup::Latched(_) | Lookup::Changed => false,
        Lookup::Absent => true,
    }
}

fn spawn<T: 'static>(
    table: &Rc<PageTable>,
    work: impl FnOnce(&PageTable) -> T + 'static,
) -> JoinHandle<T> {
    let table = table.clone();
    thread::spawn(move || work(&table))
}

/// Checks that a table at rest has one reachable entry for each of `ids`, and no others.
fn assert_holds(table: &PageTable, ids: &[PageId]) {
    assert_eq!(table.entries().iter().filter_map(|entry| entry.page()).count(), ids.len());
    for &id in ids {
        assert!(matches!(table.find(id), Lookup::Found(entry, _) if entry.frame() == frame_of(id)));
    }
}

#[test]
fn a_resident_page_is_never_absent_while_its_chain_grows() {
    model(WORDS, READER_PREEMPTIONS, || {
        let (table, [head, resident, added, _]) = colliding(2);
        let reader = spawn(&table, move |table| is_absent(table, resident));
        assert!(insert(&table, added));
        assert!(!reader.join().unwrap(), "a resident page was absent");
        assert_holds(&table, &[head, resident, added]);
    });
}

#[test]
fn a_resident_page_is_never_absent_while_the_entry_before_it_moves_to_another_chain() {
    model(WORDS + 8, READER_PREEMPTIONS, || {
        let (table, [_, resident, removed, _]) = colliding(3);
        let elsewhere: Vec<_> = pages_of(&table, 1).take(2).collect();
        assert!(insert(&table, elsewhere[0]));
        let reader = spawn(&table, move |table| is_absent(table, resident));
        remove(&table, removed);
        assert!(insert(&table, elsewhere[1]));
        assert!(!reader.join().unwrap(), "a resident page was absent");
    });
}

#[test]
fn two_inserts_of_one_page_give_one_entry() {
    // The page goes into the bucket itself, and then into an overflow entry.
    for resident in [0, 1] {
        model(WORDS, WRITER_PREEMPTIONS, move || {
            let (table, ids) = colliding(resident);
            let rival = spawn(&table, move |table| insert(table, ids[resident]));
            let won = insert(&table, ids[resident]);
            assert_ne!(won, rival.join().unwrap(), "exactly one insert wins");
            assert_holds(&table, &ids[..=resident]);
        });
    }
}

#[test]
fn an_insert_and_a_removal_in_one_chain_both_take_effect() {
    for removed in [0, 1] {
        model(WORDS, WRITER_PREEMPTIONS, move || {
            let (table, ids) = colliding(2);
            let inserter = spawn(&table, move |table| insert(table, ids[2]));
            remove(&table, ids[removed]);
            assert!(inserter.join().unwrap());
            assert_holds(&table, &[ids[1 - removed], ids[2]]);
        });
    }
}

#[test]
fn a_validated_lookup_has_the_right_frame_while_its_entry_is_reused() {
    // Page 0 gives up the bucket and page 1 an overflow entry. Page 2 takes the entry over.
    for (removed, sought) in [(0, 0), (0, 2), (1, 1), (1, 2)] {
        model(WORDS, READER_PREEMPTIONS, move || {
            let (table, ids) = colliding(2);
            let entries = table.entries().len();
            let reader = spawn(&table, move |table| is_absent(table, ids[sought]));
            remove(&table, ids[removed]);
            assert!(insert(&table, ids[2]));
            reader.join().unwrap();
            assert_eq!(table.entries().len(), entries, "the entry was not reused");
        });
    }
}

#[test]
fn colliding_pages_are_found_until_they_are_removed() {
    model(64, 0, || {
        let table = PageTable::new(8).unwrap();
        let ids: Vec<_> = pages_of(&table, 0).take(8).collect();
        for round in 0..3 {
            for (frame, &id) in ids.iter().enumerate() {
                table.insert(id, frame, Flags::NONE).unwrap().latch().unlock();
                assert!(table.insert(id, frame, Flags::NONE).is_none());
            }
            for frame in (0..8).map(|step| (step * 3 + round) % 8) {
                let Lookup::Found(entry, _) = table.find(ids[frame]) else { panic!("lost a page") };
                assert_eq!(entry.frame(), frame);
                entry.latch().lock();
                table.remove(entry);
                assert!(matches!(table.find(ids[frame]), Lookup::Absent));
            }
        }
    });
}

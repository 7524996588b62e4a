//! The latch, guarding relaxed words as it does in a frame (the Atomic Access rule).

use std::{rc::Rc, sync::atomic::Ordering::Relaxed};

use loom::{cell::Cell, thread};

use crate::{
    latch::Latch,
    sync::{AtomicU64, model},
};

#[derive(Default)]
struct Page {
    latch: Latch,
    words: [AtomicU64; 2],
}

impl Page {
    fn write(&self, value: u64) {
        self.latch.lock();
        self.words.iter().for_each(|word| word.store(value, Relaxed));
        self.latch.unlock();
    }

    fn read(&self) -> Option<[u64; 2]> {
        let version = self.latch.version()?;
        let words = self.words.each_ref().map(|word| word.load(Relaxed));
        self.latch.validate(version).then_some(words)
    }
}

/// Loom fails the model when a write to the cell is not ordered with every other access.
#[derive(Default)]
struct Counter {
    latch: Latch,
    count: Cell<u32>,
}

impl Counter {
    fn increment(&self) {
        self.latch.lock();
        self.count.set(self.count.get() + 1);
        self.latch.unlock();
    }

    fn read_shared(&self) {
        if self.latch.version().is_some_and(|version| self.latch.try_share(version)) {
            self.count.get();
            self.latch.unshare();
        }
    }
}

#[test]
fn an_optimistic_reader_never_validates_a_torn_read() {
    model(3, 2, || {
        let page = Rc::new(Page::default());
        let other = page.clone();
        let reader = thread::spawn(move || other.read());
        page.write(1);
        page.write(2);
        if let Some([first, second]) = reader.join().unwrap() {
            assert_eq!(first, second, "a torn read was validated");
        }
        assert_eq!(page.read(), Some([2, 2]));
    });
}

#[test]
fn an_exclusive_holder_excludes_another() {
    model(1, 3, || {
        let counter = Rc::new(Counter::default());
        let other = counter.clone();
        let writer = thread::spawn(move || other.increment());
        counter.increment();
        writer.join().unwrap();
        assert_eq!(counter.count.get(), 2);
    });
}

#[test]
fn an_exclusive_holder_excludes_shared_ones() {
    model(1, 2, || {
        let counter = Rc::new(Counter::default());
        let readers =
            [counter.clone(), counter.clone()].map(|it| thread::spawn(move || it.read_shared()));
        if counter.latch.try_lock() {
            counter.count.set(1);
            counter.latch.unlock();
        }
        readers.into_iter().for_each(|reader| reader.join().unwrap());
        assert!(counter.latch.try_lock(), "a holder was left behind");
    });
}

#[test]
fn sharing_keeps_writers_out_and_optimistic_readers_in() {
    model(1, 0, || {
        let latch = Latch::default();
        let version = latch.version().unwrap();
        assert!(latch.try_share(version) && latch.validate(version) && !latch.try_lock());
        latch.unshare();
        assert!(
            latch.try_upgrade(version) && latch.version().is_none() && !latch.try_share(version)
        );
        latch.unlock();
        assert!(!latch.validate(version) && latch.version().is_some());
    });
}

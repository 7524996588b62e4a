//! ARC, after Megiddo and Modha, FAST 2003.

use std::collections::BTreeMap;

use super::{Access, policies::Policy};

/// The cached pages that were seen once and more often, and the ghosts of each.
const ONCE: usize = 0;
const OFTEN: usize = 1;
const ONCE_GHOSTS: usize = 2;
const OFTEN_GHOSTS: usize = 3;

pub(super) struct Arc {
    frames: usize,
    /// The size that `ONCE` aims for.
    target: f64,
    /// Each list's pages, by when they joined it.
    lists: [BTreeMap<u64, usize>; 4],
    places: Vec<Option<(usize, u64)>>,
    moves: u64,
}

impl Arc {
    pub(super) fn new(frames: usize, pages: usize) -> Self {
        Self { frames, target: 0.0, lists: Default::default(), places: vec![None; pages], moves: 0 }
    }

    fn place(&mut self, page: usize, list: Option<usize>) {
        self.moves += 1;
        let place = list.map(|list| (list, self.moves));
        if let Some((list, since)) = std::mem::replace(&mut self.places[page], place) {
            self.lists[list].remove(&since);
        }
        if let Some(list) = list {
            self.lists[list].insert(self.moves, page);
        }
    }

    fn move_oldest(&mut self, from: usize, to: Option<usize>) -> usize {
        let page = *self.lists[from].values().next().expect("the list has a page");
        self.place(page, to);
        page
    }

    fn replace(&mut self, was_often: bool) -> usize {
        let once = self.lists[ONCE].len() as f64;
        let is_over = once > self.target || was_often && once == self.target;
        if once > 0.0 && is_over || self.lists[OFTEN].is_empty() {
            self.move_oldest(ONCE, Some(ONCE_GHOSTS))
        } else {
            self.move_oldest(OFTEN, Some(OFTEN_GHOSTS))
        }
    }
}

impl Policy for Arc {
    fn access(&mut self, _: usize, Access { page, .. }: Access, _: bool, evicted: &mut Vec<usize>) {
        let lens = self.lists.each_ref().map(BTreeMap::len);
        let list = self.places[page].map(|it| it.0);
        let step = |over: usize, under: usize| (lens[over] as f64 / lens[under] as f64).max(1.0);
        let all: usize = lens.iter().sum();
        match list {
            Some(ONCE_GHOSTS) => {
                self.target =
                    (self.target + step(OFTEN_GHOSTS, ONCE_GHOSTS)).min(self.frames as f64);
                evicted.push(self.replace(false));
            }
            Some(OFTEN_GHOSTS) => {
                self.target = (self.target - step(ONCE_GHOSTS, OFTEN_GHOSTS)).max(0.0);
                evicted.push(self.replace(true));
            }
            None if lens[ONCE] == self.frames => evicted.push(self.move_oldest(ONCE, None)),
            None if all >= self.frames => {
                if lens[ONCE] + lens[ONCE_GHOSTS] == self.frames {
                    self.move_oldest(ONCE_GHOSTS, None);
                } else if all == 2 * self.frames {
                    self.move_oldest(OFTEN_GHOSTS, None);
                }
                evicted.push(self.replace(false));
            }
            _ => {}
        }
        self.place(page, Some(if list.is_some() { OFTEN } else { ONCE }));
    }
}

//! Eviction policies over densely numbered pages.

use std::collections::BTreeSet;

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use yieldstore_bufpool::{
    PageId,
    watt::{self, History},
};

use super::{Access, Trace};

pub(super) trait Policy {
    /// Notes an access, and adds the pages that make room for it to `evicted`.
    fn access(&mut self, time: usize, access: Access, is_hit: bool, evicted: &mut Vec<usize>);
}

pub(super) struct Clock {
    frames: usize,
    ring: Vec<usize>,
    hand: usize,
    referenced: Vec<bool>,
}

impl Clock {
    pub(super) fn new(frames: usize, pages: usize) -> Self {
        Self { frames, ring: Vec::new(), hand: 0, referenced: vec![false; pages] }
    }
}

impl Policy for Clock {
    fn access(&mut self, _: usize, access: Access, is_hit: bool, evicted: &mut Vec<usize>) {
        if !is_hit && self.ring.len() < self.frames {
            self.ring.push(access.page);
        } else if !is_hit {
            while std::mem::take(&mut self.referenced[self.ring[self.hand]]) {
                self.hand = (self.hand + 1) % self.frames;
            }
            evicted.push(std::mem::replace(&mut self.ring[self.hand], access.page));
            self.hand = (self.hand + 1) % self.frames;
        }
        self.referenced[access.page] = true;
    }
}

type Rank = (usize, usize);

/// A policy under which each access gives its page a rank, and the lowest goes.
pub(super) struct Ranked {
    frames: usize,
    ranks_by_time: Vec<Rank>,
    ranks_by_page: Vec<Rank>,
    cached: BTreeSet<(Rank, usize)>,
}

impl Ranked {
    fn new(frames: usize, trace: &Trace, ranks_by_time: Vec<Rank>) -> Self {
        let ranks_by_page = vec![(0, 0); trace.ids.len()];
        Self { frames, ranks_by_time, ranks_by_page, cached: BTreeSet::new() }
    }

    pub(super) fn lru(frames: usize, trace: &Trace) -> Self {
        Self::new(frames, trace, (0..trace.accesses.len()).map(|time| (time, 0)).collect())
    }

    /// It remembers every evicted page, which favours it.
    pub(super) fn lru_2(frames: usize, trace: &Trace) -> Self {
        let mut last = vec![0; trace.ids.len()];
        let rank =
            |(access, time): (&Access, _)| (std::mem::replace(&mut last[access.page], time), time);
        Self::new(frames, trace, trace.accesses.iter().zip(1..).map(rank).collect())
    }

    pub(super) fn optimum(frames: usize, trace: &Trace) -> Self {
        let mut next = vec![0; trace.ids.len()];
        let rank = |(access, from_end): (&Access, _)| {
            (std::mem::replace(&mut next[access.page], from_end), 0)
        };
        let mut ranks: Vec<_> = trace.accesses.iter().rev().zip(1..).map(rank).collect();
        ranks.reverse();
        Self::new(frames, trace, ranks)
    }
}

impl Policy for Ranked {
    fn access(
        &mut self,
        time: usize,
        Access { page, .. }: Access,
        is_hit: bool,
        evicted: &mut Vec<usize>,
    ) {
        if is_hit {
            self.cached.remove(&(self.ranks_by_page[page], page));
        } else if self.cached.len() == self.frames {
            evicted.extend(self.cached.pop_first().map(|(_, page)| page));
        }
        self.ranks_by_page[page] = self.ranks_by_time[time];
        self.cached.insert((self.ranks_by_page[page], page));
    }
}

/// Cached pages, of which the engine's sampling picks the least valuable.
struct Frames {
    count: usize,
    pages: Vec<usize>,
    rng: SmallRng,
}

impl Frames {
    fn new(count: usize) -> Self {
        Self { count, pages: Vec::new(), rng: SmallRng::seed_from_u64(1) }
    }

    fn admit(&mut self, page: usize, value: impl Fn(usize) -> f32, evicted: &mut Vec<usize>) {
        if self.pages.len() == self.count {
            let draw = |_| self.rng.random_range(0..self.count);
            let drawn = (0..watt::sample_len(self.count)).map(draw);
            let mut sample: Vec<_> = drawn.map(|at| (value(self.pages[at]), at)).collect();
            let victims: BTreeSet<_> = watt::victims(&mut sample).iter().map(|it| it.1).collect();
            evicted.extend(victims.into_iter().rev().map(|at| self.pages.swap_remove(at)));
        }
        self.pages.push(page);
    }
}

/// The engine's policy.
pub(super) struct Watt<'t> {
    frames: Frames,
    watt: watt::Watt,
    ids: &'t [u64],
    histories: Vec<History>,
    write_weight: f32,
    is_calibrated: bool,
}

impl<'t> Watt<'t> {
    pub(super) fn new(
        frames: usize,
        trace: &'t Trace,
        write_weight: f32,
        is_calibrated: bool,
    ) -> Result<Self> {
        let histories = trace.ids.iter().map(|_| History::default()).collect();
        let watt = watt::Watt::new(frames)?;
        let frames = Frames::new(frames);
        Ok(Self { frames, watt, ids: &trace.ids, histories, write_weight, is_calibrated })
    }
}

impl Policy for Watt<'_> {
    fn access(&mut self, _: usize, access: Access, is_hit: bool, evicted: &mut Vec<usize>) {
        let watt = &self.watt;
        let histories = &self.histories;
        let id = |page| PageId::data(self.ids[page]);
        if !is_hit {
            let Frames { pages, rng, .. } = &mut self.frames;
            watt.learn_if_due(pages.len(), || {
                Some(&histories[pages[rng.random_range(0..pages.len())]])
            });
            let value = |page: usize| match self.is_calibrated {
                true => watt.value(&histories[page], self.write_weight),
                false => histories[page].rate(watt.now(), self.write_weight),
            };
            self.frames.admit(access.page, value, evicted);
            for &page in &*evicted {
                watt.retire(id(page), &histories[page]);
            }
            watt.admit(id(access.page), &histories[access.page]);
        }
        watt.record_access(&histories[access.page]);
        if access.is_write {
            histories[access.page].record_write(watt.now());
        }
    }
}

/// The frequency estimate of Khalaji et al., PVLDB 18(13): the time to the next access is the mean
/// gap between accesses or the time since the last, whichever is longer. Recency breaks ties.
pub(super) struct Sampled {
    frames: Frames,
    /// Each cached page's last access and mean gap.
    pages: Vec<(usize, Option<f32>)>,
}

impl Sampled {
    pub(super) fn new(frames: usize, pages: usize) -> Self {
        Self { frames: Frames::new(frames), pages: vec![(0, None); pages] }
    }
}

impl Policy for Sampled {
    fn access(
        &mut self,
        time: usize,
        Access { page, .. }: Access,
        is_hit: bool,
        evicted: &mut Vec<usize>,
    ) {
        let idle = |page: usize| (time - self.pages[page].0) as f32;
        if !is_hit {
            let value = |page: usize| {
                self.pages[page].1.map_or(-idle(page), |gap| gap.max(idle(page)).recip())
            };
            self.frames.admit(page, value, evicted);
        }
        let gap = self.pages[page].1.map_or(idle(page), |gap| gap.midpoint(idle(page)));
        self.pages[page] = (time, is_hit.then_some(gap));
    }
}

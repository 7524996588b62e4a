//! WATT (Write-Aware Timestamp Tracking): what a page is worth, judged by when it was last read and
//! written. Time is counted in *epochs*, and one passes each time a sixteenth of the cache is replaced.
//! The `calibration` module turns such a history into the hits to expect.
//!
//! It depends on nothing else in the pool, so a trace simulator can drive it.

use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use yieldstore_runtime::{
    Mapping, Result,
    ablation::{self, Technique},
    local, prefetch,
};
use zerocopy::FromZeros;

use super::calibration::{Calibration, Standing};
use crate::page::PageId;

/// The most pages that are sampled at once. Their cache misses overlap.
pub(crate) const SAMPLE_LEN: usize = 256;
/// One sampled page in this many is evicted.
const SAMPLES_PER_VICTIM: usize = 12;
/// What the pool takes a write to cost, in reads.
pub const WRITE_WEIGHT: f32 = 1.0;

/// How many uses each timestamp stands for: the `i`th newest means `i` uses since then. First come
/// eight accesses and then four writes. The newest access counts only a tenth, since a single access
/// says little.
const WEIGHTS: [f32; 12] = [0.1, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 1.0, 2.0, 3.0, 4.0];
/// A *ghost* is the history of an evicted page. More of them would break the bound on memory.
const GHOSTS_PER_FRAME: usize = 4;
/// The count of arrivals is updated about this many times an epoch.
const STEPS_PER_EPOCH: u64 = 32;
const EPOCHS_PER_TURNOVER: u64 = 16;
const EPOCHS_PER_LESSON: u16 = 2;
/// A lesson looks at this many cached pages at most, and at four times as many ghosts.
const CENSUS_LEN: usize = 2048;
/// In a larger cache, only a sample of the uses is counted, so that cores seldom write the same line.
const FRAMES_COUNTED: usize = 16 << 10;

/// The policy's clock, and what it remembers of evicted pages.
pub struct Watt {
    /// The current epoch. It is never zero, which marks an unused timestamp. It wraps, and so do ages.
    now: CachePadded<AtomicU16>,
    /// How many pages have entered the cache.
    arrivals: CachePadded<AtomicU64>,
    arrivals_per_epoch: u64,
    /// Indexed by a hash of the page id. A newcomer replaces whoever is there.
    ghosts: Mapping<Ghost>,
    calibration: Calibration,
    /// One use in this many is counted.
    use_odds: usize,
    /// The epoch of the last lesson.
    learned: AtomicU16,
}

#[derive(FromZeros)]
#[repr(C, align(32))]
struct Ghost {
    page: AtomicU64,
    history: History,
}

impl Watt {
    /// The policy for a pool of this many frames.
    pub fn new(frames: usize) -> Result<Self> {
        Ok(Self {
            now: CachePadded::new(AtomicU16::new(1)),
            arrivals: CachePadded::default(),
            arrivals_per_epoch: (frames as u64 / EPOCHS_PER_TURNOVER).max(1),
            ghosts: Mapping::zeroed(frames * GHOSTS_PER_FRAME)?,
            calibration: Calibration::new(frames),
            use_odds: frames.div_ceil(FRAMES_COUNTED),
            learned: AtomicU16::new(1),
        })
    }

    /// The current epoch.
    #[inline(always)]
    pub fn now(&self) -> u16 {
        self.now.load(Relaxed)
    }

    /// The epochs since the start, with their fraction.
    pub(crate) fn time(&self) -> f64 {
        self.arrivals.load(Relaxed) as f64 / self.arrivals_per_epoch as f64
    }

    /// Gives a page that enters the pool the history that it left with, or an empty one.
    pub fn admit(&self, id: PageId, history: &History) {
        let ghost = self.ghost(id);
        let known = ghost.page.load(Relaxed) == id.to_bits() && ablation::uses(Technique::Ghosts);
        history.store(if known { ghost.history.load() } else { [0; 3] });
        if known {
            ghost.page.store(0, Relaxed);
        }
        self.count_arrival();
    }

    /// Notes an access. It stores nothing if the page has already had one in this epoch.
    #[inline(always)]
    pub fn record_access(&self, history: &History) {
        let now = self.now();
        if history.accesses[0].load(Relaxed) as u16 != now {
            self.record_new_access(history, now);
        }
    }

    #[inline(never)]
    fn record_new_access(&self, history: &History, now: u16) {
        if local::random_below(self.use_odds) == 0
            && let Some(standing) = history.standing(now)
        {
            self.calibration.count_uses(standing, self.use_odds as u32);
        }
        history.record_access(now);
    }

    /// The reads that keeping a page for one more epoch is expected to save. Each write that it saves
    /// counts as `write_weight` reads.
    #[inline]
    pub fn value(&self, history: &History, write_weight: f32) -> f32 {
        let now = self.now();
        if !ablation::uses(Technique::Calibration) {
            return history.rate(now, write_weight);
        }
        history.standing(now).map_or(0.0, |standing| {
            self.calibration.value(standing) * (1.0 + write_weight * history.write_share(now))
        })
    }

    /// Brings the values up to date, if that is due. `draw` gives the history of one of `slots` places
    /// chosen at random, if that place has a page.
    pub fn learn_if_due<'h>(&self, slots: usize, mut draw: impl FnMut() -> Option<&'h History>) {
        let now = self.now();
        let last = self.learned.load(Relaxed);
        let epochs = now.wrapping_sub(last);
        // A thread that has read the clock long ago finds the last lesson in the future.
        if !(EPOCHS_PER_LESSON..u16::MAX / 2).contains(&epochs)
            || self.learned.compare_exchange(last, now, Relaxed, Relaxed).is_err()
        {
            return;
        }
        let draws = slots.div_ceil(4).min(CENSUS_LEN);
        let cached = (0..draws).filter_map(|_| draw()?.standing(now));
        // Ghosts lie where their hash says, so any stretch of them is a fair sample.
        let len = (4 * draws).min(self.ghosts.len());
        let stretch = &self.ghosts[local::random_below(self.ghosts.len() - len + 1)..][..len];
        let evicted = stretch.iter().filter(|ghost| ghost.page.load(Relaxed) != 0);
        let evicted = evicted.filter_map(|ghost| ghost.history.standing(now));
        let cached = cached.map(|standing| (standing, slots as f32 / draws as f32));
        let evicted = evicted.map(|standing| (standing, self.ghosts.len() as f32 / len as f32));
        self.calibration.learn(epochs, cached.chain(evicted));
    }

    /// Moves the clock on by one page. Only one call in `step`, chosen at random, adds to the shared
    /// count, and then it adds `step`. So misses on different cores seldom write the same cache line.
    pub(crate) fn count_arrival(&self) {
        let step = (self.arrivals_per_epoch / STEPS_PER_EPOCH).max(1);
        if local::random_below(step as usize) == 0 {
            let epochs = (self.arrivals.fetch_add(step, Relaxed) + step) / self.arrivals_per_epoch;
            let now = (epochs % u64::from(u16::MAX)) as u16 + 1;
            if now != self.now() {
                self.now.store(now, Relaxed);
            }
        }
    }

    /// Remembers the history of a page that leaves the pool.
    pub fn retire(&self, id: PageId, history: &History) {
        if !history.is_empty() {
            self.ghost(id).page.store(id.to_bits(), Relaxed);
            self.ghost(id).history.store(history.load());
        }
    }

    /// Starts fetching what admitting or retiring the page will touch.
    pub(crate) fn prefetch(&self, id: PageId) {
        prefetch(self.ghost(id));
    }

    fn ghost(&self, id: PageId) -> &Ghost {
        &self.ghosts[id.place_among(self.ghosts.len())]
    }
}

/// How many pages to sample at once. A small pool takes fewer, so that few frames stand empty.
pub fn sample_len(frames: usize) -> usize {
    (frames / 16).clamp(SAMPLES_PER_VICTIM, SAMPLE_LEN)
}

/// The least valuable twelfth of a sample. This finds better victims than taking the worst page of
/// each group of twelve, where a group may have two cold pages or none.
pub fn victims<T>(sample: &mut [(f32, T)]) -> &[(f32, T)] {
    let count = sample.len().div_ceil(SAMPLES_PER_VICTIM);
    if count < sample.len() {
        sample.select_nth_unstable_by(count, |a, b| a.0.total_cmp(&b.0));
    }
    &sample[..count]
}

/// The epochs of a page's last eight accesses and four writes, as shift registers of 16-bit
/// timestamps. A race between two updates loses one, which is harmless.
#[derive(Default, FromZeros)]
pub struct History {
    accesses: [AtomicU64; 2],
    writes: AtomicU64,
}

impl History {
    fn record_access(&self, now: u16) {
        let newer = self.accesses[0].load(Relaxed);
        if newer as u16 != now {
            self.accesses[0].store(newer << 16 | u64::from(now), Relaxed);
            self.accesses[1].store(self.accesses[1].load(Relaxed) << 16 | newer >> 48, Relaxed);
        }
    }

    /// Stores nothing if the page has already been changed in this epoch.
    #[inline]
    pub fn record_write(&self, now: u16) {
        let writes = self.writes.load(Relaxed);
        if writes as u16 != now {
            self.writes.store(writes << 16 | u64::from(now), Relaxed);
        }
    }

    #[inline]
    fn standing(&self, now: u16) -> Option<Standing> {
        let [newer, older, _] = self.load();
        (newer as u16 != 0).then(|| Standing::new(zerocopy::transmute!([newer, older]), now))
    }

    /// The share of the last four accesses that came with a write.
    #[inline]
    fn write_share(&self, now: u16) -> f32 {
        let [accesses, _, writes] = self.load();
        if writes == 0 {
            return 0.0;
        }
        let ages = |word: u64| {
            let epochs: [u16; 4] = zerocopy::transmute!(word);
            epochs.into_iter().filter(|&epoch| epoch != 0).map(|epoch| now.wrapping_sub(epoch))
        };
        let oldest = ages(accesses).max().unwrap_or(0);
        let writes = ages(writes).filter(|&age| age <= oldest).count();
        (writes as f32 / ages(accesses).count().max(1) as f32).min(1.0)
    }

    /// WATT's estimate of the uses in an epoch: the highest rate over the last `i` accesses for any `i`,
    /// plus the same for writes. The loop has no branches, so it runs in vector registers.
    #[inline]
    pub fn rate(&self, now: u16, write_weight: f32) -> f32 {
        let stamps: [u16; 12] = zerocopy::transmute!(self.load());
        let rates: [f32; 12] = std::array::from_fn(|at| {
            let weight = if stamps[at] == 0 { 0.0 } else { WEIGHTS[at] };
            weight / (f32::from(now.wrapping_sub(stamps[at])) + 1.0)
        });
        let highest =
            |rates: &[f32]| rates.iter().fold(0.0, |a: f32, &b| if b > a { b } else { a });
        highest(&rates[..8]) + write_weight * highest(&rates[8..])
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.accesses[0].load(Relaxed) == 0
    }

    pub(crate) fn clear(&self) {
        self.store([0; 3]);
    }

    #[inline]
    fn load(&self) -> [u64; 3] {
        let [newer, older, writes] = self.words();
        [newer.load(Relaxed), older.load(Relaxed), writes.load(Relaxed)]
    }

    fn store(&self, values: [u64; 3]) {
        self.words().into_iter().zip(values).for_each(|(word, value)| word.store(value, Relaxed));
    }

    #[inline]
    fn words(&self) -> [&AtomicU64; 3] {
        [&self.accesses[0], &self.accesses[1], &self.writes]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn history(accesses: &[u16], writes: &[u16]) -> History {
        let history = History::default();
        accesses.iter().for_each(|&epoch| history.record_access(epoch));
        writes.iter().for_each(|&epoch| history.record_write(epoch));
        history
    }

    #[test]
    fn the_rate_is_the_best_rate_of_access_plus_the_best_rate_of_writing() {
        assert_eq!(history(&[10, 10, 10], &[]).rate(10, 1.0), 0.1);
        assert_eq!(history(&[1, 7, 9], &[]).rate(10, 1.0), 2.0 / 4.0);
        assert_eq!(history(&[1, 7, 9], &[7]).rate(10, 1.0), 2.0 / 4.0 + 1.0 / 4.0);
        assert_eq!(history(&[1, 2, 3, 4, 5, 6, 7, 8, 9], &[]).rate(17, 1.0), 8.0 / 16.0);
    }

    #[test]
    fn a_page_is_worth_more_the_more_of_its_accesses_were_writes() {
        let watt = Watt::new(1024).unwrap();
        watt.now.store(10, Relaxed);
        let value = |writes: &[u16]| watt.value(&history(&[3, 5, 7, 8, 9], writes), 1.0);
        assert_eq!(value(&[3]), value(&[]));
        assert_eq!(value(&[5, 9]), 1.5 * value(&[]));
        assert_eq!(value(&[5, 7, 8, 9]), 2.0 * value(&[]));
    }

    #[test]
    fn ages_survive_the_clock_wrapping() {
        assert_eq!(history(&[u16::MAX, 1], &[]).rate(2, 1.0), 2.0 / 4.0);
    }

    #[test]
    fn an_evicted_page_comes_back_with_its_history_and_a_stranger_with_none() {
        let (watt, returned) = (Watt::new(1024).unwrap(), History::default());
        watt.retire(PageId::data(7), &history(&[1, 7, 9], &[7]));
        watt.admit(PageId::data(7), &returned);
        assert_eq!(returned.rate(10, 1.0), 0.75);
        watt.admit(PageId::data(8), &returned);
        assert!(returned.is_empty());
    }
}

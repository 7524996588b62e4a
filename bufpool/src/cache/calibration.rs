//! What the histories of pages have turned out to be worth in this workload.
//!
//! WATT takes a page's past rate of use for its future one. That is a fair guess, but whether a page that
//! was used twice beats one that has just arrived depends on the workload. So pages are sorted into
//! *classes* by their history, and for each class and age this counts the pages that wait and those that
//! are used again. A page's value is then the best rate of hits that keeping it can yield, as in "LHD:
//! Improving Cache Hit Rate by Maximizing Hit Density" (Beckmann, Chen and Cidon, NSDI 2018). Evicted
//! pages count too, as long as they are remembered, so it also learns what it should have kept.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

/// The classes of pages with 2, with 3, with 4 to 7 and with 8 known accesses each differ by the gap between
/// those, in powers of two. That is the mean gap of a full history, and otherwise the last gap, which tells
/// sooner that a page's use has changed. One more class is for pages with a single access.
const GAPS: usize = 8;
const CLASSES: usize = 1 + 4 * GAPS;
/// Ages are exact up to 4 epochs, and then have two steps for each doubling.
const AGES: usize = 24;
/// Each memory corrects the estimate before it, and the first corrects WATT's own. The long one halves while
/// the cache is replaced 40 times. The short one halves in about one turnover, and so follows a workload that
/// changes, wherever it has seen enough to outweigh the long one.
const MEMORIES: [Memory; 2] =
    [Memory { decay: 0.999, prior_share: 0.2 }, Memory { decay: 0.95, prior_share: 4.0 }];
/// In that estimate, a single access says little.
const SINGLE_ACCESS_WEIGHT: f32 = 0.1;

type Grid<T> = [[T; AGES]; CLASSES];

struct Memory {
    /// What is left of an observation after an epoch.
    decay: f32,
    /// The estimate before this one counts as much as watching this share of the cache for one epoch.
    prior_share: f32,
}

/// The class of a page, and how long ago it was last used.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct Standing {
    class: usize,
    age: usize,
}

impl Standing {
    /// `accesses` are epochs, newest first and with zero for none. The first is not zero.
    #[inline]
    pub(super) fn new(accesses: [u16; 8], now: u16) -> Self {
        let (group, gaps) = match accesses.map(|epoch| epoch != 0) {
            [_, false, ..] => (0, 0),
            [_, _, false, ..] => (0, 1),
            [_, _, _, false, ..] => (1, 1),
            [.., false] => (2, 1),
            _ => (3, 7),
        };
        let gap = accesses[0].wrapping_sub(accesses[gaps]).checked_div(gaps as u16);
        let class =
            gap.map_or(0, |gap| 1 + group * GAPS + (gap.max(1).ilog2() as usize).min(GAPS - 1));
        let age = usize::from(now.wrapping_sub(accesses[0]));
        let doublings = age.max(2).ilog2() as usize;
        let step = 2 * doublings + (age >> (doublings - 1) & 1);
        Self { class, age: if age < 4 { age } else { step.min(AGES - 1) } }
    }
}

/// The first epoch of a step of age.
fn start_of(age: usize) -> f32 {
    (if age < 4 { age } else { (2 + age % 2) << (age / 2 - 1) }) as f32
}

pub(super) struct Calibration {
    /// The bits of an `f32`: the hits to expect in an epoch.
    values: Box<Grid<AtomicU32>>,
    /// The uses since the last lesson.
    new_uses: Box<Grid<AtomicU32>>,
    observed: Mutex<Box<Grid<[Observed; MEMORIES.len()]>>>,
    frames: f32,
}

#[derive(Clone, Copy, Default)]
struct Observed {
    uses: f32,
    /// The epochs that all pages together have spent in this standing.
    waited: f32,
}

impl Calibration {
    pub(super) fn new(frames: usize) -> Self {
        let grid = || Box::new([(); CLASSES].map(|()| Default::default()));
        let calibration = Self {
            values: grid(),
            new_uses: grid(),
            observed: Mutex::new(Box::new([[Default::default(); AGES]; CLASSES])),
            frames: frames as f32,
        };
        calibration.learn(0, std::iter::empty());
        calibration
    }

    #[inline]
    pub(super) fn value(&self, Standing { class, age }: Standing) -> f32 {
        f32::from_bits(self.values[class][age].load(Relaxed))
    }

    /// Notes that this many pages have been used while they had this standing.
    pub(super) fn count_uses(&self, Standing { class, age }: Standing, pages: u32) {
        self.new_uses[class][age].fetch_add(pages, Relaxed);
    }

    /// Works out the values anew after `epochs` have passed. `census` is a sample of the pages, each with
    /// the number of pages that it stands for.
    pub(super) fn learn(&self, epochs: u16, census: impl Iterator<Item = (Standing, f32)>) {
        let mut observed = self.observed.lock();
        let kept = MEMORIES.map(|memory| memory.decay.powi(epochs.into()));
        let new_uses = self.new_uses.as_flattened();
        for (cells, uses) in observed.as_flattened_mut().iter_mut().zip(new_uses) {
            let uses = uses.swap(0, Relaxed) as f32;
            for (cell, kept) in cells.iter_mut().zip(kept) {
                *cell = Observed { uses: cell.uses * kept + uses, waited: cell.waited * kept };
            }
        }
        for (Standing { class, age }, pages) in census {
            for cell in &mut observed[class][age] {
                cell.waited += pages * f32::from(epochs);
            }
        }
        let correct = |chance: f32, (cell, memory): (&Observed, Memory)| {
            let weight = memory.prior_share * self.frames;
            (cell.uses + chance * weight) / (cell.waited + weight)
        };
        for (class, (observed, values)) in observed.iter().zip(&*self.values).enumerate() {
            let chances = std::array::from_fn(|age| {
                observed[age].iter().zip(MEMORIES).fold(prior(class, age), correct).min(1.0)
            });
            for (age, value) in values.iter().enumerate() {
                value.store(best_rate(&chances, age).to_bits(), Relaxed);
            }
        }
    }
}

/// WATT's rate for a typical page of this standing.
fn prior(class: usize, age: usize) -> f32 {
    let age = start_of(age).midpoint(start_of(age + 1)) + 1.0;
    let repeated = class.checked_sub(1).map_or(0.0, |class| {
        let accesses = [2.0, 3.0, 4.0, 8.0][class / GAPS];
        let mean_gap = 1.5 * f32::from(1u8 << (class % GAPS));
        accesses / (age + mean_gap * (accesses - 1.0))
    });
    repeated.max(SINGLE_ACCESS_WEIGHT / age)
}

/// The hits for each epoch in the cache, if a page of this age is kept for the best length of time.
/// `chances` are those of a use within one epoch, at each age. Uses at age zero leave no trace.
fn best_rate(chances: &[f32; AGES], age: usize) -> f32 {
    let mut unused = 1.0;
    let mut time = 0.0;
    let mut best = 0.0f32;
    for (step, chance) in chances.iter().enumerate().skip(age.max(1)) {
        let width = start_of(step + 1) - start_of(step);
        // On average the page is halfway through its own step.
        let epochs = if step == age { width.midpoint(1.0) } else { width };
        let uses = chance * epochs;
        let still_unused = unused / (1.0 + uses + uses * uses / 2.0);
        time += epochs * f32::midpoint(unused, still_unused);
        unused = still_unused;
        best = best.max((1.0 - unused) / time);
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    fn once(age: u16) -> Standing {
        Standing::new([1, 0, 0, 0, 0, 0, 0, 0], 1 + age)
    }

    #[test]
    fn each_age_lies_in_its_step_even_when_the_clock_wraps() {
        for age in 0..3072 {
            let step = once(age).age;
            assert!((start_of(step)..start_of(step + 1)).contains(&f32::from(age)), "{age}");
        }
        let wrapped = Standing::new([2, u16::MAX - 1, 0, 0, 0, 0, 0, 0], 9);
        assert_eq!(wrapped, Standing::new([14, 10, 0, 0, 0, 0, 0, 0], 21));
    }

    #[test]
    fn pages_that_come_back_late_make_old_pages_worth_more_than_new_ones() {
        let calibration = Calibration::new(1000);
        assert!(calibration.value(once(1)) > calibration.value(once(20)));
        for _ in 0..100 {
            calibration.count_uses(once(25), 60);
            calibration.learn(1, (0..=25).map(|age| (once(age), 60.0)));
        }
        assert!(calibration.value(once(20)) > 2.0 * calibration.value(once(1)));
    }

    #[test]
    fn a_change_of_workload_soon_outweighs_a_long_past() {
        let calibration = Calibration::new(1000);
        let value_after = |epochs: u32, uses: u32| {
            for _ in 0..epochs {
                calibration.count_uses(once(2), uses);
                calibration.learn(1, std::iter::once((once(2), 1000.0)));
            }
            calibration.value(once(2))
        };
        let before = value_after(2000, 300);
        assert!(value_after(50, 0) < before / 3.0);
    }
}

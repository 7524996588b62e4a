//! YCSB's request distributions, after Gray et al., "Quickly generating billion-record synthetic
//! databases".

use rand::{RngExt, rngs::SmallRng};

const THETA: f64 = 0.99;
/// Riemann's zeta function at `THETA`.
const ZETA_LIMIT: f64 = -99.423_512_977_728;
/// YCSB draws from this many ranks whatever the table's size, and hashes them onto the rows.
const SCRAMBLED_RANKS: u64 = 10_000_000_000;

/// Ranks from zero, each as likely as `1 / (rank + 1) ^ THETA`.
pub(crate) struct Zipfian {
    ranks: u64,
    zeta: f64,
    eta: f64,
}

impl Zipfian {
    pub(crate) fn new(ranks: u64) -> Self {
        // The Euler-Maclaurin formula gives the sum in constant time, so a growing table is cheap.
        let count = ranks as f64;
        let power = count.powf(1.0 - THETA);
        let zeta = ZETA_LIMIT + power / (1.0 - THETA) + power / count / 2.0;
        let eta = (1.0 - 2f64.powf(1.0 - THETA) / power) / (1.0 - first_two() / zeta);
        Self { ranks, zeta, eta }
    }

    #[inline]
    fn rank(&self, rng: &mut SmallRng) -> u64 {
        let uniform: f64 = rng.random();
        if uniform * self.zeta < first_two() {
            return u64::from(uniform * self.zeta >= 1.0);
        }
        let share = (self.eta * (uniform - 1.0) + 1.0).powi((1.0 / (1.0 - THETA)).round() as i32);
        ((self.ranks as f64 * share) as u64).min(self.ranks - 1)
    }

    /// One of `rows` rows, with the popular ones spread over the table.
    #[inline]
    pub(crate) fn scrambled(&mut self, rng: &mut SmallRng, rows: u64) -> u64 {
        self.resize(SCRAMBLED_RANKS);
        fnv(self.rank(rng)) % rows
    }

    /// The same, but with a rank for each row and no more, so that the tail is not uniform.
    #[cfg(feature = "ablation")]
    pub(crate) fn spread(&mut self, rng: &mut SmallRng, rows: u64) -> u64 {
        self.resize(rows);
        fnv(self.rank(rng)) % rows
    }

    /// One of `rows` rows, with the newest the most popular.
    #[inline]
    pub(crate) fn latest(&mut self, rng: &mut SmallRng, rows: u64) -> u64 {
        self.resize(rows);
        rows - 1 - self.rank(rng)
    }

    #[inline]
    fn resize(&mut self, ranks: u64) {
        if self.ranks != ranks {
            *self = Self::new(ranks);
        }
    }
}

#[inline]
fn first_two() -> f64 {
    1.0 + 0.5f64.powf(THETA)
}

/// YCSB's `fnvhash64`.
#[inline]
fn fnv(number: u64) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    number.to_le_bytes().into_iter().fold(0xcbf2_9ce4_8422_2325, step).cast_signed().unsigned_abs()
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn shares(draw: fn(&mut Zipfian, &mut SmallRng, u64) -> u64) -> Vec<f64> {
        let mut zipfian = Zipfian::new(100);
        let mut rng = SmallRng::seed_from_u64(1);
        let mut shares = vec![0.0; 1000];
        for _ in 0..200_000 {
            shares[draw(&mut zipfian, &mut rng, 1000) as usize] += 1.0 / 200_000.0;
        }
        shares
    }

    fn sum(ranks: u32) -> f64 {
        (1..=ranks).map(|rank| f64::from(rank).powf(-THETA)).sum()
    }

    #[test]
    fn zeta_matches_the_plain_sum_and_ycsbs_constant() {
        assert!((Zipfian::new(1000).zeta - sum(1000)).abs() < 1e-6);
        assert!((Zipfian::new(SCRAMBLED_RANKS).zeta - 26.469_028_201_783).abs() < 1e-6);
    }

    #[test]
    fn latest_favours_the_newest_rows_by_zipfs_law() {
        let shares = shares(Zipfian::latest);
        for newest in [1, 2, 10, 100] {
            let share: f64 = shares.iter().rev().take(newest as usize).sum();
            assert!((share - sum(newest) / sum(1000)).abs() < 0.02, "{newest}: {share}");
        }
    }

    #[test]
    fn scrambling_moves_the_hottest_row_and_reaches_every_row() {
        let shares = shares(Zipfian::scrambled);
        assert!((shares[(fnv(0) % 1000) as usize] - 1.0 / 26.469).abs() < 0.003);
        assert!(shares[0] < 0.01 && shares.iter().all(|&share| share > 0.0));
    }
}

//! The random values of clauses 2.1.6 and 4.3.2.

use std::ops::RangeInclusive;

use rand::{RngExt, SeedableRng, distr::uniform::SampleUniform, rngs::SmallRng};

use crate::rows::{Address, CUSTOMERS, ITEMS, joined};

/// NURand's constants for last names. Clause 2.1.6.1 restricts their difference.
const C_LAST_LOAD: u32 = 157;
const C_LAST_RUN: u32 = 223;
const C_CUSTOMER: u32 = 259;
const C_ITEM: u32 = 7911;

const ALPHANUMERIC: &[u8] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const SYLLABLES: [&str; 10] =
    ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];

/// The last name that a number from 0 to 999 spells.
pub(crate) fn last_name(number: u32) -> [u8; 16] {
    joined(&[100, 10, 1].map(|place| SYLLABLES[(number / place % 10) as usize].as_bytes()))
}

pub(crate) struct Random(SmallRng);

impl Random {
    pub(crate) fn new(seed: u64) -> Self {
        Self(SmallRng::seed_from_u64(seed))
    }

    pub(crate) fn within<T: SampleUniform + PartialOrd>(&mut self, range: RangeInclusive<T>) -> T {
        self.0.random_range(range)
    }

    pub(crate) fn percent(&mut self, chance: u32) -> bool {
        self.within(1..=100) <= chance
    }

    fn nurand(&mut self, a: u32, c: u32, x: u32, y: u32) -> u32 {
        ((self.within(0..=a) | self.within(x..=y)) + c) % (y - x + 1) + x
    }

    pub(crate) fn customer(&mut self) -> u16 {
        self.nurand(1023, C_CUSTOMER, 1, CUSTOMERS.into()) as u16
    }

    pub(crate) fn item(&mut self) -> u32 {
        self.nurand(8191, C_ITEM, 1, ITEMS)
    }

    pub(crate) fn last_name_to_load(&mut self) -> [u8; 16] {
        last_name(self.nurand(255, C_LAST_LOAD, 0, 999))
    }

    pub(crate) fn last_name_to_find(&mut self) -> [u8; 16] {
        last_name(self.nurand(255, C_LAST_RUN, 0, 999))
    }

    /// Any warehouse but `home`, unless that is the only one.
    pub(crate) fn remote_warehouse(&mut self, home: u16, warehouses: u16) -> u16 {
        if warehouses == 1 {
            return home;
        }
        let other = self.within(1..=warehouses - 1);
        other + u16::from(other >= home)
    }

    /// From `min_len` to `N` letters and digits.
    pub(crate) fn text<const N: usize>(&mut self, min_len: usize) -> [u8; N] {
        let len = self.within(min_len..=N);
        self.characters(ALPHANUMERIC, len)
    }

    pub(crate) fn digits<const N: usize>(&mut self) -> [u8; N] {
        self.characters(&ALPHANUMERIC[..10], N)
    }

    fn characters<const N: usize>(&mut self, alphabet: &[u8], len: usize) -> [u8; N] {
        let mut field = [0; N];
        for chunk in field[..len].chunks_mut(4) {
            let mut bits: u64 = self.0.random();
            for byte in chunk {
                *byte = alphabet[(usize::from(bits as u16) * alphabet.len()) >> 16];
                bits >>= 16;
            }
        }
        field
    }

    /// The data of an item or a stock row, one in ten of which holds `ORIGINAL`.
    pub(crate) fn product_data(&mut self) -> [u8; 50] {
        let len = self.within(26..=50);
        let mut data = self.characters(ALPHANUMERIC, len);
        if self.percent(10) {
            data[self.within(0..=len - 8)..][..8].copy_from_slice(b"ORIGINAL");
        }
        data
    }

    pub(crate) fn address(&mut self) -> Address {
        Address {
            street_1: self.text(10),
            street_2: self.text(10),
            city: self.text(10),
            state: self.characters(&ALPHANUMERIC[10..36], 2),
            zip: joined(&[&self.digits::<4>(), b"11111"]),
        }
    }

    pub(crate) fn shuffle<T>(&mut self, values: &mut [T]) {
        rand::seq::SliceRandom::shuffle(values, &mut self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rows::trimmed;

    #[test]
    fn last_names_match_the_examples_of_the_specification() {
        assert_eq!(trimmed(&last_name(371)), b"PRICALLYOUGHT");
        assert_eq!(trimmed(&last_name(40)), b"BARPRESBAR");
    }

    #[test]
    fn the_constants_for_last_names_differ_by_an_allowed_amount() {
        let delta = C_LAST_RUN.abs_diff(C_LAST_LOAD);
        assert!((65..=119).contains(&delta) && delta != 96 && delta != 112);
    }

    #[test]
    fn nurand_has_the_distribution_of_its_formula() {
        const DRAWS: u32 = 1_000_000;
        let mut expected = [0.0; 1000];
        for (a, b) in (0..256).flat_map(|a| (0..1000).map(move |b| (a, b))) {
            expected[((a | b) + 7) % 1000] += f64::from(DRAWS) / 256_000.0;
        }
        let mut random = Random::new(1);
        let mut drawn = [0.0; 1000];
        for _ in 0..DRAWS {
            drawn[random.nurand(255, 7, 0, 999) as usize] += 1.0;
        }
        for (drawn, expected) in drawn.into_iter().zip(expected) {
            assert!(f64::abs(drawn - expected) <= 6.0 * expected.sqrt(), "{drawn} for {expected}");
        }
    }

    #[test]
    fn customers_and_items_stay_in_range() {
        let mut random = Random::new(2);
        for _ in 0..1_000_000 {
            assert!((1..=CUSTOMERS).contains(&random.customer()));
            assert!((1..=ITEMS).contains(&random.item()));
        }
    }

    #[test]
    fn a_remote_warehouse_is_any_other_one() {
        let mut random = Random::new(3);
        let drawn: std::collections::BTreeSet<_> =
            (0..100).map(|_| random.remote_warehouse(2, 4)).collect();
        assert_eq!(drawn, [1, 3, 4].into());
        assert_eq!(random.remote_warehouse(1, 1), 1);
    }
}

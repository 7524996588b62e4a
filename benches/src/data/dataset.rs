//! A table's size and shape.

use std::fmt;

use anyhow::{Context, Result, ensure};

use super::{Key, mix, value};

const DENSE_VALUE_BYTES: usize = 120;
const RANDOM_VALUE_BYTES: usize = 112;
const YCSB_FIELDS: usize = 10;
const YCSB_FIELD_BYTES: usize = 100;

/// How the data compares with the cache.
#[derive(Clone, Copy, Debug, Eq, PartialEq, clap::ValueEnum)]
pub enum Residence {
    /// The data fits in the cache
    Memory,
    /// The data is ten times the cache
    Disk,
}

impl Residence {
    /// The cache that gives `raw_bytes` of data this residence.
    pub fn cache_bytes(self, raw_bytes: u64) -> usize {
        match self {
            Self::Memory => 2 * raw_bytes as usize + (64 << 20),
            Self::Disk => (raw_bytes as usize).div_ceil(10).next_multiple_of(8 << 20),
        }
    }
}

/// A table's size and shape. Its rows are numbered from zero.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Dataset {
    rows: u64,
    shape: Shape,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Shape {
    Dense { value_bytes: usize },
    Json,
    Random,
    Ycsb,
}

impl Dataset {
    /// The shortest value that [`with_values_of`](Self::with_values_of) takes.
    pub const MIN_VALUE_BYTES: usize = value::MIN_FIELD_BYTES;

    /// Consecutive 8-byte keys, each with 120 bytes.
    pub fn dense(rows: u64) -> Self {
        Self::with_values_of(DENSE_VALUE_BYTES, rows)
    }

    /// Consecutive 8-byte keys, each with `value_bytes` that do not compress.
    pub fn with_values_of(value_bytes: usize, rows: u64) -> Self {
        assert!(value_bytes >= Self::MIN_VALUE_BYTES, "a value must hold its stamp");
        Self { rows, shape: Shape::Dense { value_bytes } }
    }

    /// Consecutive 8-byte keys, each with 200 bytes of JSON.
    pub fn json(rows: u64) -> Self {
        Self { rows, shape: Shape::Json }
    }

    /// Random 16-byte keys, each with 112 bytes.
    pub fn random(rows: u64) -> Self {
        Self { rows, shape: Shape::Random }
    }

    /// YCSB's table: hashed 8-byte keys, each with ten fields of 100 bytes.
    pub fn ycsb(rows: u64) -> Self {
        Self { rows, shape: Shape::Ycsb }
    }

    /// The number of rows after the load.
    pub fn rows(self) -> u64 {
        self.rows
    }

    /// The bytes of one key and its value.
    pub fn row_bytes(self) -> usize {
        self.key(0).len() + self.value_bytes()
    }

    /// The bytes of all keys and values.
    pub fn raw_bytes(self) -> u64 {
        self.rows * self.row_bytes() as u64
    }

    #[inline]
    pub(crate) fn fields(self) -> usize {
        if self.shape == Shape::Ycsb { YCSB_FIELDS } else { 1 }
    }

    #[inline]
    pub(crate) fn value_bytes(self) -> usize {
        match self.shape {
            Shape::Dense { value_bytes } => value_bytes,
            Shape::Json => value::JSON_BYTES,
            Shape::Random => RANDOM_VALUE_BYTES,
            Shape::Ycsb => YCSB_FIELDS * YCSB_FIELD_BYTES,
        }
    }

    /// Whether a row's key is its number.
    #[inline]
    pub(super) fn has_consecutive_keys(self) -> bool {
        matches!(self.shape, Shape::Dense { .. } | Shape::Json)
    }

    /// The key of a row. Row 0 has the lowest key in every shape.
    #[inline]
    pub(crate) fn key(self, row: u64) -> Key {
        match self.shape {
            Shape::Dense { .. } | Shape::Json => Key::short(row),
            Shape::Random => Key::long(mix(row), mix(!row)),
            Shape::Ycsb => Key::short(mix(row)),
        }
    }

    pub(crate) fn keys_by_row(self) -> Box<dyn Iterator<Item = Key> + Send> {
        Box::new((0..self.rows).map(move |row| self.key(row)))
    }

    pub(crate) fn ascending_keys(self) -> Box<dyn Iterator<Item = Key> + Send> {
        if self.has_consecutive_keys() {
            return self.keys_by_row();
        }
        let mut keys: Vec<_> = self.keys_by_row().collect();
        keys.sort_unstable();
        Box::new(keys.into_iter())
    }

    /// Makes `values` the initial values of `keys`, one after another.
    pub(crate) fn fill_batch(self, keys: &[Key], values: &mut Vec<u8>) {
        values.resize(keys.len() * self.value_bytes(), 0);
        for (&key, value) in keys.iter().zip(values.chunks_mut(self.value_bytes())) {
            self.fill(key, 0, value);
        }
    }

    pub(crate) fn fill(self, key: Key, stamp: u64, value: &mut [u8]) {
        for field in 0..self.fields() {
            self.fill_field(key, field, stamp, value);
        }
    }

    pub(crate) fn fill_field(self, key: Key, field: usize, stamp: u64, value: &mut [u8]) {
        let field_bytes = match self.shape {
            Shape::Json => return value.copy_from_slice(value::json(key).as_bytes()),
            Shape::Ycsb => YCSB_FIELD_BYTES,
            Shape::Dense { .. } | Shape::Random => self.value_bytes(),
        };
        value::fill_field(key, field, stamp, &mut value[field * field_bytes..][..field_bytes]);
    }

    /// Fails unless `value` is one that was written for `key`.
    #[inline]
    pub(crate) fn check(self, key: Key, value: Option<&[u8]>) -> Result<()> {
        let value = value.with_context(|| format!("key {key:?} is missing"))?;
        let intact = match self.shape {
            // The fastest workloads use these rows, so their check gets a constant size.
            Shape::Dense { value_bytes: DENSE_VALUE_BYTES } => {
                value::has_fields(key, value, 1, DENSE_VALUE_BYTES)
            }
            _ => self.is_intact(key, value),
        };
        ensure!(intact, "key {key:?} has a value that was never written for it");
        Ok(())
    }

    fn is_intact(self, key: Key, value: &[u8]) -> bool {
        match self.shape {
            Shape::Json => value == value::json(key).as_bytes(),
            Shape::Ycsb => value::has_fields(key, value, YCSB_FIELDS, YCSB_FIELD_BYTES),
            Shape::Dense { .. } | Shape::Random => {
                value::has_fields(key, value, 1, self.value_bytes())
            }
        }
    }
}

/// A name that no other dataset has.
impl fmt::Display for Dataset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shape = match self.shape {
            Shape::Dense { .. } => "",
            Shape::Json => "-json",
            Shape::Random => "-random",
            Shape::Ycsb => "-ycsb",
        };
        write!(f, "{}x{}{shape}", self.rows, self.value_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_wrong_byte_key_or_length_is_caught() {
        let odd = Dataset::with_values_of(501, 10);
        let shapes = [Dataset::dense, Dataset::ycsb, Dataset::random, Dataset::json];
        for dataset in shapes.map(|shape| shape(10)).into_iter().chain([odd]) {
            let key = dataset.key(3);
            let mut value = vec![0; dataset.value_bytes()];
            dataset.fill(key, 7, &mut value);
            dataset.fill_field(key, 0, 8, &mut value);
            dataset.check(key, Some(&value)).unwrap();
            assert!(dataset.check(key, None).is_err());
            assert!(dataset.check(key, Some(&value[1..])).is_err());
            assert!(dataset.check(dataset.key(4), Some(&value)).is_err());
            for at in 0..value.len() {
                value[at] ^= 1;
                assert!(dataset.check(key, Some(&value)).is_err(), "{dataset}, byte {at}");
                value[at] ^= 1;
            }
        }
    }

    #[test]
    fn json_rows_parse_and_have_one_length() {
        for row in (0..1000).chain([1 << 40]) {
            let text = value::json(Key::short(row));
            assert_eq!(text.len(), 200);
            assert_eq!(serde_json::from_str::<serde_json::Value>(&text).unwrap()["id"], row);
        }
    }

    #[test]
    fn random_rows_have_16_byte_keys_in_no_order() {
        let dataset = Dataset::random(100);
        assert_eq!((dataset.key(1).len(), dataset.value_bytes()), (16, 112));
        assert!(!dataset.keys_by_row().is_sorted());
        assert!(dataset.ascending_keys().map(|key| key.to_vec()).is_sorted());
    }
}

//! The check of a scan's order and length.

use anyhow::{Context, Result, ensure};

use super::{Dataset, Key};

/// Checks the rows of one scan as they arrive.
pub(crate) struct ScanCheck {
    dataset: Dataset,
    start: u64,
    previous: Option<u64>,
    rows: u64,
}

impl ScanCheck {
    /// `start` is a key that exists.
    pub(crate) fn new(dataset: Dataset, start: Key) -> Self {
        Self { dataset, start: start.number(), previous: None, rows: 0 }
    }

    #[inline]
    pub(crate) fn row(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let key = Key::parse(key).context("a scan gave a key of the wrong length")?;
        let number = key.number();
        let in_order = match self.previous {
            Some(previous) if !self.dataset.has_consecutive_keys() => number > previous,
            _ => number == self.start + self.rows,
        };
        ensure!(in_order, "a scan from {:#x} gave {number:#x} out of order", self.start);
        self.previous = Some(number);
        self.rows += 1;
        self.dataset.check(key, Some(value))
    }

    /// Returns the number of rows, or fails if the scan ended early.
    pub(crate) fn finish(self, limit: usize) -> Result<u64> {
        let Self { dataset, start, rows, .. } = self;
        // Hashed keys do not tell how many rows follow the start.
        let known = if dataset.has_consecutive_keys() { dataset.rows() - start } else { 1 };
        let expected = known.min(limit as u64)..=limit as u64;
        ensure!(expected.contains(&rows), "a scan from {start:#x} gave {rows} rows");
        Ok(rows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_that_skips_or_ends_early_is_caught() {
        let dataset = Dataset::dense(10);
        let scan = |rows: &[u64]| {
            let mut check = ScanCheck::new(dataset, dataset.key(7));
            let mut value = [0; 120];
            for key in rows.iter().map(|&row| dataset.key(row)) {
                dataset.fill(key, 0, &mut value);
                check.row(&key, &value)?;
            }
            check.finish(5)
        };
        assert_eq!(scan(&[7, 8, 9]).unwrap(), 3);
        assert!(scan(&[7, 9, 10]).is_err());
        assert!(scan(&[7, 8]).is_err());
    }
}

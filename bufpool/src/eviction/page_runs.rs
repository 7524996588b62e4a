//! A compact form for a set of page numbers.
//!
//! The set is written as runs of consecutive numbers: the gap before each run plus one, and then its
//! length. Both are Elias gamma codes, so a page costs a few bits where the set is dense, and nothing
//! within a run. Each block stands alone, with its count of runs after the checksum.

use yieldstore_runtime::{BLOCK_SIZE, codec};

const BITS_OFFSET: usize = 8;
const BLOCK_BITS: usize = (BLOCK_SIZE - BITS_OFFSET) * 8;

/// Appends sealed blocks that hold `numbers`, which must ascend, to `out`.
pub(super) fn encode(numbers: &[u64], out: &mut Vec<u8>) {
    let mut runs = numbers.chunk_by(|a, b| a + 1 == *b).peekable();
    while runs.peek().is_some() {
        let mut block = [0; BLOCK_SIZE];
        let mut bits = BitWriter { bytes: &mut block[BITS_OFFSET..], len: 0 };
        let mut end = 0;
        let mut count = 0u32;
        while let Some(run) = runs.next_if(|run| {
            bits.len + gamma_len(run[0] - end + 1) + gamma_len(run.len() as u64) <= BLOCK_BITS
        }) {
            bits.push_gamma(run[0] - end + 1);
            bits.push_gamma(run.len() as u64);
            end = run[0] + run.len() as u64;
            count += 1;
        }
        block[4..BITS_OFFSET].copy_from_slice(&count.to_le_bytes());
        codec::seal(&mut block);
        out.extend_from_slice(&block);
    }
}

/// The numbers in one block, in ascending order. A damaged block has none.
pub(super) fn decode(block: &[u8]) -> impl Iterator<Item = u64> + Send {
    let count = codec::Decoder(&block[4..]).u32().filter(|_| codec::is_sealed(block));
    let mut bits = BitReader { bytes: &block[BITS_OFFSET..], at: 0 };
    let mut end = 0u64;
    let next_run = move |_| {
        let start = end.checked_add(bits.gamma()? - 1)?;
        end = start.checked_add(bits.gamma()?)?;
        Some(start..end)
    };
    (0..count.unwrap_or(0)).map_while(next_run).flatten()
}

/// A gamma code is a zero for each bit of the value but the first, and then those bits from the top.
fn gamma_len(value: u64) -> usize {
    2 * value.ilog2() as usize + 1
}

struct BitWriter<'a> {
    bytes: &'a mut [u8],
    len: usize,
}

impl BitWriter<'_> {
    fn push_gamma(&mut self, value: u64) {
        self.len += value.ilog2() as usize;
        for bit in (0..=value.ilog2()).rev() {
            self.bytes[self.len / 8] |= ((value >> bit & 1) as u8) << (self.len % 8);
            self.len += 1;
        }
    }
}

struct BitReader<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl BitReader<'_> {
    fn bit(&mut self) -> Option<u64> {
        let bit = self.bytes.get(self.at / 8)? >> (self.at % 8) & 1;
        self.at += 1;
        Some(bit.into())
    }

    fn gamma(&mut self) -> Option<u64> {
        let zeroes = (0..u64::BITS).find(|_| self.bit() == Some(1))?;
        (0..zeroes).try_fold(1, |value, _| Some(value << 1 | self.bit()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trip(numbers: &[u64]) -> usize {
        let mut blocks = Vec::new();
        encode(numbers, &mut blocks);
        assert_eq!(blocks.chunks(BLOCK_SIZE).flat_map(decode).collect::<Vec<_>>(), numbers);
        blocks.len() / BLOCK_SIZE
    }

    #[test]
    fn sets_come_back_whole_and_dense_ones_take_a_few_bits_a_page() {
        assert_eq!(round_trip(&[]), 0);
        assert_eq!(round_trip(&[0, 1, 5, 1 << 46]), 1);
        assert_eq!(round_trip(&(128..1_000_000).collect::<Vec<_>>()), 1);
        // A gap of three and a run of one take six bits.
        assert_eq!(round_trip(&(0..100_000).map(|page| 4 * page).collect::<Vec<_>>()), 19);
    }
}

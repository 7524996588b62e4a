//! Writing a large value.

use yieldstore_bufpool::PageId;
use yieldstore_runtime::{Result, test_hooks};

use super::{
    EXTENT, EXTENT_PAYLOAD, LargeValue, Ledger, MAX_VALUE_LEN, PAGE_PAYLOAD, Piece, Supply,
    fragment,
};

/// From this length on, a value's extents bypass the log. That costs its commit one more sync, which for
/// a shorter value is more than logging it does.
const DIRECT_LEN: usize = 64 << 10;
/// The same where one sync serves a whole load.
const DIRECT_LEN_IN_BULK: usize = 8 << 10;
/// A value fills its last page with zeroes if those are at most one part in this many of its length.
const PADDING_SHARE: usize = 10;
/// Up to this many bytes beyond its whole pages stay in a value's row.
const SHORT_TAIL_LEN: usize = 128;

const _: () = assert!(PAGE_PAYLOAD * PADDING_SHARE / (PADDING_SHARE + 1) <= fragment::CAPACITY);

/// Stores a large value piece by piece.
#[derive(Default)]
pub struct ExtentWriter {
    /// The first page of each extent so far.
    list: Vec<u8>,
    len: usize,
    is_in_bulk: bool,
    is_compressed: bool,
    tail_len: usize,
}

impl ExtentWriter {
    /// Every piece but the last must be a multiple of this.
    pub const PIECE_LEN: usize = EXTENT_PAYLOAD;

    /// With `is_in_bulk`, the value is one of many whose pages will be synced together.
    pub fn in_bulk(self, is_in_bulk: bool) -> Self {
        Self { is_in_bulk, ..self }
    }

    /// With `is_compressed`, the pointer gets a mark that says so.
    pub fn compressed(self, is_compressed: bool) -> Self {
        Self { is_compressed, ..self }
    }

    /// Keeps the last `tail_len` bytes in the row. The value must be longer, and would fit into a leaf.
    pub fn with_tail(self, tail_len: usize) -> Self {
        Self { tail_len, ..self }
    }

    /// The bytes so far.
    pub fn written(&self) -> usize {
        self.len
    }

    /// Adds a piece.
    pub async fn write<'a>(
        &mut self,
        supply: &mut Supply<'a, impl Ledger<'a>>,
        piece: &[u8],
    ) -> Result<()> {
        assert!(self.len.is_multiple_of(EXTENT_PAYLOAD) && self.len + piece.len() <= MAX_VALUE_LEN);
        let is_direct = self.is_direct(self.len + piece.len());
        for part in piece.chunks(EXTENT_PAYLOAD) {
            let first = write_extent(supply, part, is_direct).await?;
            self.list.extend(first.number().to_le_bytes());
            self.len += part.len();
        }
        Ok(())
    }

    /// Adds the last piece, and returns what the row has to hold. The value must not be empty.
    pub async fn finish<'a>(
        mut self,
        supply: &mut Supply<'a, impl Ledger<'a>>,
        last: &[u8],
    ) -> Result<Vec<u8>> {
        let len = self.len + last.len();
        let mut beyond_pages = last.len() % PAGE_PAYLOAD;
        if (PAGE_PAYLOAD - beyond_pages) * PADDING_SHARE <= len {
            beyond_pages = 0;
        }
        let is_short = beyond_pages <= SHORT_TAIL_LEN && beyond_pages < len;
        let (in_pages, rest) = last.split_at(last.len() - beyond_pages);
        let (shared, tail) = rest.split_at(if is_short { 0 } else { rest.len() - self.tail_len });

        self.write(supply, in_pages).await?;
        let first = match self.list.as_chunks().0 {
            [] => PageId::data(0),
            [only] => PageId::data(u64::from_le_bytes(*only)),
            _ => write_extent(supply, &self.list, self.is_direct(self.len)).await?,
        };
        let fragments = supply.place_fragments(shared).await?;
        Ok(LargeValue::new(first, self.len, fragments, self.is_compressed).encode(tail))
    }

    fn is_direct(&self, len: usize) -> bool {
        let least = if self.is_in_bulk { DIRECT_LEN_IN_BULK } else { DIRECT_LEN };
        len >= test_hooks::scaled(least, 2 * PAGE_PAYLOAD)
    }
}

async fn write_extent<'a>(
    supply: &mut Supply<'a, impl Ledger<'a>>,
    bytes: &[u8],
    is_direct: bool,
) -> Result<PageId> {
    let bodies = bytes.chunks(PAGE_PAYLOAD);
    if !is_direct {
        return supply.place_logged(EXTENT, bodies).await;
    }
    let mut run = supply.pool().new_run(EXTENT, bodies.len()).await?;
    bodies.for_each(|body| run.push(body));
    supply.place_run(run, Piece::Pages).await
}

//! Writing a large value.

use yieldstore_bufpool::{Attempt, EditClass, HEADER_LEN, PageId, Pool};
use yieldstore_runtime::Result;
use yieldstore_wal::LogId;

use super::{EXTENT, EXTENT_PAYLOAD, LargeValue, MAX_VALUE_LEN, PAGE_PAYLOAD};

/// Stores a large value piece by piece.
#[derive(Default)]
pub struct ExtentWriter {
    /// The first page of each extent so far.
    list: Vec<u8>,
    len: usize,
}

impl ExtentWriter {
    /// Every piece but the last must be a multiple of this.
    pub const PIECE_LEN: usize = EXTENT_PAYLOAD;

    /// The bytes so far.
    pub fn written(&self) -> usize {
        self.len
    }

    /// Adds a piece.
    ///
    /// `allocate` provides an extent of the given number of pages, and says whether they are fresh
    /// as [`Pool::create`] means it. It must also see to it that the extent is freed if the value
    /// is never published.
    pub async fn write(
        &mut self,
        pool: &Pool,
        log: LogId,
        piece: &[u8],
        mut allocate: impl FnMut(usize) -> Attempt<(PageId, bool)>,
    ) -> Result<()> {
        assert!(self.len.is_multiple_of(EXTENT_PAYLOAD) && self.len + piece.len() <= MAX_VALUE_LEN);
        for part in piece.chunks(EXTENT_PAYLOAD) {
            let first = write_extent(pool, log, part, &mut allocate).await?;
            self.list.extend(first.number().to_le_bytes());
            self.len += part.len();
        }
        Ok(())
    }

    /// Ends a value that is not empty.
    pub async fn finish(
        self,
        pool: &Pool,
        log: LogId,
        mut allocate: impl FnMut(usize) -> Attempt<(PageId, bool)>,
    ) -> Result<LargeValue> {
        let first = match <[u8; 8]>::try_from(&self.list[..]) {
            Ok(only) => PageId::data(u64::from_le_bytes(only)),
            Err(_) => write_extent(pool, log, &self.list, &mut allocate).await?,
        };
        Ok(LargeValue::new(first, self.len))
    }
}

async fn write_extent(
    pool: &Pool,
    log: LogId,
    bytes: &[u8],
    allocate: &mut impl FnMut(usize) -> Attempt<(PageId, bool)>,
) -> Result<PageId> {
    let (first, fresh) = pool.run(|| allocate(bytes.len().div_ceil(PAGE_PAYLOAD))).await?;
    for (index, part) in bytes.chunks(PAGE_PAYLOAD).enumerate() {
        pool.run(|| {
            let mut edit = pool.edit(log, EditClass::New)?;
            edit.format(pool.create(first.plus(index), fresh)?, EXTENT).patch(HEADER_LEN, part);
            edit.commit()
        })
        .await?;
    }
    Ok(first)
}

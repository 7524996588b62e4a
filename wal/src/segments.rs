//! The layout of the log file: its label, a block that records its length, and then segments.
//!
//! Segments start at multiples of their size. The last one may be shorter, so that the file can be
//! as small as one [`MIN_SEGMENT_LEN`] whatever the size is.

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer, Error, File, Priority, Result,
    codec::{self, Decoder},
};

/// The block that records how long the file is sure to be. The label comes before it.
const LENGTH_BLOCK: u64 = BLOCK_SIZE as u64;
pub(crate) const FIRST_SEGMENT: u64 = 2 * BLOCK_SIZE as u64;
/// It has room for the longest record.
pub(crate) const MIN_SEGMENT_LEN: usize = 64 << 10;
/// The file keeps this length even when closed, so the database can work on a volume with no room left.
pub(crate) const MIN_FILE_LEN: u64 = FIRST_SEGMENT + MIN_SEGMENT_LEN as u64;
pub(crate) const SEGMENT_SIZES: std::ops::RangeInclusive<usize> = MIN_SEGMENT_LEN..=2 << 20;

/// The size of a segment. It is small enough that the logs' partly used segments are a small share
/// of `log_size`, and that a replay can hold two for each log in memory.
pub(crate) fn segment_size(log_size: u64, logs: usize) -> usize {
    let share = (log_size / 16).min(16 << 20) as usize / logs;
    1 << share.clamp(*SEGMENT_SIZES.start(), *SEGMENT_SIZES.end()).ilog2()
}

/// The file's length, once it is known not to have been cut short.
pub(crate) async fn checked_length(file: &File) -> Result<u64> {
    let len = file.size().await?;
    if len >= FIRST_SEGMENT {
        let block = file.read(LENGTH_BLOCK, Buffer::zeroed(BLOCK_SIZE)).await?;
        // A crash may have torn the block, and the length then goes unchecked.
        let promised = Decoder(&block[4..]).u64().filter(|_| codec::is_sealed(&block));
        if promised.is_none_or(|promised| promised <= len) {
            return Ok(len);
        }
    }
    Err(Error::corruption(file.path(), "it is shorter than it should be"))
}

/// Records that the file has at least `len` bytes, so that an open notices if it has been cut
/// short.
pub(crate) async fn promise_length(file: &File, len: u64) -> Result<()> {
    let mut block = Buffer::zeroed(BLOCK_SIZE);
    block[4..12].copy_from_slice(&len.to_le_bytes());
    codec::seal(&mut block);
    file.write_durably(LENGTH_BLOCK, block, Priority::Log).await.map(drop)
}

/// Makes a newly labelled file a log file with no segments.
pub(crate) async fn format(file: &File) -> Result<()> {
    promise_length(file, FIRST_SEGMENT).await
}

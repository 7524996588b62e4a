//! Finds where in the file each log's batches lie.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{StreamExt, stream};
use yieldstore_runtime::{BLOCK_SIZE, Buffer, File, Result};

use crate::{Cut, batch::Header, segments::FIRST_SEGMENT};

const READS_IN_FLIGHT: usize = 4;

/// Where the batches of one log lie.
#[derive(Clone, Default)]
pub(super) struct LogMap {
    /// The number and position of the first needed batch in each segment.
    starts: BTreeMap<u64, u64>,
    highest: Option<u64>,
}

impl LogMap {
    /// The highest number of any batch whose header is intact.
    pub(super) fn highest(&self) -> Option<u64> {
        self.highest
    }

    /// The position of batch `number`, if it is the first needed one in its segment.
    pub(super) fn take_start(&mut self, number: u64) -> Option<u64> {
        self.starts.remove(&number)
    }

    /// The position of the earliest start that has not been taken.
    pub(super) fn next_start(&self) -> Option<u64> {
        self.starts.values().next().copied()
    }
}

/// Maps each log of `cut` by looking for a batch header in every block of the file, which has `len`
/// bytes. So a batch is found even if the one before it is damaged.
pub(super) async fn locate(file: &Arc<File>, cut: &Cut, len: u64) -> Result<Vec<LogMap>> {
    let size = u64::from(cut.segment_size);
    let mut maps = vec![LogMap::default(); cut.first_batches.len()];
    let mut segments = stream::iter(0..(len - FIRST_SEGMENT) / size)
        .map(|index| file.read(FIRST_SEGMENT + index * size, Buffer::zeroed(size as usize)))
        .buffered(READS_IN_FLIGHT);
    let mut position = FIRST_SEGMENT;
    while let Some(segment) = segments.next().await {
        let mut started = false;
        for block in segment?.chunks(BLOCK_SIZE) {
            if let Some(header) = Header::parse(block, cut.generation, position)
                && let (log, number) = (header.log.get() as usize, header.number.get())
                && cut.first_batches.get(log).is_some_and(|&first| first <= number)
            {
                maps[log].highest = maps[log].highest.max(Some(number));
                if !std::mem::replace(&mut started, true) {
                    maps[log].starts.insert(number, position);
                }
            }
            position += BLOCK_SIZE as u64;
        }
    }
    Ok(maps)
}

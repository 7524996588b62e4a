//! Reads the parts of the log file that may hold needed batches.

use std::{ops::Range, sync::Arc};

use futures_util::{StreamExt, stream};
use yieldstore_runtime::{BLOCK_SIZE, Buffer, File, Result};

use super::inventory::Inventory;
use crate::{
    Cut, Gsn, LogId, MAX_LOGS,
    batch::{Header, Record},
    segments::{FIRST_SEGMENT, SEGMENT_SIZES},
};

const READS_IN_FLIGHT: usize = 4;
const BLOCK_READS_IN_FLIGHT: usize = 64;

/// Finds the batches of the logs of `cut` in a file of `len` bytes. Of a dead segment it reads only
/// the first block.
pub(super) async fn locate(file: &Arc<File>, cut: &Cut, len: u64) -> Result<Inventory> {
    let mut inventory = Inventory::new(cut);
    let segments = live_segments(file, cut, len).await?;
    let add = |position, bytes: &[u8]| inventory.add_segment(position, bytes);
    read_each(file, segments.into_iter(), READS_IN_FLIGHT, add).await?;
    Ok(inventory)
}

/// The segments that may hold a needed batch, in file order.
///
/// A segment begins with the header of its first batch. That shows it to be dead if it is of another
/// generation, or if its log began a later segment before the cut. A segment that begins with anything
/// else is unused or damaged, and only reading it tells which.
async fn live_segments(file: &Arc<File>, cut: &Cut, len: u64) -> Result<Vec<Range<u64>>> {
    let size = cut.segment_size as usize;
    let mut starts = Vec::new();
    // For each log, the first batch and the position of the segment in which its cut lies.
    let mut at_cut = vec![None; cut.first_batches.len()];
    let first_blocks = all_segments(len, size).map(|it| it.start..it.start + BLOCK_SIZE as u64);
    read_each(file, first_blocks, BLOCK_READS_IN_FLIGHT, |position, block| {
        let header = Header::unchecked(block);
        match header.filter(|header| header.is_sealed() && header.position() == position) {
            Some(header) if header.generation() != cut.generation => {}
            Some(header)
                if cut.first_batches.get(header.log()).is_some_and(|&it| header.number() <= it) =>
            {
                at_cut[header.log()] = at_cut[header.log()].max(Some((header.number(), position)));
            }
            _ => starts.push(position),
        }
    })
    .await?;
    starts.extend(at_cut.into_iter().flatten().map(|(_, position)| position));
    starts.sort_unstable();
    Ok(all_segments(len, size).filter(|it| starts.binary_search(&it.start).is_ok()).collect())
}

/// The same for a salvage, which trusts nothing but the batches. It looks at the whole file, and
/// passes over what cannot be read. It also says whether all could be read.
pub(super) async fn locate_anywhere(file: &File, cut: &Cut, len: u64) -> (Inventory, bool) {
    let mut inventory = Inventory::new(cut);
    let is_whole =
        read_all(file, len, |position, bytes| inventory.add_segment(position, bytes)).await;
    (inventory, is_whole)
}

/// Stands in for a lost checkpoint: a cut below every record of the generation that has the latest.
pub(super) async fn guess_cut(file: &File, len: u64) -> Cut {
    let mut latest = (Gsn::ZERO, 0);
    read_all(file, len, |_, bytes| {
        for batch in (0..bytes.len()).step_by(BLOCK_SIZE).map(|offset| &bytes[offset..]) {
            if let Some(header) = Header::unchecked(batch).filter(Header::is_sealed)
                && let Some(body) = header.body(batch)
                && let Some(record) =
                    Record::parse(&batch[body.records.clone()], LogId(0), body.framing())
            {
                latest = latest.max((record.gsn, header.generation()));
            }
        }
    })
    .await;
    Cut { generation: latest.1, first_batches: vec![0; MAX_LOGS], ..Cut::default() }
}

/// Shows the whole file to `visit`, with zeroes for the blocks that cannot be read. Says whether all could be.
async fn read_all(file: &File, len: u64, mut visit: impl FnMut(u64, &[u8])) -> bool {
    let mut is_whole = true;
    let read = |Range { start, end }| async move {
        (start, file.read_around_errors(start, (end - start) as usize).await)
    };
    let pieces = all_segments(len, *SEGMENT_SIZES.end());
    let mut reads = stream::iter(pieces).map(read).buffered(READS_IN_FLIGHT);
    while let Some((start, read)) = reads.next().await {
        is_whole &= matches!(read, Ok((_, None)));
        read.iter().for_each(|(bytes, _)| visit(start, bytes));
    }
    is_whole
}

/// Segment sizes are powers of two, so no batch crosses the border between two pieces of the
/// largest size, whichever size it was written with.
fn all_segments(len: u64, size: usize) -> impl Iterator<Item = Range<u64>> + Send {
    let len = len - len % BLOCK_SIZE as u64;
    (FIRST_SEGMENT..len).step_by(size).map(move |start| start..len.min(start + size as u64))
}

async fn read_each(
    file: &Arc<File>,
    segments: impl Iterator<Item = Range<u64>> + Send,
    in_flight: usize,
    mut visit: impl FnMut(u64, &[u8]),
) -> Result<()> {
    let read = |Range { start, end }| {
        let read = file.read(start, Buffer::zeroed((end - start) as usize));
        async move { (start, read.await) }
    };
    let mut reads = stream::iter(segments).map(read).buffered(in_flight);
    while let Some((position, bytes)) = reads.next().await {
        visit(position, &bytes?);
    }
    Ok(())
}

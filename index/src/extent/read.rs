//! Reading a large value.

use futures_util::{StreamExt, stream::FuturesUnordered};
use yieldstore_bufpool::{Attempt, HEADER_LEN, PageId, Pool, Purpose, Stall};
use yieldstore_runtime::{Result, local};

use super::{EXTENT, EXTENT_PAYLOAD, Extent, PAGE_PAYLOAD};

const READS_IN_FLIGHT: usize = 128;

/// Fills `out` from `offset` on in the value whose [`open`](super::LargeValue::open) gave `extents`.
///
/// It takes each page as it arrives, so that none is held while another is waited for.
pub async fn read_extents(
    pool: &Pool,
    extents: &[Extent],
    offset: usize,
    mut out: &mut [u8],
) -> Result<()> {
    let mut missing = FuturesUnordered::new();
    let end = offset + out.len();
    let mut at = offset;
    while at < end {
        let (extent, first) = (extents[at / EXTENT_PAYLOAD], at % EXTENT_PAYLOAD / PAGE_PAYLOAD);
        let ids = || extent.ids().skip(first).take(end.div_ceil(PAGE_PAYLOAD) - at / PAGE_PAYLOAD);
        // This reads neighbouring pages in one request. A page that misses below waits for that
        // request.
        pool.read_ahead(ids(), Purpose::Lookup, |_, _| ());
        for id in ids().collect::<Vec<_>>() {
            let skip = at % PAGE_PAYLOAD;
            let part =
                out.split_off_mut(..(PAGE_PAYLOAD - skip).min(end - at)).expect("it ends at `end`");
            at += part.len();
            if read_page(pool, id, skip, part).is_err() {
                missing.push(pool.run(move || read_page(pool, id, skip, part)));
            }
            if missing.len() == READS_IN_FLIGHT {
                missing.next().await.transpose()?;
            } else if !local::spend_budget() {
                local::yield_now().await;
            }
        }
    }
    while missing.next().await.transpose()?.is_some() {}
    Ok(())
}

fn read_page(pool: &Pool, id: PageId, skip: usize, out: &mut [u8]) -> Attempt<()> {
    let page = pool.optimistic(id)?.share()?;
    if page.kind() != EXTENT {
        return Err(Stall::Failed(pool.damaged(id, "is not part of a value")));
    }
    out.copy_from_slice(&page.bytes()[HEADER_LEN + skip..][..out.len()]);
    Ok(())
}

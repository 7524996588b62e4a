//! Reading the rows of a tree as they stand, with uncommitted versions and tombstones among them.

use std::ops::Range;

use yieldstore_bufpool::Pool;
use yieldstore_index::{LeafCopy, Seek, Tree};
use yieldstore_runtime::Result;

use super::{Bytes, Header, Version, bytes, malformed_row};

/// The newest version of each row in a range of keys.
pub(crate) struct RawScan<'k> {
    tree: Tree,
    /// Where the next leaf begins, unless the range ends with the current one.
    from: Option<Vec<u8>>,
    high: Option<&'k [u8]>,
    leaf: LeafCopy,
    entries: Range<usize>,
}

impl<'k> RawScan<'k> {
    /// A scan of the keys from `low` and below `high`.
    pub(crate) fn new(tree: Tree, low: &[u8], high: Option<&'k [u8]>) -> Self {
        Self { tree, from: Some(low.to_vec()), high, leaf: LeafCopy::default(), entries: 0..0 }
    }

    /// The next row whose header is `wanted`. The others are passed without being copied.
    pub(crate) async fn next(
        &mut self,
        pool: &Pool,
        wanted: impl Fn(Header) -> bool,
    ) -> Result<Option<(Bytes, Version)>> {
        loop {
            let node = self.leaf.node();
            let page = self.leaf.page();
            if let Some(index) =
                self.entries.find(|&at| wanted(Header::read(page, node.payload(at).offset)))
            {
                let version = Version::read(page, node.payload(index));
                let version = version.ok_or_else(|| malformed_row(pool, self.leaf.id()))?;
                return Ok(Some((bytes::key(node, index), version)));
            }
            let Some(from) = self.from.take() else { return Ok(None) };
            let seek = Seek::From(&from);
            pool.run(|| self.tree.copy_leaf(pool, seek, &mut self.leaf)).await?;
            self.entries = self.leaf.entries_between(&from, self.high);
            self.from =
                self.leaf.fence().filter(|fence| seek.passes(fence, self.high)).map(<[u8]>::to_vec);
        }
    }
}

/// The first row of `tree` from `low` on.
pub(crate) async fn first_row(
    pool: &Pool,
    tree: Tree,
    low: &[u8],
) -> Result<Option<(Bytes, Version)>> {
    let mut scan = RawScan::new(tree, low, None);
    match scan.next(pool, |_| true).await? {
        // A leaf whose keys are out of order could keep a caller going round for ever.
        Some((key, _)) if key[..] < *low => Err(malformed_row(pool, scan.leaf.id())),
        row => Ok(row),
    }
}

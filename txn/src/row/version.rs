//! A version of a row, copied out of its leaf.

use yieldstore_bufpool::{Attempt, Page, PageId, Pool};
use yieldstore_index::{Span, Tree, Visit};
use yieldstore_runtime::Error;

use super::{Bytes, Content, HEADER_LEN, Header, bytes};

/// One version of a row.
pub(crate) struct Version {
    pub(crate) header: Header,
    pub(crate) body: Bytes,
}

impl Version {
    /// Copies a payload. It returns `None` if that is too short to hold a header.
    #[inline(always)]
    pub(crate) fn read(page: &Page, payload: Span) -> Option<Self> {
        (payload.len >= HEADER_LEN)
            .then(|| Self { header: Header::read(page, payload.offset), body: body(page, payload) })
    }

    /// The version of `key` that the tree holds, which may be uncommitted or a tombstone.
    pub(crate) fn newest(pool: &Pool, tree: Tree, key: &[u8]) -> Attempt<Option<Self>> {
        Self::in_leaf(pool, tree.leaf(pool, key)?, key)
    }

    /// The same from the key's leaf.
    #[inline]
    pub(crate) fn in_leaf(pool: &Pool, leaf: Visit<'_>, key: &[u8]) -> Attempt<Option<Self>> {
        let _shared = leaf.guard.share_if_starved()?;
        let payload = leaf.locate(leaf.node.search(key));
        let version = payload.map(|payload| Self::read(&leaf.guard, payload));
        leaf.guard.validate()?;
        version.map(|it| it.ok_or_else(|| malformed_row(pool, leaf.id).into())).transpose()
    }

    /// Whether it has a value, which a tombstone has not.
    pub(crate) fn is_live(&self) -> bool {
        self.header.content != Content::Tombstone
    }
}

/// What follows the header of a payload that is long enough to have one.
#[inline(always)]
pub(crate) fn body(page: &Page, payload: Span) -> Bytes {
    bytes::read(page, payload.offset + HEADER_LEN, payload.len - HEADER_LEN)
}

#[cold]
pub(crate) fn malformed_row(pool: &Pool, leaf: PageId) -> Error {
    pool.damaged(leaf, "holds a malformed row")
}

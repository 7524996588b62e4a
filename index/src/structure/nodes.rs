//! What splits and merges have in common.

use yieldstore_bufpool::{Attempt, Edit, Exclusive, Pool, Stall};

use crate::{
    node::{CAPACITY, Image, Part, common_prefix_len},
    tree::Visit,
};

/// A merged node is left this full at most, so that the next insert does not split it again.
pub(super) const MERGED_LIMIT: usize = CAPACITY / 8 * 7;

/// The shortest key above `low` that is not above `high`.
pub(crate) fn shortest_between(low: &[u8], high: &[u8]) -> Vec<u8> {
    high[..high.len().min(common_prefix_len(low, high) + 1)].to_vec()
}

/// The image of a latched node.
pub(crate) fn copy_of(pool: &Pool, original: Visit<'_>) -> Attempt<Image> {
    let node = original.node;
    Image::new(node.shape(), &[Part::Entries(node, 0..node.count())], node.prefix_len())
        .ok_or_else(|| overfull(pool, original))
}

/// The error for a node whose own entries do not fit into a node.
pub(super) fn overfull(pool: &Pool, node: Visit<'_>) -> Stall {
    pool.damaged(node.id, "holds more than a node can").into()
}

/// Frees a node as part of `edit`. The caller keeps it latched until the edit commits, so that its
/// optimistic readers fail to validate and start again.
pub(crate) fn free<'a>(pool: &'a Pool, edit: &mut Edit<'a>, page: &Exclusive<'_>) -> Attempt<()> {
    edit.depend_on(&page.gsn().into());
    edit.release(pool.prepare_release(page.id(), 1)?);
    Ok(())
}

//! Moving a root.
//!
//! Callers name a tree by its root, and cannot all learn of a move at one instant. So the old page
//! becomes a *forward*, which sends a descent on to the new root. The caller frees it once nobody can
//! know the old name any more.

use yieldstore_bufpool::{
    Attempt, Edit, Exclusive, HEADER_LEN, Optimistic, Page, PageId, PageKind, Pool,
};

use super::Tree;

pub(crate) const FORWARD: PageKind = PageKind(6);
const TARGET_WORD: usize = HEADER_LEN / 8;

/// Adds to `edit` that the page `from` becomes a forward to the lower page `to`.
pub(crate) fn leave_forward<'a>(edit: &mut Edit<'a>, from: Exclusive<'a>, to: PageId) {
    assert!(to < from.id(), "roots only move down, so that forwards cannot form a loop");
    edit.format(from, FORWARD).set_word(TARGET_WORD, to.number());
}

/// Where the page `id` leads, if it is a forward.
pub(crate) fn forward_target(id: PageId, page: &Page) -> Option<PageId> {
    let target = PageId::data(page.word(TARGET_WORD));
    (page.kind() == FORWARD && target < id).then_some(target)
}

/// Follows forwards from the page `id`, and returns the first page that is not one.
pub(super) fn follow<'a>(
    pool: &'a Pool,
    mut id: PageId,
    mut guard: Optimistic<'a>,
) -> Attempt<(PageId, Optimistic<'a>)> {
    while let Some(target) = forward_target(id, &guard) {
        guard.validate()?;
        id = target;
        guard = pool.optimistic(id)?;
    }
    Ok((id, guard))
}

impl Tree {
    /// Whether this is only the place that a root has moved from.
    pub(crate) fn is_forward(self, pool: &Pool) -> Attempt<bool> {
        let page = pool.optimistic(self.0)?;
        let is_forward = page.kind() == FORWARD;
        page.validate().map(|()| is_forward)
    }
}

//! XMerge: packing a few neighbouring leaves into one fewer.

use std::{collections::VecDeque, ops::Range};

use yieldstore_bufpool::{Attempt, EditClass, Pool};
use yieldstore_runtime::{
    ablation::{self, Technique},
    test_hooks::{self, Rare},
};
use yieldstore_wal::LogId;

use super::nodes::{MERGED_LIMIT, free, shortest_between};
use crate::{
    node::{CAPACITY, Image, Node, Part, Shape, child_bytes},
    tree::{Descent, Visit, Waypoint},
};

/// The most leaves that are packed together.
const MAX_LEAVES: usize = 5;
/// A leaf that uses less than this looks for neighbours to be packed with.
pub(super) const SPARSE: usize = CAPACITY / 4 * 3;
/// A leaf that uses less than this is worth reading its neighbours from disk. A fuller one
/// considers only those in the cache.
const WORTH_READS: usize = CAPACITY / 8 * 5;

const _: () =
    assert!((MAX_LEAVES + 1) * yieldstore_bufpool::PAGE_SIZE < yieldstore_wal::MAX_RECORD_LEN);

/// Frees one page near a sparse leaf, if the entries around it allow that, and says whether it did.
///
/// It picks neighbours under the same parent, lays out their entries and the parent afresh in
/// private images, and only then latches the pages and logs the images as one edit.
pub(super) fn xmerge<'a>(
    pool: &'a Pool,
    log: LogId,
    parent: Waypoint<'a>,
    leaf: Visit<'a>,
) -> Attempt<bool> {
    if leaf.node.used() >= SPARSE || !ablation::uses(Technique::XMerge) {
        return Ok(false);
    }
    let Some((first, leaves)) = gather(pool, parent, leaf)? else { return Ok(false) };
    let parent = parent.at;
    if (1..leaves.len()).any(|at| leaves[..at].iter().any(|other| other.id == leaves[at].id)) {
        return Err(pool.damaged(parent.id, "points to a child twice").into());
    }
    let Some((mut parent_image, images)) = lay_out(parent.node, first, &leaves) else {
        return Ok(false);
    };
    let mut edit = pool.edit(log, EditClass::Maintenance)?;
    parent_image.log(&mut edit, parent.guard.upgrade()?);
    let freed = leaves[images.len()].guard.upgrade()?;
    free(pool, &mut edit, &freed)?;
    for (mut image, leaf) in images.into_iter().zip(leaves) {
        image.log(&mut edit, leaf.guard.upgrade()?);
    }
    edit.commit()?;
    test_hooks::reached(Rare::LeavesRepacked);
    Ok(true)
}

/// Grows a run of leaves around `leaf`, each time by the emptier neighbour, until their entries
/// would fit into one leaf fewer. Returns the first one's place in the parent, and the leaves.
fn gather<'a>(
    pool: &'a Pool,
    parent: Waypoint<'a>,
    leaf: Visit<'a>,
) -> Attempt<Option<(usize, Vec<Visit<'a>>)>> {
    let neighbour = |child: Option<usize>| {
        let child = child.filter(|&child| {
            child <= parent.at.node.count()
                && (leaf.node.used() < WORTH_READS || pool.is_resident(parent.at.node.child(child)))
        });
        child.map(|child| Descent::into_child(parent.at, child)?.visit(pool)).transpose()
    };
    let (mut first, mut leaves) = (parent.child, VecDeque::from([leaf]));
    let (mut left, mut right) = (neighbour(first.checked_sub(1))?, neighbour(Some(first + 1))?);
    loop {
        match (left, right) {
            (Some(next), other) if other.is_none_or(|it| next.node.used() <= it.node.used()) => {
                (first, left) = (first - 1, None);
                leaves.push_front(next);
            }
            (_, Some(next)) => {
                right = None;
                leaves.push_back(next);
            }
            _ => return Ok(None),
        }
        let used: usize = leaves.iter().map(|leaf| leaf.node.used()).sum();
        if used <= (leaves.len() - 1) * MERGED_LIMIT {
            return Ok(Some((first, leaves.into())));
        }
        if leaves.len() == MAX_LEAVES {
            return Ok(None);
        }
        left = left.map_or_else(|| neighbour(first.checked_sub(1)), |left| Ok(Some(left)))?;
        right = right.map_or_else(|| neighbour(Some(first + leaves.len())), |it| Ok(Some(it)))?;
    }
}

/// The new images of the parent and the leaves. It returns `None` if they do not fit after all,
/// since a new leaf may have a shorter prefix or need a longer separator.
fn lay_out(parent: Node<'_>, first: usize, leaves: &[Visit<'_>]) -> Option<(Image, Vec<Image>)> {
    let shares = distribute(leaves);
    let image = |share: &Vec<(Node<'_>, Range<usize>)>| {
        let parts: Vec<_> =
            share.iter().map(|(node, range)| Part::Entries(*node, range.clone())).collect();
        Image::new(Shape::default(), &parts, 0).filter(|image| image.node().count() > 0)
    };
    let images = shares.iter().map(image).collect::<Option<Vec<_>>>()?;
    let separator = |([left, right], leaf): (&[Image; 2], &Visit<'_>)| {
        let (left, right) = (left.node(), right.node());
        (shortest_between(&left.key(left.count() - 1), &right.key(0)), child_bytes(leaf.id))
    };
    let separators: Vec<_> = images.array_windows().zip(&leaves[1..]).map(separator).collect();
    let parts: Vec<_> = std::iter::once(Part::Entries(parent, 0..first))
        .chain(separators.iter().map(|(key, payload)| Part::One { key, payload }))
        .chain([Part::Entries(parent, first + images.len()..parent.count())])
        .collect();
    Some((Image::new(parent.shape(), &parts, 0)?, images))
}

/// Cuts the entries into one share fewer than there are leaves, with about the same bytes in each.
fn distribute<'a>(leaves: &[Visit<'a>]) -> Vec<Vec<(Node<'a>, Range<usize>)>> {
    let size = |node: Node<'_>, index| node.entry_size(index);
    let sizes = leaves.iter().flat_map(|leaf| (0..leaf.node.count()).map(|at| size(leaf.node, at)));
    let (total, count) = (sizes.sum::<usize>(), leaves.len() - 1);
    let (mut shares, mut placed) = (vec![Vec::<(Node<'a>, Range<usize>)>::new(); count], 0);
    for &Visit { node, .. } in leaves {
        for index in 0..node.count() {
            let len = size(node, index);
            // An entry goes to the share in which its middle byte falls.
            let share = &mut shares[((placed + len / 2) * count / total).min(count - 1)];
            match share.last_mut().filter(|_| index > 0) {
                Some((_, range)) => range.end = index + 1,
                None => share.push((node, index..index + 1)),
            }
            placed += len;
        }
    }
    shares
}

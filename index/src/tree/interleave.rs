//! Many descents in step, so that their CPU cache misses overlap.
//!
//! The work on one level is cut into passes wherever it needs a cache line that it has not touched
//! yet. Each pass ends by prefetching that line, which arrives while the pass serves the other
//! keys.

use yieldstore_bufpool::Pool;

use super::{Descent, Tree, Visit};
use crate::node::{Candidates, Span, child_at};

/// The most keys that are looked up in step.
pub const INTERLEAVED: usize = 16;

/// A key's leaf, which is yet to be validated, and its payload if it is there.
pub type Located<'a> = (Visit<'a>, Option<Span>);

impl Tree {
    /// Finds up to [`INTERLEAVED`] keys and starts fetching their payloads. A descent that stalls
    /// gives `None`.
    #[inline]
    pub fn locate_all<'a>(
        self,
        pool: &'a Pool,
        keys: &[&[u8]],
    ) -> [Option<Located<'a>>; INTERLEAVED] {
        let mut located = [None; INTERLEAVED];
        let mut children = [0; INTERLEAVED];
        let mut candidates = [Candidates::Outside(0); INTERLEAVED];
        let mut nodes = [None; INTERLEAVED];
        let nodes = &mut nodes[..keys.len()];
        nodes.fill(Descent::new(self).visit(pool).ok());
        // The levels are counted and not read again, since a frame can change under any one descent.
        // Each of them validates the root, and checks that a node is one level below its parent.
        let height = nodes.first().copied().flatten().map_or(0, |root| root.node.level());
        for level in (0..=height).rev() {
            // First pass: read the hints, and prefetch the slots that they point to.
            for ((at, key), candidates) in nodes.iter().zip(keys).zip(&mut candidates) {
                at.inspect(|at| *candidates = at.node.candidates(key));
            }
            // Second pass: search the slots, and prefetch the child pointer or the payload.
            for (index, (at, key)) in nodes.iter().zip(keys).enumerate() {
                let Some(at) = at else { continue };
                let position = at.node.search_among(candidates[index], key);
                if level == 0 {
                    located[index] = Some((*at, at.locate(position)));
                } else {
                    children[index] = child_at(position);
                    at.guard.prefetch_line(at.node.child_offset(children[index]));
                }
            }
            if level == 0 {
                break;
            }
            // Third pass: read the child pointers, and prefetch and visit the children.
            let mut descents = [None; INTERLEAVED];
            for ((descent, at), child) in descents.iter_mut().zip(&*nodes).zip(children) {
                *descent = at.and_then(|at| Descent::into_child(at, child).ok());
            }
            // A prefetch that misses the TLB holds up the code behind it, so they go back to back.
            descents.iter().flatten().for_each(|descent| descent.prefetch(pool));
            for (at, descent) in nodes.iter_mut().zip(&descents) {
                *at = descent.as_ref().and_then(|descent| descent.visit(pool).ok());
            }
        }
        located
    }
}

impl Visit<'_> {
    /// Turns the result of a search into the payload's place, and starts fetching that.
    #[inline(always)]
    pub fn locate(self, position: Result<usize, usize>) -> Option<Span> {
        let payload = self.node.payload(position.ok()?);
        self.guard.prefetch(payload.offset, payload.len.min(768));
        Some(payload)
    }
}

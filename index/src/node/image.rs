//! Lays out a node afresh in a private page.
//!
//! Redo does this too, and later steps name byte offsets. So the layout is part of the format.

use std::ops::Range;

use yieldstore_bufpool::{Edit, Exclusive, HEADER_LEN, PAGE_SIZE, Page, PageMut};

use super::layout::{
    Counts, HEAD_LEN, HINTS_WORD, MAX_KEY_LEN, NODE, Node, PREFIX_OFFSET, SLOT_LEN, Shape, Slot,
    common_prefix_len, head, heap_len,
};

/// A source of entries for a new node.
pub(crate) enum Part<'a> {
    Entries(Node<'a>, Range<usize>),
    One { key: &'a [u8], payload: &'a [u8] },
}

impl Part<'_> {
    fn first_and_last_keys(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        match self {
            Self::Entries(_, range) if range.is_empty() => None,
            Self::Entries(node, range) => Some((node.key(range.start), node.key(range.end - 1))),
            Self::One { key, .. } => Some((key.to_vec(), key.to_vec())),
        }
    }
}

/// A finished node that is in no frame yet.
pub(crate) struct Image(Box<Page>);

impl Image {
    pub(crate) fn empty(shape: Shape) -> Self {
        Self::with_prefix(shape, &[], &[]).expect("an empty node always fits")
    }

    /// Lays out the parts, which are in key order, or returns `None` if they do not fit.
    ///
    /// The longest prefix can take more space than it saves, when it only empties heads. If it does
    /// not fit, at most `fallback_prefix_len` of it is used.
    pub(crate) fn new(
        shape: Shape,
        parts: &[Part<'_>],
        fallback_prefix_len: usize,
    ) -> Option<Self> {
        let mut ends = parts.iter().filter_map(Part::first_and_last_keys);
        let Some((first, last)) = ends.next() else { return Some(Self::empty(shape)) };
        let last = ends.next_back().map_or(last, |(_, last)| last);
        let longest = common_prefix_len(&first, &last).min(MAX_KEY_LEN);
        Self::with_prefix(shape, parts, &first[..longest])
            .or_else(|| Self::with_prefix(shape, parts, &first[..longest.min(fallback_prefix_len)]))
    }

    fn with_prefix(shape: Shape, parts: &[Part<'_>], prefix: &[u8]) -> Option<Self> {
        let mut image = Box::new(Page::zeroed());
        let mut page = image.private();
        let mut counts =
            Counts { entries: 0, heap_start: PAGE_SIZE, dead: 0, prefix_len: prefix.len() };
        page.write(PREFIX_OFFSET, prefix);
        let mut push = |key: &[u8], payload: &[u8]| {
            let slot = place(&mut page, &mut counts, SLOT_LEN, key.get(prefix.len()..)?, payload)?;
            page.set_word(counts.slots_end() / 8, slot.0);
            counts.entries += 1;
            Some(())
        };
        let (mut key, mut payload) = (Vec::new(), Vec::new());
        for part in parts {
            match part {
                Part::One { key, payload } => push(key, payload)?,
                Part::Entries(node, range) => range.clone().try_for_each(|index| {
                    let span = node.payload(index);
                    node.key_into(index, &mut key);
                    payload.resize(span.len, 0);
                    node.page.read(span.offset, &mut payload);
                    push(&key, &payload)
                })?,
            }
        }
        shape.store(&mut page);
        finish(&mut page, counts);
        Some(Self(image))
    }

    pub(crate) fn node(&self) -> Node<'_> {
        Node::new(&self.0)
    }

    /// All that follows the page's header.
    pub(crate) fn body(&mut self) -> &[u8] {
        &self.0.private_bytes()[HEADER_LEN..]
    }

    /// Replaces the node in `page`.
    pub(crate) fn store(&self, page: &mut PageMut<'_>) {
        (HEADER_LEN / 8..PAGE_SIZE / 8).for_each(|index| page.set_word(index, self.0.word(index)));
    }

    /// Logs and applies a change that makes `page` this node, whatever it held. The gap is left out
    /// of the log.
    pub(crate) fn log<'a>(&mut self, edit: &mut Edit<'a>, page: Exclusive<'a>) {
        let counts = self.node().counts();
        let bytes = self.0.private_bytes();
        (edit.format(page, NODE))
            .patch(HEADER_LEN, &bytes[HEADER_LEN..counts.slots_end()])
            .patch(counts.heap_start, &bytes[counts.heap_start..]);
    }
}

/// Writes an entry into the gap, if that leaves `reserve` bytes of it, and returns its slot.
#[inline]
pub(super) fn place(
    page: &mut PageMut<'_>,
    counts: &mut Counts,
    reserve: usize,
    suffix: &[u8],
    payload: &[u8],
) -> Option<Slot> {
    let (len, rest) =
        (heap_len(suffix.len(), payload.len()), suffix.get(HEAD_LEN..).unwrap_or_default());
    (len + reserve <= counts.gap() && counts.heap_start <= PAGE_SIZE).then_some(())?;
    counts.heap_start -= len;
    page.write(counts.heap_start, rest);
    page.write(counts.heap_start + rest.len(), payload);
    Some(Slot::new(head(suffix), counts.heap_start, suffix.len(), payload.len()))
}

/// Stores the counts and brings the hints up to date.
#[inline]
pub(super) fn finish(page: &mut PageMut<'_>, counts: Counts) {
    counts.store(page);
    if let Some(hints) = Node::new(page).expected_hints() {
        hints.into_iter().enumerate().for_each(|(at, word)| page.set_word(HINTS_WORD + at, word));
    }
}

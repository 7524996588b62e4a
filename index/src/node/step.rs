//! The logged steps that change a node. Redo and the live change both go through [`redo`].
//!
//! Later steps name byte offsets, so where these put entries is part of the format.

use yieldstore_bufpool::{Change, PageMut};
use yieldstore_runtime::codec::{Decoder, Encode};

use super::{
    image::{Image, Part, finish, place},
    layout::{
        MAX_ENTRY_LEN, MAX_KEY_LEN, NODE, Node, SHAPE_WORD, SLOT_LEN, Shape, Slot,
        common_prefix_len, heap_len,
    },
};

const INSERT: u8 = 1;
const REMOVE: u8 = 2;
const REPLACE: u8 = 3;
const TRUNCATE: u8 = 4;

/// Adds an entry at `index`. The payload is the concatenation of its parts.
#[inline]
pub(crate) fn insert(change: &mut Change<'_>, index: usize, key: &[u8], payload: &[&[u8]]) {
    encode_entry(change, INSERT, index, key, payload);
}

/// Gives the entry at `index` another payload.
pub(crate) fn replace(change: &mut Change<'_>, index: usize, payload: &[&[u8]]) {
    encode_entry(change, REPLACE, index, &[], payload);
}

pub(crate) fn remove(change: &mut Change<'_>, index: usize) {
    encode_entry(change, REMOVE, index, &[], &[]);
}

/// Drops the entries from `index` on.
pub(crate) fn truncate(change: &mut Change<'_>, index: usize) {
    encode_entry(change, TRUNCATE, index, &[], &[]);
}

/// Sets the node's shape, but for its first child.
pub(crate) fn reshape(change: &mut Change<'_>, shape: Shape) {
    change.set_word(SHAPE_WORD, shape.word());
}

#[inline]
fn encode_entry(change: &mut Change<'_>, tag: u8, index: usize, key: &[u8], payload: &[&[u8]]) {
    change.custom(|out| {
        out.push(tag);
        out.put_varint(index as u64);
        out.put_varint(key.len() as u64);
        out.extend_from_slice(key);
        payload.iter().for_each(|part| out.extend_from_slice(part));
    });
}

/// Applies one step to a node, or returns `None` if either is malformed.
pub(crate) fn redo(page: &mut PageMut<'_>, step: &[u8]) -> Option<()> {
    let mut step = Decoder(step);
    let (tag, index, key_len) = (step.u8()?, step.varint()? as usize, step.varint()? as usize);
    let (key, payload, count) = (step.bytes(key_len)?, step.0, Node::new(page).count());
    (page.kind() == NODE && key_len <= MAX_KEY_LEN && key_len + payload.len() <= MAX_ENTRY_LEN)
        .then_some(())?;
    match tag {
        INSERT if index <= count => apply_insert(page, index, key, payload),
        REPLACE if index < count => apply_replace(page, index, payload),
        REMOVE if index < count => apply_remove(page, index),
        TRUNCATE if index <= count => splice(page, index..count, None),
        _ => None,
    }
}

/// Puts the entry into the gap if it fits there and has the node's prefix, and otherwise lays the
/// node out afresh.
fn apply_insert(page: &mut PageMut<'_>, index: usize, key: &[u8], payload: &[u8]) -> Option<()> {
    let node = Node::new(page);
    let (mut counts, shape) = (node.counts(), node.shape());
    // An empty node is laid out afresh, so that it takes its first key as its prefix.
    let suffix = (node.count() > 0 && node.has_prefix_of(key)).then(|| &key[counts.prefix_len..]);
    if let Some(slot) =
        suffix.and_then(|suffix| place(page, &mut counts, SLOT_LEN, suffix, payload))
    {
        let first = counts.first_slot_word();
        for at in (first + index..first + counts.entries).rev() {
            page.set_word(at + 1, page.word(at));
        }
        page.set_word(first + index, slot.0);
        counts.entries += 1;
        finish(page, counts);
    } else {
        splice(page, index..index, Some(Part::One { key, payload }))?;
    }
    let streak =
        if usize::from(shape.expected) == index { shape.streak.saturating_add(1) } else { 0 };
    Shape { streak, expected: index as u16 + 1, ..shape }.store(page);
    Some(())
}

/// Puts the payload where the old one was, or else into the gap, or else lays the node out afresh.
fn apply_replace(page: &mut PageMut<'_>, index: usize, payload: &[u8]) -> Option<()> {
    let node = Node::new(page);
    let (mut counts, old) = (node.counts(), node.slot(index));
    let len = heap_len(old.suffix_len(), payload.len());
    let slot = if len <= old.heap_len() {
        page.write(old.payload().offset, payload);
        counts.dead += old.heap_len() - len;
        Slot::new(old.head(), old.rest().offset, old.suffix_len(), payload.len())
    } else {
        let key = node.key(index);
        let suffix = &key[counts.prefix_len..];
        let Some(slot) = place(page, &mut counts, 0, suffix, payload) else {
            return splice(page, index..index + 1, Some(Part::One { key: &key, payload }));
        };
        counts.dead += old.heap_len();
        slot
    };
    page.set_word(counts.first_slot_word() + index, slot.0);
    counts.store(page);
    Some(())
}

/// Removes the slot. The entry's bytes stay as dead space until the node is next laid out.
fn apply_remove(page: &mut PageMut<'_>, index: usize) -> Option<()> {
    let node = Node::new(page);
    let (mut counts, mut shape) = (node.counts(), node.shape());
    counts.dead += node.slot(index).heap_len();
    counts.entries -= 1;
    let first = counts.first_slot_word();
    for at in first + index..first + counts.entries {
        page.set_word(at, page.word(at + 1));
    }
    shape.expected -= u16::from(index < usize::from(shape.expected));
    shape.store(page);
    finish(page, counts);
    Some(())
}

/// Lays the node out afresh, with `new` in place of the entries in `removed`.
fn splice(
    page: &mut PageMut<'_>,
    removed: std::ops::Range<usize>,
    new: Option<Part<'_>>,
) -> Option<()> {
    let node = Node::new(page);
    // `Node::fits` assumed the part of the old prefix that the new key shares. So that prefix is
    // sure to work if a longer one does not.
    let shared = match &new {
        Some(Part::One { key, .. }) => common_prefix_len(&node.prefix(), key),
        _ => node.counts().prefix_len,
    };
    let (before, after) =
        (Part::Entries(node, 0..removed.start), Part::Entries(node, removed.end..node.count()));
    let parts: Vec<_> = [Some(before), new, Some(after)].into_iter().flatten().collect();
    Image::new(node.shape(), &parts, shared)?.store(page);
    Some(())
}

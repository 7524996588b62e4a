//! Removing tombstones. Those that follow each other in one leaf, as after a mass delete, go in one edit.

use smallvec::SmallVec;
use yieldstore_bufpool::Attempt;
use yieldstore_index::{Place, Tree};
use yieldstore_runtime::Result;

use crate::{
    gc::editor::Editor,
    row::{Address, Bytes, Header, Timestamp, malformed_row},
    undo::UndoRecord,
};

/// Tombstones of one tree that are about to be removed, in ascending order of their keys.
pub(super) struct Tombstones<'a> {
    editor: Editor<'a>,
    run: Vec<Tombstone>,
}

/// A row, and the delete that has left a tombstone there.
struct Tombstone {
    tree: Tree,
    key: Bytes,
    stamp: Timestamp,
    record: Address,
}

/// What one edit has done.
struct Removal {
    /// How many of the tombstones it has dealt with.
    passed: usize,
    is_underfull: bool,
}

impl<'a> Tombstones<'a> {
    pub(super) fn new(editor: Editor<'a>) -> Self {
        Self { editor, run: Vec::new() }
    }

    /// Adds the tombstone that the record at `address` has left, if there is one. The earlier ones are
    /// removed first unless it continues their run.
    pub(super) async fn add(&mut self, address: Address, record: &UndoRecord<'_>) -> Result<()> {
        let Some((tree, key)) = record.tombstone() else { return Ok(()) };
        if self.run.last().is_some_and(|last| last.tree != tree || *last.key >= *key) {
            self.remove_all().await?;
        }
        let key = Bytes::from_slice(key);
        self.run.push(Tombstone { tree, key, stamp: record.stamp, record: address });
        Ok(())
    }

    /// Removes each row that is still the tombstone of its delete. One that cannot be read is left alone.
    pub(super) async fn remove_all(&mut self) -> Result<()> {
        let mut rest = &self.run[..];
        while let Some(first) = rest.first() {
            let removal = match self.editor.pool().run(|| self.remove_from_leaf(rest)).await {
                Ok(removal) => removal,
                Err(error) => {
                    self.editor.forgive(error)?;
                    Removal { passed: 1, is_underfull: false }
                }
            };
            if removal.is_underfull {
                self.editor.merge(first.tree, &first.key).await?;
            }
            rest = &rest[removal.passed..];
        }
        self.run.clear();
        Ok(())
    }

    /// Deals with the first of `tombstones`, and with those after it that lie in the same leaf.
    fn remove_from_leaf(&self, tombstones: &[Tombstone]) -> Attempt<Removal> {
        let pool = self.editor.pool();
        let mut edit = self.editor.edit()?;
        let leaf = tombstones[0].tree.leaf_batch(pool, &tombstones[0].key)?;
        let mut places = SmallVec::<[Place; 32]>::new();
        let mut removal = Removal { passed: 0, is_underfull: false };
        for Tombstone { key, stamp, record, .. } in tombstones {
            let Some((place, payload)) = leaf.find(key) else { break };
            let newest = payload.and_then(Header::split).map(|(header, _)| header);
            // Only in a damaged leaf do ascending keys have places that do not ascend.
            if newest.is_some_and(|header| header.stamp == *stamp && header.record == *record)
                && places.last().is_none_or(|last| *last < place)
            {
                places.push(place);
            }
            removal.passed += 1;
        }
        if removal.passed == 0 {
            return Err(malformed_row(pool, leaf.id()).into());
        } else if !places.is_empty() {
            removal.is_underfull = leaf.remove(&mut edit, &places);
        } else if pool.wal().is_durable(leaf.gsn()) {
            return Ok(removal);
        } else {
            // Newer writes cover the tombstones. A crash that loses those writes brings the
            // tombstones back, and must then lose the freeing of their records too.
            edit.depend_on(&leaf.gsn().into());
        }
        edit.commit()?;
        Ok(removal)
    }
}

//! Checking a whole database: every allocated page must be intact, and have exactly one owner.

use std::{collections::BTreeMap, sync::Arc};

use yieldstore_bufpool::{Census, PageId};
use yieldstore_index::{FragmentCensus, LargeValue, Piece, Tree, Walk};
use yieldstore_runtime::Result;

use crate::{
    catalog::{CATALOG, Entry, Role, is_data_row},
    engine::Engine,
    mvcc::VersionStore,
    row::{Content, Header, malformed_row},
    undo::{Directory, Event, UNDONE, UndoReader},
};

/// Verifies checksums, tree structure and page accounting. Writers wait meanwhile.
pub(crate) async fn check(engine: &Arc<Engine>) -> Result<()> {
    // A task of its own, so that writers never wait for a future that nobody polls.
    let owned = engine.clone();
    let outcome = engine.runtime().spawn(async move { check_frozen(owned.store()).await }).await;
    engine.ensure_open().and(outcome.flatten())
}

async fn check_frozen(store: &VersionStore) -> Result<()> {
    let wal = store.pool().wal();
    let _freeze = store.pool().freeze();
    loop {
        store.ensure_open()?;
        let before = wal.latest();
        let outcome = Checker::run(store).await;
        // An edit that had begun before the freeze may have landed in the middle.
        if outcome.is_ok() || before.iter().eq(wal.latest().iter()) {
            return outcome;
        }
    }
}

/// Follows every pointer from the catalog and the undo logs, and claims the pages that it reaches.
struct Checker<'a> {
    store: &'a VersionStore,
    census: Census<'a>,
    fragments: FragmentCensus,
    /// The trees that have not been walked yet.
    pending: Vec<(Tree, Role)>,
    /// The roots in the catalog, and whether each one's entry is recent.
    listed: BTreeMap<PageId, bool>,
    /// Whether the catalog says that unreadable garbage has been leaked, or a load is half undone.
    has_leaks: bool,
}

impl<'a> Checker<'a> {
    async fn run(store: &'a VersionStore) -> Result<()> {
        let pool = store.pool();
        let census = pool.census().await?;
        let pending = vec![(CATALOG, Role::User)];
        let mut checker = Self {
            store,
            census,
            fragments: FragmentCensus::default(),
            pending,
            listed: BTreeMap::new(),
            has_leaks: false,
        };
        while let Some((tree, role)) = checker.pending.pop() {
            checker.claim_tree(tree, role).await?;
        }
        for (_, head) in pool.run(|| Directory::read(pool)).await?.heads {
            checker.claim_from_undo_log(head).await?;
        }
        if checker.has_leaks {
            checker.census.forgive_leaks();
        } else {
            checker.fragments.finish(pool)?;
        }
        checker.census.finish().await
    }

    async fn claim_tree(&mut self, tree: Tree, role: Role) -> Result<()> {
        let pool = self.store.pool();
        let mut walk = Walk::new(tree);
        while let Some((leaf, rows)) = walk.next_leaf(pool, &mut self.census).await? {
            self.store.ensure_open()?;
            let malformed = || malformed_row(pool, leaf);
            // The archive owns no large value, and its payloads have a form of their own.
            for (key, payload) in rows.into_iter().filter(|_| role != Role::Archive) {
                let (header, body) = Header::split(payload).ok_or_else(malformed)?;
                match header.content {
                    Content::Inline if tree == CATALOG && !is_data_row(&key) => {
                        self.note_table(header, Entry::decode(pool, body)?)
                    }
                    Content::Inline | Content::Tombstone | Content::Compressed => {}
                    Content::Large => {
                        let value = LargeValue::decode(body).ok_or_else(malformed)?;
                        let freed = if role == Role::Retired { header.record.0 } else { 0 };
                        self.claim_value(value, freed as u16).await?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Halfway through a rename or a drop, a table has two entries, of which one is recent. Any other
    /// second entry is damage, which walking the tree twice will report.
    fn note_table(&mut self, header: Header, entry: Entry<'_>) {
        if entry.role == Role::LeakMark {
            self.has_leaks = true;
            return;
        }
        let is_recent = !self.store.oracle().is_collected(header.stamp);
        let other = self.listed.insert(entry.tree.0, is_recent);
        if other.is_none_or(|other_is_recent| !(other_is_recent || is_recent)) {
            self.pending.push((entry.tree, entry.role));
        }
    }

    /// Claims the pages that only undo records point to: replaced large values, and allocations
    /// that no row has published yet.
    async fn claim_from_undo_log(&mut self, head: PageId) -> Result<()> {
        let mut replaced = Vec::new();
        let mut unpublished = BTreeMap::<_, Vec<Piece>>::new();
        let mut is_unloading = false;
        UndoReader::new(head)
            .visit_all(self.store.pool(), |_, record| {
                replaced.extend(record.replaced_value().map(|value| (value, record.progress)));
                match record.event {
                    _ if record.progress == UNDONE => {}
                    Event::Allocated(piece) => {
                        unpublished.entry(record.transaction).or_default().push(piece)
                    }
                    Event::Loaded { .. } => {
                        is_unloading |= record.progress > 0;
                        unpublished.remove(&record.transaction);
                    }
                    Event::Wrote { .. } | Event::Commit => {
                        drop(unpublished.remove(&record.transaction))
                    }
                }
            })
            .await?;
        for (value, freed) in replaced {
            self.claim_value(value, freed).await?;
        }
        self.has_leaks |= is_unloading;
        for piece in unpublished.into_values().flatten() {
            match piece.extent() {
                Some(extent) => extent.ids().try_for_each(|id| self.census.claim_unwritten(id))?,
                None => self.claim_piece(piece).await?,
            }
        }
        Ok(())
    }

    /// Claims the pieces of `value` after the first `freed`.
    async fn claim_value(&mut self, value: LargeValue, freed: u16) -> Result<()> {
        for piece in value.pieces(self.store.pool()).await?.into_iter().skip(freed.into()) {
            self.claim_piece(piece).await?;
        }
        Ok(())
    }

    async fn claim_piece(&mut self, piece: Piece) -> Result<()> {
        match piece {
            Piece::Pages(extent) | Piece::Nodes(extent) => {
                extent.ids().try_for_each(|id| self.census.claim(id))
            }
            Piece::Fragment(fragment) => {
                self.fragments.claim(self.store.pool(), &mut self.census, fragment).await
            }
        }
    }
}

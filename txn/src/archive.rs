//! Archives, by which collection passes an old snapshot.
//!
//! Before a row's records go, the one version that the snapshot sees is copied into a hidden table
//! that shadows the row's own. So a snapshot costs one copy of each row that changes, however often
//! it does, and no tombstone stays in the way of other transactions.
//!
//! A row that came and went unseen leaves a tombstone there, so that writing it still conflicts. It
//! stays even if its writer rolls back later, which costs the snapshot a needless conflict at worst.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use yieldstore_bufpool::{Attempt, Pool};
use yieldstore_index::{MAX_ENTRY_LEN, Tree};
use yieldstore_runtime::{
    Result,
    test_hooks::{self, Rare},
};

use crate::{
    Bytes,
    collect::Janitor,
    header::{Address, Content, HEADER_LEN, Header, SlotId},
    hidden::Hidden,
    read::{self, Version},
    record::{Event, Record},
    snapshot::Snapshot,
    stream::Reader,
    view::View,
};

/// An old snapshot that the collector keeps versions for.
pub(crate) struct Archive {
    pub(crate) snapshot: Snapshot,
    /// The bytes of the keys and versions that have been copied.
    pub(crate) bytes: AtomicU64,
}

impl Archive {
    pub(crate) fn new(snapshot: Snapshot) -> Self {
        Self { snapshot, bytes: AtomicU64::new(0) }
    }

    /// False only if the snapshot does not see the version that `record` replaced.
    pub(crate) fn may_need(&self, record: &Record<'_>) -> bool {
        record.stamp >= self.snapshot.watermark
            && record.replaced().is_some_and(|header| header.stamp <= self.snapshot.at)
    }

    fn cares_for(&self, record: &Record<'_>) -> bool {
        self.may_need(record) || record.tombstone().is_some()
    }

    /// Visits the leaves that archiving the row of `record` would.
    fn touch(&self, pool: &Pool, record: &Record<'_>) -> Attempt<()> {
        if let Event::Wrote { tree, key, .. } = record.event
            && self.cares_for(record)
        {
            tree.leaf(pool, key)?;
            if let Some(shadow) = Hidden::Shadow(self.snapshot, tree).find(pool)? {
                shadow.leaf(pool, key)?;
            }
        }
        Ok(())
    }
}

impl View<'_> {
    /// Whether the horizon has passed the snapshot. Ask after reading the tree.
    #[inline(always)]
    pub(crate) fn is_archived(&self) -> bool {
        self.snapshot.watermark < self.engine.oracle.horizon()
    }

    /// The snapshot's shadow of `tree`, if the horizon has passed it and any row has been copied.
    #[inline]
    pub(crate) fn shadow_of(&self, tree: Tree) -> Attempt<Option<Tree>> {
        if !self.is_archived() {
            return Ok(None);
        }
        Hidden::Shadow(self.snapshot, tree).find(&self.engine.pool)
    }

    #[inline]
    pub(crate) fn archived(&self, tree: Tree, key: &[u8]) -> Attempt<Option<Version>> {
        let Some(shadow) = self.shadow_of(tree)? else { return Ok(None) };
        test_hooks::reached(Rare::ArchiveRead);
        read::newest(&self.engine.pool, shadow, key)
    }
}

impl Janitor<'_> {
    /// Brings the archives up to date with all that the stream holds now.
    pub(crate) async fn archive_stream(
        self,
        scout: &mut Reader,
        archives: &[Arc<Archive>],
    ) -> Result<()> {
        let (engine, pool) = (self.engine, &*self.engine.pool);
        let last_page = engine.streams.last_page(self.log);
        loop {
            engine.ensure_open()?;
            // A snapshot that has ended meanwhile needs no more.
            let mut open = engine.plan.lock().archives.clone();
            open.retain(|archive| archives.iter().any(|it| Arc::ptr_eq(it, archive)));
            let seal = scout.seal(pool).await?;
            let touch = |record: &Record<'_>| open.iter().try_for_each(|it| it.touch(pool, record));
            while !open.is_empty()
                && let Some((_, record)) = scout.peek(pool, touch).await?
            {
                for archive in open.iter().filter(|archive| archive.cares_for(&record)) {
                    self.archive_row(archive, &record).await?;
                }
                scout.step();
            }
            match seal {
                Some(seal) if Some(scout.page) != last_page => scout.turn_page(seal),
                _ => return Ok(()),
            }
            engine.streams.backlog.page_passed();
        }
    }

    /// A record that was rolled back counts too, since a scan may hold a copy of its row.
    async fn archive_row(self, archive: &Archive, record: &Record<'_>) -> Result<()> {
        let (engine, pool, seen) = (self.engine, &*self.engine.pool, Mutex::default());
        let (Event::Wrote { tree, key, .. }, Some(replaced)) = (record.event, record.replaced())
        else {
            return Ok(());
        };
        if record.stamp < archive.snapshot.watermark.max(engine.oracle.horizon()) {
            return Ok(());
        }
        let view = View::of_snapshot(engine, archive.snapshot, &seen);
        let version = if view.sees(replaced) {
            let newest = pool.run(|| read::newest(pool, tree, key)).await?;
            view.visible(tree, key, newest).await?.filter(Version::is_live)
        } else {
            record.tombstone().map(|_| {
                let (content, slot) = (Content::Tombstone, SlotId(0));
                let header = Header { stamp: record.stamp, content, slot, record: Address::NONE };
                Version { header, body: Bytes::new() }
            })
        };
        let Some(version) = version else { return Ok(()) };
        if key.len() + HEADER_LEN + version.body.len() > MAX_ENTRY_LEN {
            return Err(read::malformed_row(pool, tree.0));
        }
        let shadow = Hidden::Shadow(archive.snapshot, tree);
        if pool.run(|| self.keep(shadow, key, &version)).await? {
            let bytes = (key.len() + HEADER_LEN + version.body.len()) as u64;
            archive.bytes.fetch_add(bytes, Relaxed);
            engine.archive_bytes.fetch_add(bytes, Relaxed);
            test_hooks::reached(Rare::RowArchived);
        }
        Ok(())
    }

    /// Says whether the version was new. Streams are read in any order, so it may find the
    /// tombstone of a later write.
    fn keep(self, shadow: Hidden, key: &[u8], version: &Version) -> Attempt<bool> {
        let (pool, shadow) = (&*self.engine.pool, self.find_or_create(shadow)?);
        let (mut edit, row) = (pool.edit(self.log, self.class)?, shadow.row(pool, key)?);
        let present = row.payload().and_then(Header::split).map(|(header, _)| header.content);
        if present.is_some_and(|content| content != Content::Tombstone || !version.is_live()) {
            return Ok(false);
        }
        let len = HEADER_LEN + version.body.len();
        if !row.fits(len) {
            return Err(row.split(pool, self.log, len));
        }
        row.put(&mut edit, &[&version.header.encode(), &version.body]);
        Ok(edit.commit().map(|_| true)?)
    }
}

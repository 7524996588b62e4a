//! Going back from a row's newest version to the one that a view sees.
//!
//! Recent versions are rebuilt from undo records. Where those have been collected, an old snapshot
//! finds its version in the archive.

use yieldstore_bufpool::Attempt;
use yieldstore_runtime::{
    Result,
    test_hooks::{self, Rare},
};

use super::{ArchiveTrees, OlderKey, VersionStore, View};
use crate::{
    catalog::TableRef,
    row::{Address, Bytes, Header, Timestamp, Version},
    undo::{Before, Event, LoopDetector, Shortcut, page},
};

/// A walk back through the versions of one row.
pub(crate) struct History<'a> {
    store: &'a VersionStore,
    bytes: Vec<u8>,
    walk: LoopDetector<Address>,
}

/// What lies before a version.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Older {
    Version,
    /// Nothing: the row was inserted.
    Nothing,
    /// The version's undo record may be gone.
    Collected,
}

impl<'a> History<'a> {
    pub(crate) fn new(store: &'a VersionStore) -> Self {
        Self { store, bytes: Vec::new(), walk: LoopDetector::new() }
    }

    /// Turns `version` into an earlier one, if there is any to be had. It may jump over versions that
    /// the same transaction wrote and replaced, which nobody else can see.
    pub(crate) async fn step(&mut self, version: &mut Version) -> Result<Older> {
        let pool = self.store.pool();
        let is_collected = |stamp| self.store.oracle().is_collected(stamp);
        let Header { stamp, record: mut address, .. } = version.header;
        if is_collected(stamp) {
            return Ok(Older::Collected);
        }
        if address == Address::NONE {
            return Ok(Older::Nothing);
        }
        loop {
            let read = pool.run(|| page::read_record(pool, address, &mut self.bytes)).await;
            // The page may have been reused during the read, which then means nothing.
            if is_collected(stamp) {
                return Ok(Older::Collected);
            }
            read?;
            let record = page::decode(pool, address, &self.bytes)?;
            let malformed = || page::not_a_record(pool, address.page());
            if record.stamp != stamp || self.walk.returns_to(address) {
                return Err(malformed());
            }
            if let Some(Shortcut::To(target)) = record.shortcut {
                test_hooks::reached(Rare::ShortcutTaken);
                address = target;
                continue;
            }
            match record.event {
                Event::Wrote { before: Before::Absent, .. } => return Ok(Older::Nothing),
                Event::Wrote { before: Before::Whole { header, body, .. }, .. } => {
                    *version = Version { header, body: Bytes::from_slice(body) };
                }
                Event::Wrote { before: Before::Delta { header, delta, .. }, .. }
                    if address == version.header.record && delta.fits(version.body.len()) =>
                {
                    version.header = header;
                    delta.apply(&mut version.body);
                }
                _ => return Err(malformed()),
            }
            return Ok(Older::Version);
        }
    }
}

impl View<'_> {
    /// The version of `key` that this view sees. It may be a tombstone.
    pub(crate) async fn find(self, table: TableRef, key: &[u8]) -> Result<Option<Version>> {
        self.visible(table, key, self.newest(table, key).await?).await
    }

    async fn newest(self, table: TableRef, key: &[u8]) -> Result<Option<Version>> {
        self.pool().run(|| Version::newest(self.pool(), table.tree(), key)).await
    }

    /// The same, given what the row's leaf held at some time since the snapshot was taken.
    pub(crate) async fn visible(
        self,
        table: TableRef,
        key: &[u8],
        mut newest: Option<Version>,
    ) -> Result<Option<Version>> {
        while let Some(mut version) = newest {
            let first_stamp = version.header.stamp;
            let mut history = History::new(self.store());
            let mut older = Older::Version;
            while older == Older::Version {
                if self.sees(version.header) {
                    return Ok(Some(version));
                }
                older = history.step(&mut version).await?;
            }
            if older == Older::Nothing || version.header.stamp != first_stamp {
                break;
            }
            // The write that the walk began at may have been rolled back since the leaf was read.
            // Nothing is archived for such a write, so only the leaf can say what came before it.
            newest = self.newest(table, key).await?.filter(|it| it.header.stamp != first_stamp);
        }
        match self.archive_of(table)? {
            Some(archive) => self.archived(archive, key).await,
            None => Ok(None),
        }
    }

    /// The newest archived version of `key` that this view sees.
    pub(crate) async fn archived(
        self,
        archive: ArchiveTrees,
        key: &[u8],
    ) -> Result<Option<Version>> {
        test_hooks::reached(Rare::ArchiveRead);
        let pool = self.pool();
        let Some(entry) = pool.run(|| archive.entry(pool, key)).await? else { return Ok(None) };
        if self.sees(entry.0.header) {
            return Ok(Some(entry.0));
        }
        let mut limit = OlderKey::below(entry.row(), Timestamp(self.snapshot().at.0 + 1));
        while let Some((key, version)) = archive.older_below(pool, limit).await? {
            if self.sees(version.header) {
                test_hooks::reached(Rare::OlderVersionRead);
                return Ok(Some(version));
            }
            limit = key;
        }
        Ok(None)
    }

    /// Whether the horizon has passed the snapshot, so that the tree may have lost rows which the
    /// snapshot sees. The horizon can rise at any moment, so ask after reading the tree.
    #[inline(always)]
    pub(crate) fn needs_archive(&self) -> bool {
        self.snapshot().max_horizon < self.store().oracle().horizon()
    }

    /// The archive of `table`, if the snapshot needs it and any row has been copied there.
    #[inline]
    pub(crate) fn archive_of(&self, table: TableRef) -> Result<Option<ArchiveTrees>> {
        if self.needs_archive() { self.store().archive().trees(table.id()) } else { Ok(None) }
    }

    /// The header of the newest archived version of `key`, whether or not this view sees it. If the
    /// tree has no such row, that is the tombstone of its last delete.
    #[inline]
    pub(crate) fn archived_header(&self, table: TableRef, key: &[u8]) -> Attempt<Option<Header>> {
        let Some(archive) = self.archive_of(table)? else { return Ok(None) };
        Ok(archive.entry(self.pool(), key)?.map(|entry| entry.0.header))
    }
}

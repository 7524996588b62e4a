//! Going back from a row's newest version to the one that a view sees.
//!
//! Recent versions are rebuilt from undo records. Where those have been collected, an old snapshot
//! finds its version in its archive.

use yieldstore_bufpool::Attempt;
use yieldstore_index::{LargeValue, Tree};
use yieldstore_runtime::{
    Error, Result,
    test_hooks::{self, Rare},
};

use super::{Snapshot, View};
use crate::{
    catalog::HiddenTable,
    catalog::TableRef,
    row::{Bytes, Content, Header, Version},
    undo::{Before, Event, LoopDetector, page},
};

impl Snapshot {
    /// The hidden table that holds this snapshot's archived rows of `table`.
    pub(crate) fn archive_of(self, table: TableRef) -> HiddenTable {
        HiddenTable::Archive { at: self.at, watermark: self.watermark, of: table.tree() }
    }
}

impl View<'_> {
    /// The version of `key` that this view sees. It may be a tombstone.
    pub(crate) async fn find(self, table: TableRef, key: &[u8]) -> Result<Option<Version>> {
        let newest = self.pool().run(|| Version::newest(self.pool(), table.tree(), key)).await?;
        self.visible(table, key, newest).await
    }

    /// The same, given what the row's leaf holds.
    pub(crate) async fn visible(
        self,
        table: TableRef,
        key: &[u8],
        newest: Option<Version>,
    ) -> Result<Option<Version>> {
        if let Some(newest) = newest
            && let Some(version) = self.walk_back(newest).await?
        {
            return Ok(Some(version));
        }
        self.pool().run(|| self.archived(table, key)).await
    }

    /// Applies undo records to `version` until this view sees it. Returns `None` if it comes to the
    /// row's insertion first, or to a record that has been collected.
    async fn walk_back(self, mut version: Version) -> Result<Option<Version>> {
        let pool = self.pool();
        let mut bytes = Vec::new();
        let mut walk = LoopDetector::new();
        while !self.sees(version.header) {
            let Header { stamp, record: address, .. } = version.header;
            let is_collected = || stamp < self.store().oracle().horizon();
            if is_collected() {
                return Ok(None);
            }
            let read = pool.run(|| page::read_record(pool, address, &mut bytes)).await;
            // The page may have been reused during the read, which then means nothing.
            if is_collected() {
                return Ok(None);
            }
            read?;
            let record = page::decode(pool, address, &bytes)?;
            let belongs = record.stamp == stamp && !walk.returns_to(address);
            match record.event {
                Event::Wrote { before: Before::Absent, .. } if belongs => return Ok(None),
                Event::Wrote { before: Before::Whole { header, body, .. }, .. } if belongs => {
                    version = Version { header, body: Bytes::from_slice(body) };
                }
                Event::Wrote { before: Before::Delta { header, delta }, .. }
                    if belongs && delta.fits(version.body.len()) =>
                {
                    version.header = header;
                    delta.apply(&mut version.body);
                }
                _ => return Err(page::not_a_record(pool, address.page())),
            }
        }
        Ok(Some(version))
    }

    /// Whether the horizon has passed the snapshot, so that the tree may have lost rows which the
    /// snapshot sees. The horizon can rise at any moment, so ask after reading the tree.
    #[inline(always)]
    pub(crate) fn needs_archive(&self) -> bool {
        self.snapshot().watermark < self.store().oracle().horizon()
    }

    /// The snapshot's archive of `table`, if it needs one and any row has been copied there.
    #[inline]
    pub(crate) fn archive_of(&self, table: TableRef) -> Attempt<Option<Tree>> {
        if !self.needs_archive() {
            return Ok(None);
        }
        self.snapshot().archive_of(table).find(self.pool())
    }

    /// The archived version of `key`.
    #[inline]
    pub(crate) fn archived(&self, table: TableRef, key: &[u8]) -> Attempt<Option<Version>> {
        let Some(archive) = self.archive_of(table)? else { return Ok(None) };
        test_hooks::reached(Rare::ArchiveRead);
        Version::newest(self.pool(), archive, key)
    }

    /// The value of a version, with a large one read in full.
    pub(crate) async fn value_of(self, version: Version) -> Result<Option<Bytes>> {
        match version.header.content {
            Content::Inline => Ok(Some(version.body)),
            Content::Tombstone => Ok(None),
            Content::Large => {
                let value = self.large_value(&version)?;
                Ok(Some(Bytes::from_vec(Box::pin(value.read(self.pool())).await?)))
            }
        }
    }

    pub(crate) fn large_value(self, version: &Version) -> Result<LargeValue> {
        LargeValue::decode(&version.body)
            .ok_or_else(|| Error::corruption(self.store().path(), "a row has a malformed pointer"))
    }
}

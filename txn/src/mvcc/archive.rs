//! The archive, where old snapshots find the versions whose undo records have been collected.
//!
//! All old snapshots share it, so a version is copied once however many of them see it. Each table
//! has two trees there:
//!
//! - `newest` has the table's own keys, and the newest archived version of each row. Most rows have
//!   no other. In place of a record's address, the header holds a number that names the row.
//! - `older` has the other versions, keyed by that number and the version's stamp.
//!
//! A snapshot takes the newest archived version that it sees. Deletes are archived as tombstones,
//! which hide the versions before them, and make an old snapshot's write of the key conflict.

use std::collections::BTreeMap;

use parking_lot::RwLock;
use yieldstore_bufpool::{Attempt, Pool};
use yieldstore_index::{LeafCopy, Seek, Tree};
use yieldstore_runtime::{Error, Result};

use crate::{
    catalog::TableId,
    row::{Address, Bytes, Content, Header, SlotId, Timestamp, Version, bytes, malformed_row},
};

/// Where the archive's trees are. The collector fills them.
#[derive(Default)]
pub(crate) struct Archive(RwLock<State>);

#[derive(Default)]
struct State {
    tables: BTreeMap<TableId, ArchiveTrees>,
    /// Why versions are missing, for one table or, under `None`, for any.
    gaps: BTreeMap<Option<TableId>, Error>,
}

#[derive(Clone, Copy)]
pub(crate) struct ArchiveTrees {
    pub(crate) newest: Tree,
    pub(crate) older: Tree,
}

/// A row's entry in the `newest` tree.
pub(crate) struct Archived(pub(crate) Version);

/// The key of a version in the `older` tree: its row's number (40 bits), its stamp (54) and its
/// content (2). The payload is its slot and its body, so the entry is no larger than the row was.
#[derive(Clone, Copy)]
pub(crate) struct OlderKey(u128);

impl Archive {
    /// The trees of `table`, if any of its rows has been archived. It fails if damage has kept the
    /// collector from archiving one.
    pub(crate) fn trees(&self, table: TableId) -> Result<Option<ArchiveTrees>> {
        let state = self.0.read();
        match state.gaps.get(&None).or(state.gaps.get(&Some(table))) {
            Some(damage) => Err(damage.clone()),
            None => Ok(state.tables.get(&table).copied()),
        }
    }

    pub(crate) fn insert(&self, table: TableId, trees: ArchiveTrees) {
        self.0.write().tables.insert(table, trees);
    }

    pub(crate) fn remove(&self, table: TableId) {
        self.0.write().tables.remove(&table);
    }

    /// Makes the old snapshots' reads of `table`, or of every table, fail with `damage`.
    pub(crate) fn note_gap(&self, table: Option<TableId>, damage: Error) {
        self.0.write().gaps.entry(table).or_insert(damage);
    }

    /// Starts afresh, once no snapshot is old.
    pub(crate) fn clear(&self) {
        *self.0.write() = State::default();
    }
}

impl ArchiveTrees {
    pub(crate) fn entry(self, pool: &Pool, key: &[u8]) -> Attempt<Option<Archived>> {
        Ok(Version::newest(pool, self.newest, key)?.map(Archived))
    }

    /// The newest version in `older` that belongs to the same row as `limit` and lies below it.
    pub(crate) async fn older_below(
        self,
        pool: &Pool,
        limit: OlderKey,
    ) -> Result<Option<(OlderKey, Version)>> {
        let row_start = OlderKey::below(limit.row(), Timestamp(0)).encode();
        let mut high = limit.encode().to_vec();
        let mut leaf = LeafCopy::default();
        loop {
            pool.run(|| self.older.copy_leaf(pool, Seek::Below(Some(&high)), &mut leaf)).await?;
            if let Some(index) = leaf.entries_between(&row_start, Some(&high)).next_back() {
                let payload = leaf.node().payload(index);
                let payload = bytes::read(leaf.page(), payload.offset, payload.len);
                let found = OlderKey::decode(&leaf.node().key(index), &payload);
                let found = found.filter(|(key, _)| key.0 < limit.0);
                return found.map(Some).ok_or_else(|| malformed_row(pool, leaf.id()));
            }
            match leaf.fence().filter(|fence| **fence > row_start[..]) {
                Some(fence) => fence.clone_into(&mut high),
                None => return Ok(None),
            }
        }
    }
}

impl Archived {
    /// The number that names the row in the `older` tree.
    pub(crate) fn row(&self) -> u64 {
        self.0.header.record.0
    }
}

impl OlderKey {
    /// A transaction that deletes a row and writes it again leaves two versions with one stamp. The
    /// live one is its last word, and sorts higher.
    const CONTENTS: [Content; 4] =
        [Content::Tombstone, Content::Inline, Content::Large, Content::Compressed];

    pub(crate) fn new(row: u64, header: Header) -> Self {
        let rank = Self::CONTENTS.iter().take_while(|&&it| it != header.content).count();
        Self(Self::below(row, header.stamp).0 | rank as u128)
    }

    /// A key above the row's versions with an earlier stamp, and not above any other.
    pub(crate) fn below(row: u64, stamp: Timestamp) -> Self {
        Self(u128::from(row) << 56 | u128::from(stamp.0) << 2)
    }

    fn row(self) -> u64 {
        (self.0 >> 56) as u64
    }

    pub(crate) fn is_below(self, other: Self) -> bool {
        self.0 < other.0
    }

    pub(crate) fn encode(self) -> [u8; 12] {
        *self.0.to_be_bytes().last_chunk().expect("sixteen bytes hold twelve")
    }

    fn decode(key: &[u8], payload: &[u8]) -> Option<(Self, Version)> {
        let key = <&[u8; 12]>::try_from(key).ok()?;
        let key = Self(key.iter().fold(0, |bits, &byte| bits << 8 | u128::from(byte)));
        let (slot, body) = payload.split_first_chunk()?;
        let header = Header {
            stamp: Timestamp((key.0 >> 2) as u64 & Timestamp::MAX.0),
            content: *Self::CONTENTS.get(key.0 as usize & 3)?,
            slot: SlotId(u16::from_le_bytes(*slot)),
            record: Address::NONE,
        };
        Some((key, Version { header, body: Bytes::from_slice(body) }))
    }
}

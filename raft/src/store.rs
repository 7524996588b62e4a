//! The two tables that this crate keeps.

use openraft::{LogId, NodeId, RaftTypeConfig, StoredMembership};
use serde::{Serialize, de::DeserializeOwned};
use yieldstore::{Database, Durability, Table, Transaction};

use crate::{
    encoding::{decode, encode},
    fault::{Fault, Result},
};

/// The version of everything in the two tables.
const VERSION: u32 = 1;

/// The start of the names of this crate's tables.
pub(crate) const RESERVED_PREFIX: &str = "raft.";

// The keys of the meta table.
const FORMAT: &str = "format";
pub(crate) const VOTE: &str = "vote";
pub(crate) const COMMITTED: &str = "committed";
pub(crate) const PURGED: &str = "purged";
pub(crate) const APPLIED: &str = "applied";
pub(crate) const MEMBERSHIP: &str = "membership";

pub(crate) type LogIdOf<C> = LogId<<C as RaftTypeConfig>::NodeId>;
pub(crate) type MembershipOf<C> =
    StoredMembership<<C as RaftTypeConfig>::NodeId, <C as RaftTypeConfig>::Node>;

#[derive(Clone, Debug)]
pub(crate) struct Store {
    pub(crate) db: Database,
    /// The entries, by their big-endian index.
    pub(crate) log: Table,
    meta: Table,
}

impl Store {
    pub(crate) async fn open(db: &Database) -> Result<Self> {
        let (meta, mut tx) = (db.table("raft.meta").await?, db.begin());
        match tx.get(&meta, FORMAT).await? {
            Some(version) => check_version(
                "the Raft store",
                u32::from_le_bytes(version[..].try_into()?),
                VERSION,
            )?,
            None => tx.put(&meta, FORMAT, VERSION.to_le_bytes()).await?,
        }
        tx.commit().await?;
        Ok(Self { db: db.clone(), log: db.table("raft.log").await?, meta })
    }

    /// Reads a row of the meta table.
    pub(crate) async fn get<T: Serialize + DeserializeOwned>(
        &self,
        tx: &Transaction,
        key: &str,
    ) -> Result<Option<T>> {
        tx.get(&self.meta, key).await?.map_or(Ok(None), |bytes| decode(&bytes))
    }

    /// Writes a row of the meta table.
    pub(crate) async fn put(
        &self,
        tx: &mut Transaction,
        key: &str,
        value: &(impl Serialize + DeserializeOwned + Sync),
    ) -> Result<()> {
        Ok(tx.put(&self.meta, key, encode(value)?).await?)
    }

    /// Writes a row of the meta table durably, in a transaction of its own.
    pub(crate) async fn save(
        &self,
        key: &str,
        value: &(impl Serialize + DeserializeOwned + Sync),
    ) -> Result<()> {
        self.db
            .transact(|mut tx| async move {
                tx.set_durability(Durability::Immediate);
                self.put(&mut tx, key, value).await
            })
            .await
    }

    /// How far the state that `tx` sees has come.
    pub(crate) async fn applied<C: RaftTypeConfig>(
        &self,
        tx: &Transaction,
    ) -> Result<(Option<LogIdOf<C>>, MembershipOf<C>)> {
        Ok((self.get(tx, APPLIED).await?, self.get(tx, MEMBERSHIP).await?.unwrap_or_default()))
    }

    /// Removes the entries up to `last`, which the state must hold by the time `tx` commits (rule 4).
    pub(crate) async fn purge<N: NodeId>(
        &self,
        tx: &mut Transaction,
        last: &LogId<N>,
    ) -> Result<()> {
        let purged: Option<LogId<N>> = self.get(tx, PURGED).await?;
        if purged.is_none_or(|purged| purged.index < last.index) {
            tx.delete_range(&self.log, ..=last.index.to_be_bytes()).await?;
            self.put(tx, PURGED, last).await?;
        }
        Ok(())
    }
}

pub(crate) fn check_version(subject: &str, found: u32, known: u32) -> Result<()> {
    if found == known {
        return Ok(());
    }
    Err(Fault::new(format!(
        "{subject} has format version {found}, and this release of yieldstore-raft reads only \
         version {known}; use the release that wrote it, or a later one"
    )))
}

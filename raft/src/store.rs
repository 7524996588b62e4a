//! The two tables that this crate keeps.

use serde::{Serialize, de::DeserializeOwned};
use yieldstore::{Database, Durability, Table, Transaction};

use crate::{
    encoding::{decode, encode},
    fault::{Fault, Result},
    release::Release,
};

/// The version of everything in the two tables.
const VERSION: u32 = 1;

/// The start of the names of this crate's tables.
pub(crate) const RESERVED_PREFIX: &str = "raft.";

// The keys of the meta table.
const FORMAT: &str = "format";
const RELEASE: &str = "openraft";
pub(crate) const VOTE: &str = "vote";
pub(crate) const COMMITTED: &str = "committed";
pub(crate) const PURGED: &str = "purged";
pub(crate) const APPLIED: &str = "applied";
pub(crate) const MEMBERSHIP: &str = "membership";

/// The release of openraft that a store without a [`RELEASE`] row is for.
const UNMARKED_RELEASE: &str = "0.9";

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

    /// The release of openraft that the store was last opened for.
    pub(crate) async fn release(&self, tx: &Transaction) -> Result<String> {
        Ok(self.get(tx, RELEASE).await?.unwrap_or_else(|| UNMARKED_RELEASE.to_owned()))
    }

    pub(crate) async fn set_release(&self, tx: &mut Transaction, name: &str) -> Result<()> {
        if name == UNMARKED_RELEASE {
            tx.delete(&self.meta, RELEASE).await?;
            return Ok(());
        }
        self.put(tx, RELEASE, &name.to_owned()).await
    }

    /// Reads a row of the meta table without decoding it.
    pub(crate) async fn get_bytes(&self, tx: &Transaction, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(tx.get(&self.meta, key).await?.map(Vec::from))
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
    pub(crate) async fn applied<R: Release>(
        &self,
        tx: &Transaction,
    ) -> Result<(Option<R::LogId>, R::Membership)> {
        Ok((self.get(tx, APPLIED).await?, self.get(tx, MEMBERSHIP).await?.unwrap_or_default()))
    }

    /// Removes the entries up to `last`, which the state must hold by the time `tx` commits (rule 4).
    pub(crate) async fn purge<R: Release>(
        &self,
        tx: &mut Transaction,
        last: &R::LogId,
    ) -> Result<()> {
        let purged: Option<R::LogId> = self.get(tx, PURGED).await?;
        if purged.is_none_or(|purged| R::index(&purged) < R::index(last)) {
            tx.delete_range(&self.log, ..=R::index(last).to_be_bytes()).await?;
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

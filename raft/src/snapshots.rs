//! Taking, handing out and installing snapshots.

use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tempfile::TempPath;
use tokio::fs::File;
use yieldstore::{Durability, Table, Transaction};

use crate::{
    SnapshotData,
    encoding::{decode, encode},
    fault::{Fault, Result},
    release::Release,
    spool::{Spool, SpoolFile},
    store::{APPLIED, MEMBERSHIP, Store},
    stream::{self, Reader},
};

/// How far the state in a snapshot has come.
pub(crate) struct Meta<R: Release> {
    pub(crate) last_log_id: Option<R::LogId>,
    pub(crate) last_membership: R::Membership,
    /// It tells transfers apart in openraft 0.9. Later releases have no use for it.
    pub(crate) id: String,
}

impl<R: Release> Clone for Meta<R> {
    fn clone(&self) -> Self {
        Self {
            last_log_id: self.last_log_id.clone(),
            last_membership: self.last_membership.clone(),
            id: self.id.clone(),
        }
    }
}

impl<R: Release> fmt::Display for Meta<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.last_log_id {
            Some(last) => write!(f, "the entries up to {last}")?,
            None => write!(f, "no entries")?,
        }
        write!(f, " with the membership {}", self.last_membership)
    }
}

/// How many entries there are up to and including `last`.
fn count<R: Release>(last: &Option<R::LogId>) -> u64 {
    last.as_ref().map_or(0, |last| R::index(last) + 1)
}

pub(crate) type Snapshot<R> = (Meta<R>, SnapshotData);

pub(crate) struct Snapshots<R: Release> {
    store: Store,
    tables: Vec<Table>,
    spool: Spool,
    /// A receiver writes transfers with equal ids into one file, so ids differ between nodes and opens.
    id_suffix: u64,
    current: Mutex<Current<R>>,
}

struct Current<R: Release> {
    /// How many entries the last built or installed snapshot covers. openraft may have purged them,
    /// so no snapshot that is handed out may cover fewer.
    covered: Option<u64>,
    /// A snapshot that is recent enough and is in a file already. Without it, every attempt to
    /// reach a follower that is down would write out the state again.
    written: Option<(Meta<R>, Arc<TempPath>)>,
}

impl<R: Release> Snapshots<R> {
    pub(crate) fn new(store: Store, tables: Vec<Table>, spool: Spool) -> Arc<Self> {
        let id_suffix = RandomState::new().hash_one(());
        let current = Mutex::new(Current { covered: None, written: None });
        Arc::new(Self { store, tables, spool, id_suffix, current })
    }

    fn lock(&self) -> MutexGuard<'_, Current<R>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) async fn build(self: &Arc<Self>) -> Result<Snapshot<R>> {
        let (meta, data) = self.take().await?;
        self.advance(&meta);
        Ok((meta, data))
    }

    pub(crate) async fn current(self: &Arc<Self>) -> Result<Option<Snapshot<R>>> {
        let written = match &*self.lock() {
            Current { covered: None, .. } => return Ok(None),
            Current { written, .. } => written.clone(),
        };
        Ok(Some(match written {
            Some((meta, path)) => (meta, SnapshotData::new(SpoolFile::reopen(path).await?)),
            None => self.take().await?,
        }))
    }

    /// A snapshot of this moment (rule 6), which costs nothing until it is read.
    async fn take(self: &Arc<Self>) -> Result<Snapshot<R>> {
        let tx = self.store.db.begin();
        let (last_log_id, last_membership) = self.store.applied::<R>(&tx).await?;
        let id = format!("{}-{:016x}", count::<R>(&last_log_id), self.id_suffix);
        let meta = Meta { last_log_id, last_membership, id };
        let (this, its_meta) = (self.clone(), meta.clone());
        let write = async move { this.write(&its_meta, tx).await.map_err(Fault::into_io) };
        Ok((meta, SnapshotData::lazy(write)))
    }

    async fn write(&self, meta: &Meta<R>, tx: Transaction) -> Result<SpoolFile> {
        let SpoolFile { mut file, path } = self.spool.create().await?;
        let its_meta = encode(&(meta.last_log_id.clone(), meta.last_membership.clone()))?;
        stream::write(&mut file, &its_meta, &self.store.db, &tx, &self.tables).await?;
        self.keep(meta, &path);
        Ok(SpoolFile::reopen(path).await?)
    }

    /// A build runs beside installs, and may end after one that has overtaken it.
    fn advance(&self, meta: &Meta<R>) {
        let (mut current, covered) = (self.lock(), count::<R>(&meta.last_log_id));
        current.covered = current.covered.max(Some(covered));
        current.written.take_if(|(written, _)| count::<R>(&written.last_log_id) < covered);
    }

    fn keep(&self, meta: &Meta<R>, path: &Arc<TempPath>) {
        let mut current = self.lock();
        if current.covered <= Some(count::<R>(&meta.last_log_id)) {
            current.written = Some((meta.clone(), path.clone()));
        }
    }

    pub(crate) fn spool(&self) -> &Spool {
        &self.spool
    }

    /// Follows rule 5.
    pub(crate) async fn install(&self, meta: &Meta<R>, mut data: SnapshotData) -> Result<()> {
        let path = &data.verify().await?;
        let replace = |mut tx: yieldstore::TransactionGuard| async move {
            tx.set_durability(Durability::Immediate);
            self.replace(&mut tx, meta, File::open(&**path).await?).await
        };
        self.store.db.transact(replace).await?;
        self.advance(meta);
        self.keep(meta, path);
        Ok(())
    }

    async fn replace(&self, tx: &mut Transaction, meta: &Meta<R>, file: File) -> Result<()> {
        let (reader, its_meta) = Reader::open(file).await?;
        let (last_log_id, last_membership) = decode(&its_meta)?;
        let its_meta = Meta::<R> { last_log_id, last_membership, id: String::new() };
        if its_meta.last_log_id != meta.last_log_id
            || its_meta.last_membership != meta.last_membership
        {
            return Err(Fault::new(format!("the snapshot holds {its_meta}, but came as {meta}")));
        }
        for table in &self.tables {
            tx.delete_range(table, ..).await?;
        }
        reader.load(&self.store.db, tx, &self.tables).await?;
        self.store.put(tx, APPLIED, &meta.last_log_id).await?;
        self.store.put(tx, MEMBERSHIP, &meta.last_membership).await?;
        match &meta.last_log_id {
            Some(last) => self.store.purge::<R>(tx, last).await,
            None => Ok(()),
        }
    }
}

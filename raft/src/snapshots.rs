//! Taking, handing out and installing snapshots.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use openraft::{LogIdOptionExt, RaftTypeConfig, Snapshot, SnapshotMeta};
use tempfile::TempPath;
use tokio::{fs::File, io::AsyncWriteExt};
use yieldstore::{Durability, Table, Transaction};

use crate::{
    SnapshotData,
    encoding::{decode, encode},
    fault::{Fault, Result},
    spool::{Spool, SpoolFile},
    store::{APPLIED, MEMBERSHIP, Store},
    stream::{self, Reader},
};

pub(crate) type MetaOf<C> =
    SnapshotMeta<<C as RaftTypeConfig>::NodeId, <C as RaftTypeConfig>::Node>;

pub(crate) struct Snapshots<C: RaftTypeConfig> {
    store: Store,
    tables: Vec<Table>,
    spool: Spool,
    /// A receiver writes transfers with equal ids into one file, so ids differ between nodes and opens.
    id_suffix: u64,
    current: Mutex<Current<C>>,
}

#[derive(Default)]
struct Current<C: RaftTypeConfig> {
    /// How many entries the last built or installed snapshot covers. openraft may have purged them,
    /// so no snapshot that is handed out may cover fewer.
    covered: Option<u64>,
    /// A snapshot that is recent enough and is in a file already. Without it, every attempt to
    /// reach a follower that is down would write out the state again.
    written: Option<(MetaOf<C>, Arc<TempPath>)>,
}

impl<C: RaftTypeConfig<SnapshotData = SnapshotData>> Snapshots<C> {
    pub(crate) fn new(store: Store, tables: Vec<Table>, spool: Spool) -> Arc<Self> {
        let id_suffix = RandomState::new().hash_one(());
        Arc::new(Self { store, tables, spool, id_suffix, current: Mutex::default() })
    }

    fn lock(&self) -> MutexGuard<'_, Current<C>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) async fn build(self: &Arc<Self>) -> Result<Snapshot<C>> {
        let snapshot = self.take().await?;
        self.advance(&snapshot.meta);
        Ok(snapshot)
    }

    pub(crate) async fn current(self: &Arc<Self>) -> Result<Option<Snapshot<C>>> {
        let written = match &*self.lock() {
            Current { covered: None, .. } => return Ok(None),
            Current { written, .. } => written.clone(),
        };
        Ok(Some(match written {
            Some((meta, path)) => {
                Snapshot { meta, snapshot: SnapshotData::new(SpoolFile::reopen(path).await?) }
            }
            None => self.take().await?,
        }))
    }

    /// A snapshot of this moment (rule 6), which costs nothing until it is read.
    async fn take(self: &Arc<Self>) -> Result<Snapshot<C>> {
        let tx = self.store.db.begin();
        let (last_log_id, last_membership) = self.store.applied::<C>(&tx).await?;
        let snapshot_id = format!("{}-{:016x}", last_log_id.next_index(), self.id_suffix);
        let meta = SnapshotMeta { last_log_id, last_membership, snapshot_id };
        let (this, its_meta) = (self.clone(), meta.clone());
        let write = async move { this.write(&its_meta, tx).await.map_err(Fault::into_io) };
        Ok(Snapshot { meta, snapshot: SnapshotData::lazy(write) })
    }

    async fn write(&self, meta: &MetaOf<C>, tx: Transaction) -> Result<SpoolFile> {
        let SpoolFile { mut file, path } = self.spool.create().await?;
        let its_meta = encode(&(meta.last_log_id.clone(), meta.last_membership.clone()))?;
        stream::write(&mut file, &its_meta, &self.store.db, &tx, &self.tables).await?;
        self.keep(meta, &path);
        Ok(SpoolFile::reopen(path).await?)
    }

    /// A build runs beside installs, and may end after one that has overtaken it.
    fn advance(&self, meta: &MetaOf<C>) {
        let (mut current, covered) = (self.lock(), meta.last_log_id.next_index());
        current.covered = current.covered.max(Some(covered));
        current.written.take_if(|(written, _)| written.last_log_id.next_index() < covered);
    }

    fn keep(&self, meta: &MetaOf<C>, path: &Arc<TempPath>) {
        let mut current = self.lock();
        if current.covered <= Some(meta.last_log_id.next_index()) {
            current.written = Some((meta.clone(), path.clone()));
        }
    }

    pub(crate) async fn receive(&self) -> Result<Box<SnapshotData>> {
        Ok(SnapshotData::new(self.spool.create().await?))
    }

    /// Follows rule 5.
    pub(crate) async fn install(
        &self,
        meta: &MetaOf<C>,
        mut data: Box<SnapshotData>,
    ) -> Result<()> {
        data.flush().await?;
        let path = &data.path().await?;
        stream::verify(&mut File::open(&**path).await?).await?;
        let replace = |mut tx: yieldstore::TransactionGuard| async move {
            tx.set_durability(Durability::Immediate);
            self.replace(&mut tx, meta, File::open(&**path).await?).await
        };
        self.store.db.transact(replace).await?;
        self.advance(meta);
        self.keep(meta, path);
        Ok(())
    }

    async fn replace(&self, tx: &mut Transaction, meta: &MetaOf<C>, file: File) -> Result<()> {
        let (reader, its_meta) = Reader::open(file).await?;
        let (last_log_id, last_membership) = decode(&its_meta)?;
        let its_meta = SnapshotMeta { last_log_id, last_membership, ..meta.clone() };
        if its_meta != *meta {
            return Err(Fault::new(format!("the snapshot holds {its_meta}, but came as {meta}")));
        }
        for table in &self.tables {
            tx.delete_range(table, ..).await?;
        }
        reader.load(&self.store.db, tx, &self.tables).await?;
        self.store.put(tx, APPLIED, &meta.last_log_id).await?;
        self.store.put(tx, MEMBERSHIP, &meta.last_membership).await?;
        match &meta.last_log_id {
            Some(last) => self.store.purge(tx, last).await,
            None => Ok(()),
        }
    }
}

//! The state machine, as openraft 0.9 calls it.

use std::{fmt, path::Path};

use openraft::{
    Entry, ErrorSubject, RaftSnapshotBuilder, RaftTypeConfig, Snapshot, SnapshotMeta,
    storage::RaftStateMachine,
};
use yieldstore::Database;

use super::{
    Application, LogStore,
    application::Adapter,
    error,
    types::{LogIdOf, MembershipOf, Types},
};
use crate::{
    SnapshotData,
    fault::Fault,
    machine::{self, Machine},
    snapshots::{self, Meta},
};

type Answer<A, T> = error::Answer<<A as Application>::Config, T>;
type Responses<A> = Vec<<<A as Application>::Config as RaftTypeConfig>::R>;
type MetaOf<C> = SnapshotMeta<<C as RaftTypeConfig>::NodeId, <C as RaftTypeConfig>::Node>;

/// Opens or creates one node's Raft storage in `db`. The [crate's page](crate) has an example.
///
/// Snapshots pass through files in the `spool` folder, which is created if need be. Give each node
/// its own, on a disk and not in memory. A database holds one node, so do not open it again while
/// the two results are in use.
///
/// It fails if the storage has a format version that this release does not read, or if one of the
/// application's tables is listed twice, is not of `db`, or has a name that starts with `raft.`.
/// Storage that was last opened for openraft 0.10 is read through once, and is refused unchanged if
/// the application's types cannot read all of it.
pub async fn open<A: Application>(
    db: &Database,
    application: A,
    spool: impl AsRef<Path>,
) -> Answer<A, (LogStore<A::Config>, StateMachine<A>)> {
    let opened = machine::open(db, Adapter(application), spool.as_ref()).await;
    let (log, machine) = opened.map_err(|fault| fault.reading(ErrorSubject::Store))?;
    Ok((LogStore::new(log), StateMachine { machine }))
}

/// A node's replicated state, from [`open`]. It is also its own snapshot builder.
pub struct StateMachine<A: Application> {
    machine: Machine<Adapter<A>>,
}

impl<A: Application> RaftStateMachine<A::Config> for StateMachine<A> {
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> Answer<A, (Option<LogIdOf<A::Config>>, MembershipOf<A::Config>)> {
        self.machine.applied().await.map_err(|fault| fault.reading(ErrorSubject::StateMachine))
    }

    async fn apply<I>(&mut self, entries: I) -> Answer<A, Responses<A>>
    where
        I: IntoIterator<Item = Entry<A::Config>> + Send,
        I::IntoIter: Send,
    {
        let applied = self.machine.apply(&Vec::from_iter(entries)).await;
        applied.map_err(|fault| fault.writing(ErrorSubject::StateMachine))
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        Self { machine: self.machine.clone() }
    }

    async fn begin_receiving_snapshot(&mut self) -> Answer<A, Box<SnapshotData>> {
        let created = self.machine.snapshots().spool().create().await;
        let file =
            created.map_err(|error| Fault::from(error).writing(ErrorSubject::Snapshot(None)))?;
        Ok(Box::new(SnapshotData::new(file)))
    }

    async fn install_snapshot(
        &mut self,
        meta: &MetaOf<A::Config>,
        data: Box<SnapshotData>,
    ) -> Answer<A, ()> {
        let SnapshotMeta { last_log_id, last_membership, snapshot_id: id } = meta.clone();
        let ours = Meta { last_log_id, last_membership, id };
        let installed = self.machine.snapshots().install(&ours, *data).await;
        installed.map_err(|fault| fault.writing(ErrorSubject::Snapshot(Some(meta.signature()))))
    }

    async fn get_current_snapshot(&mut self) -> Answer<A, Option<Snapshot<A::Config>>> {
        let current = self.machine.snapshots().current().await;
        Ok(current.map_err(|fault| fault.reading(ErrorSubject::Snapshot(None)))?.map(export))
    }
}

impl<A: Application> RaftSnapshotBuilder<A::Config> for StateMachine<A> {
    async fn build_snapshot(&mut self) -> Answer<A, Snapshot<A::Config>> {
        let built = self.machine.snapshots().build().await;
        built.map(export).map_err(|fault| fault.writing(ErrorSubject::Snapshot(None)))
    }
}

fn export<C: RaftTypeConfig<SnapshotData = SnapshotData>>(
    (meta, data): snapshots::Snapshot<Types<C>>,
) -> Snapshot<C> {
    let Meta { last_log_id, last_membership, id: snapshot_id } = meta;
    let meta = SnapshotMeta { last_log_id, last_membership, snapshot_id };
    Snapshot { meta, snapshot: Box::new(data) }
}

impl<A: Application> fmt::Debug for StateMachine<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StateMachine").field("db", self.machine.db()).finish_non_exhaustive()
    }
}

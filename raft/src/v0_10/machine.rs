//! The state machine, as openraft 0.10 calls it.

use std::{fmt, io, path::Path};

use futures_util::{Stream, TryStreamExt};
use openraft_0_10::{
    RaftSnapshotBuilder, RaftTypeConfig, Snapshot, SnapshotMeta,
    storage::{EntryResponder, RaftStateMachine},
    type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf},
};
use yieldstore::Database;

use super::{Application, LogStore, SnapshotInbox, application::Adapter, types::Types};
use crate::{
    SnapshotData,
    fault::Fault,
    machine::{self, Machine},
    snapshots::{self, Meta},
};

/// Opens or creates one node's Raft storage in `db`. The [module's page](super) has an example.
///
/// Snapshots pass through files in the `spool` folder, which is created if need be. Give each node
/// its own, on a disk and not in memory. A database holds one node, so do not open it again while
/// the two results are in use.
///
/// It fails if the storage has a format version that this release does not read, or if one of the
/// application's tables is listed twice, is not of `db`, or has a name that starts with `raft.`.
/// Storage that was last opened for openraft 0.9 is read through once, and is refused unchanged if
/// the application's types cannot read all of it.
pub async fn open<A: Application>(
    db: &Database,
    application: A,
    spool: impl AsRef<Path>,
) -> io::Result<(LogStore<A::Config>, StateMachine<A>)> {
    let opened = machine::open(db, Adapter(application), spool.as_ref()).await;
    let (log, machine) = opened.map_err(Fault::into_io)?;
    Ok((LogStore::new(log), StateMachine { machine }))
}

/// A node's replicated state, from [`open`]. It is also its own snapshot builder.
pub struct StateMachine<A: Application> {
    machine: Machine<Adapter<A>>,
}

impl<A: Application> StateMachine<A> {
    /// Where this node's network puts the snapshots that it receives. Take it before
    /// [`Raft::new`](openraft_0_10::Raft::new) takes the state machine.
    pub fn inbox(&self) -> SnapshotInbox {
        SnapshotInbox::new(self.machine.snapshots().spool().clone())
    }
}

impl<A: Application> RaftStateMachine<A::Config> for StateMachine<A> {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<A::Config>>, StoredMembershipOf<A::Config>)> {
        self.machine.applied().await.map_err(Fault::into_io)
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<A::Config>>> + Unpin + Send,
    {
        // A conflict runs the transaction again, so it needs the entries at hand.
        let (entries, responders): (Vec<_>, Vec<_>) = entries.try_collect().await?;
        let responses = self.machine.apply(&entries).await.map_err(Fault::into_io)?;
        // A client hears only after the commit, so that its next read sees its write.
        for (responder, response) in responders.into_iter().zip(responses) {
            if let Some(responder) = responder {
                responder.send(response);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        Self { machine: self.machine.clone() }
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<A::Config>,
        data: SnapshotData,
    ) -> io::Result<()> {
        let SnapshotMeta { last_log_id, last_membership } = meta.clone();
        let meta = Meta { last_log_id, last_membership, id: String::new() };
        self.machine.snapshots().install(&meta, data).await.map_err(Fault::into_io)
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<A::Config, SnapshotData>>> {
        Ok(self.machine.snapshots().current().await.map_err(Fault::into_io)?.map(export))
    }
}

impl<A: Application> RaftSnapshotBuilder<A::Config> for StateMachine<A> {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<A::Config, SnapshotData>> {
        self.machine.snapshots().build().await.map(export).map_err(Fault::into_io)
    }
}

fn export<C: RaftTypeConfig>(
    (meta, data): snapshots::Snapshot<Types<C>>,
) -> SnapshotOf<C, SnapshotData> {
    let Meta { last_log_id, last_membership, .. } = meta;
    Snapshot { meta: SnapshotMeta { last_log_id, last_membership }, snapshot: data }
}

impl<A: Application> fmt::Debug for StateMachine<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StateMachine").field("db", self.machine.db()).finish_non_exhaustive()
    }
}

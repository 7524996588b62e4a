//! A network that calls the other nodes of the process directly.

use std::{
    collections::BTreeMap,
    error::Error,
    io,
    sync::{Arc, Mutex},
};

use openraft_0_10::{
    BasicNode, RaftNetworkFactory, RaftNetworkV2, Snapshot,
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::RPCOption,
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
    },
    type_config::alias::{SnapshotOf, VoteOf},
};
use yieldstore_raft::v0_10::{SnapshotData, SnapshotInbox, StateMachine};

use super::node::Types;
use crate::node::Tables;

pub type Raft = openraft_0_10::Raft<Types, StateMachine<Tables>>;

/// The nodes that are up.
#[derive(Clone, Default)]
pub struct Network(Arc<Mutex<BTreeMap<u64, (Raft, SnapshotInbox)>>>);

impl Network {
    pub fn connect(&self, id: u64, raft: Raft, inbox: SnapshotInbox) {
        self.0.lock().unwrap().insert(id, (raft, inbox));
    }

    pub fn disconnect(&self, id: u64) {
        self.0.lock().unwrap().remove(&id);
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, target: u64, _: &BasicNode) -> Link {
        Link { network: self.clone(), target }
    }
}

pub struct Link {
    network: Network,
    target: u64,
}

impl Link {
    fn peer(&self) -> Result<(Raft, SnapshotInbox), Unreachable<Types>> {
        let peer = self.network.0.lock().unwrap().get(&self.target).cloned();
        peer.ok_or_else(|| unreachable(io::Error::other("the node is down")))
    }
}

fn unreachable(error: impl Error + 'static) -> Unreachable<Types> {
    Unreachable::new(&error)
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        Ok(self.peer()?.0.append_entries(request).await.map_err(unreachable)?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.peer()?.0.vote(request).await.map_err(unreachable)?)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        mut sent: SnapshotOf<Types, SnapshotData>,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let (raft, inbox) = self.peer()?;
        let mut data = inbox.begin().await.map_err(unreachable)?;
        tokio::io::copy(&mut sent.snapshot, &mut data).await.map_err(unreachable)?;
        let data = inbox.finish(data).await.map_err(unreachable)?;
        let received = Snapshot { meta: sent.meta, snapshot: data };
        Ok(raft.install_full_snapshot(vote, received).await.map_err(unreachable)?)
    }
}

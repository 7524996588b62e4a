//! Three nodes in one process.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use openraft_0_10::{BasicNode, Config, ServerState, SnapshotPolicy, metrics::Wait};
use tempfile::TempDir;
use yieldstore::{Database, Table};

use super::{
    network::{Network, Raft},
    node::{Node, Types},
};
use crate::node::{Command, rows_of};

/// Only a test that fails waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

struct Member {
    id: u64,
    raft: Raft,
    db: Database,
    tables: Vec<Table>,
    folder: TempDir,
}

impl Member {
    async fn start(network: &Network, id: u64, folder: TempDir) -> Self {
        let Node { log, state, db, tables, folder } = Node::open(folder).await;
        // With no timed elections and long timeouts, a slow disk cannot move the leadership.
        let config = Config {
            enable_elect: false,
            heartbeat_interval: 1000,
            election_timeout_min: 30_000,
            election_timeout_max: 31_000,
            install_snapshot_timeout: 60_000,
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: 0,
            ..Config::default()
        };
        let (config, inbox) = (Arc::new(config.validate().unwrap()), state.inbox());
        let raft = Raft::new(id, config, network.clone(), log, state).await.unwrap();
        network.connect(id, raft.clone(), inbox);
        Self { id, raft, db, tables, folder }
    }

    async fn stop(self, network: &Network) -> TempDir {
        network.disconnect(self.id);
        self.raft.shutdown().await.unwrap();
        self.db.close().await.unwrap();
        self.folder
    }

    fn wait(&self) -> Wait<Types> {
        self.raft.wait(Some(PATIENCE))
    }

    /// Gives the index of the write.
    async fn write(&self, key: u8) -> u64 {
        let command =
            Command::Put { table: usize::from(key % 2), key: vec![key], value: vec![key] };
        let written = self.raft.client_write(command).await.unwrap();
        assert_eq!(written.data, written.log_id.index, "the response is another command's");
        let table = &self.tables[usize::from(key % 2)];
        assert!(self.db.begin().get(table, [key]).await.unwrap().is_some());
        written.log_id.index
    }

    async fn rows_at(&self, index: u64) -> Vec<(usize, Vec<u8>, Vec<u8>)> {
        self.wait().applied_index_at_least(Some(index), "it catches up").await.unwrap();
        rows_of(&self.db, &self.tables).await
    }
}

async fn scenario() {
    let network = &Network::default();
    let start = |id| Member::start(network, id, tempfile::tempdir().unwrap());
    let (leader, follower, lagging) = (start(1).await, start(2).await, start(3).await);
    let nodes = BTreeMap::from([1, 2, 3].map(|id| (id, BasicNode::default())));
    leader.raft.initialize(nodes).await.unwrap();
    leader.wait().state(ServerState::Leader, "it is elected").await.unwrap();
    leader.wait().applied_index_at_least(Some(1), "a quorum follows it").await.unwrap();
    assert_eq!(lagging.rows_at(leader.write(0).await).await.len(), 1);
    let folder = lagging.stop(network).await;

    // The leader purges the entries that the stopped node lacks, so only a snapshot can bring them.
    join_all((1..40).map(|key| leader.write(key))).await;
    let large = leader.raft.client_write(Command::Fill { key: 7, blocks: 150 }).await.unwrap();
    leader.raft.trigger().snapshot().await.unwrap();
    leader.wait().snapshot(large.log_id, "it builds a snapshot").await.unwrap();
    leader.wait().purged(Some(large.log_id), "it purges").await.unwrap();

    let lagging = Member::start(network, 3, folder).await;
    lagging.wait().snapshot(large.log_id, "it installs the snapshot").await.unwrap();
    let index = leader.write(40).await;
    let rows = leader.rows_at(index).await;
    assert_eq!(rows.len(), 42);
    assert!(lagging.rows_at(index).await == rows && follower.rows_at(index).await == rows);

    // The node restarts from what it installed, and the next write has no quorum without it.
    let lagging = Member::start(network, 3, lagging.stop(network).await).await;
    assert!(rows_of(&lagging.db, &lagging.tables).await == rows);
    follower.stop(network).await;
    assert_eq!(lagging.rows_at(leader.write(41).await).await.len(), 43);
    leader.stop(network).await;
    lagging.stop(network).await;
}

#[tokio::test]
async fn a_lagging_node_catches_up_from_a_snapshot_and_restarts() {
    tokio::time::timeout(2 * PATIENCE, scenario()).await.unwrap();
}

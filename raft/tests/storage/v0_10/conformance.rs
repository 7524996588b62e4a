//! openraft's own tests of a storage.

use std::thread;

use openraft_0_10::{
    StorageError,
    testing::log::{StoreBuilder, Suite},
};
use yieldstore_raft::v0_10::{LogStore, StateMachine};

use super::node::{Node, Types};
use crate::{conformance::Guard, node::Tables};

struct Builder;

impl StoreBuilder<Types, LogStore<Types>, StateMachine<Tables>, Guard> for Builder {
    async fn build(
        &self,
    ) -> Result<(Guard, LogStore<Types>, StateMachine<Tables>), StorageError<Types>> {
        let Node { log, state, db, folder, .. } = Node::new().await;
        Ok((Guard(db, folder), log, state))
    }
}

/// The suite sleeps for stores that finish their work in the background. This one has finished when
/// a call returns, so the paused clock skips the sleeps.
#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn run_suite() {
    Suite::test_all(Builder).await.unwrap();
}

#[test]
fn the_storage_suite_of_openraft_passes() {
    // Unoptimised, the suite holds the futures of all its cases in one frame of about 2 MiB.
    thread::Builder::new().stack_size(16 << 20).spawn(run_suite).unwrap().join().unwrap();
}

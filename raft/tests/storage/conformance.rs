//! openraft's own tests of a storage.

use openraft::{
    StorageError,
    testing::{StoreBuilder, Suite},
};
use tempfile::TempDir;
use yieldstore::Database;
use yieldstore_raft::{LogStore, StateMachine};

use crate::node::{Node, Tables, Types};

struct Builder;

/// Closes the database before its folder goes.
pub struct Guard(
    pub Database,
    #[expect(dead_code, reason = "it is kept for its drop")] pub TempDir,
);

impl Drop for Guard {
    fn drop(&mut self) {
        futures::executor::block_on(self.0.close()).unwrap();
    }
}

impl StoreBuilder<Types, LogStore<Types>, StateMachine<Tables>, Guard> for Builder {
    async fn build(
        &self,
    ) -> Result<(Guard, LogStore<Types>, StateMachine<Tables>), StorageError<u64>> {
        let Node { log, state, db, folder, .. } = Node::new().await;
        Ok((Guard(db, folder), log, state))
    }
}

#[test]
fn the_storage_suite_of_openraft_passes() {
    Suite::test_all(Builder).unwrap();
}

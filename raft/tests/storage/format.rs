//! The stored formats, which later releases must go on reading.

use futures::TryStreamExt;
use openraft::{Vote, storage::RaftLogStorage};
use yieldstore::Database;

use crate::node::{Node, assert_refused, log_id, members, put};

/// The rows of both tables and the snapshot of [`sample`], with their bytes escaped.
pub const VERSION_1: &str = include_str!("version-1.txt");

pub async fn sample() -> Node {
    let mut node = Node::new().await;
    node.log.save_vote(&Vote::new_committed(1, 1)).await.unwrap();
    node.commit(vec![put(0, 0, "a", "1"), members(1), put(2, 1, "b", "2")]).await;
    node.log.save_committed(Some(log_id(2))).await.unwrap();
    node.log.purge(log_id(0)).await.unwrap();
    node
}

/// The rows of both tables, as [`VERSION_1`] writes them.
pub async fn stored_text(db: &Database) -> String {
    let mut text = String::new();
    for name in ["raft.meta", "raft.log"] {
        let (table, tx) = (db.table(name).await.unwrap(), db.begin());
        for (key, value) in tx.scan(&table).try_collect::<Vec<_>>().await.unwrap() {
            text += &format!("{name} {} {}\n", key.escape_ascii(), value.escape_ascii());
        }
    }
    text
}

#[tokio::test]
async fn the_bytes_are_those_of_version_1() {
    let mut node = sample().await;
    let mut text = stored_text(&node.db).await;
    text += &format!("snapshot {}\n", node.snapshot().await.1.escape_ascii());
    assert_eq!(text, VERSION_1);
}

#[tokio::test]
async fn a_store_of_an_unknown_version_is_refused() {
    let node = sample().await;
    let (meta, mut tx) = (node.db.table("raft.meta").await.unwrap(), node.db.begin());
    tx.put(&meta, "format", 2u32.to_le_bytes()).await.unwrap();
    tx.commit().await.unwrap();
    assert_refused(node.try_reopen().await, "format version 2");
}

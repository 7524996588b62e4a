//! Snapshots of typed tables, between nodes whose tables were made by different releases.

use std::cmp::Reverse;

use serde::{Serialize, de::DeserializeOwned};
use yieldstore::TypedTable;

use crate::node::{Node, assert_refused, members};

/// A node whose first table is typed. With `is_old`, it is described as in format version 1.
async fn node<K: Serialize + DeserializeOwned>(is_old: bool) -> (Node, TypedTable<K, String>) {
    let node = Node::new().await;
    if is_old {
        node.db.table_described_as("first", "K -> V").await.unwrap();
    }
    let table = node.db.typed_table_as("first", "K -> V").await.unwrap();
    (node, table)
}

/// Sends a row with this key, and reads it on the other side.
async fn send<K: Serialize + DeserializeOwned>(
    key: K,
    [from_old, to_old]: [bool; 2],
) -> Result<Option<String>, openraft::StorageError<u64>> {
    let (mut leader, sent) = node(from_old).await;
    let mut tx = leader.db.begin();
    sent.put(&mut tx, &key, &"value".into()).await.unwrap();
    tx.commit().await.unwrap();
    leader.commit(vec![members(0)]).await;
    let (meta, bytes) = leader.snapshot().await;

    let (mut follower, received) = node(to_old).await;
    follower.install(&meta, &bytes).await?;
    Ok(received.get(&follower.db.begin(), &key).await.unwrap())
}

#[tokio::test]
async fn typed_rows_read_the_same_on_the_receiver_or_the_install_is_refused() {
    for ages in [[true, false], [false, true]] {
        assert_eq!(send(7u32, ages).await.unwrap().unwrap(), "value");
        assert_refused(send(Reverse(7u32), ages).await, "would misread");
    }
    for ages in [[true, true], [false, false]] {
        assert_eq!(send(Reverse(7u32), ages).await.unwrap().unwrap(), "value");
    }
}

//! Receiving and installing snapshots.

use openraft_0_10::storage::{RaftLogStorage, RaftStateMachine};
use tokio::io::AsyncWriteExt;

use super::node::{Meta, Node, log_id, members, put};
use crate::node::assert_refused;

async fn leader() -> Node {
    let mut node = Node::new().await;
    node.commit(vec![members(0), put(1, 0, "a", "new"), put(2, 1, "b", "new")]).await;
    node
}

#[tokio::test]
async fn the_inbox_turns_away_a_cut_transfer_and_takes_one_that_overlapped_it() {
    let (mut leader, mut node) = (leader().await, Node::new().await);
    let (meta, bytes) = leader.snapshot().await;
    let inbox = node.state.inbox();
    let (mut cut, mut whole) = (inbox.begin().await.unwrap(), inbox.begin().await.unwrap());
    whole.write_all(&bytes[..50]).await.unwrap();
    cut.write_all(&bytes[..bytes.len() - 1]).await.unwrap();
    whole.write_all(&bytes[50..]).await.unwrap();

    assert_refused(inbox.finish(cut).await, "damaged or cut short");
    assert_eq!(node.spooled(), 1);
    node.state.install_snapshot(&meta, inbox.finish(whole).await.unwrap()).await.unwrap();

    let mut node = node.reopen().await;
    assert_eq!(node.rows().await, leader.rows().await);
    assert_eq!(node.log.get_log_state().await.unwrap().last_purged_log_id, Some(log_id(2)));
}

#[tokio::test]
async fn an_install_refuses_damaged_bytes_and_the_meta_of_another_snapshot() {
    let ((meta, bytes), mut node) = (leader().await.snapshot().await, Node::new().await);
    node.commit(vec![put(0, 0, "stale", "old")]).await;
    assert_refused(node.install(&meta, &bytes[..bytes.len() - 1]).await, "damaged or cut short");
    let later = Meta { last_log_id: Some(log_id(9)), ..meta.clone() };
    assert_refused(node.install(&later, &bytes).await, "but came as");
    let memberless = Meta { last_membership: Default::default(), ..meta };
    assert_refused(node.install(&memberless, &bytes).await, "but came as");

    assert_eq!(node.rows().await, [(0, "stale".into(), "old".into())]);
    assert_eq!((node.indexes().await, node.spooled()), (vec![0], 0));
}

//! What a node finds when it starts again.

use std::io;

use futures::stream;
use openraft_0_10::{
    RaftLogReader, StorageHelper, Vote,
    storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine},
};

use super::node::{Node, entry, log_id, members, put};
use crate::node::{Command, assert_refused};

#[tokio::test]
async fn the_log_the_vote_and_the_state_survive_a_reopen() {
    let mut node = Node::new().await;
    node.log.save_vote(&Vote::new_committed(7, 2)).await.unwrap();
    node.commit(vec![members(0), put(1, 0, "a", "1"), put(2, 1, "b", "2")]).await;
    node.log.blocking_append((3..300).map(|index| put(index, 0, "a", "later"))).await.unwrap();
    node.log.save_committed(Some(log_id(3))).await.unwrap();
    node.log.purge(log_id(1)).await.unwrap();
    node.log.truncate_after(Some(log_id(259))).await.unwrap();
    let rows = node.rows().await;

    let mut node = node.reopen().await;
    assert_eq!(node.rows().await, rows);
    assert_eq!(node.log.read_vote().await.unwrap(), Some(Vote::new_committed(7, 2)));
    assert_eq!(node.indexes().await, Vec::from_iter(2..260));

    // The start applies what was committed and no more, and has a snapshot for what was purged.
    let mut helper = StorageHelper::new(&mut node.log, &mut node.state).with_id(2);
    let start = helper.get_initial_state().await.unwrap();
    assert_eq!(start.snapshot_meta.last_log_id, Some(log_id(3)));
    let (applied, membership) = node.state.applied_state().await.unwrap();
    assert_eq!((applied, Vec::from_iter(membership.voter_ids())), (Some(log_id(3)), vec![1, 2]));
    assert_eq!(node.rows().await[0], (0, "a".into(), "later".into()));
}

#[tokio::test]
async fn a_failed_apply_changes_nothing() {
    let mut node = Node::new().await;
    let entries = vec![members(0), put(1, 0, "a", "1"), entry(2, Command::Fail)];
    assert_refused(node.apply(entries).await, "the application gives up");
    let broken = [Ok((put(0, 0, "a", "1"), None)), Err(io::Error::other("the log is unreadable"))];
    assert_refused(node.state.apply(stream::iter(broken)).await, "the log is unreadable");

    let mut node = node.reopen().await;
    assert_eq!(node.state.applied_state().await.unwrap(), Default::default());
    assert!(node.rows().await.is_empty());
}

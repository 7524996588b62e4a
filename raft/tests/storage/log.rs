//! What the log keeps.

use openraft::{
    RaftLogReader, StorageHelper, Vote,
    storage::{RaftLogStorage, RaftLogStorageExt},
};
use serde_json::json;

use crate::node::{Command, Node, Note, entry, log_id, members, put};

#[tokio::test]
async fn the_log_the_vote_and_the_state_survive_a_reopen() {
    let mut node = Node::new().await;
    node.log.save_vote(&Vote::new_committed(7, 2)).await.unwrap();
    node.commit(vec![members(0), put(1, 0, "a", "1"), put(2, 1, "b", "2")]).await;
    node.log.blocking_append((3..300).map(|index| put(index, 0, "a", "later"))).await.unwrap();
    node.log.purge(log_id(1)).await.unwrap();
    node.log.truncate(log_id(260)).await.unwrap();
    let (rows, applied) = (node.rows().await, node.applied().await);

    let mut node = node.reopen().await;
    assert_eq!((node.rows().await, node.applied().await), (rows, applied));
    assert_eq!(node.log.read_vote().await.unwrap(), Some(Vote::new_committed(7, 2)));
    assert_eq!(node.indexes().await, Vec::from_iter(2..260));
    let state = node.log.get_log_state().await.unwrap();
    assert_eq!((state.last_purged_log_id, state.last_log_id), (Some(log_id(1)), Some(log_id(259))));
    let membership = StorageHelper::new(&mut node.log, &mut node.state).get_membership().await;
    assert_eq!(Vec::from_iter(membership.unwrap().committed().voter_ids()), [1, 2]);
}

#[tokio::test]
async fn a_restart_applies_what_was_committed_and_no_more() {
    let mut node = Node::new().await;
    node.log.blocking_append([members(0), put(1, 0, "a", "1"), put(2, 0, "a", "2")]).await.unwrap();
    node.log.save_committed(Some(log_id(1))).await.unwrap();

    let mut node = node.reopen().await;
    StorageHelper::new(&mut node.log, &mut node.state).get_initial_state().await.unwrap();
    assert_eq!(node.rows().await, [(0, "a".into(), "1".into())]);
}

#[tokio::test]
async fn a_purge_ahead_of_its_install_does_not_outlive_the_process() {
    let mut node = Node::new().await;
    node.commit(vec![members(0), put(1, 0, "a", "1")]).await;
    node.log.blocking_append([put(2, 0, "a", "2")]).await.unwrap();
    node.log.purge(log_id(50)).await.unwrap();
    assert!(node.indexes().await.is_empty());
    assert_eq!(node.log.get_log_state().await.unwrap().last_log_id, Some(log_id(50)));

    let mut node = node.reopen().await;
    assert_eq!(node.indexes().await, [0, 1, 2]);
    assert_eq!(node.log.get_log_state().await.unwrap().last_purged_log_id, None);
}

#[tokio::test]
async fn commands_that_need_a_self_describing_encoding_come_back() {
    let mut node = Node::new().await;
    let address = Note::Address { address: [127, 0, 0, 1].into() };
    let json = Note::Json(json!({ "list": [1, -2, 0.5, null, "text"], "empty": {} }));
    let entries = [entry(0, Command::Note(address)), entry(1, Command::Note(json))];
    node.log.blocking_append(entries.clone()).await.unwrap();
    assert_eq!(node.log.try_get_log_entries(..).await.unwrap(), entries);
}

#[tokio::test]
async fn a_command_is_stored_as_it_is_or_not_at_all() {
    let mut node = Node::new().await;
    let patches = [Command::Patch(None, None), Command::Patch(Some(None), Some(()))];
    let entries = Vec::from_iter((0..).zip(patches).map(|(index, patch)| entry(index, patch)));
    node.log.blocking_append(entries.clone()).await.unwrap();

    // This would be read back as an address.
    let ambiguous = Command::Note(Note::Json(json!({ "address": "127.0.0.1" })));
    let appended = node.log.blocking_append([entry(2, ambiguous)]).await;
    crate::node::assert_refused(appended, "different value");
    assert_eq!(node.reopen().await.log.try_get_log_entries(..).await.unwrap(), entries);
}

#[tokio::test]
async fn a_batch_for_a_follower_is_bounded_and_never_empty() {
    let mut node = Node::new().await;
    let note = |index, len| entry(index, Command::Note(Note::Json("x".repeat(len).into())));
    let entries = [note(0, 2 << 20), note(1, 600_000), note(2, 600_000), note(3, 1)];
    node.log.blocking_append(entries).await.unwrap();
    assert_eq!(node.log.limited_get_log_entries(0, 4).await.unwrap().len(), 1);
    assert_eq!(node.log.limited_get_log_entries(1, 4).await.unwrap().len(), 2);
    assert_eq!(node.log.try_get_log_entries(0..4).await.unwrap().len(), 4);
}

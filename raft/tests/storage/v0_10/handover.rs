//! Stores and snapshots that pass between openraft 0.9 and 0.10.

use std::{collections::BTreeMap, error::Error};

use openraft::{
    RaftLogReader as _,
    storage::{RaftLogStorage as _, RaftLogStorageExt as _},
};
use openraft_0_10::{
    EmptyNode, Entry, EntryPayload, Membership, RaftLogReader as _, StorageHelper,
    StoredMembership, Vote,
    impls::leader_id_std,
    storage::{RaftLogStorage as _, RaftLogStorageExt as _, RaftStateMachine as _},
    type_config::alias::LogIdOf,
};
use serde::{Deserialize, Serialize};
use yieldstore::{Database, Table, Transaction};
use yieldstore_raft::v0_10::{self, Application};

use super::node::{Meta, Node, entry, log_id, members, put};
use crate::{
    format::{self, VERSION_1, stored_text},
    node::{self as old, Command, Tables, assert_refused, options},
};

/// The one row that a store has for 0.10 and not for 0.9.
const MARK: &str = "raft.meta openraft \\xa40.10\n";

/// The same history as [`format::sample`].
async fn sample() -> Node {
    let mut node = Node::new().await;
    node.log.save_vote(&Vote::new_committed(1, 1)).await.unwrap();
    node.commit(vec![put(0, 0, "a", "1"), members(1), put(2, 1, "b", "2")]).await;
    node.log.save_committed(Some(log_id(2))).await.unwrap();
    node.log.purge(log_id(0)).await.unwrap();
    node
}

fn sample_meta() -> Meta {
    let EntryPayload::Membership(membership) = members(1).payload else { unreachable!() };
    let last_membership = StoredMembership::new(Some(log_id(1)), membership);
    Meta { last_log_id: Some(log_id(2)), last_membership }
}

/// The rows of the recorded store, and its snapshot.
fn recorded() -> (&'static str, Vec<u8>) {
    let (rows, snapshot) = VERSION_1.split_once("snapshot ").unwrap();
    (rows, unescape(snapshot.trim_end()))
}

fn unescape(mut text: &str) -> Vec<u8> {
    let escapes = Vec::from_iter((0..=u8::MAX).map(|byte| byte.escape_ascii().to_string()));
    let mut bytes = Vec::new();
    while !text.is_empty() {
        let byte = escapes.iter().position(|escape| text.starts_with(escape)).unwrap();
        bytes.push(byte as u8);
        text = &text[escapes[byte].len()..];
    }
    bytes
}

#[tokio::test]
async fn the_recorded_store_of_version_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let db = options().open(folder.path().join("db")).await.unwrap();
    for line in recorded().0.lines() {
        let [name, key, value] = Vec::from_iter(line.splitn(3, ' ')).try_into().unwrap();
        let (table, mut tx) = (db.table(name).await.unwrap(), db.begin());
        tx.put(&table, unescape(key), unescape(value)).await.unwrap();
        tx.commit().await.unwrap();
    }
    db.close().await.unwrap();

    let (mut node, meta) = (Node::open(folder).await, sample_meta());
    assert_eq!(node.log.read_vote().await.unwrap(), Some(Vote::new_committed(1, 1)));
    assert_eq!(node.log.read_committed().await.unwrap(), Some(log_id(2)));
    assert_eq!(node.log.get_log_state().await.unwrap().last_purged_log_id, Some(log_id(0)));
    assert_eq!(node.log.try_get_log_entries(..).await.unwrap(), [members(1), put(2, 1, "b", "2")]);
    assert_eq!(node.state.applied_state().await.unwrap(), (meta.last_log_id, meta.last_membership));
    StorageHelper::new(&mut node.log, &mut node.state).get_initial_state().await.unwrap();
    assert_eq!(stored_text(&node.db).await.replace(MARK, ""), recorded().0);
}

#[tokio::test]
async fn the_recorded_snapshot_of_version_1_installs() {
    let mut node = Node::new().await;
    node.install(&sample_meta(), &recorded().1).await.unwrap();
    assert_eq!(node.rows().await, [(0, "a".into(), "1".into()), (1, "b".into(), "2".into())]);
}

#[tokio::test]
async fn the_bytes_are_those_of_version_1_and_a_mark_that_0_9_removes() {
    let mut node = sample().await;
    let text = stored_text(&node.db).await;
    assert!(text.contains(MARK), "{text}");
    assert_eq!((&*text.replace(MARK, ""), node.snapshot().await.1), recorded());

    let node = old::Node::open(node.close().await, &["first", "second"]).await.unwrap();
    assert_eq!(stored_text(&node.db).await, recorded().0);
}

#[tokio::test]
async fn a_store_goes_to_0_10_and_back_with_what_each_wrote() {
    // MessagePack cannot hold this command, so it takes the other encoding.
    let patch = Command::Patch(Some(None), Some(()));
    let mut node = format::sample().await;
    node.commit(vec![old::entry(3, patch.clone())]).await;
    node.db.close().await.unwrap();

    let mut node = Node::open(node.folder).await;
    assert_eq!(node.log.try_get_log_entries(3..).await.unwrap(), [entry(3, patch.clone())]);
    node.log.save_vote(&Vote::new(5, 2)).await.unwrap();
    node.commit(vec![entry(4, patch.clone()), put(5, 0, "c", "3")]).await;
    let rows = node.rows().await;
    assert_eq!(rows.len(), 3);

    let mut node = old::Node::open(node.close().await, &["first", "second"]).await.unwrap();
    assert_eq!(node.log.read_vote().await.unwrap(), Some(openraft::Vote::new(5, 2)));
    let entries = [old::entry(4, patch), old::put(5, 0, "c", "3")];
    assert_eq!(node.log.try_get_log_entries(4..).await.unwrap(), entries);
    assert_eq!((node.applied().await, node.rows().await), (Some(5), rows));
}

/// Declares an application for 0.10 that has no tables and the given types.
macro_rules! application {
    ($name:ident, $types:ident, D = $command:ty $(, $key:ident = $value:ty)*) => {
        openraft_0_10::declare_raft_types!($types: D = $command, R = () $(, $key = $value)*);

        struct $name;

        impl Application for $name {
            type Config = $types;

            fn tables(&self) -> Vec<Table> {
                Vec::new()
            }

            async fn apply(
                &self,
                _: &mut Transaction,
                _: &LogIdOf<$types>,
                _: &$command,
            ) -> Result<(), Box<dyn Error + Send + Sync>> {
                Ok(())
            }
        }
    };
}

/// It has all that openraft's `BasicNode` has, and a field that MessagePack cannot always hold.
#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
struct ZonedNode {
    addr: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    zone: Option<Option<String>>,
}

application!(OneLeader, OneLeaderTypes, D = Command, LeaderId = leader_id_std::LeaderId<u64, u64>);
application!(NoAddresses, NoAddressesTypes, D = Command, Node = EmptyNode);
application!(Zones, ZonesTypes, D = Command, Node = ZonedNode);
application!(Words, WordsTypes, D = String);

async fn assert_refused_unchanged<T>(
    db: &Database,
    open: impl Future<Output = Result<T, impl Error>>,
    reason: &str,
) {
    let before = stored_text(db).await;
    assert_refused(open.await, reason);
    assert_eq!(stored_text(db).await, before);
}

#[tokio::test]
async fn types_of_0_10_that_would_misread_a_store_are_refused() {
    let node = format::sample().await;
    let (db, spool) = (&node.db, &node.folder.path().join("spool"));
    assert_refused_unchanged(db, v0_10::open(db, OneLeader, spool), "its \"vote\" row").await;
    assert_refused_unchanged(db, v0_10::open(db, Words, spool), "its log entry 2").await;
    let lost = "its \"membership\" row (it would lose membership.nodes.1.addr)";
    assert_refused_unchanged(db, v0_10::open(db, NoAddresses, spool), lost).await;

    // A field that is added loses nothing.
    v0_10::open(db, Zones, spool).await.unwrap();
}

#[tokio::test]
async fn a_membership_that_is_only_in_the_log_is_checked_too() {
    let mut node = old::Node::new().await;
    node.log.blocking_append([old::members(0)]).await.unwrap();
    let open = v0_10::open(&node.db, NoAddresses, node.folder.path());
    assert_refused_unchanged(&node.db, open, "its log entry 0 (it would lose").await;
}

#[tokio::test]
async fn types_of_0_9_that_would_misread_a_store_are_refused() {
    let node = Node::new().await;
    let (db, spool) = (&node.db, &node.folder.path().join("spool"));
    let open_old = || yieldstore_raft::open(db, Tables(Vec::new()), spool);

    let (mut log, _) = v0_10::open(db, Zones, spool).await.unwrap();
    for zone in [Some("north".to_owned()), None] {
        let nodes = BTreeMap::from([(1, ZonedNode { addr: "a".into(), zone: Some(zone) })]);
        let payload = EntryPayload::Membership(Membership::new(vec![[1].into()], nodes).unwrap());
        log.blocking_append([Entry { log_id: log_id(0), payload }]).await.unwrap();
        assert_refused_unchanged(db, open_old(), "would lose payload.Membership.nodes.1.zone")
            .await;
    }

    let (mut log, _) = v0_10::open(db, OneLeader, spool).await.unwrap();
    log.save_vote(&Vote::new(3, 1)).await.unwrap();
    assert_refused_unchanged(db, open_old(), "openraft 0.9 cannot read its \"vote\" row").await;
}

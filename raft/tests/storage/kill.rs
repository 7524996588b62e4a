//! A process that is killed while it installs a snapshot.

use std::{
    env, fs,
    future::poll_fn,
    io::{self, BufRead, BufReader},
    os::unix::process::ExitStatusExt,
    path::Path,
    pin::pin,
    process::{Command as Process, Stdio},
};

use openraft::storage::{RaftLogStorage, RaftStateMachine};
use tokio::io::AsyncWriteExt;

use crate::node::{Command, Meta, Node, Tables, entry, log_id, members, options, put};

const NAME: &str = "kill::a_kill_during_an_install_leaves_the_old_state_or_the_new";
/// The child's folder, and how many bytes of log its install writes before it is killed.
const FOLDER: &str = "YIELDSTORE_RAFT_TEST_FOLDER";
const BYTES: &str = "YIELDSTORE_RAFT_TEST_BYTES";

const INSTALLING: &str = "the install is under way";
const INSTALLED: &str = "the install has returned";

/// Small rows and large ones, which together exceed the cache.
async fn leader() -> Node {
    let mut node = Node::new().await;
    let small = (1..=2000).map(|index| put(index, 1, index.to_be_bytes(), "new"));
    let large = (1..=80).map(|key| entry(2000 + u64::from(key), Command::Fill { key, blocks: 32 }));
    node.state.apply([members(0)].into_iter().chain(small).chain(large)).await.unwrap();
    node
}

async fn follower() -> Node {
    let mut node = Node::new().await;
    node.commit(
        (0..300).map(|index| put(index, index as usize % 2, index.to_be_bytes(), "old")).collect(),
    )
    .await;
    node
}

/// Installs until that many bytes are written, says so, and waits for the kill with the install's
/// transaction open and the database's threads running.
async fn install_until_killed(folder: &Path, wanted: u64) {
    let db = options().open(folder.join("db")).await.unwrap();
    let tables = vec![db.table("first").await.unwrap(), db.table("second").await.unwrap()];
    let (_log, mut state) =
        yieldstore_raft::open(&db, Tables(tables), folder.join("spool")).await.unwrap();
    let meta: Meta = serde_json::from_slice(&fs::read(folder.join("meta")).unwrap()).unwrap();
    let mut data = state.begin_receiving_snapshot().await.unwrap();
    data.write_all(&fs::read(folder.join("snapshot")).unwrap()).await.unwrap();

    let written = || db.stats().log_bytes + db.stats().writes * 4096;
    let start = written();
    let mut install = pin!(state.install_snapshot(&meta, data));
    let progress = poll_fn(|context| match install.as_mut().poll(context) {
        outcome if outcome.is_ready() => outcome.map(|it| it.map(|()| INSTALLED).unwrap()),
        _ if written() - start >= wanted => INSTALLING.into(),
        _ => std::task::Poll::Pending,
    });
    println!("\n{}", progress.await);
    // The read ends only if the parent has gone.
    io::stdin().read_line(&mut String::new()).unwrap();
}

/// Gives what the child said before it was killed.
fn kill_child(folder: &Path, wanted: u64) -> String {
    let mut child = Process::new(env::current_exe().unwrap())
        .args(["--exact", NAME, "--nocapture"])
        .env(FOLDER, folder)
        .env(BYTES, wanted.to_string())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
    let progress = lines.find(|line| [INSTALLING, INSTALLED].contains(&line.as_str()));
    child.kill().unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(9));
    progress.unwrap()
}

#[tokio::test]
async fn a_kill_during_an_install_leaves_the_old_state_or_the_new() {
    if let (Some(folder), Ok(wanted)) = (env::var_os(FOLDER), env::var(BYTES)) {
        return install_until_killed(folder.as_ref(), wanted.parse().unwrap()).await;
    }
    let mut leader = leader().await;
    let (meta, bytes) = leader.snapshot().await;
    let new_rows = leader.rows().await;
    let mut node = follower().await;
    let old_rows = node.rows().await;
    fs::write(node.folder.path().join("meta"), serde_json::to_vec(&meta).unwrap()).unwrap();
    fs::write(node.folder.path().join("snapshot"), &bytes).unwrap();

    // The same node is killed again and again, further into the install, and at last after it.
    let size = bytes.len() as u64;
    for wanted in [1, size / 4, size / 2, u64::MAX] {
        let Node { db, state, folder, .. } = node;
        db.close().await.unwrap();
        drop(state);
        let progress = kill_child(folder.path(), wanted);
        assert_eq!(progress, if wanted == u64::MAX { INSTALLED } else { INSTALLING });

        node = Node::open(folder, &["first", "second"]).await.unwrap();
        node.db.check().await.unwrap();
        assert!(node.spooled().is_empty(), "the killed install's file is left");
        let purged = node.log.get_log_state().await.unwrap().last_purged_log_id;
        let (applied, membership) = node.state.applied_state().await.unwrap();
        if progress == INSTALLED {
            assert!(node.rows().await == new_rows);
            assert_eq!((applied, purged), (meta.last_log_id, meta.last_log_id));
            assert_eq!((membership, node.indexes().await), (meta.last_membership.clone(), vec![]));
        } else {
            assert!(node.rows().await == old_rows, "after {wanted} bytes");
            assert_eq!((applied, purged), (Some(log_id(299)), None));
            assert_eq!((membership, node.indexes().await.len()), (Default::default(), 300));
        }
    }
}

//! The one command that runs a cluster.

use std::{fs, net::SocketAddr, path::Path};

use rustix::process::{Pid, Signal, kill_process};

use crate::{
    client::{ask, request, wait_for},
    process::Process,
};

#[test]
fn one_command_serves_from_three_processes_and_cleans_up_on_ctrl_c() {
    let folder = tempfile::tempdir().unwrap();
    let mut cluster = Process::start(|command| command.env("TMPDIR", folder.path()));
    let mut lines = cluster.lines.by_ref().map(Result::unwrap);
    let nodes = [(); 3].map(|()| {
        let line = lines.next().expect("a node starts");
        let (process, address) = line.split_once("process ").unwrap().1.split_once(" on ").unwrap();
        (Path::new("/proc").join(process), address.parse::<SocketAddr>().unwrap())
    });
    assert!(lines.any(|line| line.starts_with("Ctrl-C")));

    for (number, (_, node)) in (0..).zip(&nodes) {
        let (next, path) = (nodes[(number as usize + 1) % 3].1, "/kv/%00/%FF");
        wait_for("a write", || ask(*node, "PUT", path, &[number, 255]));
        assert_eq!(wait_for("a read", || ask(next, "GET", "/kv/%00%2f%ff", b"")), [number, 255]);
        wait_for("a delete", || ask(*node, "DELETE", path, b""));
        let is_gone = || request(next, "GET", "/local/%00/%FF", b"").unwrap().status == 404;
        wait_for("the key to go", || is_gone().then_some(()));
    }
    let too_long = format!("/kv/{}", "k".repeat(yieldstore::MAX_KEY_LEN + 1));
    assert_eq!(request(nodes[0].1, "PUT", &too_long, b"").unwrap().status, 414);

    kill_process(Pid::from_child(&cluster.child), Signal::INT).unwrap();
    assert!(wait_for("the command to end", || cluster.child.try_wait().unwrap()).success());
    assert!(nodes.iter().all(|(process, _)| !process.exists()));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

//! The `tpcc` command, as a user runs it.

mod common;

use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Output, Stdio},
};

use futures::executor::block_on;
use serde_json::Value;
use tpcc::{Table, keys::DistrictId};

fn command(folder: &Path, flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tpcc"));
    command.current_dir(folder).args(flags.split(' '));
    command
}

fn tpcc(folder: &Path, flags: &str) -> Output {
    command(folder, flags).output().unwrap()
}

fn report(output: &Output, status: i32) -> Value {
    assert_eq!(output.status.code(), Some(status), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).expect("standard output is one JSON value")
}

fn assert_refused(output: &Output, status: i32, message: &str) {
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{errors}");
    assert!(errors.contains(message) && output.stdout.is_empty(), "{errors}");
}

#[test]
fn a_json_run_prints_one_object_and_leaves_no_files() {
    let folder = common::folder();
    let flags = "--json --warehouses 2 --cache 32MiB --seconds 2 --terminals 32 --workers 2";
    let report = report(&tpcc(folder.path(), flags), 0);
    for name in ["committed_per_second", "tpmc", "page_reads", "peak_reads_in_flight"] {
        assert!(report[name].as_f64().unwrap() > 0.0, "{name} in {report}");
    }
    assert!((0.0..1.0).contains(&report["abort_rate"].as_f64().unwrap()));
    assert!(report["transactions"]["new_order"]["latency_ms"]["p99"].as_f64().unwrap() > 0.0);
    assert!(report["io_uring"].is_boolean() && report["peak_rss_bytes"].is_u64());
    assert_eq!(report["consistent"], true);
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_kept_folder_is_resumed_reused_and_checked() {
    let folder = common::folder();
    let folder = folder.path();
    let mut loading = command(folder, "--dir db --warehouses 1 --workers 2");
    let mut loading = loading.stderr(Stdio::piped()).spawn().unwrap();
    let mut progress = BufReader::new(loading.stderr.take().unwrap()).lines();
    assert!(progress.any(|line| line.unwrap().starts_with("loading")));
    loading.kill().unwrap();
    loading.wait().unwrap();

    let reopen = "--json --dir db --seconds 0 --workers 2";
    let resumed = report(&tpcc(folder, reopen), 0);
    assert_eq!((&resumed["warehouses"], &resumed["committed"]), (&1.into(), &0.into()));
    assert_refused(&tpcc(folder, "--dir db --warehouses 2"), 1, "warehouse count is 1, not 2");

    block_on(async {
        let db = yieldstore::Database::open(folder.join("db")).await?;
        let new_orders = db.table(Table::NewOrder.name()).await?;
        let mut tx = db.begin();
        assert!(tx.delete(&new_orders, DistrictId::all_of(1)[0].order(2500)).await?);
        tx.commit().await?;
        db.close().await
    })
    .unwrap();
    let damaged = report(&tpcc(folder, reopen), 1);
    assert_eq!((&damaged["consistent"], &damaged["load_seconds"]), (&false.into(), &0.0.into()));
}

#[test]
fn bad_flags_are_refused_by_name() {
    let folder = common::folder();
    for (flag, value) in [
        ("--warehouses", "0"),
        ("--cache", "lots"),
        ("--cache", "1MiB"),
        ("--log-size", "0"),
        ("--seconds", "soon"),
        ("--terminals", "0"),
        ("--workers", "0"),
    ] {
        assert_refused(&tpcc(folder.path(), &format!("{flag} {value}")), 2, flag);
    }
}

//! Runs the binary at a tiny scale.

use std::{
    fs,
    path::Path,
    process::{Command, Output},
    thread,
};

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use serde_json::Value;

fn bench(out: &Path, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bench"));
    command.arg("--out").arg(out).args(arguments.split_whitespace()).output().unwrap()
}

/// Runs `workloads` and returns their cases, each of which must have its costs and its control.
fn measure(out: &Path, workloads: &str) -> Vec<Value> {
    let flags = "--residence memory --rows 8000 --seconds 0.1 --rounds 1 --tasks 4 --rate 500";
    let output = bench(out, &format!("{workloads} {flags}"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let results: Value =
        serde_json::from_slice(&fs::read(out.join("results.json")).unwrap()).unwrap();
    let cases = results["cases"].as_array().unwrap();
    let controls = results["controls"].as_array().unwrap();
    assert_eq!(controls.len(), cases.len());
    for (case, control) in cases.iter().zip(controls) {
        for field in ["workload", "clients", "arrivals_per_second"] {
            assert_eq!(case[field], control[field]);
        }
        assert!(case["folder_bytes"].as_u64().unwrap() > 1_000_000, "{case}");
        assert!(case["rounds"][0]["cpu_seconds"].as_f64().unwrap() > 0.0, "{case}");
    }
    cases.clone()
}

#[test]
fn a_load_is_measured_and_every_report_is_written() {
    let out = tempfile::tempdir().unwrap();
    let cases = measure(out.path(), "load");
    assert_eq!(cases.len(), 1);
    assert!(cases[0]["operations_per_second"].as_f64().unwrap() > 0.0);
    assert!(cases[0]["data_file_over_raw"].as_f64().unwrap() > 0.5);
    assert_eq!(cases[0]["rounds"][0]["stored_bytes"], 8000 * 128);

    let read = |name| fs::read(out.path().join(name)).unwrap();
    assert!(read("load-memory-latency.svg").starts_with(b"<svg"));
    let log = read("load-memory-yieldstore-closed-loop.hlog");
    let entries: Vec<_> = IntervalLogIterator::new(&log).map(Result::unwrap).collect();
    assert!(entries.iter().any(|entry| matches!(entry, LogEntry::Interval(_))));
}

#[test]
fn workloads_run_closed_loop_and_paced_and_count_what_they_store() {
    let run = |workload: &str, bytes_an_operation: Option<u64>| {
        let out = tempfile::tempdir().unwrap();
        let cases = measure(out.path(), workload);
        assert_eq!(cases.len(), 2);
        for round in cases.iter().map(|case| &case["rounds"][0]) {
            if let Some(bytes) = bytes_an_operation {
                let operations = round["operations"].as_u64().unwrap();
                assert_eq!(round["stored_bytes"], bytes * operations, "{workload}");
            }
        }
    };
    let reads = ["get", "get-many", "scan", "short-scan"].map(|name| (name, Some(0)));
    let commits = ["commit", "update", "serializable"].map(|name| (name, Some(128)));
    let mixes = ["ycsb-d", "ycsb-e", "ycsb-f"].map(|name| (name, None));
    // A round lasts a set time however busy the machine is, so they all run at once.
    thread::scope(|scope| {
        for (workload, bytes) in reads.into_iter().chain(commits).chain(mixes) {
            scope.spawn(move || run(workload, bytes));
        }
    });
}

#[test]
fn a_bad_flag_is_named_with_its_fix() {
    let out = tempfile::tempdir().unwrap();
    for (arguments, fix) in [("--cache 1MiB", "at least 8MiB"), ("--seconds NaN", "0.1 to 3600")] {
        let output = bench(out.path(), arguments);
        assert!(!output.status.success());
        assert!(String::from_utf8_lossy(&output.stderr).contains(fix));
    }
}

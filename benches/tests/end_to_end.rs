//! Runs the binary at a tiny scale.

use std::{
    fs,
    path::Path,
    process::{Command, Output},
};

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use serde_json::Value;

fn bench(out: &Path, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bench"));
    command.arg("--out").arg(out).args(arguments.split_whitespace()).output().unwrap()
}

#[test]
fn workloads_run_and_every_report_is_written() {
    let out = tempfile::tempdir().unwrap();
    let arguments = "load get get-many scan short-scan commit update serializable ycsb-d ycsb-e ycsb-f \
                     --residence memory --rows 8000 --seconds 0.1 --rounds 1 --tasks 4 --rate 500";
    let output = bench(out.path(), arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let read = |name| fs::read(out.path().join(name)).unwrap();
    let results: Value = serde_json::from_slice(&read("results.json")).unwrap();
    let cases = results["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 1 + 10 * 2);
    assert!(cases[0]["operations_per_second"].as_f64().unwrap() > 0.0);
    assert!(cases[0]["data_file_over_raw"].as_f64().unwrap() > 0.5);
    let controls = results["controls"].as_array().unwrap();
    assert_eq!(controls.len(), cases.len());
    for (case, control) in cases.iter().zip(controls) {
        for field in ["workload", "clients", "arrivals_per_second"] {
            assert_eq!(case[field], control[field]);
        }
        assert!(case["folder_bytes"].as_u64().unwrap() > 1_000_000, "{case}");
        assert!(case["rounds"][0]["cpu_seconds"].as_f64().unwrap() > 0.0, "{case}");
    }
    assert_eq!(cases[0]["rounds"][0]["stored_bytes"], 8000 * 128);
    for case in cases {
        let round = &case["rounds"][0];
        let operations = round["operations"].as_u64().unwrap();
        match case["workload"].as_str().unwrap().trim_end_matches(" memory") {
            "commit" | "update" | "serializable" => {
                assert_eq!(round["stored_bytes"], 128 * operations);
            }
            "get" | "scan" => assert!(case["written_per_byte_stored"].is_null()),
            _ => {}
        }
    }
    assert!(read("get-memory-latency.svg").starts_with(b"<svg"));
    let log = read("load-memory-yieldstore-closed-loop.hlog");
    let entries: Vec<_> = IntervalLogIterator::new(&log).map(Result::unwrap).collect();
    assert!(entries.iter().any(|entry| matches!(entry, LogEntry::Interval(_))));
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

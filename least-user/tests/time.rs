//! Periods and events from a file, and options as people type them.

use std::process::Command;

use serde_json::Value;

const RECORDING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/recordings/v1-lab.least");

fn read(args: &[&str]) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_least-bpf"));
    let output = command
        .args(["read", RECORDING])
        .args(args)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn objects(args: &[&str]) -> Vec<Value> {
    let text = read(&[&["--format=JSON"], args].concat());
    text.lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn periods_follow_each_other_and_add_up_to_the_summary() {
    let all = objects(&["--interval=100ms"]);
    let periods = Vec::from_iter(all.iter().filter(|it| it["type"] == "period"));
    assert!(periods.len() > 2);
    for (index, period) in periods.iter().enumerate() {
        assert_eq!(period["at_s"], index as f64 / 10.0);
    }
    for field in [
        "segments_sent",
        "retransmitted",
        "spurious",
        "lost",
        "delays",
    ] {
        let sum: u64 = periods.iter().map(|it| it[field].as_u64().unwrap()).sum();
        assert!(sum > 0 && all.last().unwrap()[field] == sum, "{field}");
    }
    let table = read(&["--format=csv", "--interval=100ms"]);
    assert!(table.starts_with("from,to,at_s,"), "{table}");
    assert_eq!(table.lines().count(), periods.len() + 1);
}

#[test]
fn events_come_in_order_and_before_their_row() {
    let all = objects(&["--events"]);
    let times = Vec::from_iter(all.iter().filter_map(|it| it["at_s"].as_f64()));
    assert!(times.len() > 10 && times.is_sorted());
    for (index, row) in all
        .iter()
        .enumerate()
        .filter(|(_, it)| it["type"] == "connection")
    {
        let is_its_event = |it: &Value| it["id"] == row["id"] && it["at_s"].is_number();
        assert!(!all[index..].iter().any(is_its_event));
    }
}

#[test]
fn ports_come_in_lists_and_ranges() {
    let rows = |ports: &str| objects(&["--port", ports]).last().unwrap()["connections"].clone();
    assert_eq!(rows("1,2 3-1023"), 0);
    assert_ne!(rows("1,1024-65535"), 0);
}

#[test]
fn the_table_has_a_timeline_and_keeps_its_histograms_for_verbose() {
    let table = read(&["--sort=Delay"]);
    assert!(
        table.contains("\nLoss out ") && table.contains(" DELAY "),
        "{table}"
    );
    assert!(!table.contains("Loss period") && read(&["-v"]).contains("Loss period"));
}

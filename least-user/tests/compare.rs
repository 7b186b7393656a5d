//! `least-bpf compare`, run as a program.

use std::process::{Command, Output};

use serde_json::Value;
use tempfile::NamedTempFile;

/// A pcap of raw IP with one whole connection from `port`, whose segments of 100 bytes passed in this order.
fn capture(port: u16, ttl: u8, segments: &[u32]) -> NamedTempFile {
    const SYN: u32 = 0x02;
    const ACK: u32 = 0x10;
    const FIN: u32 = 0x01;
    let isn = u32::from(port) << 20;
    let end = isn + 1 + 100 * (segments.iter().max().unwrap() + 1);
    // Each packet: whether the client sends it, its sequence and acknowledgment numbers, its flags and length.
    let mut packets = vec![(true, isn, 0, SYN, 0), (false, isn, isn + 1, SYN | ACK, 0)];
    packets.extend(
        segments
            .iter()
            .map(|n| (true, isn + 1 + 100 * n, isn + 1, ACK, 100)),
    );
    packets.extend([
        (true, end, isn + 1, FIN | ACK, 0),
        (false, isn + 1, end + 1, FIN | ACK, 0),
    ]);
    let mut words = vec![0xa1b2_c3d4, 0x2_0004, 0, 0, 40, 101];
    for (second, (is_client, seq, ack, flags, len)) in (1..).zip(packets) {
        let mut ends = [(0x0a00_0001, u32::from(port)), (0x0a00_0002, 80)];
        let mut ttl = u32::from(ttl);
        if !is_client {
            ends.reverse();
            ttl = 120 - ttl;
        }
        words.extend([second, 0, 40, 40 + len]);
        words.extend([
            0x4500_0028 + len,
            0,
            ttl << 24 | 0x06_0000,
            ends[0].0,
            ends[1].0,
        ]);
        words.extend([
            ends[0].1 << 16 | ends[1].1,
            seq,
            ack,
            0x5000_ffff | flags << 16,
            0,
        ]);
    }
    let file = NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        words
            .into_iter()
            .flat_map(u32::to_be_bytes)
            .collect::<Vec<_>>(),
    )
    .unwrap();
    file
}

/// One segment of five is lost.
fn pair() -> [NamedTempFile; 2] {
    [
        capture(1000, 60, &[0, 2, 3, 1]),
        capture(1000, 64, &[0, 1, 2, 3, 1]),
    ]
}

fn run(subcommand: &str, files: &[NamedTempFile; 2], args: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_least-bpf"));
    command
        .arg(subcommand)
        .args(files.iter().map(|it| it.path()));
    command.args(args).output().unwrap()
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

#[test]
fn the_table_says_that_the_count_is_exact() {
    assert_eq!(
        text(run("compare", &pair(), &[]).stdout),
        "SENT  RECEIVED  LOST    LOSS  SENDER -> RECEIVER\n   \
            5         4     1  20.00%  10.0.0.1:1000 -> 10.0.0.2:80\n\n\
         1 connection sent 5 segments, and 1 was lost between the two points (20.00%). That count is exact.\n"
    );
}

#[test]
fn the_manual_has_every_field_of_json() {
    let json = text(run("compare", &pair(), &["--format=json"]).stdout);
    let objects: Vec<Value> = json.lines().map(|line| line.parse().unwrap()).collect();
    let [row, summary] = &objects[..] else {
        panic!("{json}");
    };
    assert_eq!([&row["type"], &row["local"]], ["compared", "10.0.0.1:1000"]);
    assert_eq!([&summary["lost"], &summary["unmatched"]], [1, 0]);
    let page = include_str!("../../docs/compare.md");
    for field in objects.iter().flat_map(|it| it.as_object().unwrap().keys()) {
        let is_common = ["schema", "type", "final"].contains(&field.as_str());
        assert!(is_common || page.contains(&format!("`{field}`")), "{field}");
    }
}

#[test]
fn csv_has_the_groups_in_place_of_the_rows() {
    assert_eq!(
        text(run("compare", &pair(), &["--format=csv", "--group-by=port"]).stdout),
        "group_by,group,overflow,connections,segments_sent,segments_received,lost,loss_rate,lost_min,\
         lost_max,exact,duplicates,dropped_by_receiver,warnings\n\
         port,80,false,1,5,4,1,0.2,1,1,true,0,,\n"
    );
}

#[test]
fn the_gate_judges_the_count() {
    let status = |limit| {
        run("compare", &pair(), &["--fail-above", limit])
            .status
            .code()
    };
    assert_eq!([status("19%"), status("20%")], [Some(3), Some(0)]);
}

#[test]
fn files_with_nothing_in_common_are_refused() {
    let strangers = [capture(1000, 64, &[0]), capture(2000, 60, &[0])];
    for output in [
        run("compare", &strangers, &[]),
        run("compare", &pair(), &["--port=22"]),
    ] {
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
        assert!(text(output.stderr).contains("no connection with data in common"));
    }
}

#[test]
fn read_names_compare_only_for_two_points_of_one_connection() {
    let names_it = |files| text(run("read", &files, &[]).stderr).contains("least-bpf compare");
    assert!(names_it(pair()));
    assert!(!names_it([
        capture(1000, 64, &[0]),
        capture(2000, 64, &[0])
    ]));
}

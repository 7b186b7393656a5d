//! `--direction`, on a recording and on a capture.

use std::io::Write;
use std::process::{Command, Output, Stdio};

const OUTBOUND_ONLY: &str = "tests/recordings/v1-lab.least";

fn read(args: &[&str], input: &[u8]) -> Output {
    let mut child = Command::new(env!("CARGO_BIN_EXE_least-bpf"))
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .arg("read")
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap()
}

/// A pcap of raw IP, with a segment of 100 bytes at each of these seconds and sequence numbers.
fn capture(segments: &[(u32, u32)]) -> Vec<u8> {
    let mut words = vec![0xa1b2_c3d4, 0x2_0004, 0, 0, 40, 101];
    for &(second, seq) in segments {
        words.extend([second, 0, 40, 140]);
        words.extend([
            0x4500_008c,
            second << 16,
            0x4006_0000,
            0x0a00_0001,
            0x0a00_0002,
        ]);
        words.extend([0x03e8_0050, seq, 1, 0x5010_ffff, 0]);
    }
    words.into_iter().flat_map(u32::to_be_bytes).collect()
}

#[test]
fn the_gate_judges_a_capture_whatever_the_direction() {
    let args = ["-", "--direction", "in", "--fail-above", "0%"];
    for (second_seq, status) in [(1, 3), (101, 0)] {
        let output = read(&args, &capture(&[(1, 1), (2, second_seq)]));
        assert_eq!(output.status.code(), Some(status), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stdout).contains("10.0.0.1:1000"));
    }
}

#[test]
fn the_gate_does_not_pass_a_direction_that_a_recording_lacks() {
    let output = read(&[OUTBOUND_ONLY, "--direction=in", "--fail-above=0%"], &[]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("no inbound figures"));
}

#[test]
fn events_are_outbound_in_every_format() {
    for (format, sign) in [("table", " seq "), ("json", r#""type":"retransmit""#)] {
        for (direction, has_events) in [("out", true), ("both", true), ("in", false)] {
            let args = [
                OUTBOUND_ONLY,
                "--events",
                "--format",
                format,
                "--direction",
                direction,
            ];
            let text = String::from_utf8(read(&args, &[]).stdout).unwrap();
            assert_eq!(text.contains(sign), has_events, "{args:?}");
        }
    }
}

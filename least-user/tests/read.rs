//! `least-bpf read`, run as a program and without privileges.

use std::io::Write;
use std::process::{Child, Command, Stdio};

/// A pcap of raw IP with one segment of 100 bytes, and the start of another record.
fn cut_capture() -> Vec<u8> {
    let file = [0xa1b2_c3d4, 0x2_0004, 0, 0, 40, 101, 1, 0, 40, 140];
    let ip = [0x4500_008c, 0, 0x4006_0000, 0x0a00_0001, 0x0a00_0002];
    let tcp = [0x03e8_0050, 1, 1, 0x5010_ffff, 0];
    let words = [&file[..], &ip, &tcp, &[2]].concat();
    words.into_iter().flat_map(u32::to_be_bytes).collect()
}

fn read(args: &[&str]) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_least-bpf"));
    command.arg("read").args(args).stdin(Stdio::piped());
    command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

#[test]
fn a_cut_capture_on_standard_input_gives_a_report() {
    let mut child = read(&["-", "--format", "json"]);
    child
        .stdin
        .take()
        .unwrap()
        .write_all(&cut_capture())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success());
    for part in [
        r#""local":"10.0.0.1:1000""#,
        r#""segments_sent":1,"#,
        r#""truncated""#,
    ] {
        assert!(text.contains(part), "{text}");
    }
}

#[test]
fn it_stops_when_its_output_closes_though_the_input_stays_open() {
    let mut child = read(&["-"]);
    let mut input = child.stdin.take().unwrap();
    input.write_all(&cut_capture()).unwrap();
    drop(child.stdout.take());
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_directory_is_refused() {
    let output = read(&["."]).wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("is a directory"));
}

#[test]
fn a_large_file_shows_its_progress_on_a_terminal_and_clears_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let capture = cut_capture();
    // Frames of 64 kB that are no TCP.
    let header = [1, 0, 1 << 16, 1 << 16, 0x4500_0000]
        .map(u32::to_be_bytes)
        .concat();
    let frame = [header, vec![0; (1 << 16) - 4]].concat();
    std::fs::write(
        &file,
        [&capture[..capture.len() - 4], &frame.repeat(600)].concat(),
    )
    .unwrap();
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_least-bpf"));
    command.arg("read").arg(file.path()).env("TERM", "xterm");
    let child = command
        .stdout(Stdio::piped())
        .stderr(terminal.slave)
        .spawn()
        .unwrap();
    drop(command);
    let mut shown = Vec::new();
    // A terminal ends with an error.
    let _ = std::io::copy(&mut std::fs::File::from(terminal.master), &mut shown);
    let (shown, output) = (
        String::from_utf8(shown).unwrap(),
        child.wait_with_output().unwrap(),
    );
    assert!(
        shown.contains("of 37.51 MiB") && shown.ends_with("\x1b[2K"),
        "{shown:?}"
    );
    assert!(
        String::from_utf8(output.stdout)
            .unwrap()
            .contains("10.0.0.1:1000")
    );
}

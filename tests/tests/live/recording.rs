//! `--write`, and what `read` makes of the file.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use least_tests::DEADLINE;
use least_tests::lab::Config;
use least_tests::peer::Step;
use least_tests::watch::{Output, Watch};
use least_tests::wire::script::{both, hold_until_resent, lose};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::scene::{FORTY, Scene, figures};

fn scene() -> Result<Scene> {
    Scene::new(
        &Config::scripted(),
        both(hold_until_resent(5..=5), lose([30])),
    )
}

fn record(scene: &Scene, file: &Path) -> Result<Watch> {
    let mut tool = Watch::command()?;
    tool.args([
        "--pid",
        &scene.sender.pid().to_string(),
        "--format",
        "json",
        "--events",
    ]);
    Watch::spawn(tool.arg("--write").arg(file))?.watching()
}

/// Reads it with no capability at all.
fn read(file: &Path) -> Result<Output> {
    let mut command = Command::new("setpriv");
    command
        .args(["--bounding-set=-all", "--inh-caps=-all"])
        .arg(Watch::command()?.get_program());
    Watch::spawn(
        command
            .args(["read", "--format", "json", "--events"])
            .arg(file),
    )?
    .finish()
}

#[test]
fn a_recording_gives_the_very_report_of_the_watch() -> Result<()> {
    let (mut scene, dir) = (scene()?, tempfile::tempdir()?);
    let file = dir.path().join("run.least");
    let watch = record(&scene, &file)?;
    let socket = scene.sender.transfer(scene.sink, FORTY)?.socket;
    let ending = scene.end(watch)?;
    figures(42, 2, 1).assert(&ending, socket)?;
    assert_eq!(file.metadata()?.mode() & 0o777, 0o600);
    assert_eq!(read(&file)?.stdout, ending.output.stdout);
    Ok(())
}

#[test]
fn all_that_was_written_before_kill_9_opens_with_a_warning() -> Result<()> {
    let (mut scene, dir) = (scene()?, tempfile::tempdir()?);
    let file = dir.path().join("run.least");
    let mut watch = record(&scene, &file)?;
    let socket = scene.sender.transfer(scene.sink, FORTY)?.socket;
    // The recording is flushed ahead of the report.
    watch.wait_for(|row| row.is_of(socket))?;
    watch.signal(Signal::SIGKILL)?;
    watch.exited()?;

    let report = read(&file)?.report()?;
    figures(42, 2, 1).assert_row(report.of(socket)?)?;
    assert_eq!(report.summary["warnings"], json!(["truncated"]));
    Ok(())
}

#[test]
fn a_write_that_fails_ends_the_recording_and_not_the_watch() -> Result<()> {
    let (mut scene, dir) = (scene()?, tempfile::tempdir()?);
    let file = dir.path().join("run.least");
    let watch = record(&scene, &file)?;
    // As on a full disk, one write is cut short and the next fails.
    let limit = libc::rlimit {
        rlim_cur: 512,
        rlim_max: 512,
    };
    // SAFETY: the call only reads `limit`.
    let failed = unsafe {
        libc::prlimit(
            watch.id() as i32,
            libc::RLIMIT_FSIZE,
            &limit,
            std::ptr::null_mut(),
        )
    };
    assert_eq!(failed, 0);
    let first = scene.sender.transfer(scene.sink, FORTY)?.socket;
    let deadline = Instant::now() + DEADLINE;
    while fs::metadata(&file)?.len() < 512 {
        ensure!(Instant::now() < deadline, "the recording did not fill up");
        std::thread::sleep(Duration::from_millis(20));
    }
    let second = scene
        .sender
        .transfer(scene.sink, &[Step::Segments(3), Step::Finish])?
        .socket;
    scene.sender.exit()?;

    let output = watch.exited()?;
    assert_eq!(output.status.code(), Some(1));
    assert!(output.stderr.contains("is incomplete"), "{}", output.stderr);
    figures(3, 0, 0).assert_row(output.report()?.of(second)?)?;
    figures(42, 2, 1).assert_row(output.report()?.of(first)?)?;
    let summary = read(&file)?.report()?.summary;
    assert!(
        summary["warnings"]
            .as_array()
            .is_some_and(|codes| codes.contains(&json!("truncated")))
    );
    Ok(())
}

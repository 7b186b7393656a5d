//! What a run leaves in the kernel and on disk.

use std::fs::{self, File};
use std::net::Ipv4Addr;

use anyhow::Result;
use least_tests::lab::{Netns, RECEIVER_V4};
use least_tests::peer::{FILLER, Step};
use least_tests::wait_until;
use least_tests::watch::Watch;
use nix::sys::signal::Signal;

use crate::bpf::{self, Object, tc_state};
use crate::mixed::{self, MIXED};
use crate::scene::{FORTY, Figures};

fn wait_until_freed(objects: &[Object]) -> Result<()> {
    wait_until("the kernel to free every eBPF object", || {
        Ok(!objects.iter().any(|object| object.exists()))
    })
}

#[test]
fn nothing_outlasts_a_kill() -> Result<()> {
    let mut scene = mixed::scene()?;
    let before = tc_state(&scene.lab.sender)?;
    let mut killed = scene.watch()?;
    let objects = bpf::objects(killed.id())?;
    assert!(objects.iter().any(|object| object.exists()));
    let orphan = scene.sender.connect(scene.sink)?;
    killed.signal(Signal::SIGKILL)?;
    killed.exited()?;
    wait_until_freed(&objects)?;
    assert_eq!(tc_state(&scene.lab.sender)?, before);
    assert_eq!(bpf::taps(&scene.lab.sender)?, 0);
    MIXED.assert_socket(&scene.sender.run(orphan, FORTY)?);
    Ok(())
}

#[test]
fn a_deleted_namespace_is_let_go() -> Result<()> {
    let (outer, mut inner) = (Netns::new()?, Netns::new()?);
    outer.ip(&format!(
        "link add cable type veth peer name cable netns {}",
        inner.path().display()
    ))?;
    let watch = Watch::start(&["--netns", &inner.name()?])?;
    drop(inner);
    assert!(watch.finish()?.stderr.contains("has been deleted"));
    wait_until("its interface to go", || {
        Ok(outer.ip("link show cable").is_err())
    })
}

/// A failure unwinds through the same destructors as a panic.
#[test]
fn nothing_outlasts_a_failure() -> Result<()> {
    let mut scene = mixed::scene()?;
    let before = tc_state(&scene.lab.sender)?;
    let mut command = Watch::command()?;
    command.args(["--pid", &scene.sender.pid().to_string(), "--format", "json"]);
    let full_disk = File::options().write(true).open("/dev/full")?;
    let watch = Watch::spawn_into(&mut command, full_disk.into())?.watching()?;
    let objects = bpf::objects(watch.id())?;
    scene.sender.transfer(scene.sink, FORTY)?;

    let output = watch.exited()?;
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    assert!(output.stderr.contains("cannot write"), "{output:?}");
    assert_eq!(tc_state(&scene.lab.sender)?, before);
    wait_until_freed(&objects)
}

#[test]
fn no_payload_in_the_ring_or_the_recording() -> Result<()> {
    let mut scene = mixed::scene()?;
    let directory = tempfile::tempdir()?;
    let file = directory.path().join("run").display().to_string();
    let pid = scene.sender.pid().to_string();
    let watch = Watch::start(&[
        "--pid",
        &pid,
        "--format",
        "json",
        "--ring-size",
        "256K",
        "--write",
        &file,
    ])?;
    // Both ends send, so that the ACKs carry payload too.
    let steps = [Step::BothWays(300_000), Step::Finish];
    let server = scene.receiver.serve(RECEIVER_V4, &steps)?;
    let socket = scene.sender.transfer(server, &steps)?.socket;
    let ring = bpf::ring(watch.id())?;
    let ending = scene.end(watch)?;

    let holds = |bytes: &[u8], part: [u8; 4]| bytes.windows(4).any(|window| window == part);
    assert!(holds(&ring, Ipv4Addr::new(10, 77, 0, 2).octets()));
    assert!(!holds(&ring, [FILLER; 4]));
    assert!(!holds(&fs::read(&file)?, [FILLER; 4]));
    let replay = Watch::spawn(Watch::command()?.args(["read", &file, "--format", "json"]))?;
    let truth = Figures::on_link(&ending.log, socket);
    assert_eq!(truth.lost, 1);
    truth.assert_row(ending.output.report()?.of(socket)?)?;
    truth.assert_row(replay.finish()?.report()?.of(socket)?)
}

//! Cgroups and pid namespaces, around the target or around the tool.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use least_tests::lab::SENDER_V4;
use least_tests::peer::{Peer, Step};
use least_tests::watch::{Output, Watch};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::mixed::{self, MIXED, warns};
use crate::scene::{Ending, FORTY, Scene};

/// A new cgroup. Declare it before its members, since only an empty one can be removed.
struct Cgroup(PathBuf);

impl Cgroup {
    fn new(name: &str) -> Result<Self> {
        let roots = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(Path::new);
        let root = (roots
            .iter()
            .find(|root| root.join("cgroup.controllers").exists()))
        .context("cgroup2 is not mounted")?;
        Self::at(root.join(format!("least-{}-{name}", std::process::id())))
    }

    fn at(path: PathBuf) -> Result<Self> {
        fs::create_dir(&path)?;
        Ok(Self(path))
    }

    fn admit(&self, pid: u32) -> Result<()> {
        Ok(fs::write(self.0.join("cgroup.procs"), pid.to_string())?)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

fn child_of(parent: u32) -> Result<u32> {
    let mark = format!("\nPPid:\t{parent}\n");
    let pids =
        fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let status = |pid: &u32| fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    { pids }
        .find(|pid| status(pid).contains(&mark))
        .context("it has no child")
}

/// A peer that is process 1 of a container, and its pid outside.
fn container(scene: &Scene) -> Result<(Peer, u32)> {
    let mut unshare = scene.lab.sender.command("unshare");
    unshare.args(["--pid", "--kill-child", "--mount-proc"]);
    let mut peer = Peer::start(unshare.arg(Peer::program()?))?;
    // Its reply shows that it has started.
    peer.listen(SENDER_V4)?;
    let pid = child_of(peer.pid())?;
    Ok((peer, pid))
}

fn watch_inside(container: u32, arguments: &[&str]) -> Result<Watch> {
    let mut nsenter = std::process::Command::new("nsenter");
    nsenter.args([
        "--pid",
        "--mount",
        "--net",
        "--target",
        &container.to_string(),
    ]);
    nsenter.arg(Watch::command()?.get_program());
    Watch::spawn(nsenter.args(arguments).args(["--format", "json"]))?.watching()
}

/// `nsenter` passes no signal on.
fn stop_inside(watch: Watch) -> Result<Output> {
    kill(Pid::from_raw(child_of(watch.id())? as i32), Signal::SIGINT)?;
    watch.finish()
}

#[test]
fn a_cgroup_covers_its_subtree_and_later_members() -> Result<()> {
    let service = Cgroup::new("service")?;
    let below = Cgroup::at(service.0.join("worker"))?;
    let mut scene = mixed::scene()?;
    service.admit(scene.sender.pid())?;
    let older = scene.sender.connect(scene.sink)?;
    let server = scene.sender.serve(SENDER_V4, FORTY)?;
    let watch = Watch::start(&["--cgroup", &service.0.to_string_lossy(), "--format", "json"])?;
    let older = scene.sender.run(older, FORTY)?;
    scene.receiver.transfer(server, &[Step::Drain])?;
    let accepted = scene.sender.served(1)?[0];
    let mut other = Peer::spawn(&scene.lab.sender)?;
    MIXED.assert_socket(&other.transfer(scene.sink, FORTY)?);
    below.admit(other.pid())?;
    let joined = other.transfer(scene.sink, FORTY)?;
    let ending = Ending::new(&scene.lab, watch.stop()?)?;

    for (stats, cgroup) in [(older, &service), (accepted, &service), (joined, &below)] {
        let row = MIXED.assert(&ending, stats.socket)?;
        assert_eq!(row["pid"], stats.pid);
        let path = row["cgroup"].as_str().and_then(|path| path.get(1..));
        assert!(
            path.is_some_and(|path| !path.is_empty() && cgroup.0.ends_with(path)),
            "{row}"
        );
    }
    assert_eq!(ending.output.report()?.connections.len(), 3);
    Ok(())
}

#[test]
fn pids_are_those_of_the_tools_namespace() -> Result<()> {
    let scene = mixed::scene()?;
    let (mut peer, pid) = container(&scene)?;
    let older = peer.connect(scene.sink)?;
    let (outside, inside) = (Watch::pid(pid)?, watch_inside(pid, &["--pid", "1"])?);
    let transfers = [peer.run(older, FORTY)?, peer.transfer(scene.sink, FORTY)?];

    for (output, pid) in [(outside.stop()?, pid), (stop_inside(inside)?, 1)] {
        let ending = Ending::new(&scene.lab, output)?;
        for stats in transfers {
            assert_eq!(MIXED.assert(&ending, stats.socket)?["pid"], pid);
        }
        assert!(!warns(&ending.output.report()?.summary, "processes_unseen"));
    }
    Ok(())
}

#[test]
fn it_warns_when_its_pid_namespace_hides_processes() -> Result<()> {
    let service = Cgroup::new("hidden")?;
    let mut scene = mixed::scene()?;
    let (_container, pid) = container(&scene)?;
    service.admit(scene.sender.pid())?;
    let older = scene.sender.connect(scene.sink)?;
    let watch = watch_inside(pid, &["--cgroup", &service.0.to_string_lossy()])?;
    scene.sender.run(older, FORTY)?;
    let newer = mixed::race_the_hook(&mut scene)?;
    let ending = Ending::new(&scene.lab, stop_inside(watch)?)?;

    let report = ending.output.report()?;
    assert!(warns(&report.summary, "processes_unseen"));
    let row = report.of(newer)?;
    assert!(row["pid"].is_null(), "{row}");
    mixed::assert_right_or_warned(row, "acks_unseen")
}

#[test]
fn a_name_is_followed_when_its_cgroup_is_made_anew() -> Result<()> {
    for option in ["--unit", "--cgroup"] {
        let first = Cgroup::new("shop.service")?;
        let path = first.0.clone();
        let unit = path.file_name().context("no name")?.to_string_lossy();
        let name = if option == "--unit" {
            &unit
        } else {
            &path.to_string_lossy()
        };
        let mut watch = Watch::start(&[option, name, "--format=json", "--interval=100ms"])?;
        drop(first);
        let second = Cgroup::at(path.clone())?;
        let mut scene = mixed::scene()?;
        second.admit(scene.sender.pid())?;
        let socket = scene.sender.connect(scene.sink)?;
        // What is sent before the watch has heard of the cgroup is not counted.
        least_tests::wait_until("data from the new cgroup", || {
            scene
                .sender
                .run(socket, &[Step::Segments(1), Step::Settle])?;
            Ok(watch
                .wait_for(|row| row["type"] == "summary")?
                .count("segments_sent")?
                > 0)
        })?;
        let report = watch.stop()?.report()?;
        assert_eq!(report.of(socket)?["unit"], *unit);
    }
    Ok(())
}

//! What works without root, and what `check` says of it.

use std::process::Command;

use anyhow::Result;
use least_tests::lab::{Netns, SENDER_V4};
use least_tests::peer::Step;
use least_tests::watch::Watch;

use crate::bpf::{tc_state, tcx_programs};
use crate::mixed::{self, MIXED};
use crate::scene::{Ending, FORTY};

const THREE: &str = "-all,+bpf,+perfmon,+net_admin";

/// The tool in `netns`, as a user who has just these capabilities.
fn with(capabilities: &str, netns: &Netns) -> Result<Command> {
    // The binary comes as a descriptor, since that user may be unable to reach its directory.
    let script = format!(
        r#"exec setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps={capabilities} \
           --ambient-caps={capabilities} /proc/self/fd/3 "$@" 3<"$0""#
    );
    // Before 5.11 the maps count as locked memory. Where the limit cannot be lifted, they do not.
    let script = format!("ulimit -l unlimited 2>/dev/null; {script}");
    let mut shell = netns.command("sh");
    shell
        .args(["-c", &script])
        .arg(Watch::command()?.get_program());
    Ok(shell)
}

#[test]
fn three_capabilities_serve_in_its_own_namespace() -> Result<()> {
    let mut scene = mixed::scene()?;
    let before = tc_state(&scene.lab.sender)?;
    let older = scene.sender.connect(scene.sink)?;
    let server = scene.sender.serve(SENDER_V4, FORTY)?;
    // Without TCX it takes a fourth.
    let fourth = tcx_programs(&scene.lab.sender)?.map_or(",+net_raw", |_| "");
    let mut command = with(&format!("{THREE}{fourth}"), &scene.lab.sender)?;
    command.args(["--pid", &scene.sender.pid().to_string(), "--format", "json"]);
    let watch = Watch::spawn(&mut command)?.watching()?;
    let older = scene.sender.run(older, FORTY)?;
    let newer = scene.sender.transfer(scene.sink, FORTY)?;
    scene.receiver.transfer(server, &[Step::Drain])?;
    let accepted = scene.sender.served(1)?[0];
    let ending = Ending::new(&scene.lab, watch.stop()?)?;

    for stats in [older, newer, accepted] {
        assert_eq!(MIXED.assert(&ending, stats.socket)?["pid"], stats.pid);
    }
    assert_eq!(tc_state(&scene.lab.sender)?, before);
    Ok(())
}

#[test]
fn another_namespace_takes_more_and_the_error_names_it() -> Result<()> {
    let scene = mixed::scene()?;
    let mut command = with(THREE, &scene.lab.receiver)?;
    command.args(["--pid", &scene.sender.pid().to_string()]);
    let output = Watch::spawn(&mut command)?.exited()?;
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    for capability in ["CAP_SYS_ADMIN", "CAP_SYS_PTRACE"] {
        assert!(output.stderr.contains(capability), "{output:?}");
    }
    Ok(())
}

#[test]
fn check_tells_what_is_allowed() -> Result<()> {
    let netns = Netns::new()?;
    let check = |capabilities| Watch::spawn(with(capabilities, &netns)?.arg("check"))?.exited();
    let says = |text: &str, mark: &str, detail: &str| {
        (text.lines()).any(|line| line.starts_with(mark) && line.contains(detail))
    };
    let enough = check(THREE)?;
    assert!(enough.status.success(), "{enough:?}");
    assert!(says(&enough.stdout, "ok", "verifier"), "{enough:?}");
    assert!(
        says(&enough.stdout, "limited", "CAP_SYS_ADMIN"),
        "{enough:?}"
    );
    let too_few = check("-all,+bpf,+net_admin")?;
    assert_eq!(too_few.status.code(), Some(1), "{too_few:?}");
    assert!(
        says(&too_few.stdout, "FAILED", "CAP_PERFMON"),
        "{too_few:?}"
    );
    Ok(())
}

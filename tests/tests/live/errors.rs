//! What cannot work ends at once, with one message and status 1.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Result;
use least_tests::lab::Netns;
use least_tests::peer::Peer;
use least_tests::watch::Watch;
use nix::errno::Errno;

fn message(command: &mut Command) -> Result<String> {
    let output = Watch::spawn(command)?.exited()?;
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    assert_eq!(output.stdout, "");
    let starts = |line: &str| line.starts_with("least-bpf: ");
    assert!(starts(&output.stderr), "{output:?}");
    assert!(!output.stderr.lines().skip(1).any(starts), "{output:?}");
    Ok(output.stderr)
}

#[test]
fn no_privileges() -> Result<()> {
    let peer = Peer::spawn(&Netns::new()?)?;
    let mut command = Watch::command()?;
    // Root without its capabilities, since another user may be unable to reach the binary.
    // SAFETY: the closure makes one system call, which takes no pointer.
    unsafe {
        command.pre_exec(|| {
            let bits = libc::SECBIT_NOROOT as libc::c_ulong;
            Errno::result(libc::prctl(libc::PR_SET_SECUREBITS, bits))?;
            Ok(())
        })
    };
    let message = message(command.args(["--pid", &peer.pid().to_string()]))?;
    assert!(message.contains("sudo"), "no remedy in: {message}");
    Ok(())
}

#[test]
fn no_such_pid() -> Result<()> {
    // Linux hands out pids below 2^22 only.
    let message = message(Watch::command()?.args(["--pid", "4194304"]))?;
    assert!(message.contains("4194304"), "{message}");
    Ok(())
}

#[test]
fn no_such_namespace() -> Result<()> {
    let name = Netns::new()?.name()?;
    let message = message(Watch::command()?.args(["--netns", &name]))?;
    assert!(message.contains(&name), "{message}");
    Ok(())
}

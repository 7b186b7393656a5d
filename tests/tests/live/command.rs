//! `-- COMMAND`. The tool runs inside the lab, since it watches its own namespace.

use anyhow::Result;
use least_tests::peer::{Peer, Request};
use least_tests::watch::Watch;
use serde_json::json;

use crate::mixed::{self, MIXED};
use crate::scene::{Ending, FORTY};

#[test]
fn it_runs_as_the_sudo_caller_and_passes_its_status_on() -> Result<()> {
    let scene = mixed::scene()?;
    let request = json!(Request::Transfers(scene.sink, 1, FORTY.to_vec()));
    // The peer comes as a descriptor, since that user may be unable to reach its directory.
    let script = r#"echo "$0" | /proc/self/fd/3 >&2; echo "ids $(id -u) $(id -g) $USER: $(id -G)." >&2; exit 7"#;
    let mut shell = scene.lab.sender.command("sh");
    shell
        .args(["-c", r#"exec "$@" 3<"$0""#])
        .arg(Peer::program()?);
    shell.arg(Watch::command()?.get_program());
    shell.args([
        "--format",
        "json",
        "--",
        "sh",
        "-c",
        script,
        &request.to_string(),
    ]);
    shell.envs([("SUDO_UID", "65534"), ("SUDO_GID", "65533")]);
    let ending = Ending::new(&scene.lab, Watch::spawn(&mut shell)?.exited()?)?;

    assert_eq!(ending.output.status.code(), Some(7));
    // The name and the last group come from the host's user database.
    assert!(
        ending
            .output
            .stderr
            .contains("ids 65534 65533 nobody: 65533 65534.")
    );
    let rows = ending.output.report()?.connections;
    assert_eq!(rows.len(), 1);
    assert_eq!(rows[0]["partial"], false);
    MIXED.assert_row(&rows[0])
}

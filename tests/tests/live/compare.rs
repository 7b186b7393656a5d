//! `compare`, on recordings from both ends of the lab's link.

use anyhow::{Context, Result};
use least_tests::lab::Config;
use least_tests::peer::Step;
use least_tests::watch::Watch;
use least_tests::wire::script::{both, hold_until_resent, lose};
use serde_json::{Value, json};

use crate::scene::{FORTY, Scene};

/// Records both ends while `play` runs, and gives the row of the sender's data.
fn compared(scene: &mut Scene, play: impl FnOnce(&mut Scene) -> Result<()>) -> Result<Value> {
    let directory = tempfile::tempdir()?;
    let files = ["sender", "receiver"].map(|name| directory.path().join(name));
    let mut watches = Vec::new();
    for (netns, file) in [&scene.lab.sender, &scene.lab.receiver]
        .into_iter()
        .zip(&files)
    {
        let mut command = Watch::command()?;
        command
            .arg("--netns")
            .arg(netns.path())
            .arg("--write")
            .arg(file);
        watches.push(Watch::spawn(&mut command)?.watching()?);
    }
    play(scene)?;
    scene.lab.link.drained()?;
    for watch in watches {
        watch.stop()?;
    }
    let output = Watch::spawn(
        Watch::command()?
            .args(["compare", "--format=json"])
            .args(&files),
    )?
    .finish()?;
    Ok(output
        .stdout
        .lines()
        .next()
        .context("there is no row")?
        .parse()?)
}

#[test]
fn two_recordings_count_a_whole_connection_exactly() -> Result<()> {
    let mut scene = Scene::new(
        &Config::scripted(),
        both(hold_until_resent(5..=5), lose([30])),
    )?;
    let row = compared(&mut scene, |it| {
        it.sender.transfer(it.sink, FORTY).map(drop)
    })?;
    let fields = [
        "segments_sent",
        "segments_received",
        "lost",
        "exact",
        "partial",
    ];
    assert_eq!(
        json!(fields.map(|it| &row[it])),
        json!([42, 41, 1, true, false]),
        "{row}"
    );
    Ok(())
}

#[test]
fn a_connection_that_outlasts_both_recordings_is_counted_for_their_time() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([10, 60]))?;
    let socket = scene.sender.connect(scene.sink)?;
    let forty = [Step::Segments(40), Step::Settle];
    scene.sender.run(socket, &forty)?;
    let row = compared(&mut scene, |it| it.sender.run(socket, &forty).map(drop))?;
    let fields = [
        "segments_sent",
        "segments_received",
        "lost",
        "lost_max",
        "partial",
    ];
    assert_eq!(
        json!(fields.map(|it| &row[it])),
        json!([41, 40, 1, 1, true]),
        "{row}"
    );
    Ok(())
}

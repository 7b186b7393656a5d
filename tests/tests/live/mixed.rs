//! A transfer with one loss and one needless retransmission. Only a watch that sees its ACKs can
//! tell the two apart.

use anyhow::{Context, Result};
use least_tests::lab::Config;
use least_tests::peer::Socket;
use least_tests::watch::Row;
use least_tests::wire::script::{Action, on_data};

use crate::scene::{FORTY, Figures, Scene};

/// What the path makes of forty segments.
pub(crate) const MIXED: Figures = Figures {
    sent: 42,
    retransmitted: 2,
    lost: 1,
};

/// Treats each connection so, if they come one after another.
pub(crate) fn scene() -> Result<Scene> {
    let script = on_data(|segment, transmission| match (segment, transmission) {
        (12, 1) => Action::Hold,
        (12, 2) => Action::Release,
        (35, 1) => Action::Drop,
        _ => Action::Pass,
    });
    Scene::new(&Config::scripted(), script)
}

/// The first transfer in a namespace that the watch has yet to enter.
pub(crate) fn race_the_hook(scene: &mut Scene) -> Result<Socket> {
    let socket = scene.sender.connect(scene.sink)?;
    scene.sender.run(socket, FORTY)?;
    Ok(socket)
}

pub(crate) fn warns(row: &Row, code: &str) -> bool {
    let codes = row["warnings"].as_array();
    codes.is_some_and(|codes| codes.iter().any(|found| found == code))
}

/// The row is right, or it has this warning, the right totals and a range that holds the truth.
#[track_caller]
pub(crate) fn assert_right_or_warned(row: &Row, code: &str) -> Result<()> {
    if !warns(row, code) {
        return MIXED.assert_row(row);
    }
    assert_eq!(row["segments_sent"], MIXED.sent, "{row}");
    assert_eq!(row["retransmitted"], MIXED.retransmitted, "{row}");
    let range = row.count("lost_min")?..=row.count("lost_max")?;
    (range.contains(&MIXED.lost).then_some(())).with_context(|| format!("out of range: {row}"))
}

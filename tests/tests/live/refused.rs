//! Sends that the local host refuses. They never reach the link, and are no loss.

use anyhow::Result;
use least_tests::lab::{Config, DEVICE};
use least_tests::peer::{Stats, Step};
use least_tests::wire::script::{both, hold_until_resent, lose};
use serde_json::json;

use crate::scene::{FORTY, Figures, Scene, figures};

/// Transfers while the firewall refuses one packet of data, counted from 1.
fn refusing(scene: &mut Scene, packet: u32, steps: &[Step]) -> Result<Stats> {
    let rules = format!(
        "table ip firewall {{
             chain out {{
                 type filter hook output priority 0
                 meta length > 1000 numgen inc mod 1000000 offset 1 == {packet} drop
             }}
         }}"
    );
    let near = &scene.lab.sender;
    near.run("nft", &["-f", "/dev/stdin"], &rules)?;
    let stats = scene.sender.transfer(scene.sink, steps)?;
    near.run("nft", &["delete table ip firewall"], "")?;
    Ok(stats)
}

#[test]
fn refused_sends_are_local_drops() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted_with_timeouts(), lose([]))?;
    let watch = scene.watch()?;
    // Each case: the socket's counters, the link's figures, and how many segments were refused.
    let mut cases = Vec::new();

    // A whole GSO batch of new data.
    cases.push((refusing(&mut scene, 2, FORTY)?, figures(40, 0, 0), None));

    (scene.lab.sender).ip(&format!("link set {DEVICE} gso_max_segs 1"))?;
    (scene.lab.link).script(both(hold_until_resent(5..=5), lose([30])));
    cases.push((refusing(&mut scene, 3, FORTY)?, figures(42, 2, 1), Some(1)));

    // The eleventh packet of ten segments is a retransmission: a needed one, then a needless one.
    let ten = [Step::Segments(10), Step::Finish];
    scene.lab.link.script(lose([3]));
    cases.push((refusing(&mut scene, 11, &ten)?, figures(11, 1, 1), Some(1)));
    scene.lab.link.script(hold_until_resent(3..=3));
    cases.push((refusing(&mut scene, 11, &ten)?, figures(11, 1, 0), Some(1)));

    // A queue that has room for no data at all, until a send has run into it.
    scene.lab.link.script(lose([]));
    let near = &scene.lab.sender;
    let socket = scene.sender.connect(scene.sink)?;
    let tc = |line: String| near.run("tc", &["-batch", "-"], &line);
    tc(format!("qdisc add dev {DEVICE} root pfifo limit 0"))?;
    scene.sender.run(socket, &[Step::Segments(10)])?;
    tc(format!("qdisc change dev {DEVICE} root pfifo limit 100"))?;
    let stats = scene.sender.run(socket, &[Step::Finish])?;
    cases.push((stats, figures(10, 0, 0), None));

    let ending = scene.end(watch)?;
    let report = ending.output.report()?;
    for (stats, expected, refused) in cases {
        assert_eq!(Figures::on_link(&ending.log, stats.socket), expected);
        let never_left = stats.data_segs_out - expected.sent;
        assert!(never_left > 0 && refused.is_none_or(|count| count == never_left));
        let row = report.of(stats.socket)?;
        let reported = figures(
            row.count("segments_sent")?,
            row.count("retransmitted")?,
            row.count("lost")?,
        );
        assert_eq!(reported, expected, "{row}");
        assert_eq!(row["local_drops"], never_left, "{row}");
        assert_eq!(row["warnings"], json!(["local_drops"]), "{row}");
    }
    Ok(())
}

//! Faults staged as an operator meets them, and the answer that each must get.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};
use least_tests::lab::{Config, DEVICE, Netns, RECEIVER_V4};
use least_tests::peer::{Request, Stats, Step};
use least_tests::watch::{Report, Watch};
use least_tests::wire::script::{Action, Script, lose};
use least_tests::wire::{Class, Direction, Packet};
use nix::sys::socket::{Backlog, listen, setsockopt, sockopt};
use serde_json::json;

use crate::inbound::download;
use crate::scene::{FORTY, Scene};

#[track_caller]
fn assert_finding(report: &Report, conclusion: &str, parts: &[&str]) {
    let summary = &report.summary;
    assert_eq!(summary["conclusion"], conclusion, "{summary}");
    let finding = summary["finding"].as_str().unwrap_or_default();
    assert!(parts.iter().all(|part| finding.contains(part)), "{finding}");
}

fn dropping(mut is_dropped: impl FnMut(&Packet) -> bool + Send + 'static) -> Script {
    Box::new(move |packet| {
        if is_dropped(packet) {
            Action::Drop
        } else {
            Action::Pass
        }
    })
}

fn watch(netns: &Netns) -> Result<Watch> {
    Watch::start(&[
        "--netns",
        &netns.path().display().to_string(),
        "--format=json",
    ])
}

#[test]
fn this_hosts_own_rule_is_not_the_path() -> Result<()> {
    let scene = Scene::new(&Config::scripted_with_timeouts(), lose([]))?;
    let rules = "table ip own {
        chain input { type filter hook input priority 0; ip length > 1000 numgen inc mod 100 { 4, 14, 24 } drop; }
    }";
    scene
        .lab
        .receiver
        .run("nft", &["-f", "/dev/stdin"], rules)?;
    let (row, _, output) = download(scene, FORTY, &[])?;
    assert_eq!(row["lost_max"], 0, "{row}");
    if row["host_drops"].is_null() {
        // The kernel cannot say, and the copies that came are not explained away.
        assert_eq!(row["duplicates"], 3, "{row}");
        assert_finding(&output.report()?, "uncertain", &[]);
    } else {
        assert_eq!(
            (&row["host_drops"], &row["duplicates"]),
            (&json!({"NETFILTER_DROP": 3}), &json!(0))
        );
        assert_finding(
            &output.report()?,
            "loss",
            &["This machine dropped 3 segments", "firewall"],
        );
    }
    Ok(())
}

#[test]
fn a_queue_that_drops_in_silence_is_not_the_path() -> Result<()> {
    let config = Config {
        initial_window: 40,
        ..Config::scripted_with_timeouts()
    };
    let mut scene = Scene::new(&config, lose([]))?;
    // It drops the oldest packet to make room, and tells the sender of the newest that all is well.
    let qdiscs = format!(
        "qdisc add dev {DEVICE} root handle 1: tbf rate 2mbit burst 1600 limit 100000
         qdisc add dev {DEVICE} parent 1: pfifo_head_drop limit 1"
    );
    scene.lab.sender.run("tc", &["-batch", "-"], &qdiscs)?;
    (scene.lab.sender).ip(&format!("link set {DEVICE} gso_max_segs 1"))?;
    let watch = scene.watch()?;
    let socket = scene.sender.transfer(scene.sink, FORTY)?.socket;
    let ending = scene.end(watch)?;
    let report = ending.output.report()?;
    let row = report.of(socket)?;
    if row["host_drops"].is_null() {
        assert!(row.count("lost")? + row.count("local_drops")? > 0, "{row}");
    } else {
        let sent = ending.log.truth(socket.local, socket.remote).segments;
        assert_eq!(
            (
                row.count("lost")?,
                row.count("segments_sent")?,
                &row["cause"]
            ),
            (0, sent, &json!("this_host")),
            "{row}"
        );
        assert_finding(&report, "loss", &["This machine dropped", "QDISC"]);
    }
    Ok(())
}

#[test]
fn handshakes_that_are_slow_refused_or_unanswered() -> Result<()> {
    let mut syns = 0;
    let script = dropping(move |packet| {
        let is_syn = packet.class == Class::Syn && packet.direction == Direction::Forward;
        syns += u32::from(is_syn);
        is_syn && (syns == 1 || packet.header.destination.port() == 7)
    });
    let mut scene = Scene::new(&Config::scripted(), script)?;
    let settings = [("ipv4/tcp_syn_retries", "1")];
    scene.lab.sender.sysctl(&settings)?;
    // Kernels that know this one add so many to the retries.
    let _ = scene
        .lab
        .sender
        .sysctl(&[("ipv4/tcp_syn_linear_timeouts", "0")]);
    let watch = scene.watch()?;
    scene.sender.connect(scene.sink)?;
    for port in [9, 7] {
        assert!(
            scene
                .sender
                .connect(SocketAddr::new(RECEIVER_V4, port))
                .is_err()
        );
    }
    let output = scene.end(watch)?.output;
    let report = output.report()?;
    let all = report.all("handshake");
    let found: Vec<_> = all
        .iter()
        .map(|row| json!([row["outcome"], row["syn_retransmits"]]))
        .collect();
    assert_eq!(
        found,
        [
            json!(["established", 1]),
            json!(["refused", 0]),
            json!(["timed_out", 1])
        ]
    );
    assert!(
        all[0]["delay_ms"].as_f64().is_some_and(|ms| ms > 900.0),
        "{}",
        all[0]
    );
    assert_eq!(
        (
            &report.summary["handshakes"]["retried"],
            &report.summary["handshakes"]["failed"]
        ),
        (&json!(2), &json!(2))
    );
    assert_finding(
        &report,
        "uncertain",
        &[
            "10.77.0.2:9 (least-peer) met a refusal",
            "got no answer",
            "had to be retried",
        ],
    );
    assert!(
        !output.stderr.contains("No TCP connection matched"),
        "{output:?}"
    );
    Ok(())
}

#[test]
fn a_scan_is_summed() -> Result<()> {
    let netns = Netns::new()?;
    netns.ip("link set lo up")?;
    let watch = watch(&netns)?;
    netns.enter(|| {
        assert!((1..=3000).all(|port| TcpStream::connect(("127.0.0.1", port)).is_err()));
        Ok(())
    })?;
    let report = watch.stop()?.report()?;
    let (listed, sums) = (
        report.all("handshake").len() as u64,
        &report.summary["handshakes"],
    );
    assert!((1000..2000).contains(&listed), "{listed}");
    assert_eq!(
        (&sums["failed"], &sums["unlisted"]),
        (&json!(3000), &json!(3000 - listed))
    );
    Ok(())
}

#[test]
fn a_full_listen_queue_is_named_at_both_ends() -> Result<()> {
    // The handshakes' last ACKs come together, so that the queue is full only for the last.
    let hold = Box::new(|packet: &Packet| match (packet.direction, packet.class) {
        (Direction::Forward, Class::Ack) => Action::Hold,
        _ => Action::Pass,
    });
    let mut scene = Scene::new(
        &Config {
            rto_min: None,
            ..Config::scripted()
        },
        hold,
    )?;
    let listener = scene
        .lab
        .receiver
        .enter(|| Ok(TcpListener::bind((RECEIVER_V4, 0))?))?;
    let (server, client, address) = (
        watch(&scene.lab.receiver)?,
        scene.watch()?,
        listener.local_addr()?,
    );
    let sockets = [(); 3].map(|()| scene.sender.connect(address));
    let last = sockets.into_iter().collect::<Result<Vec<_>>>()?[2];
    listen(&listener, Backlog::new(1)?)?;
    scene.lab.link.release(lose([]))?;
    scene
        .sender
        .tell(&Request::Run(last, vec![Step::Bytes(100), Step::Settle]))?;
    scene
        .lab
        .link
        .wait_for("a copy, and the SYN-ACK again", |log| {
            let syn_acks = log
                .between(last.remote, last.local)
                .filter(|entry| entry.packet.class == Class::Syn);
            syn_acks.count() > 1 && log.truth(last.local, last.remote).retransmitted > 0
        })?;
    let _accepted = [(); 3].map(|()| listener.accept());
    scene.sender.reply::<Stats>()?;

    let server = server.stop()?.report()?;
    assert_eq!(server.summary["listeners"][0]["local"], address.to_string());
    assert_finding(&server, "loss", &["overflowed", &address.to_string()]);
    let client = client.stop()?.report()?;
    assert_eq!(client.of(last)?["lost"], 0);
    assert_finding(&client, "uncertain", &["look at its listen queue"]);
    Ok(())
}

#[test]
fn an_mtu_black_hole() -> Result<()> {
    let mut scene = Scene::new(
        &Config {
            rto_min: None,
            ..Config::scripted()
        },
        dropping(|packet| packet.header.size > 1400),
    )?;
    let watch = scene.watch()?;
    let steps = [
        Step::Bytes(100),
        Step::Settle,
        Step::UserTimeout(Duration::from_secs(4)),
        Step::Segments(10),
        Step::Settle,
    ];
    let socket = scene.sender.transfer(scene.sink, &steps)?.socket;
    let ending = scene.end(watch)?;
    let report = ending.output.report()?;
    let (row, dropped) = (
        report.of(socket)?,
        ending.log.truth(socket.local, socket.remote).dropped,
    );
    assert_eq!(
        (&row["cause"], &row["ended_by"], row.count("lost_max")?),
        (&json!("mtu_black_hole"), &json!("timeout"), dropped),
        "{row}"
    );
    let finding = report.summary["finding"].to_string();
    assert!(
        finding.contains("MTU black hole") && !finding.contains("outage"),
        "{finding}"
    );
    Ok(())
}

#[test]
fn a_stalled_reader_and_its_reset() -> Result<()> {
    let config = Config {
        lockstep: false,
        rto_min: None,
        ..Config::scripted()
    };
    let scene = Scene::new(&config, lose([]))?;
    let listener = scene
        .lab
        .receiver
        .enter(|| Ok(TcpListener::bind((RECEIVER_V4, 0))?))?;
    setsockopt(&listener, sockopt::RcvBuf, &8192)?;
    let (near, far) = (watch(&scene.lab.sender)?, watch(&scene.lab.receiver)?);
    let mut sender = scene
        .lab
        .sender
        .enter(|| Ok(TcpStream::connect(listener.local_addr()?)?))?;
    let (reader, _) = listener.accept()?;
    setsockopt(&sender, sockopt::SndBuf, &200_000)?;
    sender.write_all(&[0; 100_000])?;
    scene.lab.link.wait_for("two window probes", |log| {
        log.count(Direction::Forward, Class::Probe) >= 2
    })?;
    scene.lab.link.drained()?;
    // To close with data unread is to reset.
    drop(reader);
    assert!(sender.read(&mut [0]).is_err());

    let report = near.stop()?.report()?;
    let row = report.connections.first().context("no row")?;
    assert!(
        row["ended_by"] == "peer_reset" && row.count("zero_window_ms")? >= 400,
        "{row}"
    );
    let finding = report.summary["finding"].to_string();
    assert!(
        finding.contains("zero window") && !finding.contains("reset"),
        "{finding}"
    );
    let report = far.stop()?.report()?;
    assert_eq!(report.all("inbound")[0]["ended_by"], "local_reset");
    assert!(
        report.summary["finding"]
            .to_string()
            .contains("its application is not reading"),
        "{}",
        report.summary
    );
    Ok(())
}

#[test]
fn lost_acks_are_not_called_reordering() -> Result<()> {
    // The ACKs of the last flight are lost, up to the one that the timer's copy draws.
    let mut is_resent = false;
    let script = dropping(move |packet| {
        is_resent |= packet.forward_data().is_some_and(|(_, copy)| copy > 1);
        !is_resent && packet.direction == Direction::Reverse && packet.acked > Some(30 * 1448)
    });
    let mut scene = Scene::new(&Config::scripted_with_timeouts(), script)?;
    let watch = scene.watch()?;
    let socket = scene.sender.transfer(scene.sink, FORTY)?.socket;
    let report = scene.end(watch)?.output.report()?;
    assert_eq!(report.of(socket)?["lost"], 0);
    let finding = report.summary["finding"].to_string();
    assert!(
        finding.contains("lost ACKs")
            && !finding.contains("reordering")
            && !finding.contains("outage"),
        "{finding}"
    );
    Ok(())
}

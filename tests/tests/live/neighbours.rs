//! Other users of TC: neither side harms the other.

use std::net::UdpSocket;

use anyhow::Result;
use least_tests::lab::{DEVICE, Netns, RECEIVER_V4, SENDER_V4};
use least_tests::peer::{Request, Stats};
use least_tests::wait_until;
use least_tests::watch::Watch;

use crate::bpf::{attach_tcx_first, tc_state, tcx_programs};
use crate::mixed::{self, MIXED, assert_right_or_warned};
use crate::scene::{Ending, FORTY, Scene};

fn tc(netns: &Netns, commands: &str) -> Result<()> {
    netns.run("tc", &["-batch", "-"], commands).map(drop)
}

/// A filter that drops packets of `length` bytes, and accepts the rest with a final verdict.
fn filter(place: &str, length: u32) -> String {
    let code = format!("4,128 0 0 0,21 0 1 {length},6 0 0 2,6 0 0 0");
    format!("filter add dev {place} protocol all bpf da bytecode '{code}'\n")
}

/// Whether a packet of `length` bytes is dropped on its way in, while the next one passes.
fn drops(scene: &Scene, length: usize) -> Result<bool> {
    const HEADERS: usize = 28;
    let to = (scene.lab.sender).enter(|| Ok(UdpSocket::bind((SENDER_V4, 0))?))?;
    let from = (scene.lab.receiver).enter(|| Ok(UdpSocket::bind((RECEIVER_V4, 0))?))?;
    from.send_to(&vec![0; length - HEADERS], to.local_addr()?)?;
    from.send_to(&[0], to.local_addr()?)?;
    to.set_read_timeout(Some(least_tests::DEADLINE))?;
    Ok(to.recv(&mut [0; 2])? == 1)
}

/// Without TCX the watch has no place among the others, and needs none.
fn wait_for_first_place(netns: &Netns, rival: Option<u32>) -> Result<()> {
    wait_until("the watch to be first again", || {
        Ok(tcx_programs(netns)?.is_none_or(|ids| ids.first() != rival.as_ref()))
    })
}

#[test]
fn it_is_not_worn_down_by_a_tool_that_keeps_putting_itself_first() -> Result<()> {
    let mut scene = mixed::scene()?;
    let watch = Watch::start(&[
        "--pid",
        &scene.sender.pid().to_string(),
        "--format=json",
        "--interval=100ms",
    ])?;
    let netns = &scene.lab.sender;
    tc(netns, &format!("qdisc add dev {DEVICE} clsact"))?;
    for round in (1..=12).rev() {
        match tcx_programs(netns)? {
            Some(_) => wait_for_first_place(netns, Some(attach_tcx_first(netns, 1002)?))?,
            None => tc(
                netns,
                &filter(&format!("{DEVICE} ingress pref {round}"), 1002),
            )?,
        }
    }
    let socket = scene.sender.transfer(scene.sink, FORTY)?.socket;
    MIXED.assert(&scene.end(watch)?, socket).map(drop)
}

#[test]
fn no_queued_packet_is_dropped_and_another_tool_can_add_its_qdisc() -> Result<()> {
    let mut scene = mixed::scene()?;
    let netns = &scene.lab.sender;
    netns.ip("link add slow arp off type veth peer name far
              link set far up
              link set slow up
              address add 10.80.0.1/24 dev slow")?;
    tc(
        netns,
        "qdisc add dev slow root tbf rate 8bit burst 1600 limit 1000000",
    )?;
    let socket = netns.enter(|| Ok(UdpSocket::bind("10.80.0.1:0")?))?;
    (0..20).try_for_each(|_| socket.send_to(&[0; 1400], "10.80.0.2:9").map(drop))?;
    let queued = |netns: &Netns| -> Result<u64> {
        let qdiscs: serde_json::Value = netns
            .run(
                "tc",
                &["-s", "-j", "qdisc", "show", "dev", "slow", "root"],
                "",
            )?
            .parse()?;
        Ok(qdiscs[0]["qlen"].as_u64().unwrap_or(0))
    };
    assert!(queued(netns)? >= 19);

    let watch = scene.watch()?;
    let open = scene.sender.connect(scene.sink)?;
    scene.sender.tell(&Request::Run(open, FORTY.to_vec()))?;
    tc(netns, "qdisc add dev far ingress\nqdisc add dev lo clsact")?;
    scene.sender.reply::<Stats>()?;
    MIXED.assert(&Ending::new(&scene.lab, watch.stop()?)?, open)?;
    assert!(queued(netns)? >= 19);
    assert_eq!(
        tc_state(netns)?.matches("ffff:fff1").count(),
        2,
        "only the other tool's"
    );
    Ok(())
}

#[test]
fn programs_with_final_verdicts_run_and_do_not_blind_it() -> Result<()> {
    let mut scene = mixed::scene()?;
    let qdiscs = format!(
        "qdisc add dev {DEVICE} root pfifo limit 20000
         qdisc add dev {DEVICE} clsact
         qdisc add dev lo ingress\n"
    );
    let older = filter(&format!("{DEVICE} ingress pref 10"), 1001);
    let on_loopback = filter("lo ingress pref 1", 1001);
    tc(&scene.lab.sender, &(qdiscs + &older + &on_loopback))?;
    let before = tc_state(&scene.lab.sender)?;
    let watch = scene.watch()?;
    let first = scene.sender.transfer(scene.sink, FORTY)?;
    assert!(drops(&scene, 1001)? && !drops(&scene, 1002)?);

    let netns = &scene.lab.sender;
    let newer = match tcx_programs(netns)? {
        Some(_) => Some(attach_tcx_first(netns, 1002)?),
        None => tc(netns, &filter(&format!("{DEVICE} ingress pref 1"), 1002)).map(|()| None)?,
    };
    let meanwhile = scene.sender.transfer(scene.sink, FORTY)?;
    wait_for_first_place(netns, newer)?;
    let last = scene.sender.transfer(scene.sink, FORTY)?;
    assert!(drops(&scene, 1002)?);
    let ending = Ending::new(&scene.lab, watch.stop()?)?;

    MIXED.assert(&ending, first.socket)?;
    assert_right_or_warned(ending.output.report()?.of(meanwhile.socket)?, "acks_unseen")?;
    MIXED.assert(&ending, last.socket)?;
    assert!(drops(&scene, 1002)?);
    match newer {
        Some(id) => assert_eq!(tcx_programs(netns)?, Some(vec![id])),
        None => tc(netns, &format!("filter del dev {DEVICE} ingress pref 1"))?,
    }
    assert_eq!(tc_state(netns)?, before);
    Ok(())
}

#[test]
fn two_copies_side_by_side() -> Result<()> {
    let mut scene = mixed::scene()?;
    let (older, newer) = (scene.watch()?, scene.watch()?);
    let netns = &scene.lab.sender;
    tc(
        netns,
        &(format!("qdisc add dev {DEVICE} clsact\n")
            + &filter(&format!("{DEVICE} egress pref 7"), 1001)),
    )?;
    let before = tc_state(netns)?;

    let both = scene.sender.transfer(scene.sink, FORTY)?;
    let older = Ending::new(&scene.lab, older.stop()?)?;
    let alone = scene.sender.transfer(scene.sink, FORTY)?;
    let newer = Ending::new(&scene.lab, newer.stop()?)?;

    MIXED.assert(&older, both.socket)?;
    MIXED.assert(&newer, both.socket)?;
    MIXED.assert(&newer, alone.socket)?;
    assert_eq!(tc_state(netns)?, before);
    Ok(())
}

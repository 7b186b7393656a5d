//! Other users of TC: neither side harms the other.

use std::net::UdpSocket;

use anyhow::Result;
use least_tests::lab::{DEVICE, Netns, RECEIVER_V4, SENDER_V4};
use least_tests::wait_until;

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
    wait_until("the watch to be first again", || {
        Ok(match tcx_programs(netns)? {
            Some(ids) => ids.first() != newer.as_ref(),
            None => (tc_state(netns)?
                .lines()
                .find(|line| line.contains("handle")))
            .is_some_and(|first| first.contains("least-bpf")),
        })
    })?;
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
    // Without TCX, this joins the qdisc that the older copy made.
    let qdisc = format!("qdisc replace dev {DEVICE} clsact\n");
    let joins = tc_state(netns)?.contains("clsact");
    let foreign = filter(&format!("{DEVICE} egress pref 7"), 1001);
    tc(netns, &if joins { foreign } else { qdisc + &foreign })?;

    let both = scene.sender.transfer(scene.sink, FORTY)?;
    let older = Ending::new(&scene.lab, older.stop()?)?;
    let alone = scene.sender.transfer(scene.sink, FORTY)?;
    let newer = Ending::new(&scene.lab, newer.stop()?)?;

    MIXED.assert(&older, both.socket)?;
    MIXED.assert(&newer, both.socket)?;
    MIXED.assert(&newer, alone.socket)?;
    let left = tc_state(netns)?;
    assert!(
        left.contains("pref 7") && !left.contains("least-bpf"),
        "{left}"
    );
    assert_eq!(left.matches("clsact").count(), 1, "{left}");
    Ok(())
}

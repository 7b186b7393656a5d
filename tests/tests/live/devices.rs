//! Address families and kinds of device. A needless copy in each case proves that ACKs are read.

use std::net::IpAddr;

use anyhow::Result;
use least_tests::lab::{Config, DEVICE, Medium, RECEIVER_V4, RECEIVER_V6};
use least_tests::peer::Step;
use least_tests::wire::script::{both, hold_until_resent, lose};

use crate::scene::{FORTY, Scene, figures};
use crate::trials::Trials;

fn one_late_and_one_lost(medium: Medium, address: IpAddr) -> Result<()> {
    let config = Config {
        medium,
        ..Config::scripted()
    };
    let script = both(hold_until_resent(5..=5), lose([30]));
    let row = Scene::at(address, &config, script)?.expect(FORTY, figures(42, 2, 1))?;
    assert_eq!(row["method"], "dsack");
    assert_eq!(row["lost_paper"], 1);
    Ok(())
}

#[test]
fn ipv6_on_tun() -> Result<()> {
    one_late_and_one_lost(Medium::Tun, RECEIVER_V6)
}

#[test]
fn ipv4_on_ethernet() -> Result<()> {
    one_late_and_one_lost(Medium::Tap, RECEIVER_V4)
}

#[test]
fn ipv6_on_ethernet() -> Result<()> {
    one_late_and_one_lost(Medium::Tap, RECEIVER_V6)
}

#[test]
fn ipv4_on_an_ipv6_socket_is_shown_as_ipv4() -> Result<()> {
    let script = both(hold_until_resent(5..=5), lose([30]));
    let mut scene = Scene::new(&Config::scripted(), script)?;
    let mapped = format!("::ffff:{RECEIVER_V4}").parse()?;
    scene.sink.set_ip(mapped);
    let row = scene.expect(FORTY, figures(42, 2, 1))?;
    assert!(row["local"].as_str().is_some_and(|a| a.starts_with("10.")));
    Ok(())
}

/// Puts one extension header of each kind before the TCP header of a bare IPv6 packet.
fn add_extension_headers(packet: &mut Vec<u8>) {
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const FRAGMENT: u8 = 44;
    const DESTINATION: u8 = 60;
    let tcp = std::mem::replace(&mut packet[6], HOP_BY_HOP);
    let headers = [
        // Padding alone.
        &[ROUTING, 0, 1, 4, 0, 0, 0, 0][..],
        // An experimental type, with no hops left.
        &[FRAGMENT, 1, 253, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        // The first fragment and the last.
        &[DESTINATION, 0, 0, 0, 0, 0, 0, 1],
        &[tcp, 0, 1, 4, 0, 0, 0, 0],
    ];
    packet.splice(40..40, headers.concat());
    let length = packet.len() as u16 - 40;
    packet[4..6].copy_from_slice(&length.to_be_bytes());
}

#[test]
fn ipv6_extension_headers() -> Result<()> {
    let script = both(hold_until_resent(5..=5), lose([30]));
    let scene = Scene::at(RECEIVER_V6, &Config::scripted(), script)?;
    scene.lab.link.rewrite_replies(add_extension_headers)?;
    assert_eq!(scene.expect(FORTY, figures(42, 2, 1))?["lost_paper"], 1);
    Ok(())
}

#[test]
fn headers_outside_the_linear_area() -> Result<()> {
    let mut trials = Trials::new(Medium::PagedTap)?;
    let near = &trials.scene.lab.sender;
    near.run("ethtool", &["-K", DEVICE, "gro", "off"], "")?;
    let watch = trials.scene.watch()?;
    trials.with_and_without_sack()?;
    let sink = trials.scene.receiver.serve(RECEIVER_V6, &[Step::Drain])?;
    trials.with_sack(sink, sink)?;
    trials.check(watch)
}

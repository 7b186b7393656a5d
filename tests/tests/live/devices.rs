//! Address families and kinds of device. A needless copy in each case proves that ACKs are read.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use least_tests::lab::{Config, Medium, Netns, RECEIVER_V4, RECEIVER_V6};
use least_tests::peer::{Peer, Request, Stats, Step};
use least_tests::watch::Watch;
use least_tests::wire::script::{both, hold_until_resent, lose};

use crate::scene::{FORTY, Scene, figures};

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

/// No link lies in between, so the sockets discard by time to live, and count what they discard.
#[test]
fn loopback() -> Result<()> {
    let config = Config::scripted_with_timeouts();
    let netns = Netns::new()?;
    netns.sysctl(&config.sysctls())?;
    netns.ip(&format!(
        "link set lo up
         route replace local 127.0.0.1 dev lo table local {}",
        config.route_options()
    ))?;
    let (mut sender, mut receiver) = (Peer::spawn(&netns)?, Peer::spawn(&netns)?);
    let listener = receiver.listen(Ipv4Addr::LOCALHOST.into())?;
    let watch = Watch::pid(sender.pid())?;
    let socket = sender.connect(listener)?;
    let far_end = receiver.accept(listener)?;
    receiver.run(far_end, &[Step::MinTtl(2)])?;
    receiver.tell(&Request::Run(far_end, vec![Step::Drain, Step::Finish]))?;

    let lose_data = [Step::Ttl(1), Step::Bytes(100), Step::Ttl(64), Step::Settle];
    sender.run(socket, &lose_data)?;
    let discarded = || netns.counter("TcpExt", "TCPMinTTLDrop");
    assert_eq!(discarded()?, 1);
    // Its own ACK is refused, so the second write is resent although it arrived.
    sender.run(socket, &[Step::MinTtl(255), Step::Bytes(100)])?;
    least_tests::wait_until("the ACK to be discarded", || Ok(discarded()? == 2))?;
    let stats = sender.run(socket, &[Step::MinTtl(0), Step::Finish])?;
    receiver.reply::<Stats>()?;
    sender.exit()?;

    let expected = figures(4, 2, 1);
    expected.assert_socket(&stats);
    assert_eq!(stats.dsack_dups, 1);
    expected.assert_row(watch.finish()?.report()?.of(socket)?)
}

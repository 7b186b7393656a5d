//! The causes whose signs a capture must bring out: ICMP, and a long pause.

use super::wire::*;
use super::*;
use crate::report::Cause;

const RAW_IP: u32 = 101;

/// Four segments of 1,000 bytes are resent as five of 800, with or without ICMP about the byte `named`.
fn resent_smaller(named: Option<u32>, is_v6: bool) -> Connection {
    let originals = (0..4).map(|index| data(30, index * 1000, 1000));
    let resent = (0..5).map(|index| data(35, index * 800, 800));
    let packets: Vec<_> = originals.chain(resent).chain([ack(55, 4000)]).collect();
    let mut frames = match is_v6 {
        false => frames(&opened(true, &packets), &[]),
        true => opened(true, &packets).iter().map(|it| it.ipv6(0)).collect(),
    };
    let mtu = if is_v6 { 860 } else { 840 };
    let icmp = named.map(|at| data(35, at, 1000).too_big(mtu, is_v6));
    frames.splice(7..7, icmp);
    only_row(&pcap(&frames, RAW_IP, false, false))
}

#[test]
fn icmp_and_a_resend_in_smaller_segments_are_path_mtu() {
    for is_v6 in [false, true] {
        let row = resent_smaller(Some(0), is_v6);
        assert_eq!((counts(&row), row.cause), ([9, 5, 4], Some(Cause::PathMtu)));
        assert_eq!(row.figures.spurious(), 0);
    }
}

#[test]
fn without_icmp_about_data_in_flight_they_are_not() {
    assert_eq!(resent_smaller(None, false).cause, None);
    assert_eq!(resent_smaller(Some(70_000), false).cause, None);
}

#[test]
fn silence_is_an_idle_timeout_only_after_a_long_pause() {
    let after = |pause: u32| {
        let mut packets = vec![data(30, 0, 1000), ack(50, 1000)];
        let tries = [0, 300, 900, 2100, 4500].map(|ms| data(50 + pause + ms, 1000, 1000));
        packets.extend(tries);
        row(&opened(true, &packets)).cause
    };
    assert_eq!(after(60_000), Some(Cause::IdleTimeout));
    assert_eq!(after(1000), Some(Cause::Outage));
}

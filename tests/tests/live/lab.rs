//! The lab itself: its log must agree with both kernels' counters before it can judge the tool.

use std::time::Duration;

use anyhow::{Context, Result};
use least_tests::lab::smoltcp::{Server, Service};
use least_tests::lab::{Config, RECEIVER_V4, SMOLTCP_V4, SMOLTCP_V6};
use least_tests::peer::Step;
use least_tests::wire::script::lose;
use least_tests::wire::{Class, Path};

use crate::scene::{FORTY, Figures, Scene, figures};

#[test]
fn the_log_agrees_with_both_ends_under_every_workload() -> Result<()> {
    let path = Path::named("mobile").context("no such path")?;
    let mut scene = Scene::new(&Config::seeded(path, 1), lose([3]))?;
    let (count, request, response) = (5, 3000, 500);
    let small_writes = Step::Writes {
        count: 20,
        size: 100,
        gap: Duration::from_millis(1),
    };
    let ask = Step::Ask {
        count,
        request,
        response,
    };
    for (near, far) in [
        (Step::Segments(100), Step::Drain),
        (small_writes, Step::Drain),
        (ask, Step::Answer { request, response }),
        (Step::BothWays(50_000), Step::BothWays(50_000)),
    ] {
        let server = scene.receiver.serve(RECEIVER_V4, &[far, Step::Settle])?;
        let sent = scene.sender.transfer(server, &[near, Step::Finish])?;
        let answered = scene.receiver.served(1)?[0];
        let log = scene.lab.link.drained()?;
        for stats in [sent, answered] {
            let on_link = Figures::on_link(&log, stats.socket);
            assert!(!stats.timed_out);
            assert_eq!(on_link.sent, stats.data_segs_out, "{log}");
            // The socket also counts SYNs and FINs that it resent.
            assert!(on_link.retransmitted <= stats.total_retrans, "{log}");
            assert!(on_link.lost <= on_link.retransmitted, "{log}");
        }
        assert!(Figures::on_link(&log, sent.socket).lost > 0, "{log}");
    }
    Ok(())
}

#[test]
fn jumbo_frames_cross_whole() -> Result<()> {
    let config = Config {
        mtu: 9000,
        ..Config::scripted()
    };
    let mut scene = Scene::new(&config, lose([]))?;
    (scene.sender).transfer(scene.sink, &[Step::Segments(5), Step::Finish])?;
    let log = scene.lab.link.drained()?;
    let packets = log.entries.iter().map(|entry| entry.packet);
    let data = packets.filter(|packet| matches!(packet.class, Class::Data { .. }));
    assert_eq!(data.map(|p| p.header.size).collect::<Vec<_>>(), [9000; 5]);
    Ok(())
}

#[test]
fn gro_merges_at_the_receiver() -> Result<()> {
    let config = Config {
        gro: true,
        ..Config::scripted()
    };
    let mut scene = Scene::new(&config, lose([]))?;
    // Long enough for an emulated link to deliver the next segment.
    (scene.lab.receiver).sysfs("lab0/gro_flush_timeout", "20000000")?;
    let stats = scene.sender.transfer(scene.sink, FORTY)?;
    figures(40, 0, 0).assert_socket(&stats);
    let taken_in = scene.lab.receiver.counter("Tcp", "InSegs")?;
    assert!(taken_in < 40, "TCP took in {taken_in} packets");
    Ok(())
}

#[test]
fn a_limit_ends_a_transfer_that_cannot() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([1]))?;
    let limit = Step::Limit(Duration::from_millis(50));
    let stats = (scene.sender).transfer(scene.sink, &[limit, Step::Bytes(1), Step::Finish])?;
    assert!(stats.timed_out);
    Ok(())
}

#[test]
fn smoltcp_answers_and_counts_what_the_link_delivered() -> Result<()> {
    let (request, response) = (30_000, 200_000);
    let ask = Step::Ask {
        count: 2,
        request,
        response,
    };
    for address in [SMOLTCP_V4, SMOLTCP_V6] {
        let mut scene = Scene::new(&Config::scripted(), lose([3]))?;
        let service = Service::Answer { request, response };
        let server = Server::start(&scene.lab.receiver, address, 1500, service)?;
        for _ in 0..2 {
            let sent = (scene.sender).transfer(server.address(), &[ask.clone(), Step::Finish])?;
            let on_link = Figures::on_link(&scene.lab.link.drained()?, sent.socket);
            let arrived = server.data_segs_in(sent.socket.local);
            assert!(!sent.timed_out);
            assert_eq!(arrived, on_link.sent - on_link.lost);
        }
    }
    Ok(())
}

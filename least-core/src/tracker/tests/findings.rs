//! Findings, from the events that a source would give.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::Tracker;
use crate::event::Trigger::{Fast, Other, Timeout};
use crate::event::{
    DropSite, EndedBy, Event, Kind, Open, OtherDrop, Owner, Packet, Source, Status, Totals,
};
use crate::report::{Cause, Code, Conclusion, Facts, Finding};
use crate::testing::script::Script;

/// A run, whose events are ten milliseconds apart.
struct Run {
    tracker: Tracker,
    connections: u64,
}

fn peer(number: u32) -> SocketAddr {
    (IpAddr::from((0x0a01_0000 + number).to_be_bytes()), 443).into()
}

impl Run {
    fn new() -> Self {
        let mut run = Self {
            tracker: Tracker::default(),
            connections: 0,
        };
        run.give([Kind::Source(Source::default())]);
        run
    }

    fn give(&mut self, kinds: impl IntoIterator<Item = Kind>) {
        for kind in kinds {
            self.tracker.observe(&Event {
                time: self.tracker.last.0 + 10_000_000,
                connection: self.connections,
                kind,
            });
        }
    }

    /// A connection to the peer with this number, which sends 1,000 segments and has these events.
    fn connection(&mut self, number: u32, kinds: impl IntoIterator<Item = Kind>) {
        self.connections += 1;
        self.give([Kind::Open(Box::new(Open {
            local: ([10, 0, 0, 1], self.connections as u16).into(),
            remote: peer(number),
            netns: None,
            owner: Owner::default(),
            is_server: Some(false),
            partial: false,
            sack: true,
        }))]);
        self.give(kinds);
        let totals = Totals {
            segments_sent: 1000,
            ..Totals::default()
        };
        self.give([Kind::Totals(Box::new(totals)), Kind::Close]);
    }

    fn findings(&self) -> Vec<Finding> {
        self.tracker.summary().findings()
    }

    fn codes(&self) -> Vec<(Code, Option<Cause>)> {
        self.findings()
            .iter()
            .map(|it| (it.code, it.cause))
            .collect()
    }
}

fn events(script: Script) -> Vec<Kind> {
    script.steps(0).into_iter().map(|(_, kind)| kind).collect()
}

/// So many single segments are lost, and repaired at once.
fn losses(count: u32) -> Vec<Kind> {
    let lose = |script: Script, index: u32| {
        let lost = 1 + 9 * index;
        let script = script
            .send(lost..lost + 9)
            .ack(lost)
            .sack(lost + 1..lost + 9);
        script.resend(lost, Fast).ack(lost + 9)
    };
    events((0..count).fold(Script::sent(1..1).rtt(10), lose))
}

fn timeouts(count: usize) -> Vec<Kind> {
    events((0..count).fold(Script::sent(1..9).rtt(10), |it, _| it.resend(1, Timeout)))
}

fn ended(by: EndedBy) -> Kind {
    Kind::Status(Status {
        ended_by: Some(by),
        ..Status::default()
    })
}

fn node_drop(packets: u32, device: &str) -> Kind {
    Kind::OtherDrop(Box::new(OtherDrop {
        reason: "NETFILTER_DROP".into(),
        packet: Packet::Data,
        is_inbound: false,
        packets,
        local: ([10, 0, 0, 1], 1).into(),
        remote: peer(1),
        site: DropSite {
            netns: Some(7),
            device: Some(device.into()),
            is_between_watched: false,
        },
    }))
}

const DROPPED: (Code, Option<Cause>) = (Code::DroppedHere, Some(Cause::ThisHost));

#[test]
fn a_nodes_drops_stay_in_lost_and_clear_the_path_only_of_what_they_explain() {
    let after = |dropped| {
        let mut run = Run::new();
        run.connection(1, [losses(7), vec![node_drop(dropped, "eth")]].concat());
        let summary = run.tracker.summary();
        assert_eq!(
            (summary.figures.lost, summary.conclusion()),
            (7, Conclusion::Loss)
        );
        run.codes()
    };
    assert_eq!(after(7), [DROPPED]);
    assert_eq!(after(2), [(Code::PathLoss, None), DROPPED]);
}

#[test]
fn each_peer_has_its_own_finding_the_worst_first() {
    let mut run = Run::new();
    for (number, lost) in [(1, 2), (2, 0), (3, 4), (1, 1)] {
        run.connection(number, losses(lost));
    }
    let found = run.findings();
    let found: Vec<_> = found
        .iter()
        .map(|it| (it.remote, it.packets, it.connections))
        .collect();
    assert_eq!(
        found,
        [(Some(peer(3).ip()), 4, 1), (Some(peer(1).ip()), 3, 2)]
    );
}

#[test]
fn the_list_is_bounded_and_sums_the_rest() {
    let mut run = Run::new();
    for number in 0..5000 {
        let drop = node_drop(1, &format!("veth{number}"));
        run.connection(number, [losses(3), vec![drop]].concat());
    }
    let findings = run.findings();
    assert_eq!(findings.len(), 12);
    for (code, packets) in [(Code::PathLoss, 10_000), (Code::DroppedHere, 5000)] {
        let of_code = findings.iter().filter(|it| it.code == code);
        assert_eq!(of_code.map(|it| it.packets).sum::<u64>(), packets);
    }
    assert_eq!(findings[0].remote, None);
}

#[test]
fn few_connections_lose_only_if_the_others_were_open_meanwhile_and_spared() {
    let few = |each: [u32; 6], is_earlier: bool| {
        let mut run = Run::new();
        for lost in each {
            run.connection(
                1,
                [
                    losses(lost),
                    Vec::from_iter(is_earlier.then(|| ended(EndedBy::Fin))),
                ]
                .concat(),
            );
        }
        match run.findings()[0].facts {
            Facts::Loss(loss) => loss.few,
            _ => None,
        }
    };
    assert_eq!(few([0, 0, 0, 0, 0, 7], false), Some((1, 6)));
    assert_eq!(few([0, 0, 0, 0, 0, 7], true), None);
    assert_eq!(few([2, 1, 3, 0, 2, 7], false), None);
}

#[test]
fn a_peer_is_silent_after_three_timeouts_unless_this_machine_dropped_them() {
    let after = |kinds: Vec<Kind>| {
        let mut run = Run::new();
        run.connection(1, kinds);
        run.codes()
    };
    assert_eq!(after(timeouts(2)), []);
    assert_eq!(
        after(timeouts(3)),
        [(Code::PeerSilent, Some(Cause::Outage))]
    );
    assert_eq!(
        after([timeouts(3), vec![node_drop(1, "eth")]].concat()),
        [DROPPED]
    );
    let pause = vec![Kind::Quiet(Duration::from_secs(300))];
    assert_eq!(
        after([pause, timeouts(3)].concat()),
        [(Code::PeerSilent, Some(Cause::IdleTimeout))]
    );
    // Keep-alives are not traced.
    assert_eq!(
        after(vec![ended(EndedBy::Timeout)]),
        [(Code::PeerSilent, None)]
    );
}

#[test]
fn an_idle_connection_was_not_forgotten_if_a_busy_one_fell_silent_too() {
    let mut run = Run::new();
    run.connection(
        1,
        [vec![Kind::Quiet(Duration::from_secs(300))], timeouts(3)].concat(),
    );
    run.connection(1, timeouts(3));
    assert_eq!(run.codes(), [(Code::PeerSilent, Some(Cause::Outage))]);
}

#[test]
fn a_servers_resets_are_a_finding_only_where_they_are_many() {
    let after = |resets, others| {
        let mut run = Run::new();
        (0..resets).for_each(|_| run.connection(1, [ended(EndedBy::PeerReset)]));
        (0..others).for_each(|_| run.connection(1, [ended(EndedBy::Fin)]));
        run.codes().len()
    };
    assert_eq!([after(1, 0), after(8, 20), after(8, 200)], [0, 1, 0]);
}

#[test]
fn a_smaller_mtu_costs_one_flight_and_is_the_cause_until_other_loss_follows() {
    let after = |later: u32| {
        // Each of eight segments is resent as two.
        let resend = |script: Script, segment| {
            let script = script.resend(segment, Other);
            script.amend_resend(|rtx| rtx.segment_size = 900)
        };
        let mut script = (1..9).fold(Script::sent(1..9).rtt(10), resend).ack(9);
        for lost in (0..later).map(|index| 9 + 9 * index) {
            script = script
                .send(lost..lost + 9)
                .ack(lost)
                .sack(lost + 1..lost + 9);
            script = script.resend(lost, Fast).ack(lost + 9);
        }
        let mut run = Run::new();
        run.connection(1, [vec![Kind::TooBig(1000)], events(script)].concat());
        let summary = run.tracker.summary();
        let figures = &summary.figures;
        (
            [figures.lost, figures.mtu_remainders, figures.spurious()],
            summary.cause(),
        )
    };
    assert_eq!(after(0), ([8, 8, 0], Some(Cause::PathMtu)));
    assert_eq!(after(7), ([15, 8, 0], None));
}

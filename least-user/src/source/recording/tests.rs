use std::time::Duration;

use super::*;
use crate::event::*;
use least_core::testing::script::Script;

/// One event of every kind, with every field set.
fn events() -> Vec<Event> {
    let owner = Owner {
        pid: Some(812),
        comm: Some("ng\x1binx".into()),
        cgroup: Some("/système".into()),
    };
    let open = Open {
        local: "10.0.0.1:40000".parse().unwrap(),
        remote: "[fd00::1]:443".parse().unwrap(),
        netns: Some(4_026_531_840),
        owner: owner.clone(),
        is_server: None,
        partial: true,
        sack: true,
    };
    let totals = Totals {
        segments_sent: 1,
        segments_received: 2,
        snd_una: Some(Seq(3)),
        unreported: 4,
        control_retransmits: 5,
        local_drops: Some(6),
        socket_dsacks: Some(7),
        rtt_min: Some(Duration::from_micros(8)),
        limited_transmit: Some(true),
        avoidable_timeouts: Some(9),
    };
    let health = Health {
        events_dropped: 1,
        connections_missed: 2,
        programs_skipped: 3,
        warnings: [Warning::NamespaceUnseen].into_iter().collect(),
    };
    let script = Script::sent(1..9).rtt(10).resend(1, Trigger::TailProbe);
    let script = script.tsval(7).unseen_acks(1, 2).ack(2).sack(3..5);
    let packets = script.dsack(3..4).echo(7).steps(u32::MAX - 1500);
    let (mut source, mut arrival, mut status) =
        (Source::default(), Arrival::default(), Status::default());
    (source.unix_time, source.sees_inbound, source.sees_drops) = (77, true, true);
    (
        arrival.range,
        arrival.ip_id,
        arrival.id_step,
        arrival.window,
    ) = (SeqRange::new(1, 2), Some(3), -4, 5);
    (status.inbound_method, status.ended_by, status.mean_acked) =
        (InboundMethod::IpId, Some(EndedBy::Timeout), Some(6));
    let handshake = Handshake::new(
        open.clone(),
        Outcome::Pending,
        2,
        Some(Duration::from_secs(3)),
    );
    let listener = Listener::new(open.clone(), 9);
    let kinds = [Kind::Source(source), Kind::Open(Box::new(open))]
        .into_iter()
        .chain(packets.into_iter().map(|(_, kind)| kind))
        .chain([
            Kind::Totals(Box::new(totals)),
            Kind::Owner(Box::new(owner)),
            Kind::Warning(Warning::AcksUnseen),
            Kind::Health(health),
            Kind::Abandoned(InFlight::new(SeqRange::new(u32::MAX, 9), 2)),
            Kind::Arrival(arrival),
            Kind::Status(status),
            Kind::HostDrop(HostDrop::new("XDP".into(), Dropped::InboundUnseen, 2)),
            Kind::Handshake(Box::new(handshake)),
            Kind::Listener(Box::new(listener)),
            Kind::Skipped(Skipped::new("IPsec".into(), 3)),
            Kind::Names(Box::new(Names::new(
                "/a".into(),
                Workload::new(Some("a.service".into()), None, Some("b/c".into())),
            ))),
            Kind::Forget,
            Kind::Close,
        ]);
    let event = |(time, kind)| Event {
        time,
        connection: u64::MAX - 1,
        kind,
    };
    (1_000..).zip(kinds).map(event).collect()
}

/// The same, with the fields that were appended to types 12 and 13.
fn events_with_socket_counters() -> Vec<Event> {
    let mut events = events();
    for event in &mut events {
        match &mut event.kind {
            Kind::Arrival(arrival) => {
                arrival.rcv_nxt = Some(Seq(5));
                arrival.packets = Some(6);
                arrival.has_own_ids = true;
                arrival.is_unordered = true;
                arrival.out_of_order = Some(7);
            }
            Kind::Status(status) => {
                status.packets_received = Some(8);
                status.out_of_order = Some(9);
                status.possible_tails = 10;
                status.has_separate_ids = true;
            }
            _ => {}
        }
    }
    events
}

/// The same, with the types 19 to 21 and the fields that were appended to types 13, 14 and 15.
fn events_with_drop_sites() -> Vec<Event> {
    let site = DropSite {
        netns: Some(4_026_532_000),
        device: Some("veth\x1b0".into()),
        is_between_watched: true,
    };
    let mut events = events_with_socket_counters();
    for event in &mut events {
        match &mut event.kind {
            Kind::Status(status) => status.was_never_accepted = true,
            Kind::HostDrop(drop) => drop.site = site.clone(),
            Kind::Handshake(handshake) => handshake.outcome = Outcome::NoLocalPort,
            _ => {}
        }
    }
    let drop = OtherDrop {
        reason: "IP_RPFILTER".into(),
        packet: Packet::Handshake,
        is_inbound: true,
        packets: 3,
        local: "10.0.0.1:40001".parse().unwrap(),
        remote: "[fd00::2]:443".parse().unwrap(),
        site,
    };
    let kinds = [
        Kind::OtherDrop(Box::new(drop)),
        Kind::Quiet(Duration::from_secs(11)),
        Kind::TooBig(1448),
    ];
    events.extend(kinds.map(|kind| Event {
        time: 2000,
        connection: 5,
        kind,
    }));
    events
}

fn recorded() -> Vec<u8> {
    recording_of(&events())
}

fn recording_of(events: &[Event]) -> Vec<u8> {
    let mut file = Vec::new();
    let mut recorder = Recorder::start(&mut file, 1, "6.1.0").unwrap();
    for event in events {
        recorder.record(event).unwrap();
    }
    recorder.finish().unwrap();
    file
}

fn played(file: &[u8]) -> Vec<Event> {
    let mut events = Vec::new();
    read(file, &Default::default(), usize::MAX, &mut events).unwrap();
    events
}

/// The events before the warning, which must come last.
#[track_caller]
fn played_with_warning(file: &[u8]) -> Vec<Event> {
    let mut played = played(file);
    let Kind::Health(health) = played.pop().unwrap().kind else {
        panic!("no warning");
    };
    assert!(health.warnings.contains(Warning::Truncated));
    assert!(events().starts_with(&played));
    played
}

#[test]
fn every_event_comes_back_as_it_was() {
    assert_eq!(played(&recorded()), events());
}

/// It holds the record types 1 to 18. Never replace it.
#[test]
fn the_stored_file_with_every_type_still_opens_whole() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/recordings/v1-types-1-to-18.least"
    );
    assert_eq!(played(&std::fs::read(path).unwrap()), events());
}

/// Never replace it.
#[test]
fn the_stored_file_with_the_sockets_counters_still_opens_whole() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/recordings/v1-socket-counters.least"
    );
    let events = events_with_socket_counters();
    assert_eq!(played(&std::fs::read(path).unwrap()), events);
    assert_eq!(played(&recording_of(&events)), events);
}

/// Never replace it.
#[test]
fn the_stored_file_with_drop_sites_still_opens_whole() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/recordings/v1-drop-sites.least"
    );
    let events = events_with_drop_sites();
    assert_eq!(played(&std::fs::read(path).unwrap()), events);
    assert_eq!(played(&recording_of(&events)), events);
}

/// An event's record without its framing.
fn body(event: &Event) -> Vec<u8> {
    let mut body = Vec::new();
    codec::encode(event, &mut body);
    body
}

/// The lengths are those of the first file that held each type, and so never change. A field that
/// is added without a default, or anywhere but at the end, makes its record fail here.
#[test]
fn fields_appended_to_any_record_have_defaults_in_an_older_one() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/recordings/v1-types-1-to-18.least"
    );
    let file = std::fs::read(path).unwrap();
    let mut rest = &file[MAGIC.len() + 4..];
    let mut lengths = std::iter::from_fn(|| {
        let len = usize::from(u16::from_le_bytes(*rest.first_chunk()?));
        rest = &rest[2 + len + 4..];
        Some(len)
    })
    .skip(1);
    for (new, old) in events_with_socket_counters().iter().zip(events()) {
        let body = body(new);
        let oldest = &body[1..lengths.next().unwrap()];
        assert_eq!(codec::decode(body[0], oldest), Some(old));
        assert_eq!(codec::decode(body[0], &oldest[..oldest.len() - 1]), None);
    }
}

#[test]
fn fields_of_a_later_release_are_passed_over_in_any_record() {
    for event in events_with_drop_sites() {
        let body = [body(&event), vec![0xff; 9]].concat();
        assert_eq!(codec::decode(body[0], &body[1..]), Some(event));
    }
}

#[test]
fn a_file_cut_anywhere_gives_all_its_whole_records() {
    let file = recorded();
    let mut counts: Vec<_> = (MAGIC.len()..file.len())
        .map(|len| played_with_warning(&file[..len]).len())
        .collect();
    counts.dedup();
    assert_eq!(counts, Vec::from_iter(0..=events().len()));
}

#[test]
fn a_flipped_bit_is_never_taken_for_data() {
    let file = recorded();
    for bit in 12 * 8..file.len() * 8 {
        let mut damaged = file.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        played_with_warning(&damaged);
    }
}

#[test]
fn two_files_in_one_give_the_first_and_a_warning() {
    assert_eq!(played_with_warning(&recorded().repeat(2)), events());
}

#[test]
fn a_later_version_asks_for_an_upgrade() {
    let mut file = recorded();
    file[MAGIC.len()] = 2;
    let error = read(&file[..], &Default::default(), usize::MAX, &mut Vec::new())
        .unwrap_err()
        .to_string();
    assert!(error.contains("version 2") && error.contains("upgrade"));
}

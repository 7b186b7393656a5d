mod delays;
mod findings;

use std::time::Duration;

use super::*;
use crate::event::{EndedBy, Listener, Open, Owner, Seq, Status, Totals, Trigger};
use crate::report::Method;
use crate::testing::script::Script;

fn open(port: u16) -> Kind {
    Kind::Open(Box::new(Open {
        local: ([10, 0, 0, 1], port).into(),
        remote: ([10, 0, 0, 2], 443).into(),
        netns: None,
        owner: Owner::default(),
        is_server: None,
        partial: false,
        sack: true,
    }))
}

fn totals(segments_sent: u64, amend: impl FnOnce(&mut Totals)) -> Kind {
    let mut totals = Totals {
        segments_sent,
        ..Totals::default()
    };
    amend(&mut totals);
    Kind::Totals(Box::new(totals))
}

fn sent(segments: u64) -> Kind {
    totals(segments, |_| ())
}

/// Three segments are resent, and nothing suggests that any had arrived.
fn three_lost() -> impl Iterator<Item = Kind> {
    let script = Script::sent(1..9).rtt(10).at(10).ack(1).sack(4..9);
    let script = script.resend_batch(1..4, Trigger::Fast).at(20).ack(9);
    script.steps(0).into_iter().map(|(_, kind)| kind)
}

/// Gives the events ten milliseconds apart.
fn feed(tracker: &mut Tracker, connection: u64, kinds: impl IntoIterator<Item = Kind>) {
    for kind in kinds {
        let time = tracker.last.0 + 10_000_000;
        tracker.observe(&Event {
            time,
            connection,
            kind,
        });
    }
}

fn closed(tracker: &mut Tracker) -> Vec<Connection> {
    let rows = tracker.updates().map(|update| match update {
        Update::Closed(row) => *row,
        other => panic!("not asked for: {other:?}"),
    });
    rows.collect()
}

/// The final row of a connection that lost three segments, after `more` events.
fn row_after(more: impl IntoIterator<Item = Kind>) -> Connection {
    let mut tracker = Tracker::default();
    feed(
        &mut tracker,
        1,
        [open(1)].into_iter().chain(three_lost()).chain(more),
    );
    tracker.finish();
    closed(&mut tracker).remove(0)
}

fn warnings(row: &Connection) -> Vec<Warning> {
    row.figures.warnings.iter().collect()
}

#[test]
fn each_connection_gets_one_final_row() {
    let mut tracker = Tracker::default();
    feed(&mut tracker, 9, [open(1), sent(10)]);
    feed(
        &mut tracker,
        5,
        [open(2), sent(20), Kind::Close, Kind::Close, sent(99)],
    );
    feed(&mut tracker, 3, [open(3), sent(15), sent(30)]);
    assert_eq!(tracker.connections().filter(|row| !row.is_final).count(), 2);
    let before = tracker.summary();
    tracker.finish();
    tracker.finish();
    let rows = closed(&mut tracker);
    let rows: Vec<_> = rows
        .iter()
        .map(|row| (row.id, row.figures.segments_sent, row.is_final))
        .collect();
    assert_eq!(rows, [(2, 20, true), (1, 10, true), (3, 30, true)]);
    assert_eq!((before.connections, before.figures.segments_sent), (3, 60));
    assert_eq!(tracker.summary(), before);
}

#[test]
fn finishing_in_batches_misses_none() {
    let mut tracker = Tracker::default();
    (0..20_000).for_each(|key| feed(&mut tracker, key, [open(1), sent(1)]));
    tracker.finish();
    assert!(closed(&mut tracker).iter().map(|row| row.id).eq(1..=20_000));
}

#[test]
fn a_reused_key_starts_afresh_even_if_the_close_was_missed() {
    let mut tracker = Tracker::default();
    feed(&mut tracker, 1, [open(1)].into_iter().chain(three_lost()));
    feed(&mut tracker, 1, [open(1), sent(5), Kind::Close]);
    feed(&mut tracker, 1, [open(1), sent(6), Kind::Close]);
    let rows = closed(&mut tracker);
    let rows: Vec<_> = rows
        .iter()
        .map(|row| (row.id, row.figures.segments_sent, row.figures.lost))
        .collect();
    assert_eq!(rows, [(1, 3, 3), (2, 5, 0), (3, 6, 0)]);
}

#[test]
fn forgotten_and_unknown_connections_leave_no_trace() {
    let mut tracker = Tracker::default();
    feed(
        &mut tracker,
        1,
        [open(1), sent(11)].into_iter().chain(three_lost()),
    );
    feed(&mut tracker, 1, [Kind::Forget, sent(12), Kind::Close]);
    feed(&mut tracker, 2, three_lost().chain([sent(11), Kind::Close]));
    tracker.finish();
    assert_eq!(closed(&mut tracker), []);
    let summary = tracker.summary();
    let (start, elapsed) = (summary.start, summary.elapsed);
    assert_eq!(
        summary,
        Summary {
            start,
            elapsed,
            ..Summary::default()
        }
    );
}

#[test]
fn a_connection_that_only_receives_has_no_row_but_is_counted() {
    let mut tracker = Tracker::default();
    let received = totals(0, |totals| totals.segments_received = 70);
    feed(&mut tracker, 1, [open(1), received, Kind::Close]);
    assert_eq!(closed(&mut tracker), []);
    let summary = tracker.summary();
    assert_eq!((summary.connections, summary.silent_connections), (0, 1));
    assert_eq!(summary.segments_received, 70);
    assert_eq!(summary.elapsed, Duration::from_millis(20));
}

#[test]
fn a_row_joins_the_counters_the_estimates_and_the_latest_owner() {
    let owner = Owner {
        pid: Some(42),
        ..Owner::default()
    };
    let row = row_after([Kind::Owner(Box::new(owner.clone())), sent(11)]);
    assert_eq!(warnings(&row), []);
    assert_eq!((row.open.owner, row.method), (owner, Method::Sack));
    let figures = row.figures;
    assert_eq!((figures.segments_sent, figures.retransmitted), (11, 3));
    assert_eq!((figures.lost, figures.lost_paper), (3, 3));
}

#[test]
fn dropped_events_keep_retransmitted_right_and_open_the_range() {
    let row = row_after([totals(50, |totals| totals.unreported = 4)]);
    assert_eq!(warnings(&row), [Warning::EventsDropped]);
    let figures = row.figures;
    assert_eq!((figures.retransmitted, figures.lost), (7, 7));
    assert_eq!((figures.lost_min, figures.lost_max), (0, 7));
    assert_eq!(figures.causes.retransmits.iter().sum::<u64>(), 7);
}

#[test]
fn dropped_events_leave_the_verdicts_that_there_are() {
    // One of three copies is needless. Three more have no record, and nor have the D-SACKs.
    let lost = |path_duplicates, socket_dsacks| {
        let script = Script::sent(1..9).unseen_acks(9, 0).ack(9).dsack(1..2);
        let script = (0..path_duplicates).fold(script, |script, _| script.ack(9).dsack(7..8));
        let totals = totals(50, |it| {
            (it.unreported, it.socket_dsacks) = (3, Some(socket_dsacks))
        });
        let acks = script.steps(0).into_iter().map(|(_, kind)| kind);
        row_after(acks.chain([Kind::Warning(Warning::EventsDropped), totals]))
            .figures
            .lost
    };
    assert_eq!(lost(0, 0), 4, "the others are taken to be alike");
    assert_eq!(lost(0, 4), 2, "the socket saw more");
    assert_eq!(
        lost(9, 10),
        6,
        "the socket counts the path's duplicates too"
    );
}

#[test]
fn unseen_acks_fall_back_on_the_sockets_count() {
    for (dsacks, lost) in [(2, 1), (99, 0)] {
        let totals = totals(50, |totals| totals.socket_dsacks = Some(dsacks));
        let row = row_after([Kind::Warning(Warning::AcksUnseen), totals]);
        assert_eq!(warnings(&row), [Warning::AcksUnseen]);
        assert_eq!((row.method, row.figures.lost), (Method::Dsack, lost));
        assert_eq!((row.figures.lost_min, row.figures.lost_max), (0, 3));
    }
}

#[test]
fn refused_sends_are_warned_of_and_are_no_loss() {
    let row = row_after([totals(50, |totals| totals.local_drops = Some(5))]);
    assert_eq!(warnings(&row), [Warning::LocalDrops]);
    assert_eq!((row.figures.lost, row.figures.local_drops), (3, Some(5)));
}

#[test]
fn the_summary_carries_the_warnings_of_rows_and_of_the_run() {
    let mut health = Health {
        connections_missed: 2,
        ..Health::default()
    };
    health.warnings.insert(Warning::Truncated);
    let mut tracker = Tracker::default();
    feed(
        &mut tracker,
        1,
        [open(1), sent(1), Kind::Warning(Warning::SharedListener)],
    );
    feed(&mut tracker, 0, [Kind::Health(health)]);
    let summary = tracker.summary();
    assert_eq!(summary.health, health);
    assert_eq!(
        summary.figures.warnings.iter().collect::<Vec<_>>(),
        [
            Warning::SharedListener,
            Warning::ConnectionsMissed,
            Warning::Truncated
        ]
    );
}

#[test]
fn a_recording_cut_before_its_next_count_of_segments_has_no_rate() {
    let cut = Kind::Health(Health {
        warnings: [Warning::Truncated].into_iter().collect(),
        ..Health::default()
    });
    assert_eq!(row_after([cut.clone()]).figures.loss_rate(), None);
    assert_eq!(row_after([sent(300), cut]).figures.loss_rate(), Some(0.01));
}

#[test]
fn what_the_peer_discarded_is_neither_lost_nor_spurious() {
    let status = Status {
        past_window: 2,
        ..Status::default()
    };
    let row = row_after([Kind::Status(status), sent(11)]);
    let figures = &row.figures;
    assert_eq!(
        [figures.lost, figures.spurious(), figures.discarded_by_peer],
        [1, 0, 2]
    );
    assert_eq!(warnings(&row), [Warning::PastWindow]);
}

#[test]
fn a_skipped_hook_is_not_blamed_on_the_ring() {
    let one_unreported = || totals(12, |totals| totals.unreported = 1);
    let skipped = row_after([Kind::Warning(Warning::HookSkipped), one_unreported()]);
    assert_eq!(warnings(&skipped), [Warning::HookSkipped]);
    assert_eq!(skipped.figures.retransmitted, 4);
    let dropped = row_after([one_unreported()]);
    assert_eq!(warnings(&dropped), [Warning::EventsDropped]);
}

/// The `lost_min` of short connections on one host, each with a hole in its last flight. For each
/// it is given whether a D-SACK came before the receiver closed.
fn proven_at_close(dsacks: &[bool]) -> Vec<u64> {
    let mut tracker = Tracker::default();
    for &has_dsack in dsacks {
        let script = Script::sent(1..4).rtt_micros(20).ack(1).sack(2..4);
        let mut script = script.resend(1, Trigger::Fast).ack(4);
        if has_dsack {
            script = script.ack(4).dsack(1..2);
        }
        let packets = script.steps(0).into_iter().map(|(_, kind)| kind);
        let status = Status {
            ended_by: Some(EndedBy::Fin),
            ..Status::default()
        };
        let last = totals(4, |totals| totals.snd_una = Some(Seq(4001)));
        feed(&mut tracker, 1, [open(1)].into_iter().chain(packets));
        feed(&mut tracker, 1, [Kind::Status(status), last, Kind::Close]);
    }
    let rows = closed(&mut tracker);
    rows.iter().map(|row| row.figures.lost_min).collect()
}

#[test]
fn a_hole_in_the_last_flight_is_proven_only_where_the_path_shows_no_reordering() {
    assert_eq!(proven_at_close(&[false; 5]), [0, 0, 0, 1, 1]);
    let reordered = [true, false, false, true, false, false, false];
    assert_eq!(proven_at_close(&reordered), [0; 7]);
}

#[test]
fn overflows_count_once_however_many_listeners_there_are() {
    let Kind::Open(open) = open(1) else {
        unreachable!()
    };
    let listener = |count| {
        [Kind::Listener(Box::new(Listener::new(
            *open.clone(),
            count,
        )))]
    };
    let mut tracker = Tracker::default();
    for count in [1, 1, 2] {
        (0..5000).for_each(|key| feed(&mut tracker, key, listener(count)));
    }
    feed(&mut tracker, 4999, listener(9));
    let summary = tracker.summary();
    assert_eq!(summary.handshakes.listen_overflows, 2 * 5000 + 7);
    assert_eq!(summary.listeners.len(), 100);
    assert_eq!(summary.listeners[0].overflows, 9);
}

#[test]
fn one_connection_shows_for_all_that_their_peer_has_dsack() {
    // The echo shows the probe to be redundant. Its D-SACK comes, unless the path dropped the probe.
    let probed = Script::sent(1..2).rtt(10).unseen_acks(1, 0).at(30);
    let probed = probed
        .resend(1, Trigger::TailProbe)
        .tsval(30)
        .at(90)
        .ack(2)
        .echo(0);
    let kinds = |script: &Script| script.steps(0).into_iter().map(|(_, kind)| kind);
    let lost_after = |first: &Script| {
        let mut tracker = Tracker::default();
        feed(&mut tracker, 1, [open(1)].into_iter().chain(kinds(first)));
        feed(&mut tracker, 2, [open(2)].into_iter().chain(kinds(&probed)));
        tracker.finish();
        closed(&mut tracker)[1].figures.lost
    };
    assert_eq!(lost_after(&probed.clone().ack(2).dsack(1..2)), 1);
    assert_eq!(lost_after(&probed.clone().ack(2)), 0);
}

#[test]
fn a_flight_that_icmp_calls_too_big_is_proven_lost() {
    let script = Script::sent(1..5).rtt_micros(20).unseen_acks(1, 0);
    let script = script.resend_batch(1..5, Trigger::Other).at(1).ack(5);
    let proven = |icmp: Option<Kind>| {
        let mut tracker = Tracker::default();
        let kinds = script.steps(0).into_iter().map(|(_, kind)| kind);
        feed(
            &mut tracker,
            1,
            [open(1)].into_iter().chain(icmp).chain(kinds),
        );
        tracker.finish();
        closed(&mut tracker)[0].figures.lost_min
    };
    assert_eq!(proven(Some(Kind::TooBig(1000))), 4);
    assert_eq!(proven(None), 0);
}

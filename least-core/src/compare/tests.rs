//! Scripts of what passed each point, in segment numbers and milliseconds.

use std::ops::Range;

use super::*;
use crate::event::{
    Arrival, Dropped, EndedBy, Event, HostDrop, Kind, Open, Owner, Retransmit, Seq, SeqRange,
    Source, Status, Totals, Trigger, Warning,
};
use crate::report::{Compared, ComparedFigures};
use crate::units::Time;

const MSS: u32 = 1000;
/// The first byte of the data, just below the wrap, and that of the other direction.
const START: u32 = u32::MAX - 2500;
const PEER_START: u32 = 77_000_000;

fn ms(count: u64) -> Time {
    Time(count * 1_000_000)
}

fn open(port: u16) -> Open {
    Open {
        local: ([10, 0, 0, 1], port).into(),
        remote: ([10, 0, 0, 2], 80).into(),
        netns: None,
        owner: Owner::default(),
        is_server: None,
        partial: false,
        sack: true,
    }
}

/// A capture of one upload.
struct Point {
    open: Open,
    start: Seq,
    peer_start: Seq,
    now: u64,
    data: Stream,
    replies: Stream,
    signature: Option<u64>,
}

/// So many routers away from the sender.
fn at(hops: u8) -> Point {
    let mut point = Point {
        open: open(5000),
        start: Seq(START),
        peer_start: Seq(PEER_START),
        now: u64::from(hops) * 3_600_000,
        data: Stream::default(),
        replies: Stream::default(),
        signature: None,
    };
    point.data.ttl = Some(64 - hops);
    point.replies.ttl = Some(54 + hops);
    point
}

impl Point {
    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn syn(mut self) -> Self {
        self.data.on_syn(ms(self.now), self.start + u32::MAX);
        self.replies
            .on_syn(ms(self.now), self.peer_start + u32::MAX);
        self.data.on_ack(ms(self.now), self.start);
        self
    }

    fn packet(mut self, offset: u32, len: u32, segment_size: u32) -> Self {
        self.now += 1;
        self.data.on_packet(Packet {
            time: ms(self.now),
            seq: self.start + offset,
            len,
            segment_size,
            tsval: Some(offset / MSS + 1_000_000 * self.signature.unwrap_or(0) as u32),
        });
        self.replies.on_ack(ms(self.now), self.peer_start);
        self
    }

    fn each(self, segments: impl IntoIterator<Item = u32>) -> Self {
        (segments.into_iter()).fold(self, |point, n| point.packet(n.wrapping_mul(MSS), MSS, MSS))
    }

    fn batch(self, segments: Range<u32>) -> Self {
        self.packet(segments.start * MSS, segments.len() as u32 * MSS, MSS)
    }

    fn ack(mut self, next: u32) -> Self {
        self.data
            .on_ack(ms(self.now), self.start + next.wrapping_mul(MSS));
        self
    }

    /// Segments that are each acknowledged when ten more have left.
    fn steady(self, segments: Range<u32>) -> Self {
        segments.fold(self, |point, n| point.each([n]).ack(n.saturating_sub(10)))
    }

    fn fin(mut self, next: u32) -> Self {
        self.data.on_fin(self.start + next.wrapping_mul(MSS));
        self.ack(next)
    }

    fn wait(mut self, millis: u64) -> Self {
        self.now += millis;
        self
    }

    fn end(self) -> Sighting {
        let mut streams = [self.data, self.replies];
        streams
            .iter_mut()
            .for_each(|stream| stream.finish(ms(self.now)));
        Sighting::new(self.open, streams, self.signature)
    }
}

/// The rows, and how many connections are alone.
fn compare(files: [Vec<Sighting>; 2]) -> (Vec<Compared>, u64) {
    let mut comparison = Comparison::new(100);
    let mut all = Vec::new();
    for (file, sightings) in files.into_iter().enumerate() {
        all.extend(
            sightings
                .into_iter()
                .filter_map(|it| comparison.add(file, it)),
        );
    }
    comparison.finish(|found| all.push(found));
    let mut outcome = (Vec::new(), 0);
    for found in all {
        match found {
            Found::Pair(_, rows) => outcome.0.extend(rows),
            Found::Alone(_) => outcome.1 += 1,
        }
    }
    outcome
}

/// The one row, which must be the same in either order of the files.
#[track_caller]
fn row(near: impl Fn() -> Sighting, far: impl Fn() -> Sighting) -> Compared {
    let (rows, alone) = compare([vec![near()], vec![far()]]);
    assert_eq!(compare([vec![far()], vec![near()]]), (rows.clone(), 0));
    assert_eq!((rows.len(), alone), (1, 0));
    rows[0].clone()
}

#[track_caller]
fn figures(near: impl Fn() -> Point, far: impl Fn() -> Point) -> ComparedFigures {
    row(|| near().end(), || far().end()).figures
}

fn range(figures: &ComparedFigures) -> [u64; 3] {
    [figures.lost_min, figures.lost, figures.lost_max]
}

fn warnings(figures: &ComparedFigures) -> Vec<Warning> {
    figures.warnings.iter().collect()
}

/// Segment 2 is lost, and segment 5 is resent needlessly.
fn sent(point: Point) -> Point {
    point.syn().batch(0..10).each([2, 5]).fin(10)
}

fn received(point: Point) -> Point {
    point.syn().batch(0..2).batch(3..10).each([2, 5]).fin(10)
}

#[test]
fn a_repeat_that_the_far_point_lacks_is_a_loss() {
    let figures = figures(|| sent(at(0)), || received(at(9)));
    assert_eq!(range(&figures), [1; 3]);
    assert_eq!([figures.segments_sent, figures.segments_received], [12, 11]);
    assert_eq!(warnings(&figures), []);
}

#[test]
fn what_is_lost_before_the_near_point_does_not_count() {
    assert_eq!(
        range(&figures(|| received(at(4)), || received(at(9)))),
        [0; 3]
    );
}

#[test]
fn a_nat_and_shifted_numbers_change_nothing() {
    let translate = |point: &mut Point| point.open.local = ([192, 0, 2, 1], 61_000).into();
    let shift = |point: &mut Point| point.start = point.start + 123_456;
    let sign = |point: &mut Point| point.signature = Some(7);
    let near = || sent(at(0).with(sign)).end();
    for far in [
        &(|| at(9).with(translate)) as &dyn Fn() -> Point,
        &|| at(9).with(shift),
        &|| at(9).with(translate).with(shift).with(sign),
    ] {
        let row = row(near, || received(far()).end());
        assert_eq!((row.open.local.port(), range(&row.figures)), (5000, [1; 3]));
    }
}

#[test]
fn another_connection_between_the_same_ports_is_no_pair() {
    let later = at(9).with(|point| (point.start, point.peer_start) = (Seq(9), Seq(5)));
    let later = later.with(|point| point.signature = Some(2));
    let first = at(0).with(|point| point.signature = Some(1));
    assert_eq!(
        compare([vec![sent(first).end()], vec![received(later).end()]]),
        (Vec::new(), 2)
    );
}

#[test]
fn two_that_fit_alike_open_the_range() {
    let shifted = |by: u32| received(at(9).with(|point| point.start = point.start + by)).end();
    let (rows, alone) = compare([
        vec![sent(at(0)).end()],
        vec![shifted(1 << 28), shifted(1 << 29)],
    ]);
    assert_eq!((rows[0].figures.lost_min, alone), (0, 1));
    assert_eq!(warnings(&rows[0].figures), [Warning::AmbiguousPair]);
}

#[test]
fn what_a_capture_missed_is_no_loss() {
    let far = || at(9).syn().each([0, 1, 4, 5]).fin(10);
    let clean = figures(|| at(0).syn().batch(0..10).fin(10), far);
    assert_eq!((range(&clean), clean.segments_received), ([0; 3], 10));
    // The needless retransmission may be among what was missed.
    let lossy = figures(|| sent(at(0)), far);
    assert_eq!(
        (lossy.lost_min, warnings(&lossy)),
        (0, vec![Warning::CaptureGaps])
    );
}

#[test]
fn the_paths_duplicates_open_the_range() {
    let far = || {
        at(9)
            .syn()
            .each([0, 1, 1, 3, 4, 5, 6, 7, 8, 9, 2, 5])
            .fin(10)
    };
    let figures = figures(|| sent(at(0)), far);
    assert_eq!((range(&figures), figures.duplicates), ([1, 1, 2], 1));
    assert_eq!(warnings(&figures), [Warning::PathDuplicates]);
}

#[test]
fn small_segments_that_are_resent_as_one_count_each() {
    let small = |point: Point| (0..4).fold(point, |point, n| point.packet(n * 250, 250, 250));
    let figures = figures(
        || small(at(0).syn()).each([0]).fin(1),
        || at(9).syn().each([0]).fin(1),
    );
    assert_eq!(range(&figures), [4; 3]);
}

#[test]
fn only_the_part_that_both_files_have_is_counted() {
    // Segments 50, 500 and 950 are lost. One file ends at 800, and the other begins at 200.
    let near = || {
        at(0)
            .syn()
            .steady(0..55)
            .each([50])
            .steady(55..505)
            .each([500])
            .steady(505..800)
    };
    let far = |point: Point| {
        point
            .each((200..505).filter(|&n| n != 500))
            .each([500])
            .each(505..1000)
            .ack(1000)
    };
    for shift in [0, 1 << 29] {
        let row = row(
            || near().end(),
            || far(at(9).with(|it| it.start = it.start + shift)).end(),
        );
        assert!(row.open.partial);
        // Eleven segments were in flight when the sender's file ended.
        assert_eq!(range(&row.figures), [1, 1, 12]);
        assert_eq!(
            (row.figures.segments_sent, warnings(&row.figures)),
            (602, vec![Warning::SpanEdges])
        );
    }
}

#[test]
fn a_dead_path_is_told_from_a_file_that_ends_early() {
    let near = || at(0).syn().batch(0..10).ack(6).wait(3000).each([6]);
    let far = |millis| move || at(9).syn().batch(0..6).ack(6).wait(millis);
    assert_eq!(range(&figures(near, far(5000))), [5, 5, 9]);
    assert_eq!(range(&figures(near, far(10)))[..2], [0, 0]);
}

#[test]
fn a_reset_that_both_files_have_ends_the_stream() {
    let reset = |point: &mut Point| point.data.on_reset();
    let near = || at(0).syn().each(0..5).ack(2).each([2]).with(reset);
    let far = || {
        at(9)
            .syn()
            .each([0, 1, 4])
            .ack(2)
            .wait(9)
            .each([2])
            .with(reset)
    };
    assert_eq!(range(&figures(near, far)), [2; 3]);
}

#[test]
fn the_count_stays_exact_over_gigabytes_and_more_losses_than_are_kept() {
    const FLIGHTS: u32 = 50_000;
    let flight = |point: Point, n: u32, is_near: bool| {
        let start = n.wrapping_mul(100 * MSS);
        let lost = if is_near { 0 } else { MSS };
        let point = point.packet(start.wrapping_add(lost), 100 * MSS - lost, MSS);
        point.packet(start, MSS, MSS).ack((n + 1) * 100)
    };
    let all = |hops| {
        (0..FLIGHTS)
            .fold(at(hops).syn(), |point, n| flight(point, n, hops == 0))
            .fin(FLIGHTS * 100)
    };
    assert_eq!(range(&figures(|| all(0), || all(9))), [FLIGHTS.into(); 3]);
}

#[test]
fn the_oldest_sighting_gives_way_at_the_limit() {
    let mut comparison = Comparison::new(1);
    assert!(comparison.add(0, sent(at(0)).end()).is_none());
    assert_eq!(comparison.lagging_file(), 1);
    assert!(matches!(
        comparison.add(0, sent(at(0)).end()),
        Some(Found::Alone(_))
    ));
}

/// One socket's recording: `events`, and then its close at `closed_ms` with these counters.
fn recorded(is_sender: bool, segments: u64, events: Vec<(u64, Kind)>, closed_ms: u64) -> Sighting {
    let mut open = open(5000);
    let mut ends = [Seq(START) + 10 * MSS + 1, Seq(PEER_START) + 1];
    let mut counts = [segments, 0];
    if !is_sender {
        open.remote = ([192, 0, 2, 1], 61_000).into();
        open.local = ([10, 0, 0, 2], 80).into();
        ends.reverse();
        counts.reverse();
    }
    let source = Source {
        sees_drops: true,
        sees_inbound: true,
        ..Source::default()
    };
    let status = Status {
        ended_by: Some(EndedBy::Fin),
        rcv_nxt: Some(ends[1]),
        ..Status::default()
    };
    let totals = Totals {
        segments_sent: counts[0],
        segments_received: counts[1],
        snd_una: Some(ends[0]),
        ..Totals::default()
    };
    let first = [Kind::Source(source), Kind::Open(Box::new(open))].map(|kind| (0, kind));
    let last = [
        Kind::Status(status),
        Kind::Totals(Box::new(totals)),
        Kind::Close,
    ]
    .map(|kind| (closed_ms, kind));
    let mut sockets = Sockets::default();
    let mut sightings = first
        .into_iter()
        .chain(events)
        .chain(last)
        .filter_map(|(millis, kind)| {
            sockets.observe(&Event {
                time: ms(millis).0,
                connection: 1,
                kind,
            })
        });
    sightings.next().unwrap()
}

fn segment(n: u32) -> SeqRange {
    SeqRange::new(
        START.wrapping_add(n * MSS),
        START.wrapping_add((n + 1) * MSS),
    )
}

fn resent(millis: u64, n: u32) -> (u64, Kind) {
    let retransmit = Retransmit {
        range: segment(n),
        segment_size: MSS,
        trigger: Trigger::Timeout,
        snd_una: segment(n).start,
        snd_nxt: segment(10).start,
        ..Retransmit::default()
    };
    (millis, Kind::Retransmit(retransmit))
}

fn sender() -> Sighting {
    recorded(true, 12, vec![resent(200, 2), resent(400, 9)], 410)
}

#[test]
fn two_sockets_count_through_a_nat() {
    let figures = row(sender, || recorded(false, 10, Vec::new(), 410)).figures;
    assert_eq!(
        (range(&figures), figures.dropped_by_receiver),
        ([2; 3], Some(0))
    );
    assert_eq!(
        range(&row(sender, || recorded(false, 12, Vec::new(), 410)).figures),
        [0; 3]
    );
}

#[test]
fn what_the_receiving_host_dropped_is_no_loss() {
    for (reason, counted) in [("NETFILTER_DROP", 10), ("TCP_RFC7323_PAWS", 11)] {
        let drop = || {
            (
                1,
                Kind::HostDrop(HostDrop::new(reason.into(), Dropped::Inbound, 1)),
            )
        };
        let figures = row(sender, || recorded(false, counted, vec![drop()], 410)).figures;
        assert_eq!(
            (range(&figures), figures.dropped_by_receiver),
            ([1; 3], Some(1))
        );
        assert_eq!(figures.segments_received, 10);
    }
}

#[test]
fn a_retransmission_that_finds_the_socket_closed_is_not_proven_lost() {
    let figures = row(sender, || recorded(false, 10, Vec::new(), 210)).figures;
    assert_eq!(
        (range(&figures), warnings(&figures)),
        ([1, 2, 2], vec![Warning::AfterClose])
    );
}

#[test]
fn a_socket_shows_the_paths_duplicate_by_its_bytes() {
    let again = Arrival {
        range: segment(4),
        segments: 1,
        expected: segment(5).start,
        ..Arrival::default()
    };
    let figures = row(sender, || {
        recorded(false, 11, vec![(1, Kind::Arrival(again))], 410)
    })
    .figures;
    assert_eq!((range(&figures), figures.duplicates), ([2; 3], 1));
    // The socket has counted no segment twice, so the source had missed a hole.
    let receiver = || recorded(false, 10, vec![(1, Kind::Arrival(again))], 410);
    assert_eq!(row(sender, receiver).figures.duplicates, 0);
}

#[test]
fn a_recording_pairs_with_a_capture_of_either_end() {
    let far = || {
        at(9)
            .syn()
            .each([0, 1, 3, 4, 5, 6, 7, 8, 2, 9])
            .fin(10)
            .end()
    };
    assert_eq!(range(&row(sender, far).figures), [2; 3]);
    let receiver = || recorded(false, 11, Vec::new(), 410);
    assert_eq!(range(&row(|| sent(at(0)).end(), receiver).figures), [1; 3]);
}

#[test]
fn sockets_whose_numbers_only_come_near_are_no_pair() {
    // Two connections between the same ports, of which the second began a moment later.
    let later = || {
        let mut sighting = recorded(false, 12, Vec::new(), 410);
        sighting.open.remote = open(5000).local;
        for bytes in sighting.streams.iter_mut().flat_map(|it| &mut it.bytes) {
            *bytes = (bytes.start + 50_000).to(bytes.end + 50_000);
        }
        sighting
    };
    assert_eq!(compare([vec![sender()], vec![later()]]), (Vec::new(), 2));
}

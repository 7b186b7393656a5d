//! Makes sightings of a recording's events.
//!
//! A socket counts every segment that it sends or receives, so two sockets give the loss by one
//! subtraction. The retransmissions and arrivals tell where in the stream that loss lies, which
//! matters if one file has only a part of the connection.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::sighting::Sighting;
use super::stream::{MAX_WINDOW, Stream};
use crate::event::{
    Arrival, Dropped, EndedBy, Event, HostDrop, Kind, Open, Retransmit, Seq, Status, Totals,
    Warning,
};
use crate::report::{Connection, Judgment, Ruling, Update, Verdict};
use crate::units::{Offset, Span, Time};
use crate::{Tracker, TrackerOptions};

/// The most that are kept of the unordered arrivals, and of the last flight's retransmissions.
const MAX_KEPT: usize = 1024;

/// No socket counts more. The cap keeps a damaged recording from overflowing sums.
const MAX_COUNT: u64 = 1 << 56;
/// A shorter round trip is lost in the delays of the two hosts.
const TIMED_RTT: Duration = Duration::from_millis(1);

/// What a socket knows of the stream that it sends or receives.
#[derive(Default)]
pub(super) struct Socket {
    pub(super) is_sender: bool,
    /// At the sender: the retransmissions that have no record, the segments that this host dropped
    /// without TCP's knowing, and those that the peer's host is likely to have discarded.
    pub(super) unreported: u64,
    pub(super) dropped_silently: u64,
    pub(super) discarded_by_peer: u64,
    /// At the sender: the retransmissions that no new data followed.
    pub(super) last_flight: Vec<LastRetransmission>,
    /// At the sender: half a round trip before its last ACK reaches the receiver, counted from the
    /// receiver's open. A receiver that is still open then has waited for that ACK.
    pub(super) last_ack_due: Option<Duration>,
    /// At the receiver: the segments that its host dropped, if the kernel can say; those of them that
    /// the socket had counted first; and those that not even TC ingress saw.
    pub(super) dropped: Option<u64>,
    pub(super) dropped_after_count: u64,
    pub(super) dropped_unseen: u64,
    /// At the receiver, if it has closed: for how long after the open it was watched, and whether
    /// that went on after the close.
    pub(super) watched_for: Option<Duration>,
    pub(super) has_lingered: bool,
    /// The position and the count of segments at the first and the last reading of the counters.
    pub(super) readings: Option<[(Offset, u64); 2]>,
}

pub(super) struct LastRetransmission {
    pub(super) since_open: Duration,
    pub(super) verdict: Verdict,
}

/// One open connection.
struct Watched {
    open: Open,
    opened: Time,
    closed: Option<Time>,
    status: Status,
    sent: Stream,
    received: Stream,
    /// The `snd_nxt` of the retransmissions in [`Socket::last_flight`].
    last_flight_end: Option<Offset>,
    /// Data that came beyond the source's cursor, and that a later hole may seem to lack.
    early: Vec<Span>,
    /// The segments that came after the close, which the socket has not counted.
    late: u64,
}

/// Turns a recording's events into [`Sighting`]s.
pub struct Sockets {
    tracker: Tracker,
    open: FxHashMap<u64, Box<Watched>>,
    sees_drops: bool,
    now: Time,
}

impl Default for Sockets {
    fn default() -> Self {
        let mut tracker = Tracker::new(TrackerOptions::default());
        tracker.give_judgments();
        Self {
            tracker,
            open: FxHashMap::default(),
            sees_drops: false,
            now: Time(0),
        }
    }
}

impl Sockets {
    /// Takes one event, and gives the sighting of the connection that it closes.
    pub fn observe(&mut self, event: &Event) -> Option<Sighting> {
        let time = Time(event.time);
        self.now = self.now.max(time);
        self.tracker.observe(event);
        let mut row = None;
        let mut workload = None;
        for update in self.tracker.updates() {
            match (update, self.open.get_mut(&event.connection)) {
                (Update::Closed(closed), _) => row = Some(closed),
                (Update::Inbound(inbound), _) => workload = Some(inbound.workload),
                (Update::Judged(judged), Some(watched)) => {
                    if let Judgment::Retransmit(ruling) = judged.what {
                        watched.on_ruling(&ruling);
                    }
                }
                _ => {}
            }
        }
        let ended = match &event.kind {
            Kind::Source(source) => {
                self.sees_drops = source.sees_drops;
                None
            }
            Kind::Open(open) => {
                let watched = Watched::new(open, time, self.sees_drops);
                self.open.insert(event.connection, Box::new(watched))
            }
            Kind::Close => self.open.remove(&event.connection),
            Kind::Forget => {
                self.open.remove(&event.connection);
                None
            }
            kind => {
                self.open.get_mut(&event.connection)?.observe(time, kind);
                None
            }
        };
        let mut sighting = ended?.finish(time, row.as_deref());
        sighting.workload = row.map(|row| row.workload).or(workload).unwrap_or_default();
        Some(sighting)
    }

    /// Closes the connections that are still open, oldest first.
    pub fn finish(mut self) -> impl Iterator<Item = Sighting> {
        let mut open: Vec<_> = self.open.iter().map(|(&id, it)| (it.opened, id)).collect();
        open.sort_unstable();
        open.into_iter().filter_map(move |(_, connection)| {
            self.observe(&Event {
                time: self.now.0,
                connection,
                kind: Kind::Close,
            })
        })
    }
}

impl Stream {
    fn of_socket(has_start: bool, socket: Socket) -> Self {
        let mut stream = Self::default();
        stream.has_start = has_start;
        stream.socket = Some(Box::new(socket));
        stream
    }

    fn socket(&mut self) -> &mut Socket {
        self.socket.get_or_insert_default()
    }

    /// Moves on to `seq`, which may be gigabytes ahead since a clean flow gives no events.
    fn reach(&mut self, seq: Seq) -> Offset {
        self.locate(seq);
        let offset = self.top().locate_ahead(seq, MAX_WINDOW);
        self.advance(offset);
        offset
    }

    /// Takes a reading of the socket's position and its count of segments.
    fn on_reading(&mut self, time: Time, position: Option<Seq>, segments: u64) {
        let segments = segments.min(MAX_COUNT);
        if segments > self.segments && !self.socket().is_sender {
            self.last_data = time;
        }
        self.segments = segments;
        if let Some(position) = position {
            let offset = self.reach(position);
            self.acked = self.acked.max(Some(offset));
            let reading = (offset, segments);
            self.socket().readings.get_or_insert([reading; 2])[1] = reading;
        }
    }
}

impl Watched {
    fn new(open: &Open, time: Time, sees_drops: bool) -> Self {
        let sender = Socket {
            is_sender: true,
            ..Socket::default()
        };
        let receiver = Socket {
            dropped: sees_drops.then_some(0),
            ..Socket::default()
        };
        Self {
            open: open.clone(),
            opened: time,
            closed: None,
            status: Status::default(),
            sent: Stream::of_socket(!open.partial, sender),
            received: Stream::of_socket(!open.partial, receiver),
            last_flight_end: None,
            early: Vec::new(),
            late: 0,
        }
    }

    fn observe(&mut self, time: Time, kind: &Kind) {
        match kind {
            Kind::Owner(owner) => self.open.owner = (**owner).clone(),
            Kind::Retransmit(retransmit) => self.on_retransmit(time, retransmit),
            Kind::Abandoned(in_flight) => drop(self.sent.reach(in_flight.range.end)),
            Kind::Arrival(arrival) => self.on_arrival(time, arrival),
            Kind::HostDrop(drop) => self.on_drop(drop),
            Kind::Status(status) => {
                self.status = *status;
                self.closed = self.closed.or(status.ended_by.map(|_| time));
            }
            Kind::Totals(totals) => self.on_totals(time, totals),
            _ => {}
        }
    }

    fn on_totals(&mut self, time: Time, totals: &Totals) {
        self.sent
            .on_reading(time, totals.snd_una, totals.segments_sent);
        self.sent.socket().unreported = totals.unreported.min(MAX_COUNT);
        self.received
            .on_reading(time, self.status.rcv_nxt, totals.segments_received);
    }

    fn on_retransmit(&mut self, time: Time, retransmit: &Retransmit) {
        let sent = &mut self.sent;
        let snd_una = sent.reach(retransmit.snd_una);
        let snd_nxt = sent.reach(retransmit.snd_nxt);
        if Some(snd_una) > sent.acked || sent.last_data == Time(0) {
            sent.acked = sent.acked.max(Some(snd_una));
            sent.last_advance = time;
        }
        sent.last_data = time;
        sent.max_flight = sent.max_flight.max(snd_nxt - snd_una);
        sent.full_size = sent.full_size.max(retransmit.segment_size.into());
        let bytes = sent
            .locate(retransmit.range.start)
            .span(retransmit.range.len());
        sent.marks.note(retransmit.tsval, bytes.start);
        if !bytes.is_empty() {
            sent.repeats.push(bytes, retransmit.segments().into());
        }
    }

    fn on_ruling(&mut self, ruling: &Ruling) {
        let end = Some(self.sent.locate(ruling.snd_nxt.seq()));
        let last_flight = &mut self.sent.socket().last_flight;
        if end > self.last_flight_end {
            self.last_flight_end = end;
            last_flight.clear();
        }
        if end == self.last_flight_end && last_flight.len() < MAX_KEPT {
            last_flight.push(LastRetransmission {
                since_open: Time(ruling.sent).since(self.opened),
                verdict: ruling.verdict,
            });
        }
    }

    fn on_arrival(&mut self, time: Time, arrival: &Arrival) {
        let received = &mut self.received;
        let expected = received.reach(arrival.expected);
        let bytes = expected
            .locate(arrival.range.start)
            .span(arrival.range.len());
        let size = i64::from(arrival.range.len().div_ceil(arrival.segments.max(1)));
        received.full_size = received
            .full_size
            .max(size)
            .max(arrival.segment_size.into());
        if !bytes.is_empty() && self.closed.is_some_and(|closed| time >= closed) {
            self.late += u64::from(arrival.segments);
        }
        if bytes.start < expected && !bytes.is_empty() {
            received.marks.note(arrival.tsval, bytes.start);
            received.on_old_data(bytes.start.to(bytes.end.min(expected)), size);
        }
        if arrival.is_unordered {
            if bytes.end > expected && self.early.len() < MAX_KEPT {
                self.early.push(bytes.start.max(expected).to(bytes.end));
            }
            return;
        }
        // A pure ACK that lies one beyond shows a lost FIN, which is no data.
        if bytes.is_empty() && bytes.start <= expected + 1 {
            return;
        }
        let hole = received.top().to(bytes.start);
        received.pass_over(bytes.start);
        received.advance(bytes.end);
        for early in &self.early {
            let filled = early.overlap(hole);
            if !filled.is_empty() {
                received.on_old_data(filled, received.full_size);
            }
        }
        self.early.retain(|early| early.end > received.top());
    }

    fn on_drop(&mut self, drop: &HostDrop) {
        if !matches!(drop.what, Dropped::Inbound | Dropped::InboundUnseen) {
            return;
        }
        let segments = u64::from(drop.segments);
        let socket = self.received.socket();
        *socket.dropped.get_or_insert_default() += segments;
        if drop.what == Dropped::InboundUnseen {
            socket.dropped_unseen += segments;
        } else if follows_count(&drop.reason) {
            socket.dropped_after_count += segments;
        }
    }

    /// `row` is the tracker's outbound row, which has taken off what this host never sent.
    fn finish(mut self, time: Time, row: Option<&Connection>) -> Sighting {
        if let Some(figures) = row.map(|row| &row.figures) {
            let refused = figures.local_drops.unwrap_or(0);
            self.sent.segments = figures.segments_sent.min(MAX_COUNT);
            let socket = self.sent.socket();
            socket.dropped_silently = figures.data_dropped_here.saturating_sub(refused);
            socket.discarded_by_peer = figures.discarded_by_peer.min(self.status.unaccepted.into());
            // The client's socket opens half a round trip before the server's.
            if let (Some(EndedBy::Fin), Some(closed)) = (self.status.ended_by, self.closed)
                && let Some(rtt) = figures.rtt_min.filter(|&rtt| rtt >= TIMED_RTT)
            {
                let lifetime = closed.since(self.opened);
                socket.last_ack_due = self.open.is_server.map(|is_server| {
                    if is_server {
                        lifetime + rtt / 2
                    } else {
                        lifetime.saturating_sub(rtt / 2)
                    }
                });
            }
            if figures.warnings.contains(Warning::Resegmented) {
                self.sent.resegmented = figures.retransmitted;
            }
            if refused > 0 {
                self.sent.warnings.insert(Warning::LocalDrops);
            }
        }
        // New data has followed those retransmissions. The FIN may count in one number alone.
        if self.last_flight_end < Some(self.sent.top() - 1) {
            self.sent.socket().last_flight.clear();
        }
        self.received.segments += self.late;
        self.received.warnings = self.status.inbound_warnings;
        if let Some(closed) = self.closed {
            let socket = self.received.socket();
            socket.watched_for = Some(time.since(self.opened));
            socket.has_lingered = time > closed;
        }
        let mut streams = [self.sent, self.received];
        for stream in &mut streams {
            stream.has_end = self.closed.is_some();
            if let (Some(EndedBy::Fin), Some(bytes)) = (self.status.ended_by, &mut stream.bytes) {
                bytes.end = bytes.end - 1;
                bytes.start = bytes.start.min(bytes.end);
            }
            stream.finish(self.closed.unwrap_or(time));
        }
        Sighting::new(self.open, streams, None)
    }
}

/// Whether the kernel drops a segment for this reason only after `data_segs_in` has counted it.
/// `tcp_v4_rcv` counts once the TTL, the signature and the socket's filter have passed it.
fn follows_count(reason: &str) -> bool {
    let is_before = ["TCP_MD5", "TCP_AO", "TCP_MINTTL", "TCP_FILTER"]
        .iter()
        .any(|it| reason.starts_with(it));
    let lacks_memory = matches!(reason, "SOCKET_BACKLOG" | "SOCKET_RCVBUFF" | "PROTO_MEM");
    reason.starts_with("TCP_") && !is_before || lacks_memory
}

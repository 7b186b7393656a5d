//! Counts what one stream lost between two points. `compare/mod.rs` defines the words.
//!
//! There are two ways. By *totals*, the loss is the segments at the near point less those at the far
//! one. That needs the whole stream in both files, and each segment counted. By *repeats* it needs
//! neither, but the sender must resend its segments as it first cut them.

use std::time::Duration;

use super::align::{Alignment, FIN, has_first_byte};
use super::sockets::Socket;
use super::spans::clusters;
use super::stream::Stream;
use crate::estimator::margin::HIDDEN_PER_SEEN;
use crate::event::Warning;
use crate::report::{ComparedFigures, Verdict};
use crate::units::{Offset, Span};

/// A packet that has not come this long after it was due is not on its way.
const SETTLED: Duration = Duration::from_secs(1);
/// Stream offsets below and above every real one, with room to add a flight without overflow.
const BEFORE_ALL: Offset = Offset(i64::MIN / 4);
const AFTER_ALL: Offset = Offset(i64::MAX / 4);

/// The figures, and whether they cover only a part of the connection.
pub(super) fn count(near: &Stream, far: &Stream, alignment: Alignment) -> (ComparedFigures, bool) {
    let pair = Pair::new(near, far, alignment.shift);
    let mut figures = pair.by_repeats();
    pair.add_undelivered(&mut figures);
    let has_totals = pair.has_totals();
    if has_totals {
        pair.by_totals(&mut figures);
    } else {
        pair.allow_for_what_was_missed(&mut figures);
        pair.take_off_host_drops(&mut figures);
    }
    pair.allow_for_closed_receiver(&mut figures);
    let could_be_lost = near.repeats.segments() + pair.sender().unreported + pair.unacknowledged();
    let most = could_be_lost.saturating_sub(figures.lost_max);
    // A duplicate that the path made of a resent segment hides a loss.
    if figures.duplicates > 0 {
        pair.widen(&mut figures, Warning::PathDuplicates, 0, most);
    }
    if alignment.is_guess {
        pair.widen(&mut figures, Warning::AmbiguousPair, u64::MAX, most);
    }
    let discarded = pair.sender().discarded_by_peer.min(figures.lost);
    pair.widen(&mut figures, Warning::PeerNotAccepting, discarded, 0);
    figures.lost -= discarded;
    figures.dropped_by_receiver = pair.receiver().dropped;
    pair.count_segments(&mut figures);
    (figures, !pair.is_whole())
}

/// One stream at both points. All offsets are those of the near one.
struct Pair<'a> {
    near: &'a Stream,
    far: &'a Stream,
    shift: i64,
    far_bytes: Span,
    /// The bytes of which both files have every transmission, but for a flight at each edge.
    common: Span,
    flight: i64,
    /// The far file went on for as long as the sender tried, and the last data never came.
    is_dead: bool,
    no_socket: Socket,
}

impl<'a> Pair<'a> {
    fn new(near: &'a Stream, far: &'a Stream, shift: i64) -> Self {
        let near_bytes = near.bytes.unwrap_or_default();
        let far_bytes = far
            .bytes
            .map_or(near_bytes, |it| (it.start + shift).to(it.end + shift));
        let far_quiet = far.watched_until.since(far.last_data);
        let is_acked = near.acked.is_none_or(|acked| acked + FIN >= near_bytes.end);
        let is_delivered = is_acked
            && (near_bytes.end - far_bytes.end).abs() <= FIN
            && (far.has_end || far_quiet >= SETTLED);
        let is_dead = !is_delivered
            && near.acked.is_some_and(|acked| acked <= far_bytes.end + FIN)
            && far_bytes.end <= near_bytes.end + FIN
            && (far_quiet >= near.last_data.since(near.last_advance) + SETTLED
                || outlasts_reset(near, far));
        let start = |stream: &Stream, bytes: Span| {
            if stream.has_start {
                BEFORE_ALL
            } else {
                bytes.start
            }
        };
        let end = if is_delivered || is_dead {
            AFTER_ALL
        } else {
            near_bytes.end.min(far_bytes.end)
        };
        Self {
            near,
            far,
            shift,
            far_bytes,
            common: start(near, near_bytes).max(start(far, far_bytes)).to(end),
            flight: near.max_flight.max(far.max_flight),
            is_dead,
            no_socket: Socket::default(),
        }
    }

    fn sender(&self) -> &Socket {
        self.near.socket.as_deref().unwrap_or(&self.no_socket)
    }

    fn receiver(&self) -> &Socket {
        self.far.socket.as_deref().unwrap_or(&self.no_socket)
    }

    fn is_whole(&self) -> bool {
        self.common == BEFORE_ALL.to(AFTER_ALL)
    }

    /// The common bytes, with so many flights more at each edge.
    fn common_with(&self, flights: i64) -> Span {
        let margin = flights * self.flight;
        (self.common.start - margin).to(self.common.end + margin)
    }

    fn unacknowledged(&self) -> u64 {
        let bytes = self.near.acked.map_or(0, |acked| self.near.top() - acked);
        self.near.segments_in(bytes.saturating_sub(FIN))
    }

    /// The segments in a stream's gaps that lie within `bytes`.
    fn gaps(stream: &Stream, shift: i64, bytes: Span) -> u64 {
        let shifted = (bytes.start - shift).to(bytes.end - shift);
        let within = stream
            .gaps
            .iter()
            .filter(|gap| !gap.bytes.overlap(shifted).is_empty());
        within.map(|gap| gap.segments).sum()
    }

    /// The segments that each file has missed. Their ACKs show that they arrived.
    fn missed(&self) -> [u64; 2] {
        let mut arrived = self.common_with(-1);
        arrived.end = arrived.end.min(self.near.acked.unwrap_or(self.near.top()));
        [
            Self::gaps(self.near, 0, arrived),
            Self::gaps(self.far, self.shift, arrived),
        ]
    }

    /// Lowers `lost_min` and raises `lost_max` by so much, and warns if either moves.
    fn widen(&self, figures: &mut ComparedFigures, warning: Warning, down: u64, up: u64) {
        if down.min(figures.lost_min) > 0 || up > 0 {
            figures.warnings.insert(warning);
        }
        figures.lost_min = figures.lost_min.saturating_sub(down);
        figures.lost_max = figures.lost_max.saturating_add(up);
    }

    fn by_repeats(&self) -> ComparedFigures {
        let mut figures = ComparedFigures::default();
        let sure = self.common_with(-1);
        let mut at_edges = 0;
        for cluster in clusters(&self.near.repeats, &self.far.repeats, self.shift) {
            let lost = cluster.near.saturating_sub(cluster.far);
            if cluster.bytes.overlap(sure) == cluster.bytes {
                figures.lost += lost;
                figures.lost_min += lost;
                figures.lost_max += lost;
                figures.duplicates += cluster.far.saturating_sub(cluster.near);
            } else if !cluster.bytes.overlap(self.common_with(1)).is_empty() {
                at_edges += cluster.near;
                if !cluster.bytes.overlap(self.common).is_empty() {
                    figures.lost += lost;
                }
            }
        }
        // The near file has ended before it could show what became of its last flight.
        if self.common.end != AFTER_ALL && self.near.top() <= self.common_with(1).end {
            at_edges += self.unacknowledged();
        }
        self.widen(&mut figures, Warning::SpanEdges, 0, at_edges);
        // A repeat that the near file lacks looks like the path's duplicate.
        let unrecorded = self.sender().unreported + HIDDEN_PER_SEEN * self.missed()[0];
        if figures.duplicates <= unrecorded + self.near.resegmented || self.lacks_arrivals() {
            figures.duplicates = 0;
        }
        figures
    }

    /// Whether the receiver's recording lacks some of what its socket got.
    fn lacks_arrivals(&self) -> bool {
        self.far.socket.is_some() && !self.far.warnings.is_empty()
    }

    /// Adds the originals that a dead path never delivered. They are counted as full segments, so
    /// `lost_max` leaves room for smaller ones.
    fn add_undelivered(&self, figures: &mut ComparedFigures) {
        let Some(acked) = self.near.acked.filter(|_| self.is_dead) else {
            return;
        };
        let unacknowledged = acked.to(AFTER_ALL);
        let beyond = self
            .near
            .segments_in(self.near.top() - self.far_bytes.end.max(acked));
        let missing = beyond + Self::gaps(self.far, self.shift, unacknowledged);
        let undelivered = missing.saturating_sub(Self::gaps(self.near, 0, unacknowledged));
        figures.lost += undelivered;
        figures.lost_min += undelivered;
        figures.lost_max += undelivered;
        if !self.has_totals() {
            self.widen(figures, Warning::Unsettled, 0, undelivered);
        }
    }

    /// Whether both totals count every segment, and are needed or come from sockets. GRO can merge
    /// small segments, so a capture with batches has no sure count of its own.
    fn has_totals(&self) -> bool {
        let [near_missed, far_missed] = self.missed();
        let is_near_counted =
            near_missed == 0 && !self.near.warnings.contains(Warning::SizeGuessed);
        let are_repeats_rough =
            self.near.resegmented > 0 || self.is_dead || self.near.socket.is_some();
        let is_far_counted = self.far.socket.is_some()
            || are_repeats_rough && far_missed == 0 && !self.far.has_batches;
        self.is_whole() && is_near_counted && is_far_counted
    }

    fn by_totals(&self, figures: &mut ComparedFigures) {
        let receiver = self.receiver();
        let uncounted = receiver.dropped.unwrap_or(0) - receiver.dropped_after_count;
        let arrived = self.far.segments.saturating_add(uncounted);
        // TC ingress can miss a hole, whose filler then looks like a repeat. The socket's count shows that.
        let originals = self
            .near
            .segments
            .saturating_sub(self.near.repeats.segments());
        if self.far.socket.is_some() && originals + self.far.repeats.segments() > arrived {
            figures.duplicates = 0;
        }
        figures.duplicates = figures
            .duplicates
            .max(arrived.saturating_sub(self.near.segments));
        figures.lost = self.near.segments.saturating_add(figures.duplicates) - arrived;
        figures.lost_min = figures.lost;
        figures.lost_max = figures.lost;
        // A socket counts a refused send as sent, and what is taken off for those is reckoned in bytes.
        if self.near.warnings.contains(Warning::LocalDrops) {
            let unexplained = figures.lost.saturating_sub(self.near.repeats.segments());
            self.widen(figures, Warning::LocalDrops, unexplained, 0);
            figures.lost -= unexplained;
        }
    }

    /// Widens the range for missed packets, missing records, resegmented data and a guessed MSS.
    fn allow_for_what_was_missed(&self, figures: &mut ComparedFigures) {
        // A repeat that the far file missed looks like a loss, and one that the near file missed hides one.
        let [near_missed, far_missed] = self.missed();
        self.widen(
            figures,
            Warning::CaptureGaps,
            HIDDEN_PER_SEEN * far_missed,
            HIDDEN_PER_SEEN * near_missed,
        );
        self.widen(figures, Warning::EventsDropped, 0, self.sender().unreported);
        if self.lacks_arrivals() {
            self.widen(
                figures,
                Warning::EventsDropped,
                u64::MAX,
                self.far.repeats.segments(),
            );
        }
        let resegmented = self.near.resegmented;
        self.widen(figures, Warning::Resegmented, resegmented, resegmented);
        if [self.near, self.far]
            .iter()
            .any(|it| it.warnings.contains(Warning::SizeGuessed))
        {
            self.widen(
                figures,
                Warning::SizeGuessed,
                figures.lost / 2,
                figures.lost,
            );
        }
    }

    /// Takes off what the two hosts dropped where no file saw it. A drop has no sequence number, so
    /// it may lie outside the common bytes.
    fn take_off_host_drops(&self, figures: &mut ComparedFigures) {
        let dropped = self.sender().dropped_silently + self.receiver().dropped_unseen;
        figures.lost = figures.lost.saturating_sub(dropped);
        if self.is_whole() {
            figures.lost_min = figures.lost_min.saturating_sub(dropped);
            figures.lost_max = figures.lost_max.saturating_sub(dropped);
        } else {
            self.widen(figures, Warning::SpanEdges, dropped, 0);
        }
    }

    /// A socket that has closed counts no more, so a needless retransmission that comes later looks
    /// lost. Each file's own clock tells how long after the handshake things happened.
    fn allow_for_closed_receiver(&self, figures: &mut ComparedFigures) {
        let receiver = self.receiver();
        let Some(watched_for) = receiver.watched_for else {
            return;
        };
        // The end that sends the second FIN closes on the other's last ACK, which follows all data.
        if self.is_whole()
            && self
                .sender()
                .last_ack_due
                .is_some_and(|due| watched_for > due)
            && !receiver.has_lingered
        {
            return;
        }
        let mut doubtful = 0;
        let mut likely = 0;
        for retransmission in &self.sender().last_flight {
            let left_too_late = self.is_whole() && retransmission.since_open > watched_for;
            let may_be_unseen = left_too_late || !receiver.has_lingered;
            match retransmission.verdict {
                Verdict::Spurious if may_be_unseen => likely += 1,
                // A lost handshake ACK delays the receiver's open, and so makes its life seem shorter.
                Verdict::Needed if left_too_late => doubtful += 1,
                Verdict::NeedlessAndLost if may_be_unseen => doubtful += 1,
                _ => {}
            }
        }
        self.widen(figures, Warning::AfterClose, likely + doubtful, 0);
        figures.lost = figures.lost.saturating_sub(likely);
    }

    /// Gives the segments of the common bytes, by the count of a file that has just those.
    fn count_segments(&self, figures: &mut ComparedFigures) {
        let dropped = figures.dropped_by_receiver.unwrap_or(0);
        let covers = |stream: &Stream, bytes: Span| {
            let has_start = self.common.start == BEFORE_ALL
                || !stream.has_start && self.common.start <= bytes.start;
            has_start && self.common.end >= bytes.end
        };
        let [near_missed, far_missed] = self.missed();
        let near_bytes = self.near.bytes.unwrap_or_default();
        let sent = if covers(self.near, near_bytes) {
            self.near.segments + near_missed
        } else if covers(self.far, self.far_bytes) {
            (self.far.segments + far_missed + figures.lost).saturating_sub(figures.duplicates)
        } else {
            self.near_segments_in(self.common.overlap(near_bytes))
        };
        figures.segments_sent = sent.max(figures.lost);
        figures.lost_max = figures.lost_max.clamp(figures.lost, figures.segments_sent);
        let arrived = figures.segments_sent - figures.lost + figures.duplicates;
        figures.segments_received = arrived.saturating_sub(dropped);
    }

    /// The near point's segments for some of its bytes, at their mean size.
    fn near_segments_in(&self, bytes: Span) -> u64 {
        let (all_bytes, all_segments) = match self.sender().readings {
            Some([(from, before), (to, after)]) => (to - from, after.saturating_sub(before)),
            None => (
                self.near.bytes.unwrap_or_default().len(),
                self.near.segments,
            ),
        };
        if all_bytes <= 0 {
            return self.near.segments_in(bytes.len());
        }
        (all_segments as f64 * bytes.len() as f64 / all_bytes as f64).round() as u64
    }
}

/// Whether two captures have the whole of a connection that was broken off, the far one for as long
/// after the handshake as the near one has data.
fn outlasts_reset(near: &Stream, far: &Stream) -> bool {
    let is_whole = |stream: &Stream| has_first_byte(stream) && stream.has_end;
    is_whole(near)
        && is_whole(far)
        && far.watched_until.since(far.syn_time) >= near.last_data.since(near.syn_time)
}

//! Reconciles one connection's records with its socket's counters.

use std::time::Duration;

use least_ebpf::record::{self, Snapshot, ack_flag, flag};

use super::decode;
use super::order::Order;
use super::status::{has_unseen_packets, status};
use crate::event::{Kind, Nanos, Seq, Status, Totals, Warning, Warnings};

/// What the records' meaning depends on.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) jiffy_us: u32,
    pub(super) traces_failures: bool,
}

/// Moves a counter of the kernel's on to `now`, and tells whether it has wrapped. None runs half
/// way round between two snapshots, so such a step is one back, and is not taken.
fn advance(counter: &mut u32, now: u32) -> bool {
    let old = *counter;
    *counter = if Seq(now).before(Seq(old)) { old } else { now };
    *counter < old
}

/// A counter that is kept whole.
#[derive(Clone, Copy, Default)]
struct Counter {
    low: u32,
    wraps: u64,
}

impl Counter {
    fn advance(&mut self, now: u32) -> u64 {
        self.wraps += u64::from(advance(&mut self.low, now));
        self.wraps << 32 | u64::from(self.low)
    }
}

/// A host may have a million clean connections, so all that those lack is in `trouble`.
pub(super) struct Connection {
    pub(super) netns: u32,
    /// A hash of its owner.
    pub(super) owner: u32,
    /// Whether it has data that the peer has yet to acknowledge.
    pub(super) is_sending: bool,
    pub(super) is_closed: bool,
    /// The sweeps that have gone by since its last snapshot.
    pub(super) missed_sweeps: u8,
    /// The time of that snapshot, in units of about a microsecond.
    snapshot_time: Seq,
    sent: u32,
    received: u32,
    rtt_min_us: u32,
    retrans_mark: Seq,
    trouble: Option<Box<Trouble>>,
}

const _: () = assert!(size_of::<Connection>() <= 40);

struct Trouble {
    order: Order,
    warned: Warnings,
    /// How often `sent` and `received` have wrapped.
    wraps: [u64; 2],
    attempted: Counter,
    retransmitted: Counter,
    /// Retransmitted segments whose records came through.
    reported: u64,
    /// Duplicates that the reported D-SACKs cover, counted as the socket counts them.
    dsacks: u32,
    /// Whether the socket had counted more at the last snapshot.
    dsacks_short: bool,
    /// Retransmissions that were not traced, and new data that was refused, at the last snapshot
    /// whose counters were in step.
    untraced: u64,
    refused_bytes: u64,
    status: Status,
    has_arrivals: bool,
}

fn coarse(time: Nanos) -> Seq {
    Seq((time >> 10) as u32)
}

impl Connection {
    pub(super) fn new(first: &Snapshot, owner: u32) -> Self {
        Self {
            netns: first.tuple.netns,
            owner,
            is_sending: false,
            is_closed: false,
            missed_sweeps: 0,
            snapshot_time: coarse(first.time),
            sent: 0,
            received: 0,
            rtt_min_us: u32::MAX,
            retrans_mark: Seq(first.retrans_mark),
            trouble: None,
        }
    }

    fn trouble(&mut self) -> &mut Trouble {
        let order = Order::new(self.retrans_mark);
        self.trouble.get_or_insert_with(|| {
            Box::new(Trouble {
                order,
                warned: Warnings::default(),
                wraps: [0; 2],
                attempted: Counter::default(),
                retransmitted: Counter::default(),
                reported: 0,
                dsacks: 0,
                dsacks_short: false,
                untraced: 0,
                refused_bytes: 0,
                status: Status::default(),
                has_arrivals: false,
            })
        })
    }

    pub(super) fn on_retransmit(
        &mut self,
        record: &record::Retransmit,
        terms: Terms,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        let rtt_min_us = self.sample_rtt(record.rtt_min_us).unwrap_or(0);
        let Trouble {
            order, reported, ..
        } = self.trouble();
        order.release(
            Seq(record.total_retrans.wrapping_sub(record.segments.into())),
            emit,
        );
        *reported += u64::from(record.segments);
        emit(
            record.time,
            Kind::Retransmit(decode::retransmit(record, rtt_min_us, terms.jiffy_us)),
        );
        order.release(Seq(record.total_retrans), emit);
    }

    pub(super) fn on_ack(&mut self, record: &record::Ack, emit: &mut impl FnMut(Nanos, Kind)) {
        let (ack, trouble) = (decode::ack(record), self.trouble());
        if let Some(duplicate) = ack.dsack() {
            trouble.dsacks = trouble
                .dsacks
                .wrapping_add(duplicate.len().div_ceil(record.mss.max(1).into()));
        }
        match record.flags & ack_flag::LATE {
            0 => trouble
                .order
                .on_ack(Seq(record.total_retrans), record.time, ack, emit),
            _ => emit(record.time, Kind::Ack(ack)),
        }
    }

    pub(super) fn on_segment(
        &mut self,
        record: &record::Segment,
        terms: Terms,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        self.trouble().has_arrivals = true;
        emit(
            record.time,
            Kind::Arrival(decode::arrival(record, terms.jiffy_us)),
        );
    }

    /// Karn's rule. Linux times resent data by its timestamp echo, and those samples, which come in
    /// whole milliseconds, are left out.
    fn sample_rtt(&mut self, socket_min_us: u32) -> Option<u32> {
        let has_resent = self
            .trouble
            .as_ref()
            .is_some_and(|trouble| trouble.reported > 0);
        if !has_resent || !socket_min_us.is_multiple_of(1000) && socket_min_us > 1 {
            self.rtt_min_us = self.rtt_min_us.min(socket_min_us);
        }
        (self.rtt_min_us != u32::MAX).then_some(self.rtt_min_us)
    }

    /// `is_last` if the socket has closed or the watch is ending.
    pub(super) fn on_snapshot(
        &mut self,
        snapshot: &Snapshot,
        is_last: bool,
        terms: Terms,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        const NOTABLE: u32 = flag::DATA_DROPPED | flag::PROBED;
        let (time, has) = (snapshot.time, |flag| snapshot.flags & flag != 0);
        // The ring and the sweeps overtake each other, though never by a minute.
        if (1..1 << 26).contains(&self.snapshot_time.since(coarse(time))) && !has(flag::CLOSED) {
            return;
        }
        self.snapshot_time = coarse(time);
        self.is_sending = snapshot.unacknowledged > 0;
        let before = (self.sent, self.received);
        let received = snapshot.data_segs_in.wrapping_add(snapshot.merged_segments);
        let wraps = [
            advance(&mut self.sent, snapshot.data_segs_out),
            advance(&mut self.received, received),
        ];
        let counts = snapshot.total_retrans | snapshot.dsack_dups | snapshot.zero_window;
        if wraps != [false; 2] || counts != 0 || snapshot.refused_bytes != 0 || has(NOTABLE) {
            let all = &mut self.trouble().wraps;
            *all = [0, 1].map(|index| all[index] + u64::from(wraps[index]));
        }
        let mut totals = Totals {
            segments_sent: self.sent.into(),
            segments_received: self.received.into(),
            snd_una: Some(Seq(snapshot.snd_una)),
            local_drops: Some(0),
            socket_dsacks: Some(snapshot.dsack_dups.into()),
            rtt_min: self
                .sample_rtt(snapshot.rtt_min_us)
                .map(|us| Duration::from_micros(us.into())),
            ..Totals::default()
        };
        let status = status(snapshot, terms.jiffy_us);
        if let Some(trouble) = &mut self.trouble {
            trouble.order.release(Seq(snapshot.retrans_mark), emit);
            trouble.reconcile(snapshot, terms, &mut totals);
            trouble.check(snapshot, is_last, terms, emit);
            trouble.status = status;
        }
        if is_last && has(flag::DOUBTFUL) {
            self.trouble().warn(Warning::SharedListener, time, emit);
        }
        if has(flag::CLOSED) && snapshot.in_flight > 0 {
            emit(time, Kind::Abandoned(decode::in_flight(snapshot)));
        }
        // Verdicts also ripen with time alone.
        if before != (self.sent, self.received) || self.trouble.is_some() || is_last {
            emit(time, Kind::Status(status));
            emit(time, Kind::Totals(Box::new(totals)));
        }
    }

    /// Tells of records that may be missing, which no snapshot will tell of.
    pub(super) fn doubt(
        &mut self,
        warning: Warning,
        time: Nanos,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        let is_closed = self.is_closed;
        let trouble = self.trouble();
        if trouble.has_arrivals {
            trouble.status.inbound_warnings.insert(match warning {
                Warning::AcksUnseen => Warning::DataUnseen,
                other => other,
            });
            emit(time, Kind::Status(trouble.status));
        }
        if !is_closed || trouble.retransmitted.low > 0 {
            trouble.warn(warning, time, emit);
        }
    }
}

impl Trouble {
    /// Tells apart what the socket's counters lump together.
    fn reconcile(&mut self, snapshot: &Snapshot, terms: Terms, totals: &mut Totals) {
        let traced = snapshot.traced;
        let retransmitted = self.retransmitted.advance(traced.data);
        let apart = u64::from(traced.control) + u64::from(traced.probes);
        let attempted = self.attempted.advance(snapshot.total_retrans);
        if snapshot.flags & flag::UNSTEADY == 0 {
            self.untraced =
                attempted.saturating_sub(retransmitted + apart + u64::from(traced.refused));
            self.refused_bytes = snapshot.refused_bytes;
        }
        // Where failures are traced, a gap is a program that did not run. Elsewhere it is a failure.
        let (skipped, refused) = match terms.traces_failures {
            true => (self.untraced, traced.refused.into()),
            false => (0, self.untraced),
        };
        let local_drops = refused + self.refused_bytes.div_ceil(snapshot.mss.max(1).into());
        let dropped = match snapshot.flags & flag::DROPPED {
            0 => 0,
            _ => retransmitted.saturating_sub(self.reported),
        };
        let sent = totals.segments_sent + (self.wraps[0] << 32);
        totals.segments_sent = sent.saturating_sub(local_drops + u64::from(traced.probes));
        totals.segments_received += self.wraps[1] << 32;
        (totals.unreported, totals.control_retransmits) = (dropped + skipped, apart);
        totals.local_drops = Some(local_drops);
    }

    /// Warns of retransmissions and ACKs that were missed.
    fn check(
        &mut self,
        snapshot: &Snapshot,
        is_last: bool,
        terms: Terms,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        if terms.traces_failures && self.untraced > 0 {
            self.warn(Warning::HookSkipped, snapshot.time, emit);
        }
        let has = |flag| snapshot.flags & flag != 0;
        let short = Seq(snapshot.dsack_dups).after(Seq(self.dsacks)) && !has(flag::DROPPED);
        let missed_dsacks = short && (self.dsacks_short || is_last);
        self.dsacks_short = short;
        // Without a retransmission there is no verdict that a missing ACK could spoil.
        if self.retransmitted.low > 0 && has(flag::DROPPED) {
            self.warn(Warning::EventsDropped, snapshot.time, emit);
        }
        let has_seen_no_ack = snapshot.packets_at_cursor == 0 && has(flag::ACKED_PAST_CURSOR);
        let has_unseen_acks = has_unseen_packets(snapshot) || has_seen_no_ack || missed_dsacks;
        if self.retransmitted.low > 0 && has_unseen_acks {
            self.warn(Warning::AcksUnseen, snapshot.time, emit);
        }
    }

    fn warn(&mut self, warning: Warning, time: Nanos, emit: &mut impl FnMut(Nanos, Kind)) {
        if !self.warned.contains(warning) {
            self.warned.insert(warning);
            emit(time, Kind::Warning(warning));
        }
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    const TERMS: Terms = Terms {
        jiffy_us: 4000,
        traces_failures: true,
    };

    /// What a connection gives after its first snapshot.
    fn given(play: impl FnOnce(&mut Connection, &mut dyn FnMut(Nanos, Kind))) -> Vec<Kind> {
        let mut kinds = Vec::new();
        play(
            &mut Connection::new(&Snapshot::zeroed(), 0),
            &mut |_, kind| kinds.push(kind),
        );
        kinds
    }

    fn last_totals(snapshots: &[Snapshot]) -> Totals {
        let kinds = given(|it, mut emit| {
            snapshots
                .iter()
                .for_each(|one| it.on_snapshot(one, true, TERMS, &mut emit))
        });
        let Some(Kind::Totals(totals)) = kinds.last() else {
            panic!("{kinds:?}")
        };
        **totals
    }

    #[test]
    fn the_order_in_which_two_hooks_reach_the_ring_changes_nothing() {
        let copy = record::Retransmit {
            total_retrans: 1,
            segments: 1,
            len: 9,
            ..Zeroable::zeroed()
        };
        let ack = record::Ack {
            total_retrans: 1,
            ..Zeroable::zeroed()
        };
        let in_order = given(|it, mut emit| {
            it.on_retransmit(&copy, TERMS, &mut emit);
            it.on_ack(&ack, &mut emit);
        });
        let swapped = given(|it, mut emit| {
            it.on_ack(&ack, &mut emit);
            it.on_retransmit(&copy, TERMS, &mut emit);
        });
        assert_eq!((in_order.len(), swapped), (2, in_order));
    }

    #[test]
    fn a_counter_that_wraps_goes_on_and_one_that_steps_back_does_not_jump() {
        let sent = |counts: &[u32]| {
            let snapshot = |&data_segs_out| Snapshot {
                data_segs_out,
                ..Zeroable::zeroed()
            };
            last_totals(&counts.iter().map(snapshot).collect::<Vec<_>>()).segments_sent
        };
        assert_eq!(sent(&[2_000_000_000, 4_000_000_000, 5]), (1 << 32) + 5);
        assert_eq!(sent(&[900, 5]), 900);
    }

    #[test]
    fn a_send_in_progress_is_not_taken_for_a_refused_one() {
        let busy = Snapshot {
            refused_bytes: 9000,
            total_retrans: 1,
            flags: flag::UNSTEADY,
            ..Zeroable::zeroed()
        };
        let totals = last_totals(&[busy]);
        assert_eq!((totals.local_drops, totals.unreported), (Some(0), 0));
    }
}

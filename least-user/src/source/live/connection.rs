//! Reconciles one connection's records with its socket's counters, and puts them in order.

use std::time::Duration;

use least_ebpf::record::{self, Snapshot, ack_flag, flag};

use super::decode;
use crate::event::{Ack, Kind, Nanos, Seq, Totals, Warning, Warnings};

/// No send takes this long, or draws this many ACKs, before its tracepoint fires.
const MAX_HOLD: Nanos = 20_000_000;
const MAX_HELD: usize = 256;

/// A counter of the kernel's, which wraps at 2^32, kept whole.
#[derive(Clone, Copy, Default)]
struct Counter(u64);

impl Counter {
    fn advance(&mut self, now: u32) -> u64 {
        self.0 += u64::from(now.wrapping_sub(self.0 as u32));
        self.0
    }
}

pub(super) struct Connection {
    pub(super) netns: u32,
    pub(super) owner: record::Owner,
    /// Whether it has data that the peer has yet to acknowledge.
    pub(super) is_sending: bool,
    pub(super) is_closed: bool,
    /// The sweeps that have gone by since its last snapshot.
    pub(super) missed_sweeps: u8,
    snapshot_time: Nanos,
    /// Changes whenever the totals would.
    activity: u32,
    warned: Warnings,
    sent: Counter,
    received: Counter,
    attempted: Counter,
    retransmitted: Counter,
    /// Retransmitted segments whose records came through.
    reported: u64,
    /// Duplicates that the reported D-SACKs cover, counted as the socket counts them.
    dsacks: u32,
    /// Whether the socket had counted more at the last snapshot.
    dsacks_short: bool,
    rtt_min_us: u32,
    /// The socket's `total_retrans`, as far as retransmissions have been accounted for.
    retrans_mark: Seq,
    /// The tracepoint fires after the send, so over veth or loopback an ACK can be reported before
    /// the retransmission that drew it. Such ACKs wait here, each with its `total_retrans`.
    held: Vec<(Seq, Nanos, Ack)>,
}

impl Connection {
    pub(super) fn new(first: &Snapshot) -> Self {
        Self {
            netns: first.tuple.netns,
            owner: first.owner,
            is_sending: false,
            is_closed: false,
            missed_sweeps: 0,
            snapshot_time: 0,
            activity: 0,
            warned: Warnings::default(),
            sent: Counter::default(),
            received: Counter::default(),
            attempted: Counter::default(),
            retransmitted: Counter::default(),
            reported: 0,
            dsacks: 0,
            dsacks_short: false,
            rtt_min_us: u32::MAX,
            retrans_mark: Seq(first.retrans_mark),
            held: Vec::new(),
        }
    }

    pub(super) fn on_retransmit(
        &mut self,
        record: &record::Retransmit,
        jiffy_us: u32,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        self.release(
            Seq(record.total_retrans.wrapping_sub(record.segments.into())),
            emit,
        );
        let rtt_min_us = self.sample_rtt(record.rtt_min_us).unwrap_or(0);
        self.reported += u64::from(record.segments);
        emit(
            record.time,
            Kind::Retransmit(decode::retransmit(record, rtt_min_us, jiffy_us)),
        );
        self.release(Seq(record.total_retrans), emit);
    }

    pub(super) fn on_ack(&mut self, record: &record::Ack, emit: &mut impl FnMut(Nanos, Kind)) {
        let ack = decode::ack(record);
        if let Some(duplicate) = ack.dsack() {
            self.dsacks = self
                .dsacks
                .wrapping_add(duplicate.len().div_ceil(record.mss.max(1).into()));
        }
        let mark = Seq(record.total_retrans);
        if record.flags & ack_flag::LATE != 0
            || self.held.is_empty() && !mark.after(self.retrans_mark)
        {
            return emit(record.time, Kind::Ack(ack));
        }
        self.held.push((mark, record.time, ack));
        // A refused send, or a FIN, raises the count too and has no record.
        if self.held.len() >= MAX_HELD || record.time.saturating_sub(self.held[0].1) > MAX_HOLD {
            self.release(mark, emit);
        }
    }

    /// Passes on the ACKs that came before the retransmission after `mark`.
    fn release(&mut self, mark: Seq, emit: &mut impl FnMut(Nanos, Kind)) {
        if mark.after(self.retrans_mark) {
            self.retrans_mark = mark;
        }
        let due = self
            .held
            .iter()
            .take_while(|(mark, ..)| !mark.after(self.retrans_mark))
            .count();
        for (_, time, ack) in self.held.drain(..due) {
            emit(time, Kind::Ack(ack));
        }
    }

    /// Karn's rule. Linux times resent data by its timestamp echo, and those samples, which come in
    /// whole milliseconds, are left out.
    fn sample_rtt(&mut self, socket_min_us: u32) -> Option<u32> {
        if self.reported == 0 || !socket_min_us.is_multiple_of(1000) && socket_min_us > 1 {
            self.rtt_min_us = self.rtt_min_us.min(socket_min_us);
        }
        (self.rtt_min_us != u32::MAX).then_some(self.rtt_min_us)
    }

    /// `is_last` if the socket has closed or the watch is ending.
    pub(super) fn on_snapshot(
        &mut self,
        snapshot: &Snapshot,
        is_last: bool,
        traces_failures: bool,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        // The ring and the sweeps overtake each other.
        if snapshot.time < self.snapshot_time {
            return;
        }
        self.snapshot_time = snapshot.time;
        self.is_sending = snapshot.unacknowledged > 0;
        self.release(Seq(snapshot.retrans_mark), emit);
        let totals = self.totals(snapshot, traces_failures);

        let has = |flag| snapshot.flags & flag != 0;
        // Without a retransmission there is no verdict that a missing ACK could spoil.
        let matters = self.retransmitted.0 > 0;
        let short = Seq(snapshot.dsack_dups).after(Seq(self.dsacks)) && !has(flag::DROPPED);
        let missed_dsacks = short && (std::mem::replace(&mut self.dsacks_short, true) || is_last);
        self.dsacks_short = short;
        for (warning, applies) in [
            (Warning::EventsDropped, matters && has(flag::DROPPED)),
            (
                Warning::AcksUnseen,
                matters && (has(flag::UNSEEN) || missed_dsacks),
            ),
            (Warning::SharedListener, is_last && has(flag::DOUBTFUL)),
        ] {
            if applies {
                self.warn(warning, snapshot.time, emit);
            }
        }

        if has(flag::CLOSED) && snapshot.in_flight > 0 {
            emit(snapshot.time, Kind::Abandoned(decode::in_flight(snapshot)));
        }

        let activity = [
            snapshot.data_segs_out,
            snapshot.data_segs_in,
            snapshot.total_retrans,
            snapshot.dsack_dups,
        ]
        .into_iter()
        .fold(0, u32::wrapping_add);
        let changed = std::mem::replace(&mut self.activity, activity) != activity;
        // Verdicts also ripen with time alone.
        if changed || matters || is_last && activity != 0 {
            emit(snapshot.time, Kind::Totals(Box::new(totals)));
        }
    }

    pub(super) fn warn(
        &mut self,
        warning: Warning,
        time: Nanos,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        if !self.warned.contains(warning) {
            self.warned.insert(warning);
            emit(time, Kind::Warning(warning));
        }
    }

    fn totals(&mut self, snapshot: &Snapshot, traces_failures: bool) -> Totals {
        let traced = snapshot.traced;
        let retransmitted = self.retransmitted.advance(traced.data);
        let apart = u64::from(traced.control) + u64::from(traced.probes);
        let untraced = (self.attempted.advance(snapshot.total_retrans))
            .saturating_sub(retransmitted + apart + u64::from(traced.refused));
        // Where failures are traced, a gap is a skipped program. Elsewhere it is a failure.
        let (skipped, refused) = if traces_failures {
            (untraced, traced.refused.into())
        } else {
            (0, untraced)
        };
        let local_drops = refused + snapshot.refused_bytes.div_ceil(snapshot.mss.max(1).into());
        let dropped = match snapshot.flags & flag::DROPPED {
            0 => 0,
            _ => retransmitted.saturating_sub(self.reported),
        };
        let sent = self.sent.advance(snapshot.data_segs_out);
        Totals {
            segments_sent: sent.saturating_sub(local_drops + u64::from(traced.probes)),
            segments_received: self.received.advance(snapshot.data_segs_in),
            snd_una: Some(Seq(snapshot.snd_una)),
            unreported: dropped + skipped,
            control_retransmits: apart,
            local_drops: Some(local_drops),
            socket_dsacks: Some(snapshot.dsack_dups.into()),
            rtt_min: self
                .sample_rtt(snapshot.rtt_min_us)
                .map(|us| Duration::from_micros(us.into())),
            ..Totals::default()
        }
    }
}

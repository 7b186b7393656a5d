//! Turns one connection's records into events, and checks them against its socket's counters.
//!
//! The ring can be full, the kernel can skip a hook, and packets can bypass TC, but the counters in a
//! snapshot miss nothing. Where they are ahead of the records, the connection gets a warning.

use std::time::Duration;

use least_ebpf::record::{self, Snapshot, ack_flag, flag};

use super::decode;
use super::order::Order;
use super::peers::PeerFacts;
use super::status::{has_unseen_packets, status};
use crate::event::{IDLE_PAUSE, Kind, Nanos, Seq, Status, Totals, Trigger, Warning, Warnings};

/// The properties of the running kernel that the records' meaning depends on.
#[derive(Clone, Copy, Default)]
pub(super) struct KernelTraits {
    pub(super) jiffy_us: u32,
    pub(super) traces_failures: bool,
}

/// Moves a 32-bit counter on to `now`, and tells whether it has wrapped. A step of over half the
/// range comes from an older snapshot, and is ignored.
fn advance(counter: &mut u32, now: u32) -> bool {
    let old = *counter;
    *counter = if Seq(now).before(Seq(old)) { old } else { now };
    *counter < old
}

/// A 32-bit counter of the kernel's, extended to 64 bits.
#[derive(Clone, Copy, Default)]
struct Counter {
    low: u32,
    wraps: u64,
}

impl Counter {
    fn advance(&mut self, now: u32) -> u64 {
        if advance(&mut self.low, now) {
            self.wraps += 1;
        }
        self.wraps << 32 | u64::from(self.low)
    }
}

/// A host may have a million clean connections, so this holds only what a clean one needs.
pub(super) struct Connection {
    pub(super) netns: u32,
    /// A hash of its owner.
    pub(super) owner: u32,
    /// Whether it has data that the peer has yet to acknowledge.
    pub(super) is_sending: bool,
    pub(super) is_closed: bool,
    /// No snapshot has yet shown that the connection is older than the watch.
    is_new: bool,
    /// The sweeps that have gone by since its last snapshot.
    pub(super) missed_sweeps: u8,
    /// The time of its last snapshot, as [`coarse`] gives it.
    snapshot_time: Seq,
    sent: u32,
    received: u32,
    rtt_min_us: u32,
    retrans_mark: Seq,
    details: Option<Box<Details>>,
}

const _: () = assert!(size_of::<Connection>() <= 40);

/// The rest of a connection's state, allocated at its first record other than a clean snapshot.
#[derive(Default)]
struct Details {
    order: Order,
    warned: Warnings,
    /// How often [`Connection::sent`] and [`Connection::received`] have wrapped.
    sent_wraps: u64,
    received_wraps: u64,
    attempted: Counter,
    retransmitted: Counter,
    /// Retransmitted segments whose records came through.
    recorded: u64,
    /// Duplicates that the recorded D-SACKs cover, counted as the socket counts them.
    dsacks: u32,
    /// Whether the socket had counted more duplicates than `dsacks` at the last snapshot.
    dsacks_short: bool,
    /// Retransmissions that were not traced, and new data that was refused, at the last snapshot
    /// whose counters were in step.
    untraced: u64,
    refused_bytes: u64,
    status: Status,
    has_arrivals: bool,
}

/// A wrapping time in units of 1,024 ns, which fits in 32 bits.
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
            is_new: true,
            missed_sweeps: 0,
            snapshot_time: coarse(first.time),
            sent: 0,
            received: 0,
            rtt_min_us: u32::MAX,
            retrans_mark: Seq(first.retrans_mark),
            details: None,
        }
    }

    fn details(&mut self) -> &mut Details {
        self.details.get_or_insert_with(|| {
            let mut details = Box::<Details>::default();
            details.order.mark = self.retrans_mark;
            details
        })
    }

    pub(super) fn on_retransmit(
        &mut self,
        record: &record::Retransmit,
        kernel: KernelTraits,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        let rtt_min_us = self.sample_rtt(record.rtt_min_us).unwrap_or(0);
        let retransmit = decode::retransmit(record, rtt_min_us, kernel.jiffy_us);
        let before = record.total_retrans.wrapping_sub(record.segments.into());
        let details = self.details();
        details.recorded += u64::from(record.segments);
        details.order.release(Seq(before), emit);
        let quiet = Duration::from_micros(u64::from(record.quiet) * u64::from(kernel.jiffy_us));
        if quiet >= IDLE_PAUSE || retransmit.waited_us > 0 {
            emit(record.time, Kind::Quiet(quiet));
        }
        // With any other trigger, the socket has only learned the MTU from another's ICMP message.
        if record.former_mss != 0 && retransmit.trigger == Trigger::Other {
            emit(record.time, Kind::TooBig(record.former_mss));
        }
        emit(record.time, Kind::Retransmit(retransmit));
        details.order.release(Seq(record.total_retrans), emit);
    }

    pub(super) fn on_ack(&mut self, record: &record::Ack, emit: &mut impl FnMut(Nanos, Kind)) {
        let ack = decode::ack(record);
        let details = self.details();
        if let Some(duplicate) = ack.dsack() {
            let segments = duplicate.len().div_ceil(record.mss.max(1).into());
            details.dsacks = details.dsacks.wrapping_add(segments);
        }
        if record.flags & ack_flag::LATE == 0 {
            (details.order).on_ack(Seq(record.total_retrans), record.time, ack, emit);
        } else {
            emit(record.time, Kind::Ack(ack));
        }
    }

    pub(super) fn on_segment(
        &mut self,
        record: &record::Segment,
        kernel: KernelTraits,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        self.details().has_arrivals = true;
        let arrival = decode::arrival(record, kernel.jiffy_us);
        emit(record.time, Kind::Arrival(arrival));
    }

    /// Gives the least round trip so far, by Karn's rule. Linux's `rtt_min` includes samples from
    /// retransmitted data, which it times by the timestamp echo. They are whole milliseconds, or 1 µs.
    fn sample_rtt(&mut self, socket_min_us: u32) -> Option<u32> {
        let has_retransmitted = self.details.as_ref().is_some_and(|it| it.recorded > 0);
        if !has_retransmitted || !socket_min_us.is_multiple_of(1000) && socket_min_us > 1 {
            self.rtt_min_us = self.rtt_min_us.min(socket_min_us);
        }
        (self.rtt_min_us != u32::MAX).then_some(self.rtt_min_us)
    }

    /// `is_last` if the socket has closed or the watch is ending.
    pub(super) fn on_snapshot(
        &mut self,
        snapshot: &Snapshot,
        peer: PeerFacts,
        is_last: bool,
        kernel: KernelTraits,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        /// A sweep's snapshot and the ring's can overtake each other, but never by this, 69 seconds.
        const MAX_OVERTAKING: i32 = 1 << 26;
        let time = snapshot.time;
        let has = |flag| snapshot.flags & flag != 0;
        let is_stale = (1..MAX_OVERTAKING).contains(&self.snapshot_time.since(coarse(time)));
        if is_stale && !has(flag::CLOSED) {
            return;
        }
        self.snapshot_time = coarse(time);
        self.is_sending = snapshot.unacknowledged > 0;
        let before = (self.sent, self.received);
        let received = snapshot.data_segs_in.wrapping_add(snapshot.merged_segments);
        if advance(&mut self.sent, snapshot.data_segs_out) {
            self.details().sent_wraps += 1;
        }
        if advance(&mut self.received, received) {
            self.details().received_wraps += 1;
        }
        let counts = snapshot.total_retrans | snapshot.dsack_dups | snapshot.zero_window;
        if counts != 0 || snapshot.refused_bytes != 0 || has(flag::DATA_DROPPED | flag::PROBED) {
            // The connection is no longer clean.
            self.details();
        }
        let rtt_min_us = self.sample_rtt(snapshot.rtt_min_us);
        let mut totals = Totals {
            segments_sent: self.sent.into(),
            segments_received: self.received.into(),
            snd_una: Some(Seq(snapshot.snd_una)),
            local_drops: Some(0),
            socket_dsacks: Some(snapshot.dsack_dups.into()),
            rtt_min: rtt_min_us.map(|us| Duration::from_micros(us.into())),
            ..Totals::default()
        };
        let status = status(snapshot, peer, kernel.jiffy_us);
        if let Some(details) = &mut self.details {
            details.order.release(Seq(snapshot.retrans_mark), emit);
            details.reconcile(snapshot, kernel, &mut totals);
            details.check(snapshot, is_last, kernel, emit);
            details.status = status;
        }
        if is_last && has(flag::MAYBE_FOREIGN) {
            self.details().warn(Warning::SharedListener, time, emit);
        }
        if has(flag::CLOSED) && snapshot.in_flight > 0 {
            emit(time, Kind::Abandoned(decode::in_flight(snapshot)));
        }
        // An estimator also settles verdicts as time passes, so it is told even if nothing was sent.
        let has_news = before != (self.sent, self.received) || self.details.is_some();
        // Where the watch takes an older connection up tells `compare` which part of it this is.
        let is_taken_up = has(flag::PARTIAL) && std::mem::take(&mut self.is_new);
        if has_news || is_last || is_taken_up {
            emit(time, Kind::Status(status));
            emit(time, Kind::Totals(Box::new(totals)));
        }
    }

    /// Warns that records may be missing, where no later snapshot can show that.
    pub(super) fn warn_of_gap(
        &mut self,
        warning: Warning,
        time: Nanos,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        let is_closed = self.is_closed;
        let details = self.details();
        if details.has_arrivals {
            details.status.inbound_warnings.insert(match warning {
                Warning::AcksUnseen => Warning::DataUnseen,
                other => other,
            });
            emit(time, Kind::Status(details.status));
        }
        if !is_closed || details.retransmitted.low > 0 {
            details.warn(warning, time, emit);
        }
    }
}

impl Details {
    /// Takes out of `totals` what the socket counts as sent but the path never carried as data:
    /// refused sends and window probes. Adds the retransmissions that have no record.
    fn reconcile(&mut self, snapshot: &Snapshot, kernel: KernelTraits, totals: &mut Totals) {
        let traced = snapshot.traced;
        let retransmitted = self.retransmitted.advance(traced.data);
        let control = u64::from(traced.control) + u64::from(traced.probes);
        let attempted = self.attempted.advance(snapshot.total_retrans);
        if snapshot.flags & flag::SOCKET_BUSY == 0 {
            self.untraced =
                attempted.saturating_sub(retransmitted + control + u64::from(traced.refused));
            self.refused_bytes = snapshot.refused_bytes;
        }
        // If the kernel traces failed sends, an untraced retransmission means a skipped hook.
        // On other kernels it means a failed send.
        let (skipped, refused) = if kernel.traces_failures {
            (self.untraced, traced.refused.into())
        } else {
            (0, self.untraced)
        };
        let local_drops = refused + self.refused_bytes.div_ceil(snapshot.mss.max(1).into());
        let sent = totals.segments_sent + (self.sent_wraps << 32);
        totals.segments_sent = sent.saturating_sub(local_drops + u64::from(traced.probes));
        totals.segments_received += self.received_wraps << 32;
        totals.unreported = skipped;
        if snapshot.flags & flag::DROPPED != 0 {
            totals.unreported += retransmitted.saturating_sub(self.recorded);
        }
        totals.control_retransmits = control;
        totals.local_drops = Some(local_drops);
    }

    /// Warns of retransmissions and ACKs that were missed.
    fn check(
        &mut self,
        snapshot: &Snapshot,
        is_last: bool,
        kernel: KernelTraits,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        if kernel.traces_failures && self.untraced > 0 {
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

    const KERNEL: KernelTraits = KernelTraits {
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
                .for_each(|one| it.on_snapshot(one, PeerFacts::default(), true, KERNEL, &mut emit))
        });
        let Some(Kind::Totals(totals)) = kinds.last() else {
            panic!("{kinds:?}")
        };
        **totals
    }

    #[test]
    fn the_order_in_which_two_hooks_reach_the_ring_changes_nothing() {
        let retransmit = record::Retransmit {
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
            it.on_retransmit(&retransmit, KERNEL, &mut emit);
            it.on_ack(&ack, &mut emit);
        });
        let swapped = given(|it, mut emit| {
            it.on_ack(&ack, &mut emit);
            it.on_retransmit(&retransmit, KERNEL, &mut emit);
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
    fn a_retransmission_that_tcp_puts_off_is_no_refused_send() {
        const NET_XMIT_DROP: i32 = 1;
        let errors = [-libc::EBUSY, -libc::EAGAIN, -libc::EPERM, NET_XMIT_DROP];
        assert_eq!(errors.map(record::is_postponed), [true, true, false, false]);
    }

    #[test]
    fn a_send_in_progress_is_not_taken_for_a_refused_one() {
        let busy = Snapshot {
            refused_bytes: 9000,
            total_retrans: 1,
            flags: flag::SOCKET_BUSY,
            ..Zeroable::zeroed()
        };
        let totals = last_totals(&[busy]);
        assert_eq!((totals.local_drops, totals.unreported), (Some(0), 0));
    }
}

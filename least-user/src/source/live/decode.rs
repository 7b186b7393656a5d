//! Converts the kernel's records to events.

use std::net::{Ipv6Addr, SocketAddr};

use least_ebpf::record::{self, Address, ack_flag, flag, segment_flag};
use least_ebpf::timers::probe_timeout_us;

use crate::event::{
    Ack, Arrival, EndedBy, InFlight, Kind, Nanos, Outcome, Resume, Retransmit, Seq, SeqRange,
    Trigger,
};
use crate::source::Sink;
use crate::source::options::Options;

/// Gives a function that passes one connection's events to `sink`.
pub(super) fn emitter(connection: u64, sink: &mut impl Sink) -> impl FnMut(Nanos, Kind) {
    move |time, kind| sink.emit(time, connection, kind)
}

pub(super) fn address(address: Address, port: u16) -> SocketAddr {
    let address = Ipv6Addr::from(bytemuck::cast::<_, [u8; 16]>(address));
    SocketAddr::new(address.to_canonical(), u16::from_be(port))
}

/// `jiffy_us` is the length of the kernel's tick.
pub(super) fn retransmit(
    record: &record::Retransmit,
    rtt_min_us: u32,
    jiffy_us: u32,
) -> Retransmit {
    let trigger = trigger(record);
    let rto_us = record.rto.saturating_mul(jiffy_us);
    let waited_us = match trigger {
        Trigger::Timeout => rto_us,
        Trigger::TailProbe => {
            // A timer is set in whole ticks, and fires up to one tick after those.
            let probe_us = probe_timeout_us(record.srtt_us, record.packets_out).min(rto_us);
            probe_us.next_multiple_of(jiffy_us.max(1)) + jiffy_us / 2
        }
        _ => 0,
    };
    Retransmit {
        range: SeqRange::new(record.seq, record.seq.wrapping_add(record.len)),
        segment_size: if record.segments > 1 {
            record.segment_size.into()
        } else {
            record.len
        },
        trigger,
        tsval: (record.has_tsval != 0).then_some(record.tsval),
        snd_una: Seq(record.snd_una),
        snd_nxt: Seq(record.snd_nxt),
        outstanding: record.packets_out,
        rtt_min_us,
        srtt_us: record.srtt_us,
        paced_us: record.paced_us,
        waited_us,
    }
}

fn trigger(record: &record::Retransmit) -> Trigger {
    const CA_RECOVERY: u8 = 3;
    const CA_LOSS: u8 = 4;
    const NO_TIMER: u8 = 0;
    const PROBE_TIMER: u8 = 5;
    const MARKED_LOST: u8 = 0x04;
    match (record.ca_state, record.pending) {
        // The retransmission timer is cleared before its handler runs, and armed again after.
        (CA_LOSS, NO_TIMER) => Trigger::Timeout,
        // The probe timer can still be armed when fast recovery begins.
        (_, PROBE_TIMER) if record.sacked & MARKED_LOST == 0 => Trigger::TailProbe,
        (CA_LOSS, _) if record.congested != 0 => Trigger::AfterTimeout,
        (CA_RECOVERY, _) => Trigger::Fast,
        _ => Trigger::Other,
    }
}

/// The data that was never acknowledged, by a connection's last snapshot.
pub(super) fn in_flight(last: &record::Snapshot) -> InFlight {
    // Linux merges small segments when it retransmits them, so `packets_out` can be too low.
    let segments = match last.packets_out {
        known if last.mean_size <= last.mss / 2 => {
            let by_size = last.in_flight.div_ceil(last.mean_size.max(1));
            // `undelivered` also counts every segment that was ever merged, and so is capped.
            known.max(last.undelivered.clamp(by_size, by_size.saturating_mul(2)))
        }
        0 => last.in_flight.div_ceil(last.mss.max(1)),
        known => known,
    };
    let range = SeqRange::new(last.snd_una, last.snd_una.wrapping_add(last.in_flight));
    InFlight::new(range, segments)
}

pub(super) fn ack(record: &record::Ack) -> Ack {
    let has = |flag| record.flags & flag != 0;
    let options = record.options.get(..record.options_len.into());
    let options = Options::parse(options.unwrap_or_default());
    Ack {
        ack: Seq(record.this.ack),
        window: record.this.window,
        pure: has(ack_flag::PURE),
        sacks: options.sacks,
        timestamps: options.timestamps,
        ip_id: has(ack_flag::IP_ID).then_some(record.this.ip_id),
        snd_nxt: Seq(record.snd_nxt),
        resumes: has(ack_flag::RESUMES).then(|| Resume {
            ack: Seq(record.previous.ack),
            window: record.previous.window,
            duplicates: record.repeats,
            ip_id: has(ack_flag::PREVIOUS_IP_ID).then_some(record.previous.ip_id),
        }),
    }
}

pub(super) fn arrival(record: &record::Segment, jiffy_us: u32) -> Arrival {
    let has = |flag| record.flags & flag != 0;
    let mut arrival = Arrival::default();
    arrival.range = SeqRange::new(record.seq, record.seq.wrapping_add(record.len));
    arrival.segments = record.segments.into();
    arrival.expected = Seq(record.expected);
    arrival.ip_id = has(segment_flag::SEQUENTIAL_IDS).then_some(record.ip_id);
    arrival.id_step = record.id_step;
    arrival.tsval = has(segment_flag::TSVAL).then_some(record.tsval);
    arrival.pause_us = record.pause.saturating_mul(jiffy_us);
    arrival.is_amid = has(segment_flag::MID_WRITE);
    arrival.is_one_way = has(segment_flag::ONE_WAY);
    if record.rtt_min_us != u32::MAX {
        arrival.rtt_min_us = record.rtt_min_us;
    }
    arrival.segment_size = record.rcv_mss.into();
    arrival.window = record.rcv_wnd;
    arrival.has_own_ids = has(segment_flag::OWN_IDS);
    arrival.is_unordered = has(segment_flag::UNORDERED);
    if !has(segment_flag::LATE) {
        arrival.rcv_nxt = Some(Seq(record.rcv_nxt));
        arrival.packets = Some(record.packets);
        arrival.out_of_order = Some(record.out_of_order);
    }
    arrival
}

/// How a connection ended, by its last snapshot.
pub(super) fn ended_by(last: &record::Snapshot) -> EndedBy {
    let has = |flag| last.flags & flag != 0;
    match last.error.into() {
        0 if has(flag::AFTER_FIN) && last.unacknowledged == 0 => EndedBy::Fin,
        // Linux treats data for a socket that its holder has closed as a reset, and sends one.
        libc::ECONNRESET | libc::EPIPE if !has(flag::ORPHANED) => EndedBy::PeerReset,
        0 | libc::ECONNRESET | libc::EPIPE | libc::ECONNABORTED => EndedBy::LocalReset,
        // A timeout gives the last ICMP error, if there was one.
        _ => EndedBy::Timeout,
    }
}

/// What came of an attempt to connect.
pub(super) fn outcome(attempt: &record::Snapshot) -> Outcome {
    match attempt.error.into() {
        _ if attempt.flags & flag::ATTEMPT == 0 => Outcome::Established,
        _ if attempt.flags & flag::CLOSED == 0 => Outcome::Pending,
        0 if attempt.tuple.local_port == 0 => Outcome::NoLocalPort,
        0 | libc::ECONNABORTED => Outcome::Abandoned,
        libc::ECONNREFUSED | libc::ECONNRESET => Outcome::Refused,
        libc::ETIMEDOUT => Outcome::TimedOut,
        _ => Outcome::Unreachable,
    }
}

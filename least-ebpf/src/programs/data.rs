//! Reports the peer's packets that bear on inbound loss.

use core::mem::MaybeUninit;

use bytemuck::Zeroable;
use least_ebpf::inflow::{Departure, Inflow, tcp_flag};
use least_ebpf::record::{Segment, segment_flag};
use least_ebpf::selector::after;

use crate::bucket::Bucket;
use crate::flow::Flow;
use crate::kernel::{Ptr, Sock, now, ticks};
use crate::maps::{LAYOUT, Priority, blur, clear, copy, report};
use crate::packet::Parsed;

/// No stack's retransmission timer runs for less, in microseconds.
const MIN_RTO: u32 = 200_000;
/// The most that the packet which ends a handshake can carry, with GRO.
const FIRST_BATCH: u32 = 1 << 16;

/// Moves the flow on by one packet, and tells whether its next ones can go without a look.
#[inline(never)]
pub(crate) fn follow(flow: &mut Flow, bucket: &mut Bucket, parsed: &Parsed) -> bool {
    let is_owner = bucket.owner == flow.tag();
    if is_owner {
        copy(&mut flow.inflow, &bucket.inflow);
    }
    let (packet, sock) = (&parsed.packet, Sock(Ptr(flow.sock as *mut _)));
    let rcv_nxt = if flow.sock == 0 {
        flow.inflow.next_seq
    } else {
        sock.u32(&LAYOUT.rcv_nxt)
    };
    catch_up(flow, is_owner, rcv_nxt, packet.seq);
    let mut turn = MaybeUninit::<Turn>::uninit();
    let turn = clear(&mut turn);
    turn.has_hole = flow.last_disorder != 0 && flow.inflow.next_seq != rcv_nxt;
    copy(&mut turn.before, &flow.inflow);
    turn.is_expected = flow.inflow.take_expected(packet);
    blur(turn);
    if !turn.is_expected {
        turn.departure = flow.inflow.take_unexpected(packet);
        blur(turn);
        turn.is_expected = on_unexpected(flow, parsed, turn);
    }
    if bucket.owner == flow.tag() {
        copy(&mut bucket.inflow, &flow.inflow);
    }
    turn.is_expected && !turn.has_hole
}

/// What one packet has changed.
#[derive(Zeroable)]
struct Turn {
    before: Inflow,
    departure: Departure,
    is_expected: bool,
    /// The receiver had a hole before it.
    has_hole: bool,
}

/// Takes from the socket where the peer has got to, if packets have gone by without a look.
#[inline(always)]
fn catch_up(flow: &mut Flow, is_owner: bool, rcv_nxt: u32, seq: u32) {
    const MAX_WINDOW: u32 = 1 << 30;
    let inflow = &mut flow.inflow;
    // A connection is put out of its bucket only while it is idle, with no hole.
    let was_put_out = !is_owner && core::mem::take(&mut flow.is_lent) != 0;
    if was_put_out || inflow.next_seq.wrapping_sub(rcv_nxt) > MAX_WINDOW {
        flow.data_unseen |= u8::from(!was_put_out && has_missed(inflow, rcv_nxt, 1));
        (
            inflow.next_seq,
            inflow.has_begun,
            inflow.is_amid,
            inflow.trust,
        ) = (rcv_nxt, 0, 0, 0);
    }
    // What lay beyond a hole before the watch began is not known, and must not pass for a hole.
    if core::mem::take(&mut flow.is_partial) != 0 && after(seq, inflow.next_seq) {
        inflow.next_seq = seq;
    }
}

/// Whether the socket, which has had `segments`, got data that passed unseen. The packet that ends
/// a handshake goes by before the connection is watched.
#[inline(always)]
pub(crate) fn has_missed(inflow: &Inflow, rcv_nxt: u32, segments: u32) -> bool {
    let is_first = inflow.has_begun == 0 && segments <= 1;
    // One more may be a FIN.
    after(
        rcv_nxt,
        inflow
            .next_seq
            .wrapping_add(if is_first { FIRST_BATCH } else { 1 }),
    )
}

/// Reports the packet if it can bear on a verdict, and gives true if it cannot.
#[inline(always)]
fn on_unexpected(flow: &mut Flow, parsed: &Parsed, turn: &Turn) -> bool {
    let (packet, sock) = (&parsed.packet, Sock(Ptr(flow.sock as *mut _)));
    let (before, departure, has_hole) = (&turn.before, &turn.departure, turn.has_hole);
    let is_open = flow.sock != 0;
    let rcv_wnd = sock.u32(&LAYOUT.rcv_wnd);
    flow.probed |=
        u8::from(is_open && rcv_wnd == 0 && packet.seq.wrapping_add(1) == before.next_seq);
    let snd_nxt = if is_open {
        sock.u32(&LAYOUT.snd_nxt)
    } else {
        flow.recovery_point
    };
    let is_one_way = packet.ack == before.last_ack && snd_nxt.wrapping_sub(packet.ack) <= 1;
    let (time, pause) = (now(), packet.tick.wrapping_sub(before.last_data));
    let is_wanted = departure.is_out_of_order
        || match departure.is_numbered {
            // Between two pure ACKs, what went missing was a third, unless data was due.
            true if departure.id_step > 0 => {
                packet.len != 0 || has_hole || is_one_way && flow.last_disorder != 0
            }
            true => departure.id_step < 0 && flow.last_disorder != 0,
            false => {
                departure.follows_pause
                    && (pause >= ticks(MIN_RTO) - 1 || is_tail_probe(parsed, sock, time))
            }
        };
    if !is_wanted {
        return true;
    }
    flow.last_disorder = packet.tick | 1;
    let mut record = MaybeUninit::<Segment>::uninit();
    let record = clear(&mut record);
    (record.expected, record.pause) = (before.next_seq, pause);
    (record.time, record.id) = (time, flow.id);
    (record.seq, record.len) = (packet.seq, packet.len);
    (record.segments, record.ip_id, record.id_step) =
        (packet.segments, packet.ip_id, departure.id_step);
    (record.tsval, record.rcv_wnd) = (parsed.timestamps[0], rcv_wnd);
    record.rtt_min_us = sock.u32(&LAYOUT.rtt_min);
    record.rcv_mss = sock.0.get(&LAYOUT.rcv_mss);
    record.flags = (u32::from(before.is_amid) * segment_flag::AMID)
        | (u32::from(departure.is_numbered) * segment_flag::NUMBERED)
        | (u32::from(parsed.has_timestamps) * segment_flag::TSVAL)
        | (u32::from(is_one_way) * segment_flag::ONE_WAY);
    if !report(record, Priority::Low) {
        flow.data_dropped = 1;
    }
    false
}

/// Whether the end of a write was sent by a timer (RFC 8985, section 7). Data that an ACK has
/// clocked out echoes a timestamp of one round trip ago, and a probe one of three.
#[inline(always)]
fn is_tail_probe(parsed: &Parsed, sock: Sock, time: u64) -> bool {
    let age =
        u64::from(sock.tsval_at(time).wrapping_sub(parsed.timestamps[1])) * sock.timestamp_tick();
    let rtt = u64::from(sock.u32(&LAYOUT.srtt) >> 3) * 1000;
    parsed.has_timestamps && parsed.packet.flags & tcp_flag::PSH != 0 && age > 2 * rtt + 2_000_000
}

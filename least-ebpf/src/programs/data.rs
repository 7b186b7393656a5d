//! Submits the peer's packets that bear on inbound loss, each with the receiving socket's counters.

use bytemuck::Zeroable;
use least_ebpf::inflow::{Deviation, Next, Receiver};
use least_ebpf::record::{Segment, segment_flag};
use least_ebpf::selector::after;

use crate::cursor::Cursor;
use crate::flow::Flow;
use crate::kernel::{Sock, now};
use crate::maps::{LAYOUT, Priority, submit};
use crate::packet::{MAX_WINDOW, Parsed};
use crate::verifier::{flag_if, hide_from_verifier, zeroed};

/// A packet's record and its inputs, together so that one `hide_from_verifier` covers them all.
#[derive(Zeroable)]
struct Scratch {
    record: Segment,
    receiver: Receiver,
    deviation: Deviation,
}

/// Takes one packet under the cursor's lock, and moves `parsed.next` on. True if it was submitted.
#[inline(never)]
pub(crate) fn follow(flow: &mut Flow, cursor: &mut Cursor, parsed: &mut Parsed) -> bool {
    if (cursor.inflow).take_expected(&mut parsed.next, &parsed.packet) {
        return false;
    }
    zeroed!(let scratch: Scratch);
    let record = &mut scratch.record;
    describe(parsed, record);
    read_receiver(flow, record);
    let is_sent_by_timer = is_sent_by_timer(parsed, flow.sock(), record.time);
    let knows_echo_age = parsed.has_timestamps;
    let Parsed { packet, next, .. } = parsed;
    catch_up(flow, cursor, next, record);
    record.expected = next.seq;
    if record.rcv_wnd == 0 && packet.seq.wrapping_add(1) == next.seq {
        flow.probed = 1;
    }
    let sock = flow.sock();
    scratch.receiver = Receiver {
        has_hole: flow.last_data_record != 0 && next.seq != record.rcv_nxt,
        has_submitted: flow.last_data_record != 0,
        // A difference of 1 may be our FIN.
        has_data_in_flight: sock.u32(&LAYOUT.snd_nxt).wrapping_sub(packet.ack) > 1,
        knows_echo_age,
        is_sent_by_timer,
    };
    hide_from_verifier(scratch);
    scratch.deviation = (cursor.inflow).take_unexpected(next, packet, &scratch.receiver);
    hide_from_verifier(scratch);
    let record = &mut scratch.record;
    let deviation = &scratch.deviation;
    if !deviation.is_wanted {
        return false;
    }
    flow.last_data_record = packet.tick | 1;
    record.pause = deviation.pause;
    record.id_step = deviation.id_step;
    record.flags |= flag_if(deviation.is_mid_write, segment_flag::MID_WRITE)
        | flag_if(deviation.has_sequential_ids, segment_flag::SEQUENTIAL_IDS)
        | flag_if(deviation.is_one_way, segment_flag::ONE_WAY)
        | flag_if(cursor.inflow.has_own_ids(), segment_flag::OWN_IDS);
    send(flow, record);
    true
}

/// Submits a packet that found the cursor locked. The cursor will take it for missing, and this
/// record tells user space that it came.
#[inline(never)]
pub(crate) fn submit_unordered(flow: &mut Flow, cursor: &Cursor, parsed: &Parsed) -> bool {
    let has_sequential_ids = cursor.inflow.id_score >= 0 && parsed.packet.has_id != 0;
    if parsed.packet.len == 0 && !has_sequential_ids {
        return false;
    }
    zeroed!(let record: Segment);
    describe(parsed, record);
    read_receiver(flow, record);
    record.expected = cursor.next().seq;
    record.flags |= segment_flag::UNORDERED;
    if has_sequential_ids {
        record.flags |= segment_flag::SEQUENTIAL_IDS;
    }
    send(flow, record);
    true
}

/// Fills in what the headers tell.
#[inline(always)]
pub(crate) fn describe(parsed: &Parsed, record: &mut Segment) {
    let packet = &parsed.packet;
    record.seq = packet.seq;
    record.len = packet.len;
    record.segments = packet.segments;
    record.ip_id = packet.ip_id;
    record.tsval = parsed.timestamps[0];
    record.flags = flag_if(parsed.has_timestamps, segment_flag::TSVAL);
}

/// Fills in the time and the receiving socket's state.
#[inline(always)]
fn read_receiver(flow: &Flow, record: &mut Segment) {
    const DEFAULT_MSS: u16 = 536;
    let sock = flow.sock();
    record.time = now();
    record.id = flow.id;
    record.rcv_nxt = sock.u32(&LAYOUT.rcv_nxt);
    record.rcv_wnd = sock.u32(&LAYOUT.rcv_wnd);
    record.rcv_mss = sock.0.get(&LAYOUT.rcv_mss);
    // Until a full segment has come, `rcv_mss` is only the default. If a hole shows by a packet without
    // data, nothing else tells into how many segments to divide it, so the agreed MSS is taken.
    let is_default = record.rcv_mss == DEFAULT_MSS;
    let shows_hole = record.len == 0 && after(record.seq, record.rcv_nxt.wrapping_add(1));
    if is_default & shows_hole {
        record.rcv_mss = sock.u32(&LAYOUT.mss) as u16;
    }
    record.rtt_min_us = sock.u32(&LAYOUT.rtt_min);
    record.packets = sock.u32(&LAYOUT.segs_in).wrapping_sub(flow.base_packets);
    record.out_of_order = (sock.u32(&LAYOUT.rcv_ooopack)).wrapping_sub(flow.base_out_of_order);
}

#[inline(always)]
fn send(flow: &mut Flow, record: &Segment) {
    if !submit(record, Priority::Low) {
        flow.data_dropped = 1;
    }
}

/// Moves `next` to where the peer has got to, if packets passed while the cursor could not see them.
#[inline(always)]
fn catch_up(flow: &Flow, cursor: &mut Cursor, next: &mut Next, record: &Segment) {
    // The first data can pass TC before the handshake has made its socket.
    let is_first = cursor.packets == 0 && flow.other_packets == 0;
    let ahead = next.seq.wrapping_sub(record.rcv_nxt);
    let is_out_of_range = ahead.wrapping_add(MAX_WINDOW / 2) > MAX_WINDOW;
    if is_out_of_range || is_first && after(record.rcv_nxt, next.seq) {
        next.seq = record.rcv_nxt;
        cursor.inflow.has_next_id = 0;
    }
    // The socket may hold out-of-order data from before the watch, which must not count as a hole.
    if is_first && flow.is_partial != 0 && after(record.seq, next.seq) {
        next.seq = record.seq;
    }
}

/// Whether the timestamp echo is over two round trips old. Data that an ACK clocked out echoes one
/// round trip, and a tail loss probe three (RFC 8985, section 7). 2 ms allow for the clock's ticks.
#[inline(always)]
fn is_sent_by_timer(parsed: &Parsed, sock: Sock, time: u64) -> bool {
    let ticks = sock.tsval_at(time).wrapping_sub(parsed.timestamps[1]);
    let age = u64::from(ticks) * sock.timestamp_tick();
    let rtt = u64::from(sock.u32(&LAYOUT.srtt) >> 3) * 1000;
    parsed.has_timestamps && age > 2 * rtt + 2_000_000
}

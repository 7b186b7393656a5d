//! Reports the peer's packets that bear on inbound loss, each with the receiving socket's counters.

use core::mem::MaybeUninit;

use bytemuck::Zeroable;
use least_ebpf::inflow::{Next, Receiver, Surprise};
use least_ebpf::record::{Segment, segment_flag};
use least_ebpf::selector::after;

use crate::closed::MAX_WINDOW;
use crate::cursor::Cursor;
use crate::flow::Flow;
use crate::kernel::{Sock, now};
use crate::maps::{LAYOUT, Priority, blur, clear, report};
use crate::packet::Parsed;

/// A packet's record, and what went into it. It is one value so that one `blur` covers all.
#[derive(Zeroable)]
struct Findings {
    record: Segment,
    receiver: Receiver,
    surprise: Surprise,
}

/// Takes one packet under the cursor's lock, and moves `parsed.next` on. Tells whether it was reported.
#[inline(never)]
pub(crate) fn follow(flow: &mut Flow, cursor: &mut Cursor, parsed: &mut Parsed) -> bool {
    if cursor
        .inflow
        .take_expected(&mut parsed.next, &parsed.packet)
    {
        return false;
    }
    let mut findings = MaybeUninit::<Findings>::uninit();
    let findings = clear(&mut findings);
    let record = &mut findings.record;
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
    findings.receiver = Receiver {
        has_hole: flow.last_report != 0 && next.seq != record.rcv_nxt,
        has_reported: flow.last_report != 0,
        // One more may be our FIN.
        has_data_in_flight: sock.u32(&LAYOUT.snd_nxt).wrapping_sub(packet.ack) > 1,
        knows_echo_age,
        is_sent_by_timer,
    };
    blur(findings);
    findings.surprise = (cursor.inflow).take_unexpected(next, packet, &findings.receiver);
    blur(findings);
    let Findings {
        record, surprise, ..
    } = findings;
    if !surprise.is_wanted {
        return false;
    }
    flow.last_report = packet.tick | 1;
    record.pause = surprise.pause;
    record.id_step = surprise.id_step;
    record.flags |= (u32::from(surprise.is_mid_write) * segment_flag::MID_WRITE)
        | (u32::from(surprise.has_sequential_ids) * segment_flag::SEQUENTIAL_IDS)
        | (u32::from(surprise.is_one_way) * segment_flag::ONE_WAY)
        | (u32::from(cursor.inflow.has_own_ids()) * segment_flag::OWN_IDS);
    send(flow, record);
    true
}

/// Reports a packet that found the cursor locked. The cursor will take it for missing, and this
/// record tells user space that it came.
#[inline(never)]
pub(crate) fn report_unordered(flow: &mut Flow, cursor: &Cursor, parsed: &Parsed) -> bool {
    let has_sequential_ids = cursor.inflow.id_score >= 0 && parsed.packet.has_id != 0;
    if parsed.packet.len == 0 && !has_sequential_ids {
        return false;
    }
    let mut record = MaybeUninit::<Segment>::uninit();
    let record = clear(&mut record);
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
    record.flags = u32::from(parsed.has_timestamps) * segment_flag::TSVAL;
}

/// Fills in the time and the receiving socket's state.
#[inline(always)]
fn read_receiver(flow: &Flow, record: &mut Segment) {
    let sock = flow.sock();
    record.time = now();
    record.id = flow.id;
    record.rcv_nxt = sock.u32(&LAYOUT.rcv_nxt);
    record.rcv_wnd = sock.u32(&LAYOUT.rcv_wnd);
    record.rcv_mss = sock.0.get(&LAYOUT.rcv_mss);
    record.rtt_min_us = sock.u32(&LAYOUT.rtt_min);
    record.packets = sock.u32(&LAYOUT.segs_in).wrapping_sub(flow.base_packets);
    record.out_of_order = (sock.u32(&LAYOUT.rcv_ooopack)).wrapping_sub(flow.base_out_of_order);
}

#[inline(always)]
fn send(flow: &mut Flow, record: &Segment) {
    if !report(record, Priority::Low) {
        flow.data_dropped = 1;
    }
}

/// Moves `next` to where the peer has got to, if packets passed while the cursor could not see them.
#[inline(always)]
fn catch_up(flow: &Flow, cursor: &mut Cursor, next: &mut Next, record: &Segment) {
    // The first data can pass TC before the handshake has made its socket.
    let is_first = cursor.packets == 0 && flow.other_packets == 0;
    let is_astray = next
        .seq
        .wrapping_sub(record.rcv_nxt)
        .wrapping_add(MAX_WINDOW / 2)
        > MAX_WINDOW;
    if is_astray || is_first && after(record.rcv_nxt, next.seq) {
        next.seq = record.rcv_nxt;
        cursor.inflow.has_next_id = 0;
    }
    // What lay beyond a hole before the watch began is not known, and must not pass for a hole.
    if is_first && flow.is_partial != 0 && after(record.seq, next.seq) {
        next.seq = record.seq;
    }
}

/// Data that an ACK has clocked out echoes a timestamp of one round trip ago, and a tail loss probe
/// one of three (RFC 8985, section 7). Two milliseconds allow for the timestamps' own ticks.
#[inline(always)]
fn is_sent_by_timer(parsed: &Parsed, sock: Sock, time: u64) -> bool {
    let ticks = sock.tsval_at(time).wrapping_sub(parsed.timestamps[1]);
    let age = u64::from(ticks) * sock.timestamp_tick();
    let rtt = u64::from(sock.u32(&LAYOUT.srtt) >> 3) * 1000;
    parsed.has_timestamps && age > 2 * rtt + 2_000_000
}

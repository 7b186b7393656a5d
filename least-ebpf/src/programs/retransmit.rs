//! Submits each retransmission of data, and counts what else raises the socket's `total_retrans`.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use least_ebpf::record::{Retransmit, flag, is_postponed};
use least_ebpf::timers::late_packet_wait;

use crate::kernel::{Ptr, Sock, now, tick};
use crate::maps::{CONFIG, LAYOUT, Priority, loaded, submit};
use crate::slot::Slot;
use crate::socket::{Socket, stage};
use crate::verifier::zeroed;

#[btf_tracepoint(function = "tcp_retransmit_skb")]
fn least_retrans(ctx: BtfTracePointContext) {
    on_retransmit(&ctx);
}

/// Handles the event if the kernel has skipped `least_retrans`; see `least_state_backup`.
#[btf_tracepoint(function = "tcp_retransmit_skb")]
fn least_retrans_backup(ctx: BtfTracePointContext) {
    on_retransmit(&ctx);
}

/// A Fast Open server's socket counts its SYN-ACKs in `total_retrans`, also once it is watched.
#[btf_tracepoint(function = "tcp_retransmit_synack")]
fn least_synack(ctx: BtfTracePointContext) {
    let sock = Sock(Ptr(ctx.arg(0)));
    if let Some(socket) = Socket::of(sock).filter(|socket| socket.stage == stage::OPEN) {
        let total_retrans = sock.u32(&LAYOUT.total_retrans);
        let more = total_retrans.wrapping_sub(socket.last_retrans);
        socket.last_retrans = total_retrans;
        // After its FIN the socket no longer counts SYN-ACKs, so the baseline is lowered instead.
        socket.base_retrans = socket.base_retrans.wrapping_sub((more == 0).into());
        socket.traced.control = socket.traced.control.wrapping_add(more.max(1));
    }
}

#[inline(always)]
fn on_retransmit(ctx: &BtfTracePointContext) {
    let sock = Sock(Ptr(ctx.arg(0)));
    let skb = Ptr(ctx.arg(1));
    let Some(socket) = Socket::of(sock).filter(|socket| socket.stage == stage::OPEN) else {
        return;
    };
    let error: i32 = match loaded(&CONFIG.traces_failures) {
        0 => 0,
        _ => ctx.arg(2),
    };
    if is_postponed(error) {
        return;
    }
    // The count is unchanged if the other program has handled this event.
    let total_retrans = sock.u32(&LAYOUT.total_retrans);
    if core::mem::replace(&mut socket.last_retrans, total_retrans) == total_retrans {
        return;
    }

    let cb = skb.at(&LAYOUT.skb_cb);
    zeroed!(let record: Retransmit);
    record.id = socket.id;
    record.total_retrans = total_retrans;
    record.seq = cb.get(&LAYOUT.cb_seq);
    record.len = skb.get(&LAYOUT.skb_len);
    record.segments = cb.get(&LAYOUT.cb_segs);
    let segments = u32::from(record.segments);
    let traced = &mut socket.traced;
    if error != 0 {
        traced.refused = traced.refused.wrapping_add(segments);
    } else if record.len == 0 {
        traced.control = traced.control.wrapping_add(segments);
    } else if socket.syn_data_left != 0
        && record.seq == socket.syn_data_end.wrapping_sub(socket.syn_data_left)
    {
        socket.syn_data_left = socket.syn_data_left.saturating_sub(record.len);
        traced.control = traced.control.wrapping_add(segments);
    } else if sock.u32(&LAYOUT.snd_wnd) == 0 {
        traced.probes = traced.probes.wrapping_add(segments);
    } else {
        traced.data = traced.data.wrapping_add(segments);
        // The SYN may count as one byte.
        if sock.0.get::<u64>(&LAYOUT.bytes_acked) <= 1 {
            socket.early_retransmits = socket.early_retransmits.saturating_add(record.segments);
        }
        describe(sock, skb, record);
        update_flow(socket, record);
        if !submit(record, Priority::Normal) {
            socket.flags |= flag::DROPPED;
        }
    }
}

#[inline(always)]
fn describe(sock: Sock, skb: Ptr, record: &mut Retransmit) {
    let cb = skb.at(&LAYOUT.skb_cb);
    // The tracepoint fires after the send, and pacing can put the stamp in the future.
    let sent: u64 = skb.get(&LAYOUT.skb_sent);
    record.time = sent.min(now());
    record.paced_us = ((sent - record.time) / 1000) as u32;
    record.tsval = sock.tsval_at(sent);
    record.has_tsval = sock.0.bits(&LAYOUT.tstamp_ok, 1);
    record.segment_size = cb.get(&LAYOUT.cb_segment_size);
    record.sacked = cb.get(&LAYOUT.cb_sacked);
    record.snd_una = sock.u32(&LAYOUT.snd_una);
    record.snd_nxt = sock.u32(&LAYOUT.snd_nxt);
    record.packets_out = sock.u32(&LAYOUT.packets_out);
    record.rtt_min_us = sock.u32(&LAYOUT.rtt_min);
    record.srtt_us = sock.u32(&LAYOUT.srtt) >> 3;
    record.rto = sock.u32(&LAYOUT.rto);
    record.ca_state = sock.0.bits(&LAYOUT.ca_state, 5);
    record.pending = sock.0.get(&LAYOUT.pending);
    let ticks_since = |field| tick().wrapping_sub(sock.u32(field));
    record.quiet = ticks_since(&LAYOUT.last_ack_tick).min(ticks_since(&LAYOUT.last_data_tick));
    record.congested = (sock.u32(&LAYOUT.undo_marker) != 0).into();
}

/// Has the TC program submit every ACK until this retransmission is answered, and notes in the
/// record whether the path's MTU has fallen.
#[inline(always)]
fn update_flow(socket: &Socket, record: &mut Retransmit) {
    if let Some(flow) = socket.flow()
        && let Some(slot) = Slot::of(&socket.key)
    {
        let sent = record.time + u64::from(record.paced_us) * 1000;
        flow.notice_deadline = sent + late_packet_wait(record.srtt_us);
        flow.cursor(slot).note_retransmission(record.snd_nxt);
        let mtu = flow.sock().u32(&LAYOUT.path_mtu);
        if mtu < flow.path_mtu.into() {
            record.former_mss = flow.sock().u32(&LAYOUT.mss) + u32::from(flow.path_mtu) - mtu;
        }
        flow.path_mtu = mtu.min(u16::MAX.into()) as u16;
    }
}

//! Reports the ACKs that bear on outbound loss, and times a closed window.
//!
//! A connection is ignored until an ACK shows a hole or data is resent, and again once all that has
//! been answered. With SACK a hole shows in the options, and without in a repeated acknowledgment.

use core::mem::MaybeUninit;

use least_ebpf::record::{Ack, AckFields, ack_flag};
use least_ebpf::selector::{Arrival, Sender, after};

use crate::flow::Flow;
use crate::kernel::{Ptr, Sock, now};
use crate::maps::{LAYOUT, Priority, blur, clear, report};
use crate::packet::{Parsed, Skb};

/// Moves the flow on by one ACK, and tells whether its next ones can go without a look.
#[inline(never)]
pub(crate) fn follow(flow: &mut Flow, parsed: &Parsed, skb: Skb, last_ack: u32) -> bool {
    let (packet, sock) = (&parsed.packet, Sock(Ptr(flow.sock as *mut _)));
    let (id, closed) = (flow.id, flow.sock == 0);
    if !closed {
        time_window(flow, sock, packet.window, packet.tick);
        // A socket that CRIU restores is told of SACK after it has connected.
        if flow.has_sack == 0 && sock.has_sack() {
            flow.has_sack = 1;
        }
    }
    let repeats = flow.has_sack == 0 && packet.ack == last_ack && packet.is_pure();
    if !(closed || parsed.has_blocks || repeats || flow.following != 0 || flow.is_recovering()) {
        return flow.closed_since == 0;
    }
    let time = now();
    let patient = time < flow.patient_until;
    if closed && !patient {
        return false;
    }

    let mut ack = MaybeUninit::<Ack>::uninit();
    let ack = clear(&mut ack);
    ack.this = AckFields {
        ack: packet.ack,
        window: packet.window,
        ip_id: packet.ip_id,
    };
    ack.flags = u16::from(packet.has_id) * ack_flag::IP_ID;
    read_sender(flow, sock, ack);
    if flow.following == 0 {
        catch_up(flow, sock);
    } else {
        ack.flags |= u16::from(packet.has_id) * ack_flag::PREVIOUS_IP_ID;
    }
    (ack.previous, ack.repeats) = (flow.selector.last, flow.selector.repeats);
    ack.flags |= u16::from(flow.selector.has_skipped) * ack_flag::RESUMES;
    ack.flags |= u16::from(closed) * ack_flag::LATE;
    ack.flags |= u16::from(packet.is_pure()) * ack_flag::PURE;

    blur(ack);
    let arrival = Arrival {
        fields: ack.this,
        is_pure: packet.is_pure(),
        has_blocks: parsed.has_blocks,
    };
    let sender = Sender {
        snd_nxt: ack.snd_nxt,
        resends: flow.resends,
        recovery_point: flow.recovery_point,
        is_patient: patient,
        has_sack: flow.has_sack != 0,
    };
    let wanted = flow.selector.select(&arrival, &sender);
    if wanted {
        (ack.time, ack.id) = (time, id);
        ack.options_len = parsed.copy_options(skb, &mut ack.options);
        if !report(ack, Priority::Low) {
            flow.dropped = 1;
        }
    }
    // Without SACK, a run of duplicates may begin with what looks like a window update, or like
    // news to a socket that lags behind.
    let is_alert = wanted
        || patient
        || flow.selector.is_following(flow.resends)
        || flow.has_sack == 0 && (flow.selector.repeats != 0 || repeats);
    flow.following = is_alert.into();
    !is_alert && flow.closed_since == 0
}

#[inline(always)]
fn time_window(flow: &mut Flow, sock: Sock, window: u16, tick: u32) {
    if window == 0 && flow.closed_since == 0 {
        flow.closed_since = tick.wrapping_sub(1) | 1;
    } else if window != 0 && flow.closed_since != 0 {
        let since = core::mem::take(&mut flow.closed_since);
        if sock.u32(&LAYOUT.write_seq) != sock.u32(&LAYOUT.snd_nxt) {
            flow.zero_window = flow.zero_window.wrapping_add(tick.wrapping_sub(since));
        }
    }
}

/// Takes from the socket where the ACKs that passed without a look have got to.
#[inline(always)]
fn catch_up(flow: &mut Flow, sock: Sock) {
    let mut last = flow.selector.last;
    last.ack = flow.recovery_point;
    if flow.sock != 0 {
        last.ack = sock.u32(&LAYOUT.snd_una);
        let scale = sock.0.bits(&LAYOUT.snd_wscale, 4);
        last.window = (sock.u32(&LAYOUT.snd_wnd) >> scale) as u16;
    }
    flow.selector.last = last;
    (flow.selector.repeats, flow.selector.has_skipped) = (0, 1);
}

/// Adds the sender's state to `ack`.
#[inline(always)]
fn read_sender(flow: &mut Flow, sock: Sock, ack: &mut Ack) {
    ack.snd_nxt = flow.recovery_point;
    if flow.sock != 0 {
        ack.snd_nxt = sock.u32(&LAYOUT.snd_nxt);
        ack.total_retrans = sock.u32(&LAYOUT.total_retrans);
        ack.mss = sock.u32(&LAYOUT.mss) as u16;
        flow.check_against(sock.u32(&LAYOUT.snd_una));
    }
    // Over loopback an ACK can overtake the update of `snd_nxt`.
    if after(ack.this.ack, ack.snd_nxt) {
        ack.snd_nxt = ack.this.ack;
    }
}

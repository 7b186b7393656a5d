//! Submits the ACKs that bear on outbound loss, and times the peer's closed window.
//!
//! A connection's ACKs take the fast path until one shows a hole or data is retransmitted, and again
//! once the recovery is over. [`least_ebpf::selector`] has the rule.

use least_ebpf::record::{Ack, ack_flag};
use least_ebpf::selector::{Arrival, Sender, after};

use crate::cursor::Cursor;
use crate::flow::Flow;
use crate::kernel::now;
use crate::maps::{LAYOUT, Priority, submit};
use crate::packet::{Parsed, Skb};
use crate::verifier::{flag_if, hide_from_verifier, zeroed};

/// Takes one ACK under the cursor's lock, before the cursor moves. Turns the fast path on or off.
#[inline(never)]
pub(crate) fn follow(flow: &mut Flow, cursor: &mut Cursor, parsed: &Parsed, skb: Skb) -> bool {
    let packet = &parsed.packet;
    time_window(flow, packet.window, packet.tick);
    // A socket that CRIU restores is told of SACK after it has connected.
    if cursor.lacks_sack != 0 && flow.sock().has_sack() {
        cursor.lacks_sack = 0;
    }
    let recovery = cursor.recovery();
    let is_repeated = cursor.is_repeated_ack(packet);
    if cursor.is_fast() && !parsed.has_blocks && !is_repeated {
        cursor.set_fast(flow.closed_since == 0, recovery.retransmits);
        flow.selector.is_behind = 1;
        return false;
    }

    zeroed!(let ack: Ack);
    describe(parsed, ack);
    read_sender(flow, ack);
    let selector = &mut flow.selector;
    if selector.is_behind != 0 {
        selector.resume(cursor.inflow.last_ack, cursor.last_window);
    } else if packet.has_id != 0 {
        // A connection keeps its IP version, so the previous packet had an IP ID too.
        ack.flags |= ack_flag::PREVIOUS_IP_ID;
    }
    if selector.has_skipped != 0 {
        ack.flags |= ack_flag::RESUMES;
    }
    ack.previous = selector.last;
    ack.repeats = selector.repeats;

    hide_from_verifier(ack);
    let arrival = Arrival {
        fields: ack.this,
        is_pure: packet.is_pure(),
        has_blocks: parsed.has_blocks,
    };
    let sender = Sender {
        snd_nxt: ack.snd_nxt,
        retransmits: recovery.retransmits,
        recovery_point: recovery.point,
        awaits_notice: ack.time < flow.notice_deadline,
        has_sack: cursor.lacks_sack == 0,
    };
    let is_wanted = flow.selector.select(&arrival, &sender);
    if is_wanted {
        send(flow, parsed, skb, ack);
    }
    // Without SACK, the first duplicate ACK looks like a window update if the reader has made room.
    let needs_next = is_wanted
        || sender.awaits_notice
        || flow.selector.is_following(recovery.retransmits)
        || !sender.has_sack && (flow.selector.repeats != 0 || is_repeated);
    flow.selector.is_behind = (!needs_next).into();
    cursor.set_fast(!needs_next && flow.closed_since == 0, recovery.retransmits);
    is_wanted
}

/// Submits an ACK that found the cursor locked, unless it would have passed on the fast path.
#[inline(never)]
pub(crate) fn submit_unordered(
    flow: &mut Flow,
    cursor: &Cursor,
    parsed: &Parsed,
    skb: Skb,
) -> bool {
    let is_wanted =
        parsed.has_blocks || !cursor.is_fast() || cursor.is_repeated_ack(&parsed.packet);
    if is_wanted {
        zeroed!(let ack: Ack);
        describe(parsed, ack);
        read_sender(flow, ack);
        send(flow, parsed, skb, ack);
    }
    is_wanted
}

/// Fills in what the headers tell.
#[inline(always)]
pub(crate) fn describe(parsed: &Parsed, ack: &mut Ack) {
    let packet = &parsed.packet;
    ack.this.ack = packet.ack;
    ack.this.window = packet.window;
    ack.this.ip_id = packet.ip_id;
    ack.flags = flag_if(packet.has_id, ack_flag::IP_ID) | flag_if(packet.is_pure(), ack_flag::PURE);
}

/// Fills in the time and the sending socket's state.
#[inline(always)]
fn read_sender(flow: &Flow, ack: &mut Ack) {
    let sock = flow.sock();
    ack.time = now();
    ack.id = flow.id;
    ack.snd_nxt = sock.u32(&LAYOUT.snd_nxt);
    ack.total_retrans = sock.u32(&LAYOUT.total_retrans);
    ack.mss = sock.u32(&LAYOUT.mss) as u16;
    // Over veth or loopback, an ACK can overtake the update of `snd_nxt`.
    if after(ack.this.ack, ack.snd_nxt) {
        ack.snd_nxt = ack.this.ack;
    }
}

#[inline(always)]
fn send(flow: &mut Flow, parsed: &Parsed, skb: Skb, ack: &mut Ack) {
    ack.options_len = parsed.copy_options(skb, &mut ack.options);
    if !submit(ack, Priority::Low) {
        flow.acks_dropped = 1;
    }
}

/// Adds up how long the peer's window is closed. `closed_since` is made odd, since 0 means open.
#[inline(always)]
fn time_window(flow: &mut Flow, window: u16, tick: u32) {
    if window == 0 && flow.closed_since == 0 {
        flow.closed_since = tick.wrapping_sub(1) | 1;
    } else if window != 0 && flow.closed_since != 0 {
        let since = core::mem::take(&mut flow.closed_since);
        let sock = flow.sock();
        if sock.u32(&LAYOUT.write_seq) != sock.u32(&LAYOUT.snd_nxt) {
            flow.zero_window = flow.zero_window.wrapping_add(tick.wrapping_sub(since));
        }
    }
}

//! The programs that see each arriving packet.
//!
//! Most packets are passed over at their [`Slot`]: no watched connection has their ports, or they are
//! just what its cursor expects. That is the fast path. The slow path finds the packet's [`Flow`], and
//! has [`acks`] and [`data`] submit what bears on a verdict.

use core::hint::black_box;

use aya_ebpf::macros::{classifier, map, socket_filter};
use aya_ebpf::maps::ProgramArray;
use aya_ebpf::programs::{SkBuffContext, TcContext};
use least_ebpf::inflow::{Next, Packet, tcp_flag};
use least_ebpf::selector::after;

use crate::closed::lingering;
use crate::cursor::{Cursor, wire_segments};
use crate::explain::{Why, explain};
use crate::flow::{Flow, flows};
use crate::kernel::{Net, Sock};
use crate::maps::LAYOUT;
use crate::packet::{MAX_LAG, Parsed, QuickParse, Skb, parse_quickly};
use crate::slot::Slot;
use crate::verifier::{hide_from_verifier, zeroed};
use crate::{acks, atomic, data};

/// `TCX_NEXT`: go on as if this program were not there.
const NEXT: i32 = -1;

/// For devices with an Ethernet header, loopback among them.
#[classifier]
fn least_ethernet(ctx: TcContext) -> i32 {
    const ETH_HLEN: u32 = 14;
    observe(Skb(ctx.skb.skb), ETH_HLEN);
    NEXT
}

/// For devices with another link header, or none.
#[classifier]
fn least_other(ctx: TcContext) -> i32 {
    let skb = Skb(ctx.skb.skb);
    let mac_len = skb.kernel().get::<u16>(&LAYOUT.skb_mac_len) as u8;
    observe(skb, mac_len.into());
    NEXT
}

/// Holds `least_tapped`.
#[map]
static TAPPED: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// For kernels without TCX: the filter of a packet socket, which accepts nothing.
///
/// A filter must fit in `net.core.optmem_max`, 20 kB by default, so the slow path is another
/// program. A program that jumps to another may call no function.
#[socket_filter]
fn least_tap(ctx: SkBuffContext) -> i64 {
    if needs_slow_path::<false>(Skb(ctx.skb.skb), 0) {
        // SAFETY: the program there takes the same context.
        unsafe { TAPPED.tail_call(&ctx, 0) };
    }
    0
}

#[socket_filter]
fn least_tapped(ctx: SkBuffContext) -> i64 {
    slow_path(Skb(ctx.skb.skb), 0);
    0
}

/// The two paths are called in turn, and not one from the other, so each has the whole stack.
#[inline(always)]
fn observe(skb: Skb, network: u32) {
    if needs_slow_path_at_tc(skb, network) {
        slow_path(skb, network);
    }
}

#[inline(never)]
fn needs_slow_path_at_tc(skb: Skb, network: u32) -> bool {
    needs_slow_path::<true>(skb, network)
}

/// Tries the fast path. `DIRECT` if the program may read the packet in place.
#[inline(always)]
fn needs_slow_path<const DIRECT: bool>(skb: Skb, network: u32) -> bool {
    match parse_quickly::<DIRECT>(skb, network) {
        QuickParse::NotTcp => return false,
        QuickParse::Tcp(headers) => {
            let [local, remote] = headers.ports();
            let Some(slot) = Slot::at(local, remote) else {
                return false;
            };
            if !slot.is_in_use() {
                slot.note_unwatched(&headers.numbers());
                return false;
            }
            let packet = headers.packet(skb);
            let cursor = &mut slot.cursor;
            // A host that forwards to a container sees the same packet on its own devices too.
            if headers.is_plain::<DIRECT>(skb)
                && cursor.may_pass(&packet)
                && cursor.device == skb.kernel().get::<u64>(&LAYOUT.skb_dev)
                && cursor.pass(packet)
            {
                return false;
            }
        }
        QuickParse::Unusual => {}
    }
    !skb.is_for_another_device()
}

/// Gives the packet to its connection, if it has one, and tells whether that connection took it.
#[inline(never)]
fn slow_path(skb: Skb, network: u32) -> bool {
    zeroed!(let parsed: Parsed);
    if !parsed.read(skb, network) {
        return false;
    }
    let Some(slot) = Slot::of(&parsed.key) else {
        return false;
    };
    if !slot.is_in_use() {
        slot.note_unwatched(&parsed.packet);
        return false;
    }
    let device = skb.kernel().follow(&LAYOUT.skb_dev);
    parsed.device = device.0 as u64;
    parsed.key.netns = Net(device.follow(&LAYOUT.dev_net)).inode();
    parsed.has_blocks = parsed.read_options(skb);
    hide_from_verifier(parsed);
    if let Some(flow) = flows().get(&parsed.key) {
        let cursor = flow.cursor(slot);
        return on_packet(flow, cursor, parsed, skb);
    }
    slot.note_unwatched(&parsed.packet);
    match lingering().get(&parsed.key) {
        Some(closed) => parsed.is_ack() && closed.on_packet(parsed, skb),
        None => {
            explain(Why::Unknown, parsed.ports());
            false
        }
    }
}

/// Takes a packet of a watched connection, and tells whether it moved the cursor.
#[inline(always)]
fn on_packet(flow: &mut Flow, cursor: &mut Cursor, parsed: &mut Parsed, skb: Skb) -> bool {
    let counted = parsed.packet.segments;
    if !parsed.is_ack() {
        if parsed.packet.flags & tcp_flag::RST != 0 {
            flow.saw_reset = 1;
        } else if parsed.packet.flags & tcp_flag::ACK != 0 {
            flow.syn_again = 1;
        }
        atomic::add(&mut flow.other_packets, counted.into());
        return false;
    }
    // The fast path once more: for a first packet, and for a cursor that lies in its flow.
    if cursor.device == 0 {
        cursor.device = parsed.device;
    }
    if pass(cursor, parsed) {
        return true;
    }
    if !fits_socket(flow.sock(), &parsed.packet) {
        explain(Why::OutOfWindow, parsed.ports());
        return false;
    }
    parsed.packet.segments = wire_segments(&parsed.packet, cursor.mss);
    parsed.id = flow.id;
    hide_from_verifier(parsed);
    let Some(old) = cursor.try_lock_for(flow.tag()) else {
        atomic::add(&mut flow.other_packets, counted.into());
        acks::submit_unordered(flow, cursor, parsed, skb);
        hide_from_verifier(parsed);
        data::submit_unordered(flow, cursor, parsed);
        return false;
    };
    parsed.next = old;
    if is_seen_twice(flow, cursor, parsed, skb, old) {
        explain(Why::SeenTwice, parsed.ports());
    } else {
        acks::follow(flow, cursor, parsed, skb);
        hide_from_verifier(parsed);
        // LLVM drops a result that no caller uses, and leaves in r0 what was last there. The
        // verifier rejects a function that returns a pointer to the stack.
        black_box(data::follow(flow, cursor, parsed));
        cursor.count(&parsed.packet, counted);
    }
    // If a new connection has reused the flow's memory meanwhile, the lock there is not ours.
    if atomic::fresh(&flow.id) == parsed.id || !flow.holds(cursor) {
        cursor.unlock(old, parsed.next);
    }
    true
}

#[inline(never)]
fn pass(cursor: &mut Cursor, parsed: &Parsed) -> bool {
    !parsed.has_blocks
        && cursor.device == parsed.device
        && cursor.may_pass(&parsed.packet)
        && cursor.pass(parsed.packet)
}

/// Whether another device has just shown this very packet. User space leaves bridge ports and bond
/// members out, and this covers other stacked devices.
#[inline(always)]
fn is_seen_twice(
    flow: &mut Flow,
    cursor: &mut Cursor,
    parsed: &Parsed,
    skb: Skb,
    next: Next,
) -> bool {
    let packet = &parsed.packet;
    let digest = u64::from(parsed.checksum) << 48
        ^ u64::from(packet.ip_id) << 32
        ^ skb.kernel().get::<u64>(&LAYOUT.skb_head);
    let was_on_fast_path =
        cursor.is_fast() && packet.successor() == next && packet.ack == cursor.inflow.last_ack;
    if parsed.device != cursor.device && (digest == flow.last_packet || was_on_fast_path) {
        return true;
    }
    flow.last_packet = digest;
    cursor.device = parsed.device;
    false
}

/// Whether the packet's numbers are the socket's. Behind SYNPROXY they are not yet.
#[inline(always)]
fn fits_socket(sock: Sock, packet: &Packet) -> bool {
    /// Old duplicates lag the receive window by up to a send buffer, which can be this large.
    const MARGIN: u32 = 64 << 20;
    let oldest = sock.u32(&LAYOUT.snd_una).wrapping_sub(MAX_LAG);
    let offset = packet.seq.wrapping_sub(sock.u32(&LAYOUT.rcv_nxt));
    let window = sock.u32(&LAYOUT.rcv_wnd);
    after(packet.ack, oldest)
        && !after(packet.ack, sock.u32(&LAYOUT.write_seq))
        && offset.wrapping_add(MARGIN) < window.saturating_add(2 * MARGIN)
}

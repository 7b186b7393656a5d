//! The programs that see each arriving packet, and pick those that need a look.

use core::mem::MaybeUninit;

use aya_ebpf::macros::{classifier, map, socket_filter};
use aya_ebpf::maps::ProgramArray;
use aya_ebpf::programs::{SkBuffContext, TcContext};
use least_ebpf::inflow::{Packet, tcp_flag};
use least_ebpf::selector::after;

use crate::bucket::{Bucket, bucket};
use crate::explain::{Why, explain};
use crate::flow::Flow;
use crate::kernel::{Net, Ptr, Sock};
use crate::maps::{LAYOUT, blur, clear, flows, lingering};
use crate::packet::{Glance, Parsed, Skb, glance};
use crate::{acks, atomic, data};

/// `TCX_NEXT`: go on as if this program were not there.
const NEXT: i32 = -1;

/// For devices with an Ethernet header, loopback among them.
#[classifier]
fn least_ethernet(ctx: TcContext) -> i32 {
    observe(Skb(ctx.skb.skb), 14);
    NEXT
}

/// For devices with another link header, or none.
#[classifier]
fn least_other(ctx: TcContext) -> i32 {
    let skb = Skb(ctx.skb.skb);
    observe(
        skb,
        (skb.kernel().get::<u16>(&LAYOUT.skb_mac_len) as u8).into(),
    );
    NEXT
}

/// Holds `least_tapped`.
#[map]
static TAPPED: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// For kernels without TCX: the filter of a packet socket, which accepts nothing.
///
/// A filter must fit in `net.core.optmem_max`, 20 kB by default, so the look is another program's.
/// A program that jumps to another may call no function.
#[socket_filter]
fn least_tap(ctx: SkBuffContext) -> i64 {
    if is_worth_a_look::<false>(Skb(ctx.skb.skb), 0) {
        // SAFETY: the program there takes the same context.
        unsafe { TAPPED.tail_call(&ctx, 0) };
    }
    0
}

#[socket_filter]
fn least_tapped(ctx: SkBuffContext) -> i64 {
    inspect(Skb(ctx.skb.skb), 0);
    0
}

/// Two calls, one after the other, so that they share the 512 bytes of stack.
#[inline(always)]
fn observe(skb: Skb, network: u32) {
    if needs_look(skb, network) {
        inspect(skb, network);
    }
}

#[inline(never)]
fn needs_look(skb: Skb, network: u32) -> bool {
    is_worth_a_look::<true>(skb, network)
}

/// `DIRECT` if the program may read the packet in place.
#[inline(always)]
fn is_worth_a_look<const DIRECT: bool>(skb: Skb, network: u32) -> bool {
    match glance::<DIRECT>(skb, network) {
        Glance::NotTcp => return false,
        Glance::Tcp(headers) => {
            let [local, remote] = headers.ports();
            let Some(bucket) = bucket(local, remote) else {
                return false;
            };
            if !bucket.is_in_use()
                || headers.is_plain::<DIRECT>(skb) && passes(bucket, skb, &headers.packet(skb))
            {
                return false;
            }
        }
        Glance::Unsure => {}
    }
    !skb.is_for_another_device()
}

/// Takes a packet if it is just the next of the bucket's owner.
#[inline(always)]
fn passes(bucket: &mut Bucket, skb: Skb, packet: &Packet) -> bool {
    if !bucket.expects(packet) {
        return false;
    }
    // A host that forwards to a container sees the same packet on its own devices.
    let device = skb.kernel().follow(&LAYOUT.skb_dev);
    if bucket.device == 0 && !skb.is_for_another_device() && netns_of(device) == bucket.netns {
        bucket.device = device.0 as u64;
    }
    bucket.device == device.0 as u64 && bucket.inflow.take_expected(packet)
}

#[inline(always)]
fn netns_of(device: Ptr) -> u32 {
    Net(device.follow(&LAYOUT.dev_net)).inode()
}

#[inline(never)]
fn inspect(skb: Skb, network: u32) -> bool {
    let mut parsed = MaybeUninit::<Parsed>::uninit();
    let parsed = clear(&mut parsed);
    if !parsed.read(skb, network) {
        return false;
    }
    let ports = [parsed.key.local_port, parsed.key.remote_port];
    let Some(bucket) = bucket(ports[0], ports[1]) else {
        return false;
    };
    if !bucket.is_in_use() {
        return false;
    }
    let device = skb.kernel().follow(&LAYOUT.skb_dev);
    parsed.key.netns = netns_of(device);
    let Some(flow) = flows()
        .get(&parsed.key)
        .or_else(|| lingering().get(&parsed.key))
    else {
        explain(Why::Unknown, ports);
        return false;
    };
    let id = flow.id;
    let flags = parsed.packet.flags;
    if flags & (tcp_flag::SYN | tcp_flag::RST | tcp_flag::ACK) != tcp_flag::ACK {
        flow.saw_reset |= u8::from(flags & tcp_flag::RST != 0);
        flow.syn_again |= u8::from(flags & tcp_flag::RST == 0 && flags & tcp_flag::ACK != 0);
        return false;
    }
    if is_seen_twice(flow, bucket, parsed, skb, device.0 as u64) {
        explain(Why::SeenTwice, ports);
        return false;
    }
    if !fits_socket(flow, &parsed.packet) {
        explain(Why::OutOfWindow, ports);
        return false;
    }
    parsed.has_blocks = parsed.read_options(skb);
    blur(parsed);

    let is_owner = bucket.owner == flow.tag();
    let last_ack = if is_owner {
        bucket.inflow.last_ack
    } else {
        flow.inflow.last_ack
    };
    parsed.is_calm = acks::follow(flow, parsed, skb, last_ack);
    blur(parsed);
    parsed.is_calm &= data::follow(flow, bucket, parsed);
    blur(parsed);
    if atomic::fresh(&flow.id) != id {
        // The connection has closed on another CPU, and its memory is another's by now.
        (flow.following, flow.unseen, flow.data_unseen) = (0, 1, 1);
    } else if flow.sock != 0 {
        settle(flow, bucket, parsed.key.netns, parsed.is_calm);
    }
    true
}

/// User space leaves bridge ports and bond members out. This covers other stacked devices.
#[inline(always)]
fn is_seen_twice(flow: &mut Flow, bucket: &Bucket, parsed: &Parsed, skb: Skb, device: u64) -> bool {
    let digest = u64::from(parsed.checksum) << 48
        ^ u64::from(parsed.packet.ip_id) << 32
        ^ skb.kernel().get::<u64>(&LAYOUT.skb_head);
    let has_passed = bucket.owner == flow.tag()
        && bucket.is_calm()
        && bucket.device != device
        && bucket.inflow.was_last(&parsed.packet);
    if has_passed || digest == flow.last_packet && device != flow.last_device {
        return true;
    }
    (flow.last_packet, flow.last_device) = (digest, device);
    false
}

/// Whether the packet's numbers are the socket's. Behind SYNPROXY they are not yet.
#[inline(always)]
fn fits_socket(flow: &Flow, packet: &Packet) -> bool {
    const MAX_AGE: u32 = 1 << 24;
    const MAX_WINDOW: u32 = 1 << 30;
    if flow.sock == 0 {
        return flow.recovery_point.wrapping_sub(packet.ack) < MAX_WINDOW;
    }
    let sock = Sock(Ptr(flow.sock as *mut _));
    let oldest = sock.u32(&LAYOUT.snd_una).wrapping_sub(MAX_AGE);
    let (rcv_nxt, window) = (sock.u32(&LAYOUT.rcv_nxt), sock.u32(&LAYOUT.rcv_wnd));
    after(packet.ack, oldest)
        && !after(packet.ack, sock.u32(&LAYOUT.write_seq))
        && packet.seq.wrapping_sub(rcv_nxt).wrapping_add(4 * MAX_AGE)
            < window.saturating_add(8 * MAX_AGE)
}

/// Lets the connection's next packets pass, or has them looked at.
///
/// A retransmission on another CPU changes the flow first and the bucket after. arm64 may show
/// those in either order, and no barrier is open to every kernel's eBPF. So the bucket's count must
/// be the one that the look before this had seen already.
#[inline(always)]
fn settle(flow: &mut Flow, bucket: &mut Bucket, netns: u32, is_calm: bool) {
    let resends = atomic::fresh(&bucket.resends);
    let is_calm = core::mem::replace(&mut flow.bucket_resends, resends) == resends && is_calm;
    if bucket.owner != flow.tag() {
        if !is_calm || !bucket.is_vacant() {
            return;
        }
        flow.occupy(bucket, netns);
    }
    (bucket.device, bucket.lacks_sack) = (flow.last_device, (flow.has_sack == 0).into());
    if is_calm && !flow.is_recovering() {
        bucket.calm_at = resends;
    } else {
        bucket.alert();
    }
}

//! Submits what this host's kernel drops of a watched connection, by the kernel's own reason.

use core::mem::swap;

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use least_ebpf::record::{Dropped, Tuple};

use crate::flow::flows;
use crate::kernel::{IPPROTO_TCP, Net, Ptr, Sock, mapped, now};
use crate::maps::{CONFIG, LAYOUT, Priority, loaded, submit};
use crate::packet::{Ipv4, Ipv6, TcpHeader};
use crate::slot::Slot;
use crate::socket::{Socket, stage};
use crate::verifier::zeroed;

#[btf_tracepoint(function = "kfree_skb")]
fn least_drop(ctx: BtfTracePointContext) {
    if loaded(&CONFIG.drop_arguments) < 3 {
        return;
    }
    let reason: u32 = ctx.arg(2);
    let is_loss = CONFIG.loss_reasons.get(reason as usize);
    if is_loss.is_some_and(|is_loss| loaded(is_loss) != 0) {
        let receiver = if loaded(&CONFIG.drop_arguments) > 3 {
            ctx.arg::<u64>(3)
        } else {
            0
        };
        on_drop(Ptr(ctx.arg(0)), reason, core::hint::black_box(receiver));
    }
}

#[inline(always)]
fn on_drop(skb: Ptr, reason: u32, receiver: u64) -> Option<()> {
    let head = skb.follow_typed(&LAYOUT.skb_head);
    let network = head.add(skb.get_typed::<u16>(&LAYOUT.skb_network).into());
    zeroed!(let key: Tuple);
    let ip: Ipv4 = network.read();
    let (header, length) = if ip.version_and_words >> 4 == 4 {
        key.local = mapped(ip.source);
        key.remote = mapped(ip.destination);
        let header = u16::from(ip.version_and_words & 0xf) * 4;
        (ip.protocol == IPPROTO_TCP)
            .then_some((header, u16::from_be(ip.length).wrapping_sub(header)))?
    } else {
        let ip: Ipv6 = network.read();
        key.local = ip.source;
        key.remote = ip.destination;
        (ip.next == IPPROTO_TCP).then_some((40, u16::from_be(ip.length)))?
    };
    let tcp: TcpHeader = network.add(header.into()).read();
    let is_inbound = skb.get_typed::<u32>(&LAYOUT.skb_device_in) != 0;
    let is_pure = length == u16::from(tcp.words >> 4) * 4;
    if is_pure && !is_inbound {
        return None;
    }
    key.local_port = tcp.source;
    key.remote_port = tcp.destination;
    if is_inbound {
        swap(&mut key.local, &mut key.remote);
        swap(&mut key.local_port, &mut key.remote_port);
    }
    let sock = if receiver != 0 {
        receiver
    } else {
        skb.get(&LAYOUT.skb_sock)
    };
    let id = connection(skb, Sock(Ptr(sock as *mut _)), key, is_inbound)?;

    let shared = head.add(skb.get_typed::<u32>(&LAYOUT.skb_end) as usize);
    let segments = shared.get::<u16>(&LAYOUT.gso_segs).max(1);
    let record = Dropped {
        time: now(),
        id,
        reason,
        segments,
        // 0, 1 or 2, as `Dropped::kind` lists them, without a branch.
        kind: u16::from(is_inbound) + u16::from(is_pure),
    };
    submit(&record, Priority::Low).then_some(())
}

/// The watched connection that the packet belongs to. `key` has this host's end as the local one.
#[inline(always)]
fn connection(skb: Ptr, sock: Sock, key: &mut Tuple, is_inbound: bool) -> Option<u64> {
    // There is no device before routing, nor once TCP has the packet.
    let netns = || match skb.follow(&LAYOUT.skb_dev) {
        device if device.is_null() => 0,
        device => Net(device.follow(&LAYOUT.dev_net)).inode(),
    };
    // Across veth, a packet still points to the socket that sent it.
    if !sock.0.is_null()
        && let Some(socket) = Socket::of(sock).filter(|socket| socket.stage == stage::OPEN)
        && (!is_inbound || socket.ports == [key.local_port, key.remote_port])
    {
        let is_here = is_inbound || [0, socket.key.netns].contains(&netns());
        return is_here.then_some(socket.id);
    }
    let slot = Slot::of(key).filter(|slot| slot.flows != 0)?;
    key.netns = match netns() {
        0 => slot.netns,
        netns => netns,
    };
    Some(flows().get(key)?.id)
}

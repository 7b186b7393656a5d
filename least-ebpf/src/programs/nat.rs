//! Learns the addresses that a connection has on the wire.
//!
//! TC ingress comes before netfilter undoes a translation, so the ACKs of a translated connection
//! do not bear its socket's addresses. They mirror those of its outgoing packets.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use bytemuck::Zeroable;
use least_ebpf::record::Tuple;

use crate::kernel::{IPPROTO_TCP, Net, Ptr, Sock, mapped};
use crate::maps::LAYOUT;
use crate::packet::{Ipv4, Ipv6, is_extension};
use crate::socket::{Socket, stage};

#[btf_tracepoint(function = "net_dev_queue")]
fn least_nat(ctx: BtfTracePointContext) {
    let skb = Ptr(ctx.arg(0));
    let sock = skb.follow_typed(&LAYOUT.skb_sock);
    if !sock.is_null()
        && sock.get_typed::<u16>(&LAYOUT.protocol) == IPPROTO_TCP.into()
        && let Some(socket) = Socket::of(Sock(sock))
        && socket.is_nat_checked == 0
        && socket.stage == stage::OPEN
    {
        locate(socket, skb);
    }
}

#[inline(always)]
fn locate(socket: &mut Socket, skb: Ptr) {
    const LOOPBACK_INDEX: u32 = 1;
    let device = skb.follow(&LAYOUT.skb_dev);
    if Net(device.follow(&LAYOUT.dev_net)).inode() != socket.key.netns {
        return;
    }
    socket.is_nat_checked = 1;
    // A packet is fully translated before it crosses loopback, and so is its answer.
    if device.get::<u32>(&LAYOUT.dev_index) == LOOPBACK_INDEX {
        return;
    }
    let mut key = Tuple::zeroed();
    key.netns = socket.key.netns;
    if !read_addresses(skb, &mut key) || same(&key, &socket.key) {
        return;
    }
    let flow = socket.flow();
    if flow.is_some_and(|flow| flow.rekey(&socket.key, &key)) {
        socket.key = key;
    }
}

/// Compares by words and without a branch. `==` would compare byte by byte.
#[inline(always)]
fn same(a: &Tuple, b: &Tuple) -> bool {
    let a: &[u64; 5] = bytemuck::must_cast_ref(a);
    let b: &[u64; 5] = bytemuck::must_cast_ref(b);
    (0..5).fold(0, |bits, word| bits | a[word] ^ b[word]) == 0
}

/// Reads an outgoing packet's addresses. Gives false if the packet is not TCP, as under IPsec.
#[inline(always)]
fn read_addresses(skb: Ptr, key: &mut Tuple) -> bool {
    let head = skb.follow(&LAYOUT.skb_head);
    let network = head.add(skb.get::<u16>(&LAYOUT.skb_network).into());
    let transport = head.add(skb.get::<u16>(&LAYOUT.skb_transport).into());
    [key.local_port, key.remote_port] = transport.read();
    let ip: Ipv4 = network.read();
    if ip.version_and_words >> 4 == 4 {
        key.local = mapped(ip.source);
        key.remote = mapped(ip.destination);
        return ip.protocol == IPPROTO_TCP;
    }
    let ip: Ipv6 = network.read();
    key.local = ip.source;
    key.remote = ip.destination;
    ip.next == IPPROTO_TCP || is_extension(ip.next)
}

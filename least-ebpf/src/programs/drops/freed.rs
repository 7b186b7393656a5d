//! Reads a packet that is being freed: its headers, its addresses before and after NAT, and where it is.

use bytemuck::{Pod, Zeroable};
use least_ebpf::config::drop_trait;
use least_ebpf::inflow::tcp_flag;
use least_ebpf::layout::ABSENT;
use least_ebpf::record::{Address, Tuple, drop_flag};

use crate::kernel::{IPPROTO_TCP, Net, Ptr, Sock, mapped};
use crate::maps::{LAYOUT, loaded};
use crate::packet::{Ipv4, Ipv6, TcpHeader};
use crate::verifier::flag_if;

#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub(super) struct Freed {
    /// The addresses as the sender has them and as the receiver does. Their namespaces are not set.
    pub(super) sender: Tuple,
    pub(super) receiver: Tuple,
    /// The socket that the kernel names as the receiver, and the one that owns the packet; or 0.
    pub(super) receiving_sock: u64,
    pub(super) owning_sock: u64,
    /// The device, and the namespace with its inode; or 0.
    pub(super) device: u64,
    pub(super) net: u64,
    pub(super) netns: u32,
    pub(super) reason: u32,
    pub(super) seq: u32,
    /// The length of the payload.
    pub(super) len: u32,
    /// The [`drop_flag`]s that hold for both ends.
    pub(super) flags: u16,
    pub(super) tcp_flags: u8,
    /// The reason's [`drop_trait`]s.
    pub(super) traits: u8,
    /// 1 if the packet came into this namespace by a device, and so was not just sent from it.
    pub(super) has_arrived: u8,
    /// 1 if this namespace translates its addresses.
    pub(super) is_translated: u8,
}

/// The kernel's `struct nf_conntrack_tuple`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct ConntrackTuple {
    source: Address,
    source_port: u16,
    family: u16,
    destination: Address,
    destination_port: u16,
    protocol: u8,
    direction: u8,
}

impl Freed {
    #[inline(always)]
    pub(super) fn is_handshake(&self) -> bool {
        self.flags & drop_flag::HANDSHAKE != 0
    }

    /// Reads the headers, and tells whether the packet is TCP and no reset.
    #[inline(never)]
    pub(super) fn read(&mut self, skb: Ptr) -> bool {
        let head = skb.follow_typed(&LAYOUT.skb_head);
        // A packet that this machine has put in a tunnel still knows where its own headers are.
        let is_tcp = self.read_headers(head.add(skb.get_typed::<u16>(&LAYOUT.skb_network).into()))
            || skb.bits(&LAYOUT.skb_is_tunnelled, 1) != 0
                && self.read_headers(head.add(skb.get::<u16>(&LAYOUT.skb_inner_network).into()));
        if !is_tcp || self.tcp_flags & tcp_flag::RST != 0 {
            return false;
        }
        self.flags = flag_if(self.len != 0, drop_flag::DATA);
        if self.tcp_flags & tcp_flag::SYN != 0 {
            self.flags = drop_flag::HANDSHAKE;
        }
        self.owning_sock = skb.get(&LAYOUT.skb_sock);
        self.receiver = mirrored(&self.sender);
        if loaded(&LAYOUT.skb_conntrack) != ABSENT && loaded(&LAYOUT.conntrack_tuple) != ABSENT {
            let conntrack: u64 = skb.get_typed(&LAYOUT.skb_conntrack);
            self.is_translated = (conntrack != 0 && self.undo_nat(conntrack)).into();
        }
        true
    }

    #[inline(never)]
    fn read_headers(&mut self, network: Ptr) -> bool {
        let ip: Ipv4 = network.read();
        let (header, length) = if ip.version_and_words >> 4 == 4 && ip.protocol == IPPROTO_TCP {
            self.sender.local = mapped(ip.source);
            self.sender.remote = mapped(ip.destination);
            let header = u16::from(ip.version_and_words & 0xf) * 4;
            (header, u16::from_be(ip.length).wrapping_sub(header))
        } else if ip.version_and_words >> 4 == 6 {
            let ip: Ipv6 = network.read();
            if ip.next != IPPROTO_TCP {
                return false;
            }
            self.sender.local = ip.source;
            self.sender.remote = ip.destination;
            (size_of::<Ipv6>() as u16, u16::from_be(ip.length))
        } else {
            return false;
        };
        let tcp: TcpHeader = network.add(header.into()).read();
        self.sender.local_port = tcp.source;
        self.sender.remote_port = tcp.destination;
        self.seq = u32::from_be(tcp.seq);
        // BIG TCP leaves the IP length 0, which wraps to a length that is not.
        self.len = length.wrapping_sub(u16::from(tcp.words >> 4) * 4).into();
        self.tcp_flags = tcp.flags;
        true
    }

    /// Takes both ends' addresses from the packet's conntrack entry, and tells whether it has done so.
    ///
    /// The entry has a tuple for each direction, as its packets come into the namespace. So this
    /// packet's tuple is the sender's view, and the other direction's is the receiver's.
    #[inline(never)]
    fn undo_nat(&mut self, conntrack: u64) -> bool {
        /// The low bits hold the `ip_conntrack_info`, whose values from 3 on are for replies.
        const INFO: u64 = 7;
        const IS_REPLY: u64 = 3;
        /// Each tuple follows two pointers of a hash list.
        const STRIDE: usize = 16 + size_of::<ConntrackTuple>();
        let tuples = Ptr((conntrack & !INFO) as *mut _).at(&LAYOUT.conntrack_tuple);
        let own_offset = flag_if(conntrack & INFO >= IS_REPLY, STRIDE);
        let own: ConntrackTuple = tuples.add(own_offset).read();
        let other: ConntrackTuple = tuples.add(STRIDE - own_offset).read();
        // The ports are those before or after the translation, unless a rule has rewritten them.
        let fits = [own.source_port, other.destination_port].contains(&self.sender.local_port)
            && [own.destination_port, other.source_port].contains(&self.sender.remote_port);
        if fits {
            own.copy_to(&mut self.sender);
            other.copy_to(&mut self.receiver);
        }
        fits
    }

    /// Finds the device and the namespace. There is no device before routing, nor once TCP has the
    /// packet, and then a socket tells the namespace.
    #[inline(never)]
    pub(super) fn locate(&mut self, skb: Ptr) -> bool {
        if self.traits & drop_trait::QUEUED_IN_SOCKET == 0 {
            self.device = skb.get(&LAYOUT.skb_dev);
        }
        let sock = |address: u64| Sock(Ptr(address as *mut _));
        let net = if self.device != 0 {
            Net(Ptr(self.device as *mut _).follow(&LAYOUT.dev_net))
        } else if self.receiving_sock != 0 {
            sock(self.receiving_sock).net()
        } else {
            sock(self.owning_sock).net()
        };
        self.net = net.0.0 as u64;
        self.netns = net.inode();
        let has_device_in = skb.get::<u32>(&LAYOUT.skb_device_in) != 0;
        self.has_arrived = (has_device_in || self.traits & drop_trait::ON_ARRIVAL != 0).into();
        self.netns != 0
    }
}

impl ConntrackTuple {
    /// Gives `key` the view of the end that sends with this tuple.
    #[inline(always)]
    fn copy_to(&self, key: &mut Tuple) {
        const AF_INET: u16 = 2;
        key.local_port = self.source_port;
        key.remote_port = self.destination_port;
        key.local = self.source;
        key.remote = self.destination;
        if self.family == AF_INET {
            key.local = mapped(self.source[0]);
            key.remote = mapped(self.destination[0]);
        }
    }
}

/// The other end's view, where nothing between the two translates addresses.
#[inline(always)]
pub(super) fn mirrored(key: &Tuple) -> Tuple {
    Tuple {
        netns: 0,
        local_port: key.remote_port,
        remote_port: key.local_port,
        local: key.remote,
        remote: key.local,
    }
}

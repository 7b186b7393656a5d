//! Reads the headers of an arriving packet.

use core::hint::black_box;
use core::mem::MaybeUninit;

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_skb_load_bytes;
use bytemuck::{Pod, Zeroable};
use least_ebpf::inflow::{Next, Packet, tcp_flag};
use least_ebpf::record::{Address, MAX_OPTIONS, Tuple};

use crate::kernel::{IPPROTO_TCP, Ptr, mapped, tick};
use crate::verifier::hide_from_verifier;

/// The largest window that TCP can offer (RFC 7323, section 2.3).
pub(crate) const MAX_WINDOW: u32 = 1 << 30;
/// The most bytes by which a packet that other packets have overtaken is taken to lag them.
pub(crate) const MAX_LAG: u32 = 1 << 24;
const OPTION_END: u8 = 0;
const OPTION_NOP: u8 = 1;
const OPTION_SACK: u8 = 5;
const OPTION_TIMESTAMPS: u8 = 8;
/// Two NOPs and the start of the timestamp option, as RFC 7323 lays it out in appendix A.
const TIMESTAMPS: u32 = u32::from_ne_bytes([OPTION_NOP, OPTION_NOP, OPTION_TIMESTAMPS, 10]);
const ETH_P_IP: u32 = 0x0800_u16.to_be() as u32;
const ETH_P_IPV6: u32 = 0x86dd_u16.to_be() as u32;
const MAX_EXTENSION_HEADERS: u32 = 8;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Ipv4 {
    pub(crate) version_and_words: u8,
    tos: u8,
    pub(crate) length: u16,
    id: u16,
    fragment: u16,
    ttl: u8,
    pub(crate) protocol: u8,
    checksum: u16,
    pub(crate) source: u32,
    pub(crate) destination: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Ipv6 {
    version_and_flow: u32,
    pub(crate) length: u16,
    pub(crate) next: u8,
    hop_limit: u8,
    pub(crate) source: Address,
    pub(crate) destination: Address,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct TcpHeader {
    pub(crate) source: u16,
    pub(crate) destination: u16,
    pub(crate) seq: u32,
    ack: u32,
    pub(crate) words: u8,
    pub(crate) flags: u8,
    window: u16,
    checksum: u16,
    urgent: u16,
}

/// The IP ID in network order, or none for IPv6. An `Option` would leave a register undefined, and
/// the verifier rejects even a spill of that.
#[derive(Clone, Copy)]
struct IpId(u32);

impl IpId {
    const NONE: Self = Self(0);

    #[inline(always)]
    fn of(ip: &Ipv4) -> Self {
        Self(1 << 16 | u32::from(ip.id))
    }
}

/// A program's context.
#[derive(Clone, Copy)]
pub(crate) struct Skb(pub(crate) *mut __sk_buff);

/// Reads a field of the context.
macro_rules! field {
    ($skb:expr, $name:ident) => {{
        let skb: Skb = $skb;
        // SAFETY: the context is valid, and the verifier checks each access.
        unsafe { (&raw const (*skb.0).$name).read_volatile() }
    }};
}

impl Skb {
    /// The `struct sk_buff` behind it, which has the same address.
    #[inline(always)]
    pub(crate) fn kernel(self) -> Ptr {
        Ptr(self.0.cast())
    }

    /// Whether the frame has a VLAN tag or a foreign MAC address. If it is for this host at all, TC
    /// sees it again on a VLAN or macvlan device.
    #[inline(always)]
    pub(crate) fn is_for_another_device(self) -> bool {
        const PACKET_OTHERHOST: u32 = 3;
        field!(self, pkt_type) == PACKET_OTHERHOST
            || field!(self, vlan_present) != 0 && field!(self, vlan_tci) & 0xfff != 0
    }

    /// Copies from anywhere in the packet. `bpf_skb_load_bytes_relative` reaches the linear area only.
    #[inline(always)]
    fn load<T: Pod>(self, offset: u32) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        let size = size_of::<T>() as u32;
        // SAFETY: on success the helper has filled all of `value`, and any bytes are a valid `T`.
        unsafe {
            (bpf_skb_load_bytes(self.0.cast(), offset, value.as_mut_ptr().cast(), size) == 0)
                .then(|| value.assume_init())
        }
    }

    /// A header. With `DIRECT`, which only TC allows, no helper is called, and it must lie in the
    /// linear area.
    #[inline(always)]
    fn header<const DIRECT: bool, T: Pod>(self, offset: u32) -> Option<T> {
        if !DIRECT {
            return self.load(offset);
        }
        let at = field!(self, data) as usize + offset as usize;
        // SAFETY: the bytes lie within the packet, and eBPF allows unaligned loads from it.
        (at + size_of::<T>() <= field!(self, data_end) as usize)
            .then(|| unsafe { *(at as *const T) })
    }

    /// `length` is that of the TCP header and the payload.
    #[inline(always)]
    fn packet(self, tcp: &TcpHeader, ip_id: IpId, length: u32) -> Packet {
        let len = length.saturating_sub(u32::from(tcp.words >> 4) * 4);
        // A batch from a virtual machine has its size, and no count yet.
        let segments = match (field!(self, gso_segs), field!(self, gso_size)) {
            (_, 0) => 1,
            (0, size) => len.div_ceil(size),
            (count, _) => count,
        };
        Packet {
            seq: u32::from_be(tcp.seq),
            len,
            ack: u32::from_be(tcp.ack),
            tick: tick(),
            ip_id: u16::from_be(ip_id.0 as u16),
            segments: segments as u16,
            has_id: (ip_id.0 >> 16) as u8,
            flags: tcp.flags,
            window: u16::from_be(tcp.window),
        }
    }

    /// The bytes from `offset` on, by an IP length field that counts from there. BIG TCP leaves it 0.
    #[inline(always)]
    fn length_from(self, offset: u32, field: u16) -> u32 {
        match u16::from_be(field) {
            0 => field!(self, len).wrapping_sub(offset),
            length => length.into(),
        }
    }
}

#[inline(always)]
fn is_ack(flags: u8) -> bool {
    flags & (tcp_flag::SYN | tcp_flag::RST | tcp_flag::ACK) == tcp_flag::ACK
}

/// The result of [`parse_quickly`]. An unusual packet is left to the slow path.
pub(crate) enum QuickParse {
    NotTcp,
    Tcp(Headers),
    Unusual,
}

/// The headers of a TCP packet without IP options, extension headers or fragmentation.
pub(crate) struct Headers {
    tcp: TcpHeader,
    offset: u32,
    ip_id: IpId,
    length: u32,
}

impl Headers {
    /// The local and the remote port.
    #[inline(always)]
    pub(crate) fn ports(&self) -> [u16; 2] {
        [self.tcp.destination, self.tcp.source]
    }

    /// Whether it is a plain ACK with no SACK block.
    #[inline(always)]
    pub(crate) fn is_plain<const DIRECT: bool>(&self, skb: Skb) -> bool {
        let options = || skb.header::<DIRECT, u32>(self.offset + size_of::<TcpHeader>() as u32);
        let words = self.tcp.words >> 4;
        is_ack(self.tcp.flags) && (words == 5 || words == 8 && options() == Some(TIMESTAMPS))
    }

    /// As [`Parsed::packet`], but with no count of segments and no time.
    #[inline(always)]
    pub(crate) fn numbers(&self) -> Packet {
        Packet {
            seq: u32::from_be(self.tcp.seq),
            len: self.length.wrapping_sub(u32::from(self.tcp.words >> 4) * 4),
            ip_id: u16::from_be(self.ip_id.0 as u16),
            has_id: (self.ip_id.0 >> 16) as u8,
            ..Packet::zeroed()
        }
    }

    #[inline(always)]
    pub(crate) fn packet(&self, skb: Skb) -> Packet {
        skb.packet(&self.tcp, self.ip_id, self.length)
    }
}

/// Parses as much as the fast path needs. The IP header begins at `network`.
#[inline(always)]
pub(crate) fn parse_quickly<const DIRECT: bool>(skb: Skb, network: u32) -> QuickParse {
    let (offset, ip_id, length) = match field!(skb, protocol) {
        ETH_P_IP => match skb.header::<DIRECT, Ipv4>(network) {
            Some(ip) if ip.protocol != IPPROTO_TCP => return QuickParse::NotTcp,
            Some(ip) if ip.version_and_words == 0x45 && u16::from_be(ip.fragment) & 0x3fff == 0 => {
                let length = skb.length_from(network, ip.length).wrapping_sub(20);
                (network + 20, IpId::of(&ip), length)
            }
            _ => return QuickParse::Unusual,
        },
        ETH_P_IPV6 => match skb.header::<DIRECT, Ipv6>(network) {
            Some(ip) if ip.next == IPPROTO_TCP => {
                let length = skb.length_from(network + 40, ip.length);
                (network + 40, IpId::NONE, length)
            }
            Some(ip) if !is_extension(ip.next) => return QuickParse::NotTcp,
            _ => return QuickParse::Unusual,
        },
        _ => return QuickParse::NotTcp,
    };
    let Some(tcp) = skb.header::<DIRECT, TcpHeader>(offset) else {
        return QuickParse::Unusual;
    };
    QuickParse::Tcp(Headers {
        tcp,
        offset,
        ip_id,
        length,
    })
}

const FRAGMENT: u8 = 44;
const AUTH: u8 = 51;

#[inline(always)]
pub(crate) fn is_extension(next: u8) -> bool {
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const DESTINATION: u8 = 60;
    matches!(next, HOP_BY_HOP | ROUTING | FRAGMENT | AUTH | DESTINATION)
}

/// All that the slow path knows of a packet.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub(crate) struct Parsed {
    /// Its namespace is left to the caller.
    pub(crate) key: Tuple,
    /// The address of the device that it came by, and the id of its connection.
    pub(crate) device: u64,
    pub(crate) id: u64,
    pub(crate) packet: Packet,
    /// The numbers that its cursor will expect once it is unlocked.
    pub(crate) next: Next,
    /// Where the TCP options begin, and their length.
    options: u32,
    options_len: u32,
    /// The timestamp option's value and echo.
    pub(crate) timestamps: [u32; 2],
    /// The TCP checksum, as a digest of the segment.
    pub(crate) checksum: u16,
    pub(crate) has_timestamps: bool,
    pub(crate) has_blocks: bool,
}

impl Parsed {
    /// The local and the remote port.
    #[inline(always)]
    pub(crate) fn ports(&self) -> [u16; 2] {
        [self.key.local_port, self.key.remote_port]
    }

    /// Whether it has the ACK flag, and neither SYN nor RST.
    #[inline(always)]
    pub(crate) fn is_ack(&self) -> bool {
        is_ack(self.packet.flags)
    }

    /// Fills itself in, and tells whether the packet is TCP.
    #[inline(never)]
    pub(crate) fn read(&mut self, skb: Skb, network: u32) -> bool {
        let is_tcp = self.read_headers(skb, network).is_some();
        hide_from_verifier(self);
        is_tcp
    }

    #[inline(always)]
    fn read_headers(&mut self, skb: Skb, network: u32) -> Option<()> {
        let (transport, end, ip_id) = if field!(skb, protocol) == ETH_P_IP {
            let ip: Ipv4 = skb.load(network)?;
            if ip.protocol != IPPROTO_TCP || u16::from_be(ip.fragment) & 0x1fff != 0 {
                return None;
            }
            self.key.local = mapped(ip.destination);
            self.key.remote = mapped(ip.source);
            let header = u32::from(ip.version_and_words & 0xf) * 4;
            let end = network + skb.length_from(network, ip.length);
            (network + header, end, IpId::of(&ip))
        } else {
            let ip: Ipv6 = skb.load(network)?;
            self.key.local = ip.destination;
            self.key.remote = ip.source;
            let payload = network + size_of::<Ipv6>() as u32;
            let transport = skip_extensions(skb, ip.next, payload)?;
            let end = payload + skb.length_from(payload, ip.length);
            (transport, end, IpId::NONE)
        };
        let tcp: TcpHeader = skb.load(transport)?;
        self.key.local_port = tcp.destination;
        self.key.remote_port = tcp.source;
        self.packet = skb.packet(&tcp, ip_id, end.wrapping_sub(transport));
        self.checksum = tcp.checksum;
        self.options = transport + size_of::<TcpHeader>() as u32;
        self.options_len =
            (u32::from(tcp.words >> 4) * 4).checked_sub(size_of::<TcpHeader>() as u32)?;
        Some(())
    }

    /// Looks for the timestamps and for SACK blocks, and tells whether there are blocks. Old
    /// verifiers allow no search of a copy on the stack.
    #[inline(never)]
    pub(crate) fn read_options(&mut self, skb: Skb) -> bool {
        const MAX_STEPS: u32 = 12;
        let mut at = self.options;
        let end = at + self.options_len;
        for _ in 0..MAX_STEPS {
            let Some([kind, length]) = (at + 2 <= end).then(|| skb.load::<[u8; 2]>(at)).flatten()
            else {
                return false;
            };
            match kind {
                OPTION_END => return false,
                OPTION_SACK => return true,
                OPTION_TIMESTAMPS => {
                    let stamps = skb.load::<[u32; 2]>(at + 2).unwrap_or_default();
                    self.timestamps = stamps.map(u32::from_be);
                    self.has_timestamps = true;
                }
                _ => {}
            }
            // Keeps the verifier from following each kind of option through all later rounds.
            at = black_box(at + if kind == OPTION_NOP { 1 } else { length.into() });
        }
        true
    }

    /// Copies the TCP options, and gives their length.
    #[inline(always)]
    pub(crate) fn copy_options(&self, skb: Skb, to: &mut [u8; MAX_OPTIONS]) -> u16 {
        // The helper refuses a length that may be zero, and older verifiers learn nothing from `!= 0`.
        // They do follow an upper bound through an addition, which the compiler must not fold away.
        let last = black_box(u64::from(self.options_len).wrapping_sub(1));
        if last >= MAX_OPTIONS as u64 {
            return 0;
        }
        let len = last + 1;
        let buffer = to.as_mut_ptr().cast();
        // SAFETY: the helper writes no more than the array holds, and zeros if it fails.
        unsafe { bpf_skb_load_bytes(skb.0.cast(), self.options, buffer, len as u32) };
        len as u16
    }
}

/// The offset of the TCP header behind any IPv6 extension headers.
#[inline(always)]
fn skip_extensions(skb: Skb, mut next: u8, mut offset: u32) -> Option<u32> {
    for _ in 0..MAX_EXTENSION_HEADERS {
        if !is_extension(next) {
            break;
        }
        let [following, length, high, low]: [u8; 4] = skb.load(offset)?;
        offset += match next {
            FRAGMENT if u16::from_be_bytes([high, low]) >> 3 != 0 => return None,
            FRAGMENT => 8,
            AUTH => (u32::from(length) + 2) * 4,
            _ => (u32::from(length) + 1) * 8,
        };
        // Keeps the verifier from following each kind of header through all later rounds.
        offset = black_box(offset);
        next = following;
    }
    (next == IPPROTO_TCP).then_some(offset)
}

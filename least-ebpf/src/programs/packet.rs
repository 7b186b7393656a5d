//! Reads the headers of an arriving packet.

use aya_ebpf::helpers::generated::bpf_skb_load_bytes;
use aya_ebpf::programs::TcContext;
use bytemuck::{Pod, Zeroable};
use least_ebpf::record::{Ack, Address, MAX_OPTIONS, Tuple, ack_flag};

use crate::kernel::{IPPROTO_TCP, mapped};

const ETH_P_IP: u32 = 0x0800_u16.to_be() as u32;
const ETH_P_IPV6: u32 = 0x86dd_u16.to_be() as u32;
const MAX_EXTENSION_HEADERS: u32 = 8;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Ipv4 {
    pub(crate) version_and_words: u8,
    tos: u8,
    length: u16,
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
    length: u16,
    pub(crate) next: u8,
    hop_limit: u8,
    pub(crate) source: Address,
    pub(crate) destination: Address,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Tcp {
    source: u16,
    destination: u16,
    seq: u32,
    ack: u32,
    words: u8,
    flags: u8,
    window: u16,
    checksum: u16,
    urgent: u16,
}

/// What a glance at the headers tells.
pub(crate) enum Glance {
    NotTcp,
    /// TCP with no SACK block.
    Plain {
        local_port: u16,
        remote_port: u16,
        ack: u32,
        is_pure: bool,
    },
    Unsure,
}

/// Sorts out the usual packets without calling a helper.
#[inline(always)]
pub(crate) fn glance(ctx: &TcContext, network: usize) -> Glance {
    const ONLY_TIMESTAMPS: u32 = u32::from_ne_bytes([1, 1, 8, 10]);
    let (start, end) = (ctx.data() + network, ctx.data_end());
    let tcp_at = |tcp: usize, length: u16| {
        let Some(header) = in_place::<Tcp>(tcp, end) else {
            return Glance::Unsure;
        };
        let options = || in_place::<u32>(tcp + size_of::<Tcp>(), end);
        match header.words >> 4 {
            5 => {}
            8 if options().is_some_and(|word| *word == ONLY_TIMESTAMPS) => {}
            _ => return Glance::Unsure,
        }
        Glance::Plain {
            local_port: header.destination,
            remote_port: header.source,
            ack: u32::from_be(header.ack),
            is_pure: length == u16::from(header.words >> 4) * 4,
        }
    };
    match ctx.skb.protocol() {
        ETH_P_IP => match in_place::<Ipv4>(start, end) {
            Some(ip) if ip.protocol != IPPROTO_TCP => Glance::NotTcp,
            Some(ip) if ip.version_and_words == 0x45 => tcp_at(
                start + size_of::<Ipv4>(),
                u16::from_be(ip.length).wrapping_sub(size_of::<Ipv4>() as u16),
            ),
            _ => Glance::Unsure,
        },
        ETH_P_IPV6 => match in_place::<Ipv6>(start, end) {
            Some(ip) if ip.next == IPPROTO_TCP => {
                tcp_at(start + size_of::<Ipv6>(), u16::from_be(ip.length))
            }
            Some(ip) if !is_extension(ip.next) => Glance::NotTcp,
            _ => Glance::Unsure,
        },
        _ => Glance::NotTcp,
    }
}

/// A header that lies wholly in the packet's linear area.
#[inline(always)]
fn in_place<T: Pod>(at: usize, end: usize) -> Option<&'static T> {
    // SAFETY: the bytes lie within the packet, which outlives the program, and eBPF allows
    // unaligned loads from it.
    (at + size_of::<T>() <= end).then(|| unsafe { &*(at as *const T) })
}

/// Copies from anywhere in the packet. `bpf_skb_load_bytes_relative` reaches the linear area only.
#[inline(always)]
fn load<T: Pod>(ctx: &TcContext, offset: u32) -> Option<T> {
    let mut value = core::mem::MaybeUninit::<T>::uninit();
    let (skb, size) = (ctx.skb.skb.cast(), size_of::<T>() as u32);
    // SAFETY: on success the helper has filled all of `value`, and any bytes are a valid `T`.
    unsafe {
        (bpf_skb_load_bytes(skb, offset, value.as_mut_ptr().cast(), size) == 0)
            .then(|| value.assume_init())
    }
}

const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;

#[inline(always)]
pub(crate) fn is_extension(next: u8) -> bool {
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const DESTINATION: u8 = 60;
    matches!(
        next,
        HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION
    )
}

/// Fills in `tuple`, but for its namespace, and `ack` from a segment with the ACK flag.
///
/// Gives the TCP checksum, as a digest of the segment.
#[inline(always)]
pub(crate) fn parse(
    ctx: &TcContext,
    network: u32,
    tuple: &mut Tuple,
    ack: &mut Ack,
) -> Option<u16> {
    const FIN: u8 = 0x01;
    const SYN_RST_ACK: u8 = 0x16;
    const ACK: u8 = 0x10;
    let (transport, end) = if ctx.skb.protocol() == ETH_P_IP {
        let ip: Ipv4 = load(ctx, network)?;
        if ip.protocol != IPPROTO_TCP || u16::from_be(ip.fragment) & 0x1fff != 0 {
            return None;
        }
        (tuple.local, tuple.remote) = (mapped(ip.destination), mapped(ip.source));
        ack.this.ip_id = u16::from_be(ip.id);
        ack.flags = ack_flag::IP_ID;
        let header = u32::from(ip.version_and_words & 0xf) * 4;
        (
            network + header,
            network + u32::from(u16::from_be(ip.length)),
        )
    } else {
        let ip: Ipv6 = load(ctx, network)?;
        (tuple.local, tuple.remote) = (ip.destination, ip.source);
        let payload = network + size_of::<Ipv6>() as u32;
        (
            skip_extensions(ctx, ip.next, payload)?,
            payload + u32::from(u16::from_be(ip.length)),
        )
    };

    let tcp: Tcp = load(ctx, transport)?;
    let header = u32::from(tcp.words >> 4) * 4;
    let options = header.checked_sub(size_of::<Tcp>() as u32)?;
    if tcp.flags & SYN_RST_ACK != ACK {
        return None;
    }
    (tuple.local_port, tuple.remote_port) = (tcp.destination, tcp.source);
    ack.this.ack = u32::from_be(tcp.ack);
    ack.this.window = u16::from_be(tcp.window);
    if transport + header == end && tcp.flags & FIN == 0 {
        ack.flags |= ack_flag::PURE;
    }
    // The helper refuses a length that may be zero, and older verifiers learn nothing from `!= 0`.
    // They do follow an upper bound through an addition, which the compiler must not fold away.
    let last = core::hint::black_box(u64::from(options).wrapping_sub(1));
    if last < MAX_OPTIONS as u64 {
        let options = last + 1;
        let (from, to) = (
            transport + size_of::<Tcp>() as u32,
            ack.options.as_mut_ptr().cast(),
        );
        // SAFETY: the helper writes no more than the array holds.
        if unsafe { bpf_skb_load_bytes(ctx.skb.skb.cast(), from, to, options as u32) } != 0 {
            return None;
        }
        ack.options_len = options as u16;
    }
    Some(tcp.checksum)
}

/// The offset of the TCP header behind any IPv6 extension headers.
#[inline(always)]
fn skip_extensions(ctx: &TcContext, mut next: u8, mut offset: u32) -> Option<u32> {
    for _ in 0..MAX_EXTENSION_HEADERS {
        if !is_extension(next) {
            break;
        }
        let [following, length, high, low]: [u8; 4] = load(ctx, offset)?;
        offset += match next {
            FRAGMENT if u16::from_be_bytes([high, low]) >> 3 != 0 => return None,
            FRAGMENT => 8,
            AUTHENTICATION => (u32::from(length) + 2) * 4,
            _ => (u32::from(length) + 1) * 8,
        };
        // Keeps the verifier from following each kind of header through all later rounds.
        offset = core::hint::black_box(offset);
        next = following;
    }
    (next == IPPROTO_TCP).then_some(offset)
}

/// Whether the options may hold a SACK block. Unused bytes are zero, which ends the list.
#[inline(always)]
pub(crate) fn may_have_sack(options: &[u8; MAX_OPTIONS]) -> bool {
    const MAX_STEPS: u32 = 12;
    let mut at = 0_usize;
    for _ in 0..MAX_STEPS {
        if at >= MAX_OPTIONS - 1 {
            return false;
        }
        at += match options[at] {
            0 => return false,
            1 => 1,
            5 => return true,
            _ => usize::from(options[at + 1]),
        };
    }
    true
}

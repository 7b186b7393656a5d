//! Two drop reasons that mean a loss only at times.

use aya_ebpf::helpers::generated::bpf_snprintf;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use least_ebpf::record::drop_flag;
use least_ebpf::selector::after;

use super::freed::Freed;
use crate::atomic;
use crate::kernel::{Ptr, Sock, state};
use crate::maps::LAYOUT;

const CALLER_BITS: u32 = 8;

/// A cache of code addresses, each shifted left, with the answer of [`caller`] in the lowest byte.
#[map]
static CALLERS: Array<u64> = Array::with_max_entries(1 << CALLER_BITS, 0);

/// Tells whose code has freed a packet at `location` and given no general reason. The answer is a
/// [`drop_flag`], or 0 if such a free need not be a loss.
///
/// Up to Linux 6.13, fq_codel, codel and cake drop like that, and IPv6 does so when a neighbour does
/// not answer. But so do drivers that free a packet which they have sent, and only the function's
/// name tells them apart.
#[inline(never)]
pub(super) fn caller(location: u64) -> u16 {
    static SYMBOL: [u8; 4] = *b"%ps\0";
    // `drop_func` is the callback of codel and fq_codel.
    const QDISCS: [&[u8; 5]; 5] = [b"drop_", b"fq_co", b"codel", b"cake_", b"netem"];
    const NEIGHBOURS: [&[u8; 5]; 2] = [b"ndisc", b"neigh"];
    let index = (location as u32).wrapping_mul(0x9e37_79b1) >> (32 - CALLER_BITS);
    // SAFETY: array values outlive the program, and are read and written as one word.
    let Some(cached) = CALLERS.get_ptr_mut(index).map(|it| unsafe { &mut *it }) else {
        return 0;
    };
    let known = atomic::fresh(cached);
    if known & !0xff == location << 8 {
        return (known & 0xff) as u16;
    }
    let mut name = [0_u64; 2];
    let text = name.as_mut_ptr().cast();
    let format = SYMBOL.as_ptr().cast();
    let mut arguments = [location];
    // SAFETY: the helper reads one argument, and writes no more than `name` holds.
    unsafe { bpf_snprintf(text, 16, format, arguments.as_mut_ptr(), 8) };
    let word = |[a, b, c, d, e]: [u8; 5]| u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]);
    let mut start = u64::from_le(name[0]);
    // Stable kernels have moved the code to functions such as `__fq_codel_dequeue`.
    if start as u16 == u16::from_le_bytes(*b"__") {
        start >>= 16;
    }
    start &= 0xff_ffff_ffff;
    let begins_name = |prefix: &&[u8; 5]| word(**prefix) == start;
    let flag = if QDISCS.iter().any(begins_name) {
        drop_flag::BY_QDISC
    } else if NEIGHBOURS.iter().any(begins_name) {
        drop_flag::BY_NEIGHBOUR
    } else {
        0
    };
    atomic::publish(cached, location << 8 | u64::from(flag));
    flag
}

/// Whether PAWS has discarded data that the receiver lacks, for a timestamp that is far too old.
///
/// PAWS also discards old duplicates, and originals that came after a retransmission had passed them
/// (RFC 7323, section 5.3). Those lag by some round trips, and are the path's reordering at work.
#[inline(never)]
pub(super) fn is_ancient_news(freed: &Freed, watched_sock: u64) -> bool {
    /// In nanoseconds: as long as any late packet is waited for.
    const MAX_LATENESS: u64 = 2_000_000_000;
    let address = match freed.receiving_sock {
        0 => watched_sock,
        address => address,
    };
    let sock = Sock(Ptr(address as *mut _));
    let is_receiving = matches!(
        sock.state(),
        state::ESTABLISHED | state::FIN_WAIT1 | state::FIN_WAIT2
    );
    let end = freed.seq.wrapping_add(freed.len);
    let lag = sock
        .u32(&LAYOUT.ts_recent)
        .wrapping_sub(sock.u32(&LAYOUT.rcv_tsval));
    is_receiving
        && freed.len != 0
        && after(end, sock.u32(&LAYOUT.rcv_nxt))
        && u64::from(lag) * sock.timestamp_tick() > MAX_LATENESS
}

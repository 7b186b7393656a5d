//! The TC programs, which pick the ACKs worth reporting.

use core::mem::MaybeUninit;

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use bytemuck::Pod;
use least_ebpf::record::{Ack, Tuple, ack_flag};
use least_ebpf::selector::{Arrival, Sender, after};

use crate::flow::{Bucket, Flow, bucket, ticks};
use crate::kernel::{Net, Ptr, Sock, now};
use crate::maps::{FLOWS, LAYOUT, LINGERING, Priority, report};
use crate::packet::{self, Glance};

/// `TCX_NEXT` and `TC_ACT_UNSPEC`: go on as if this program were not there.
const NEXT: i32 = -1;

/// For devices with an Ethernet header, loopback among them.
#[classifier]
fn least_ethernet(ctx: TcContext) -> i32 {
    observe(&ctx, 14);
    NEXT
}

/// For devices with another link header, or none.
#[classifier]
fn least_other(ctx: TcContext) -> i32 {
    observe(&ctx, kernel_skb(&ctx).get::<u16>(&LAYOUT.skb_mac_len) as u8);
    NEXT
}

/// The `struct sk_buff` behind a context, which has the same address.
#[inline(always)]
fn kernel_skb(ctx: &TcContext) -> Ptr {
    Ptr(ctx.skb.skb.cast())
}

#[inline(always)]
fn coarse_now() -> u64 {
    // SAFETY: the helper takes no argument.
    unsafe { bpf_ktime_get_coarse_ns() }
}

#[inline(always)]
fn observe(ctx: &TcContext, network: u8) {
    match packet::glance(ctx, network.into()) {
        Glance::NotTcp => {}
        Glance::Plain {
            local_port,
            remote_port,
            ack,
            is_pure,
        } => {
            // SAFETY: the context is valid, and the verifier checks the access.
            let device = unsafe { (*ctx.skb.skb).ifindex };
            if let Some(bucket) = bucket(local_port, remote_port)
                && (is_attended(bucket)
                    || bucket.plain != 0 && !bucket.moves_on(ack, is_pure, device))
            {
                inspect(ctx, network.into());
            }
        }
        Glance::Unsure => inspect(ctx, network.into()),
    }
}

#[inline(always)]
fn is_attended(bucket: &mut Bucket) -> bool {
    if bucket.linger_until != 0 && after(ticks(coarse_now()), bucket.linger_until) {
        bucket.linger_until = 0;
    }
    bucket.attended | bucket.linger_until != 0
}

/// Clears by words. The compiler would call a `memset` that goes byte by byte.
#[inline(always)]
fn clear<T: Pod>(place: &mut MaybeUninit<T>) -> &mut T {
    const { assert!(align_of::<T>() == 8) };
    for word in 0..size_of::<T>() / 8 {
        // SAFETY: the word lies within `place`, and is aligned.
        unsafe { place.as_mut_ptr().cast::<u64>().add(word).write_volatile(0) };
    }
    // SAFETY: a size is a multiple of the alignment, so all is zero, which is a valid `Pod`.
    unsafe { place.assume_init_mut() }
}

#[inline(never)]
fn inspect(ctx: &TcContext, network: u32) {
    const PACKET_OTHERHOST: u32 = 3;
    // SAFETY: the context is valid, and the verifier checks each access.
    let (kind, tagged, tag, device) = unsafe {
        let skb = ctx.skb.skb;
        (
            (*skb).pkt_type,
            (*skb).vlan_present,
            (*skb).vlan_tci,
            (*skb).ifindex,
        )
    };
    // If such a frame is for this host, it comes again on a VLAN or macvlan device.
    if kind == PACKET_OTHERHOST || tagged != 0 && tag & 0xfff != 0 {
        return;
    }
    let (mut key, mut ack) = (MaybeUninit::<Tuple>::uninit(), MaybeUninit::<Ack>::uninit());
    let (key, ack) = (clear(&mut key), clear(&mut ack));
    let Some(checksum) = packet::parse(ctx, network, key, ack) else {
        return;
    };
    let has_blocks = packet::may_have_sack(&ack.options);
    let Some(bucket) = bucket(key.local_port, key.remote_port) else {
        return;
    };
    if !has_blocks && !is_attended(bucket) && bucket.plain == 0 {
        return;
    }
    let skb = kernel_skb(ctx);
    key.netns = Net(skb.follow(&LAYOUT.skb_dev).follow(&LAYOUT.dev_net)).inode();
    let Some(flow) = FLOWS
        .get_ptr_mut(&*key)
        .or_else(|| LINGERING.get_ptr_mut(&*key))
    else {
        return;
    };
    // SAFETY: a map value stays valid while the program runs; see `Flow` for who writes what.
    let flow = unsafe { &mut *flow };

    // User space leaves bridge ports and bond members out. This covers other stacked devices.
    let packet = u64::from(checksum) << 48
        ^ u64::from(ack.this.ip_id) << 32
        ^ skb.get::<u64>(&LAYOUT.skb_head);
    if packet == flow.last_packet && device != flow.last_device {
        return;
    }
    (flow.last_packet, flow.last_device) = (packet, device);
    let repeats = flow.has_sack == 0 && bucket.last_ack == ack.this.ack;
    if flow.has_sack == 0 {
        (bucket.last_ack, bucket.last_device) = (ack.this.ack, device);
    }
    let id = flow.id;
    match follow(flow, ack, has_blocks, repeats) {
        Attention::Needed if !flow.is_attended() => {
            flow.attend(key, true);
            // The close, on another CPU, may have come in between.
            if !flow.is_open(id) {
                flow.attend(key, false);
            }
        }
        Attention::Over => {
            flow.following = 0;
            flow.attend(key, false);
            // A retransmission on another CPU may have come in between.
            if flow.is_recovering() {
                flow.attend(key, true);
            }
        }
        _ => {}
    }
}

/// Whether the flow's next packets need a look.
enum Attention {
    Needed,
    AsBefore,
    Over,
}

/// Moves the flow on by one ACK, and reports that if it can bear on a verdict.
#[inline(never)]
fn follow(flow: &mut Flow, ack: &mut Ack, has_blocks: bool, repeats: bool) -> Attention {
    let (id, closed) = (flow.id, flow.sock == 0);
    let patient = coarse_now() < flow.patient_until;
    let is_quiet = !has_blocks && flow.has_sack != 0 && !flow.is_attended();
    if if closed { !patient } else { is_quiet } {
        return Attention::AsBefore;
    }
    let sock = Sock(Ptr(flow.sock as *mut _));
    if !read_sender(flow, sock, ack) {
        return Attention::AsBefore;
    }
    if flow.following == 0 {
        catch_up(flow, sock);
    } else if ack.flags & ack_flag::IP_ID != 0 {
        ack.flags |= ack_flag::PREVIOUS_IP_ID;
    }
    flow.following = 1;
    (ack.previous, ack.repeats) = (flow.selector.last, flow.selector.repeats);
    ack.flags |= u16::from(flow.selector.has_skipped) * ack_flag::RESUMES;
    ack.flags |= u16::from(closed) * ack_flag::LATE;

    let arrival = Arrival {
        fields: ack.this,
        is_pure: ack.flags & ack_flag::PURE != 0,
        has_blocks,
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
        (ack.time, ack.id) = (now(), id);
        if !report(ack, Priority::Low) {
            flow.dropped = 1;
        }
    }
    if closed {
        return Attention::AsBefore;
    }
    // Without SACK, a run of duplicates may begin with what looks like a window update, or like
    // news to a socket that lags behind.
    let is_alert = wanted
        || flow.selector.is_following(flow.resends)
        || flow.has_sack == 0 && (flow.selector.repeats != 0 || repeats);
    match (is_alert, patient) {
        (true, _) => Attention::Needed,
        (_, true) => Attention::AsBefore,
        _ => Attention::Over,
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

/// Adds the sender's state to `ack`, and tells whether it acknowledges data of this connection.
#[inline(always)]
fn read_sender(flow: &mut Flow, sock: Sock, ack: &mut Ack) -> bool {
    const MAX_WINDOW: u32 = 1 << 30;
    let mut written = flow.recovery_point;
    ack.snd_nxt = written;
    if flow.sock != 0 {
        written = sock.u32(&LAYOUT.write_seq);
        ack.snd_nxt = sock.u32(&LAYOUT.snd_nxt);
        ack.total_retrans = sock.u32(&LAYOUT.total_retrans);
        ack.mss = sock.u32(&LAYOUT.mss) as u16;
        flow.check_against(sock.u32(&LAYOUT.snd_una));
    }
    // Over loopback an ACK can overtake the update of `snd_nxt`.
    if after(ack.this.ack, ack.snd_nxt) {
        ack.snd_nxt = ack.this.ack;
    }
    written.wrapping_sub(ack.this.ack) < 2 * MAX_WINDOW
}

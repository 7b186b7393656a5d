//! The TC programs, which pick the ACKs worth reporting.

use core::mem::MaybeUninit;

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use bytemuck::Pod;
use least_ebpf::record::{Ack, Tuple, ack_flag};

use crate::flow::{Bucket, Flow, bucket, ticks};
use crate::kernel::{Net, Ptr, Sock, after, now};
use crate::maps::{FLOWS, LAYOUT, LINGERING, report};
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
    let has_sack = packet::may_have_sack(&ack.options);
    let Some(bucket) = bucket(key.local_port, key.remote_port) else {
        return;
    };
    if !has_sack && !is_attended(bucket) && bucket.plain == 0 {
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
    follow(flow, key, ack, has_sack, repeats);
}

/// Moves the flow on by one ACK, and reports that if it can bear on a verdict.
#[inline(never)]
fn follow(flow: &mut Flow, key: &Tuple, ack: &mut Ack, has_sack: bool, repeats: bool) {
    let closed = flow.sock == 0;
    let patient = coarse_now() < flow.patient_until;
    if if closed {
        !patient
    } else {
        !has_sack && flow.has_sack != 0 && !flow.is_attended()
    } {
        return;
    }
    let sock = Sock(Ptr(flow.sock as *mut _));
    let (id, resends) = (flow.id, flow.resends);
    let recovering = flow.is_recovering();
    let mut flags = ack.flags;
    if flow.following == 0 {
        if closed {
            flow.last.ack = flow.recovery_point;
        } else {
            flow.last.ack = sock.u32(&LAYOUT.snd_una);
            flow.check_against(flow.last.ack);

            let scale = sock.0.bits(&LAYOUT.snd_wscale, 4);
            flow.last.window = (sock.u32(&LAYOUT.snd_wnd) >> scale) as u16;
        }
        flow.repeats = 0;
        flow.skipped = 1;
    } else if flags & ack_flag::IP_ID != 0 {
        flags |= ack_flag::PREVIOUS_IP_ID;
    }

    let advances = after(ack.this.ack, flow.last.ack);
    let idle = !advances && flags & ack_flag::PURE != 0;
    let duplicate = idle && ack.this.window == flow.last.window;
    // The peer's own data tells nothing while it acknowledges nothing new.
    let mut wanted =
        has_sack || (advances || idle) && (recovering || flow.in_disorder != 0) || idle && patient;
    if wanted || duplicate {
        if !read_sender(flow, sock, ack) {
            return;
        }
        // With nothing in flight, a duplicate answers a keep-alive or a window probe.
        let shows_hole = duplicate && ack.snd_nxt != ack.this.ack && flow.has_sack == 0;
        wanted |= shows_hole;
        let stays = flow.in_disorder != 0 && !advances && flow.has_sack == 0;
        flow.in_disorder = (has_sack || shows_hole || stays).into();
    }
    if wanted {
        ack.time = now();
        ack.id = id;
        ack.previous = flow.last;
        ack.repeats = flow.repeats;
        ack.flags = flags
            | if flow.skipped != 0 {
                ack_flag::RESUMES
            } else {
                0
            }
            | if closed { ack_flag::LATE } else { 0 };
        if !report(ack, false) {
            flow.dropped = 1;
        }
    }

    flow.repeats = if wanted || advances {
        0
    } else {
        flow.repeats.saturating_add(idle.into())
    };
    flow.skipped = (!wanted).into();
    flow.following = 1;
    flow.last.ip_id = ack.this.ip_id;
    if !after(flow.last.ack, ack.this.ack) {
        flow.last = ack.this;
    }
    // A sender that has nothing more to send never gets past the recovery point.
    let is_idle = ack.this.ack == flow.recovery_point && !patient && !has_sack;
    if is_idle {
        flow.in_disorder = 0;
    }
    if after(ack.this.ack, flow.recovery_point) || is_idle {
        flow.answered = resends;
    }
    if closed {
        return;
    }
    // Without SACK, a run of duplicates may begin with what looks like a window update, or like
    // news to a socket that lags behind.
    let is_alert = wanted
        || flow.is_recovering()
        || flow.in_disorder != 0
        || flow.has_sack == 0 && (idle || repeats);
    if is_alert && !flow.is_attended() {
        flow.attend(key, true);
        // The close, on another CPU, may have come in between.
        if !flow.is_open(id) {
            flow.attend(key, false);
        }
    } else if !is_alert && !patient {
        flow.following = 0;
        flow.attend(key, false);
        // A retransmission on another CPU may have come in between.
        if flow.is_recovering() {
            flow.attend(key, true);
        }
    }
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
        if flow.following != 0 {
            flow.check_against(sock.u32(&LAYOUT.snd_una));
        }
    }
    // Over loopback an ACK can overtake the update of `snd_nxt`.
    if after(ack.this.ack, ack.snd_nxt) {
        ack.snd_nxt = ack.this.ack;
    }
    written.wrapping_sub(ack.this.ack) < 2 * MAX_WINDOW
}

//! Submits what this machine's kernel drops of a watched connection, attempt or listener.
//!
//! `kfree_skb` fires in every network namespace. [`reason`] passes over the harmless frees, [`freed`]
//! reads the packet, and [`ends`] looks for its sender and its receiver among what is watched. Each
//! end that is found gets a record.

mod ends;
mod freed;
mod reason;

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use least_ebpf::config::drop_trait;
use least_ebpf::record::{Dropped, drop_flag};

use self::ends::End;
use self::freed::Freed;
use crate::kernel::{Ptr, now};
use crate::maps::{CONFIG, LAYOUT, Priority, loaded, submit};
use crate::verifier::{flag_if, hide_from_verifier, zeroed};

#[btf_tracepoint(function = "kfree_skb")]
fn least_drop(ctx: BtfTracePointContext) {
    if loaded(&CONFIG.drop_arguments) < 3 {
        return;
    }
    let reason: u32 = ctx.arg(2);
    // Higher numbers are those of subsystems. A qdisc below another gives its own in Linux 7.3.
    let known = CONFIG.drop_traits.get(reason as usize);
    let traits = known.map_or(drop_trait::IF_BY_CALLER, loaded);
    if traits == 0 {
        return;
    }
    let mut caller = 0;
    if traits & drop_trait::IF_BY_CALLER != 0 {
        caller = reason::caller(ctx.arg(1));
        if caller == 0 {
            return;
        }
    }
    zeroed!(let freed: Freed);
    freed.reason = reason;
    freed.traits = traits;
    if loaded(&CONFIG.drop_arguments) > 3 {
        freed.receiving_sock = ctx.arg(3);
        // From here on it is a mere number.
        hide_from_verifier(&mut freed.receiving_sock);
    }
    let skb = Ptr(ctx.arg(0));
    if freed.read(skb) && ends::may_be_watched(freed) {
        freed.flags |= caller;
        freed.locate(skb);
        hide_from_verifier(freed);
        on_drop(freed, skb);
    }
}

#[inline(always)]
fn on_drop(freed: &mut Freed, skb: Ptr) {
    zeroed!(let sender: End);
    zeroed!(let receiver: End);
    sender.find_sender(freed);
    hide_from_verifier(sender);
    hide_from_verifier(freed);
    receiver.find_receiver(freed);
    hide_from_verifier(receiver);
    hide_from_verifier(freed);
    if freed.traits & drop_trait::IF_ANCIENT != 0 && !reason::is_ancient_news(freed, receiver.sock)
    {
        return;
    }
    let both = flag_if(sender.id != 0 && receiver.id != 0, drop_flag::BOTH_WATCHED);
    if sender.id != 0 {
        submit_for(sender, freed, both, skb);
    }
    if receiver.id != 0 {
        submit_for(receiver, freed, both | drop_flag::INBOUND, skb);
    }
}

#[inline(never)]
fn submit_for(end: &End, freed: &Freed, flags: u16, skb: Ptr) -> bool {
    zeroed!(let record: Dropped);
    record.time = now();
    record.id = end.id;
    record.reason = freed.reason;
    record.netns = freed.netns;
    record.flags = flags | freed.flags | flag_if(end.is_here, drop_flag::OWN_NAMESPACE);
    record.tuple = if flags & drop_flag::INBOUND != 0 {
        freed.receiver
    } else {
        freed.sender
    };
    // A null device reads as zeros.
    record.device = Ptr(freed.device as *mut _).get(&LAYOUT.dev_name);
    let head = skb.follow(&LAYOUT.skb_head);
    let shared = head.add(skb.get::<u32>(&LAYOUT.skb_end) as usize);
    record.segments = shared.get::<u16>(&LAYOUT.gso_segs).max(1);
    let priority = if freed.is_handshake() {
        Priority::Lowest
    } else {
        Priority::Low
    };
    submit(record, priority)
}

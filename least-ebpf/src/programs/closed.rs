//! Submits what still arrives for a connection that has just closed.
//!
//! A socket closes on the ACK of its last byte. Redundant retransmissions, their D-SACKs and late
//! originals can come after that, and decide verdicts. They are few, so all of them are submitted.

use aya_ebpf::btf_maps::{ArrayOfMaps, LruHashMap};
use aya_ebpf::macros::btf_map;
use bytemuck::Zeroable;
use least_ebpf::config::table::CLOSED_SIZE;
use least_ebpf::record::{Ack, AckFields, Segment, Tuple, ack_flag, segment_flag};
use least_ebpf::selector::after;
use least_ebpf::timers::late_packet_wait;

use crate::cursor::wire_segments;
use crate::flow::Flow;
use crate::kernel::{Tcp, now, tick, ticks};
use crate::maps::{LAYOUT, Priority, submit};
use crate::packet::{MAX_LAG, MAX_WINDOW, Parsed, Skb};
use crate::slot::Slot;
use crate::table::Table;
use crate::verifier::zeroed;
use crate::{acks, data};

type Map = LruHashMap<[u64; size_of::<Tuple>() / 8], [u64; CLOSED_SIZE / 8], 1>;

#[btf_map]
static LINGERING: ArrayOfMaps<Map, 2> = ArrayOfMaps::new();
const _: () = assert!(size_of::<Closed>() == CLOSED_SIZE);

/// Connections that closed while a duplicate notice or a late packet could still come.
#[inline(always)]
pub(crate) fn lingering() -> Table<Tuple, Closed> {
    // SAFETY: the kernel holds each map to the sizes of the definition.
    unsafe { Table::new(&LINGERING) }
}

/// What is kept of a closed connection while its late packets are awaited.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub(crate) struct Closed {
    id: u64,
    /// When the wait for late packets ends.
    until: u64,
    snd_nxt: u32,
    /// One past the highest sequence number that the peer had sent.
    peer_end: u32,
    /// The last ACK before the close.
    last: AckFields,
    mss: u16,
    /// 1 until a record has told user space of `last`.
    is_last_skipped: u8,
    /// 1 if inbound verdicts are open, and 1 if the peer's IP IDs were sequential.
    awaits_data: u8,
    has_sequential_ids: u8,
    padding: [u8; 3],
}

impl Closed {
    /// Keeps a closing connection if a late packet could change a verdict. Gives the time for which
    /// it is kept, in microseconds, or 0.
    #[inline(always)]
    pub(crate) fn keep(flow: &mut Flow, key: &Tuple, tcp: Tcp, time: u64) -> u32 {
        let Some(slot) = Slot::of(key) else { return 0 };
        let cursor = flow.cursor(slot);
        let wait = late_packet_wait(tcp.srtt_us());
        let wait_us = (wait / 1000) as u32;
        let awaits_data = flow.last_data_record != 0
            && tick().wrapping_sub(flow.last_data_record & !1) < ticks(wait_us);
        let awaits_acks =
            cursor.recovery().retransmits != flow.selector.answered || flow.notice_deadline > time;
        if !awaits_data && !awaits_acks {
            return 0;
        }
        zeroed!(let closed: Closed);
        closed.id = flow.id;
        closed.until = time + wait;
        closed.snd_nxt = tcp.u32(&LAYOUT.snd_nxt);
        closed.peer_end = cursor.next().seq;
        closed.last.ack = cursor.inflow.last_ack;
        closed.last.window = cursor.last_window;
        closed.mss = cursor.mss;
        closed.is_last_skipped =
            flow.selector.has_skipped | u8::from(flow.selector.last.ack != closed.last.ack);
        closed.awaits_data = awaits_data.into();
        closed.has_sequential_ids = cursor.inflow.has_sequential_ids().into();
        if !lingering().insert_evicting(key, closed) {
            return 0;
        }
        let until = tick().wrapping_add(ticks(wait_us)) | 1;
        if slot.linger_until == 0 || after(until, slot.linger_until) {
            slot.linger_until = until;
        }
        wait_us
    }

    /// Submits a packet with the connection's addresses, and tells whether it was the connection's.
    #[inline(never)]
    pub(crate) fn on_packet(&mut self, parsed: &Parsed, skb: Skb) -> bool {
        let packet = &parsed.packet;
        let time = now();
        // The next connection between these ports has other numbers.
        let fits = self.snd_nxt.wrapping_sub(packet.ack) < MAX_WINDOW
            && self.peer_end.wrapping_sub(packet.seq) < MAX_LAG;
        if time > self.until || !fits {
            return false;
        }
        if packet.is_pure() || parsed.has_blocks {
            zeroed!(let ack: Ack);
            acks::describe(parsed, ack);
            ack.flags |= ack_flag::LATE;
            if core::mem::take(&mut self.is_last_skipped) != 0 {
                ack.flags |= ack_flag::RESUMES;
                ack.previous = self.last;
            }
            ack.time = time;
            ack.id = self.id;
            ack.snd_nxt = self.snd_nxt;
            ack.options_len = parsed.copy_options(skb, &mut ack.options);
            submit(ack, Priority::Low);
        }
        if self.awaits_data != 0 || packet.len != 0 {
            zeroed!(let segment: Segment);
            data::describe(parsed, segment);
            segment.segments = wire_segments(packet, self.mss);
            segment.flags |= segment_flag::UNORDERED | segment_flag::LATE;
            if self.has_sequential_ids != 0 {
                segment.flags |= segment_flag::SEQUENTIAL_IDS;
            }
            segment.time = time;
            segment.id = self.id;
            segment.expected = self.peer_end;
            submit(segment, Priority::Low);
        }
        true
    }
}

//! Reads all that user space is told of a socket.

use least_ebpf::inflow::RESTART_WINDOW;
use least_ebpf::record::{Snapshot, flag};
use least_ebpf::selector::after;

use crate::atomic;
use crate::cursor::Cursor;
use crate::flow::Flow;
use crate::kernel::{Tcp, now, state, tick};
use crate::maps::LAYOUT;
use crate::select;
use crate::slot::Slot;
use crate::socket::{Socket, holder};
use crate::verifier::flag_if;

impl Socket {
    /// Fills in what every kind of snapshot has.
    #[inline(always)]
    fn describe(&mut self, tcp: Tcp, into: &mut Snapshot) {
        into.time = now();
        self.assign_id(into.time);
        into.id = self.id;
        into.owner = self.owner;
        tcp.read_tuple(&mut into.tuple);
        into.error = tcp.u32(&LAYOUT.error) as u16;
    }

    /// For a connection. `into` must be blank.
    #[inline(never)]
    pub(crate) fn snapshot(&mut self, tcp: Tcp, into: &mut Snapshot) -> bool {
        self.describe(tcp, into);
        let since = |field, base: u32| tcp.u32(field).wrapping_sub(base);
        let refused = tcp.excess_bytes().wrapping_sub(self.base_excess_bytes);
        into.refused_bytes = (refused as i64).max(0) as u64;
        into.data_segs_out = since(&LAYOUT.data_segs_out, self.base_segs_out);
        into.data_segs_in = since(&LAYOUT.data_segs_in, self.base_segs_in);
        into.total_retrans = since(&LAYOUT.total_retrans, self.base_retrans);
        into.dsack_dups = since(&LAYOUT.dsack_dups, self.base_dsacks);
        into.retrans_mark = into.total_retrans.wrapping_add(self.base_retrans);
        into.traced = self.traced;
        into.mss = tcp.u32(&LAYOUT.mss);
        into.rtt_min_us = tcp.u32(&LAYOUT.rtt_min);
        into.snd_una = tcp.u32(&LAYOUT.snd_una);
        into.rcv_nxt = tcp.u32(&LAYOUT.rcv_nxt);
        into.unacknowledged = since(&LAYOUT.write_seq, into.snd_una);
        into.in_flight =
            since(&LAYOUT.snd_nxt, into.snd_una).saturating_sub(tcp.has_sent_fin().into());
        into.packets_out = tcp.u32(&LAYOUT.packets_out);
        if into.in_flight != 0 {
            let mean = |bytes: u64, segments: u32| (bytes / u64::from(segments.max(1))) as u32;
            let originals = since(&LAYOUT.data_segs_out, into.retrans_mark);
            into.mean_size = mean(tcp.original_bytes(), originals);
            // A client counts its SYN as delivered.
            let delivered = tcp.u32(&LAYOUT.delivered);
            let distinct = delivered.wrapping_sub(tcp.u32(&LAYOUT.dsack_dups));
            into.undelivered = originals.saturating_sub(distinct.saturating_sub(1));
            into.mean_acked = mean(tcp.u64(&LAYOUT.bytes_acked), delivered.saturating_sub(1));
        }
        into.retries = self.retries.into();
        into.handshake_us = self.handshake_us;
        into.early_retransmits = self.early_retransmits;
        into.flags = self.flags;
        match self.flow().zip(Slot::of(&self.key)) {
            Some((flow, slot)) => {
                let cursor = flow.cursor(slot);
                self.add_flow(flow, cursor, tcp, into);
            }
            None => into.flags |= flag::UNSEEN,
        }
        into.flags |= match self.holder {
            holder::FOREIGN => flag::FOREIGN,
            holder::PRESUMED => flag_if(self.shared, flag::MAYBE_FOREIGN),
            _ => 0,
        };
        let state = tcp.state();
        let after_fin = matches!(state, state::FIN_WAIT2 | state::CLOSING | state::LAST_ACK);
        into.flags |= flag_if(after_fin, flag::AFTER_FIN);
        true
    }

    #[inline(always)]
    fn add_flow(&self, flow: &Flow, cursor: &Cursor, tcp: Tcp, into: &mut Snapshot) {
        // A packet passes TC before the socket. Read in this order, TC's count is never the lower.
        into.packets_at_socket = tcp.u32(&LAYOUT.segs_in).wrapping_sub(flow.base_packets);
        into.packets_at_cursor = atomic::fresh(&cursor.packets);
        into.packets_beside_cursor = atomic::fresh(&flow.other_packets);
        into.out_of_order = (tcp.u32(&LAYOUT.rcv_ooopack)).wrapping_sub(flow.base_out_of_order);
        into.merged_segments = cursor.merged_segments;
        into.possible_tails = cursor.inflow.possible_tails;
        // A peer that stops in mid-write, with our window open, may be losing all that it sends.
        let has_room = tcp.u32(&LAYOUT.rcv_wnd) >= 2 * u32::from(cursor.mss);
        let is_hanging = cursor.inflow.is_cut_off(tick()) & has_room;
        into.possible_tails += flag_if(is_hanging, RESTART_WINDOW);
        into.next_ip_id = cursor.next().ip_id.into();
        let has_unseen_ack = after(into.snd_una, cursor.inflow.last_ack);
        let is_orphan = tcp.is_shut_down() && flow.saw_reset == 0;
        let has_sack = cursor.lacks_sack == 0 || tcp.sock().has_sack();
        into.flags |= flag_if(flow.acks_dropped, flag::DROPPED)
            | flag_if(flow.is_ambiguous, flag::UNSEEN)
            | flag_if(has_unseen_ack, flag::ACKED_PAST_CURSOR)
            | flag_if(has_sack, flag::SACK)
            | flag_if(flow.data_dropped, flag::DATA_DROPPED)
            | flag_if(cursor.inflow.has_sequential_ids(), flag::SEQUENTIAL_IDS)
            | flag_if(flow.syn_again, flag::SYN_AGAIN)
            | flag_if(flow.probed, flag::PROBED)
            | flag_if(is_orphan, flag::ORPHANED);
        // The reader drops the records of a connection whose first snapshot it has missed.
        if self.flags & flag::DROPPED != 0 && flow.last_data_record != 0 {
            into.flags |= flag::DATA_DROPPED;
        }
        into.zero_window = flow.zero_window;
        if flow.closed_since != 0 && into.unacknowledged > 1 {
            let closed_for = tick().wrapping_sub(flow.closed_since);
            into.zero_window = into.zero_window.wrapping_add(closed_for);
        }
    }

    /// For a socket in SYN_SENT or LISTEN. Tells whether there is anything to submit.
    #[inline(never)]
    pub(crate) fn snapshot_unconnected(
        &mut self,
        tcp: Tcp,
        is_closing: bool,
        into: &mut Snapshot,
    ) -> bool {
        let has_news = if tcp.state() == state::LISTEN {
            // Any SYN or last ACK of a handshake that it had no room for (`tcp_listendrop`).
            let drops = tcp.u32(&LAYOUT.drops);
            if self.flags & flag::LISTENER == 0 {
                self.flags |= flag::LISTENER;
                self.base_retrans = drops;
            }
            self.flags |= flag_if(tcp.sock().is_crowded(), flag::QUEUE_CROWDED);
            into.flags = self.flags;
            into.retries = drops.wrapping_sub(self.base_retrans);
            into.retries != 0
        } else {
            into.flags = flag::ATTEMPT;
            into.retries = tcp.u32(&LAYOUT.total_retrans);
            let has_failed = tcp.u32(&LAYOUT.error) != 0 && tcp.u32(&LAYOUT.segs_out) != 0;
            let lacks_port = tcp.ports()[0] == 0;
            into.retries != 0 || (has_failed || lacks_port) && is_closing
        };
        if !has_news {
            return false;
        }
        self.describe(tcp, into);
        into.handshake_us = self.age_us(into.time);
        into.flags |= flag_if(is_closing, flag::CLOSED);
        select::tuple(&into.tuple)
    }
}

//! Reads all that user space is told of a socket.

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

impl Socket {
    /// Fills in what every kind of snapshot has.
    #[inline(always)]
    fn describe(&mut self, tcp: Tcp, into: &mut Snapshot) {
        into.time = now();
        self.name(into.time);
        (into.id, into.owner) = (self.id, self.owner);
        tcp.read_tuple(&mut into.tuple);
        into.error = tcp.u32(&LAYOUT.error) as u16;
    }

    /// For a connection. `into` must be blank.
    #[inline(never)]
    pub(crate) fn snapshot(&mut self, tcp: Tcp, into: &mut Snapshot) -> bool {
        self.describe(tcp, into);
        let since = |field, base: u32| tcp.u32(field).wrapping_sub(base);
        into.refused_bytes = (tcp.slack().wrapping_sub(self.base_slack) as i64).max(0) as u64;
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
            into.mean_size = mean(
                tcp.original_bytes(),
                since(&LAYOUT.data_segs_out, into.retrans_mark),
            );
            let originals = since(&LAYOUT.data_segs_out, into.retrans_mark);
            let delivered = since(&LAYOUT.delivered, tcp.u32(&LAYOUT.dsack_dups)).saturating_sub(1);
            into.undelivered = originals.saturating_sub(delivered);
            // A client counts its SYN as delivered.
            into.mean_acked = mean(
                tcp.u64(&LAYOUT.bytes_acked),
                tcp.u32(&LAYOUT.delivered).saturating_sub(1),
            );
        }
        (into.retries, into.handshake_us) = (self.retries.into(), self.handshake_us);
        into.early_resends = self.early_resends;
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
            holder::PRESUMED => u32::from(self.shared) * flag::DOUBTFUL,
            _ => 0,
        };
        let after_fin = matches!(
            tcp.state(),
            state::FIN_WAIT2 | state::CLOSING | state::LAST_ACK
        );
        into.flags |= u32::from(after_fin) * flag::AFTER_FIN;
        true
    }

    #[inline(always)]
    fn add_flow(&self, flow: &Flow, cursor: &Cursor, tcp: Tcp, into: &mut Snapshot) {
        const BOTH_WAYS: u8 = 3;
        // The socket's count is read first. TC comes before the socket, so its own is then no lower.
        into.packets_at_socket = tcp.u32(&LAYOUT.segs_in).wrapping_sub(flow.base_packets);
        into.packets_at_cursor = atomic::fresh(&cursor.packets);
        into.packets_beside_cursor = atomic::fresh(&flow.other_packets);
        into.out_of_order = (tcp.u32(&LAYOUT.rcv_ooopack)).wrapping_sub(flow.base_out_of_order);
        into.merged_segments = cursor.merged_segments;
        into.possible_tails = cursor.inflow.possible_tails;
        into.next_ip_id = cursor.next().ip_id.into();
        let has_unseen_ack = after(into.snd_una, cursor.inflow.last_ack);
        let is_orphan = tcp.0.get_typed::<u8>(&LAYOUT.shutdown) == BOTH_WAYS && flow.saw_reset == 0;
        let has_sack = cursor.lacks_sack == 0 || tcp.sock().has_sack();
        into.flags |= (u32::from(flow.acks_dropped) * flag::DROPPED)
            | (u32::from(flow.is_ambiguous) * flag::UNSEEN)
            | (u32::from(has_unseen_ack) * flag::ACKED_PAST_CURSOR)
            | (u32::from(has_sack) * flag::SACK)
            | (u32::from(flow.data_dropped) * flag::DATA_DROPPED)
            | (u32::from(cursor.inflow.has_sequential_ids()) * flag::SEQUENTIAL_IDS)
            | (u32::from(flow.syn_again) * flag::SYN_AGAIN)
            | (u32::from(flow.probed) * flag::PROBED)
            | (u32::from(is_orphan) * flag::ORPHANED);
        // The reader drops the records of a connection whose first snapshot it has missed.
        if self.flags & flag::DROPPED != 0 && flow.last_report != 0 {
            into.flags |= flag::DATA_DROPPED;
        }
        into.zero_window = flow.zero_window;
        if flow.closed_since != 0 && into.unacknowledged > 1 {
            into.zero_window = into
                .zero_window
                .wrapping_add(tick().wrapping_sub(flow.closed_since));
        }
    }

    /// For a socket in SYN_SENT or LISTEN. Tells whether there is anything to report.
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
                (self.flags, self.base_retrans) = (flag::LISTENER, drops);
            }
            (into.flags, into.retries) = (flag::LISTENER, drops.wrapping_sub(self.base_retrans));
            into.retries != 0
        } else {
            (into.flags, into.retries) = (flag::ATTEMPT, tcp.u32(&LAYOUT.total_retrans));
            let has_failed = tcp.u32(&LAYOUT.error) != 0 && tcp.u32(&LAYOUT.segs_out) != 0;
            into.retries != 0 || has_failed && is_closing
        };
        if !has_news {
            return false;
        }
        self.describe(tcp, into);
        into.handshake_us = self.age_us(into.time);
        into.flags |= u32::from(is_closing) * flag::CLOSED;
        select::tuple(&into.tuple)
    }
}

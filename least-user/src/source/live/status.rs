//! What a snapshot tells of a connection besides its counts of segments.

use least_ebpf::record::{Snapshot, flag};

use super::decode;
use super::peers::PeerFacts;
use crate::event::{InboundMethod, Seq, Status, Warning};

/// `jiffy_us` is the length of the kernel's tick.
pub(super) fn status(snapshot: &Snapshot, peer: PeerFacts, jiffy_us: u32) -> Status {
    let has = |flag| snapshot.flags & flag != 0;
    let mut status = Status::default();
    status.inbound_method = if has(flag::SEQUENTIAL_IDS) {
        InboundMethod::IpId
    } else if has(flag::TIMESTAMPS) {
        InboundMethod::Timestamps
    } else {
        InboundMethod::Timing
    };
    status.ended_by = has(flag::CLOSED).then(|| decode::ended_by(snapshot));
    // A reset or a timeout leaves an error, and a listener that closes does not.
    status.was_never_accepted = has(flag::UNHELD) && snapshot.error == 0;
    status.sack = has(flag::SACK);
    status.was_probed = has(flag::PROBED);
    status.rcv_nxt = Some(Seq(snapshot.rcv_nxt));
    status.zero_window_ms = (u64::from(snapshot.zero_window) * u64::from(jiffy_us) / 1000) as u32;
    // A full accept queue drops the retransmissions too. If one sufficed, the path may be at fault.
    if has(flag::SYN_AGAIN) && !peer.is_path_lossy && snapshot.early_retransmits > 1 {
        status.unaccepted = snapshot.early_retransmits.into();
    }
    status.mean_acked = (snapshot.in_flight > 0).then_some(snapshot.mean_acked);
    status.packets_received = Some(snapshot.packets_at_socket);
    status.out_of_order = Some(snapshot.out_of_order);
    status.possible_tails = snapshot.possible_tails;
    status.has_separate_ids = peer.has_separate_ids;
    if snapshot.data_segs_in > 0 && has(flag::DATA_DROPPED) {
        status.inbound_warnings.insert(Warning::EventsDropped);
    }
    if snapshot.data_segs_in > 0 && has_unseen_packets(snapshot) {
        status.inbound_warnings.insert(Warning::DataUnseen);
    }
    status
}

/// Whether the socket has had packets that the ingress program did not see. That program comes
/// first, so its count is otherwise the higher one, whatever the order in which the CPUs ran it.
pub(super) fn has_unseen_packets(snapshot: &Snapshot) -> bool {
    // Packets that had passed TC just before the watch of this socket began reach it afterwards:
    // the first flight of an accepted connection, or one GRO list of an older one.
    const INITIAL_WINDOW: u32 = 16;
    const ONE_BATCH: u32 = 64;
    const GRO_LIST: u32 = 8 * ONE_BATCH;
    let has = |flag| snapshot.flags & flag != 0;
    let has_seen_none = snapshot.packets_at_cursor == 0 && snapshot.packets_beside_cursor == 0;
    let head_start = match (has(flag::PARTIAL), has(flag::ACCEPTED)) {
        (true, _) => GRO_LIST,
        (false, true) if has_seen_none => INITIAL_WINDOW,
        (false, true) => ONE_BATCH,
        (false, false) => 1,
    };
    // A cursor whose lock is stuck can show no hole, so packets beside it count only up to a limit.
    let beside_cursor =
        (snapshot.packets_beside_cursor).min(snapshot.packets_at_cursor.saturating_add(ONE_BATCH));
    let seen = Seq(snapshot.packets_at_cursor) + beside_cursor + head_start;
    let was_acked_unseen = has_seen_none && has(flag::ACKED_PAST_CURSOR) && !has(flag::PARTIAL);
    has(flag::UNSEEN) || was_acked_unseen || Seq(snapshot.packets_at_socket).after(seen)
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    #[test]
    fn packets_are_unseen_only_if_the_socket_counted_more_than_tc() {
        let is_unseen = |flags, [at_socket, at_cursor, beside_cursor]: [u32; 3]| {
            has_unseen_packets(&Snapshot {
                flags,
                packets_at_socket: at_socket,
                packets_at_cursor: at_cursor,
                packets_beside_cursor: beside_cursor,
                ..Zeroable::zeroed()
            })
        };
        assert!(!is_unseen(0, [1000, 990, 10]));
        assert!(!is_unseen(flag::ACKED_PAST_CURSOR, [1000, 999, 1]));
        assert!(is_unseen(0, [1000, 990, 0]));
        // A request can pass TC before its socket exists, and the ACK of an answer cannot.
        assert!(!is_unseen(flag::ACCEPTED, [10, 0, 0]));
        assert!(is_unseen(
            flag::ACCEPTED | flag::ACKED_PAST_CURSOR,
            [2, 0, 0]
        ));
        assert!(is_unseen(flag::ACCEPTED, [40, 0, 0]));
    }
}

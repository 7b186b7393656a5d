//! What a peer's other connections tell of one that has too little to show by itself.
//!
//! **Its IP IDs.** If two connections from one address end at nearly the same time with IDs far
//! apart, they did not draw them from one counter. Linux starts each connection's counter at random
//! (RFC 7739, section 5).
//!
//! **Its listen queue.** A peer repeats its SYN-ACK if a full queue made it drop our first flight, and
//! also if the path lost that flight. If the path is losing other data too, the path is likelier.

use std::hash::BuildHasher;

use least_ebpf::record::{Address, Snapshot, flag};
use rustc_hash::FxBuildHasher;

use crate::event::Nanos;

/// Peers whose addresses hash alike displace each other.
const ROOM: usize = 1024;
/// Two connections that end within `SAME_TIME` are compared, and score if their IDs are `FAR_APART`.
/// A shared counter would have to count 20,000 packets a second to pass for two.
const SAME_TIME: Nanos = 50_000_000;
const FAR_APART: u16 = 1024;
/// Each pair that is far apart scores one. A close pair takes off several points but not all, since
/// one pair in 32 of random counters is close by chance.
const SCORE_THAT_SHOWS: u8 = 4;
const MAX_SCORE: u8 = 16;
const COST_OF_CLOSE_PAIR: u8 = 4;

/// How long the path to a peer counts as lossy after it has lost data.
const LOSSY_FOR: Nanos = 10_000_000_000;

#[derive(Clone, Copy, Default)]
struct Peer {
    address: Address,
    /// Until when the path to it counts as lossy.
    lossy_until: Nanos,
    /// When its last connection ended, and with which IP ID.
    ended: Nanos,
    next_ip_id: u16,
    score: u8,
}

/// What is known of a connection's peer from all connections to its address.
#[derive(Clone, Copy, Default)]
pub(super) struct PeerFacts {
    /// The peer gives each connection an IP ID counter of its own.
    pub(super) has_separate_ids: bool,
    /// The path to the peer has lately lost data.
    pub(super) is_path_lossy: bool,
}

pub(super) struct Peers(Vec<Peer>);

impl Default for Peers {
    fn default() -> Self {
        Self(vec![Peer::default(); ROOM])
    }
}

impl Peers {
    /// Learns from a snapshot, and gives what is then known of its peer.
    pub(super) fn observe(&mut self, snapshot: &Snapshot) -> PeerFacts {
        let address = snapshot.tuple.remote;
        let peer = &mut self.0[FxBuildHasher.hash_one(address) as usize % ROOM];
        if peer.address != address {
            *peer = Peer::default();
            peer.address = address;
        }
        peer.learn(snapshot);
        PeerFacts {
            has_separate_ids: peer.score >= SCORE_THAT_SHOWS,
            is_path_lossy: snapshot.time < peer.lossy_until,
        }
    }
}

impl Peer {
    fn learn(&mut self, snapshot: &Snapshot) {
        // After an orderly close, the peer's last packet has only just come.
        const FRESH_ID: u32 = flag::CLOSED | flag::AFTER_FIN | flag::SEQUENTIAL_IDS;
        if snapshot.flags & FRESH_ID == FRESH_ID {
            let next_ip_id = snapshot.next_ip_id as u16;
            let distance = (next_ip_id.wrapping_sub(self.next_ip_id) as i16).unsigned_abs();
            if snapshot.time.abs_diff(self.ended) <= SAME_TIME {
                self.score = if distance > FAR_APART {
                    MAX_SCORE.min(self.score + 1)
                } else {
                    self.score.saturating_sub(COST_OF_CLOSE_PAIR)
                };
            }
            self.ended = snapshot.time;
            self.next_ip_id = next_ip_id;
        }
        // No listen queue explains data that was retransmitted only after some had been acknowledged.
        if snapshot.early_retransmits == 0 && snapshot.traced.data > snapshot.dsack_dups {
            self.lossy_until = snapshot.time + LOSSY_FOR;
        }
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;
    use crate::source::live::status::status;

    /// Ends ten connections, so many milliseconds and IDs apart.
    fn has_separate_ids(millis: u64, ids: u32) -> bool {
        let mut peers = Peers::default();
        let mut last = Snapshot::zeroed();
        last.flags = flag::CLOSED | flag::AFTER_FIN | flag::SEQUENTIAL_IDS;
        last.tuple.remote = [1; 4];
        let verdicts = (0..10).map(|_| {
            last.time += millis * 1_000_000;
            last.next_ip_id += ids;
            peers.observe(&last).has_separate_ids
        });
        verdicts.last() == Some(true)
    }

    #[test]
    fn only_ids_that_are_far_apart_at_one_time_show_separate_counters() {
        assert!(has_separate_ids(1, 20_000));
        assert!(!has_separate_ids(1, 20));
        assert!(!has_separate_ids(2000, 20_000));
    }

    #[test]
    fn a_repeated_syn_ack_is_no_sign_of_a_full_queue_on_a_lossy_path() {
        for (other_retransmits, is_sign) in [(0, true), (1, false)] {
            let mut peers = Peers::default();
            let mut other = Snapshot::zeroed();
            other.traced.data = other_retransmits;
            peers.observe(&other);
            let mut waiting = Snapshot::zeroed();
            waiting.flags = flag::SYN_AGAIN;
            waiting.early_retransmits = 2;
            let status = status(&waiting, peers.observe(&waiting), 4000);
            assert_eq!(status.unaccepted > 0, is_sign);
        }
    }
}

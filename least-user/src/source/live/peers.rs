//! Tells which peers give each connection an IP ID counter of its own.
//!
//! A short connection ends before it can show that by itself. But if two connections from one address
//! end at nearly the same time with IDs far apart, they did not draw them from one counter. Linux
//! starts each connection's counter at random (RFC 7739, section 5).

use std::hash::BuildHasher;

use least_ebpf::record::{Address, Snapshot, flag};
use rustc_hash::FxBuildHasher;

use crate::event::Nanos;

/// Peers whose addresses hash alike displace each other.
const ROOM: usize = 1024;
/// Two ends are compared if they lie within this time, and are far apart beyond this many IDs.
/// A shared counter would have to count 20,000 packets a second to pass for two.
const SAME_TIME: Nanos = 50_000_000;
const FAR_APART: u16 = 1024;
/// Each pair that is far apart scores one. One pair in 32 of random counters is close by chance,
/// so a close pair takes several off, and yet not all.
const SCORE_THAT_SHOWS: u8 = 4;
const MAX_SCORE: u8 = 16;
const COST_OF_CLOSE_PAIR: u8 = 4;

/// The connection from an address that ended last.
#[derive(Clone, Copy, Default)]
struct Peer {
    address: Address,
    ended: Nanos,
    next_ip_id: u16,
    score: u8,
}

pub(super) struct Peers(Vec<Peer>);

impl Default for Peers {
    fn default() -> Self {
        Self(vec![Peer::default(); ROOM])
    }
}

impl Peers {
    /// Learns from a snapshot, and tells whether its peer counts IDs for each connection apart.
    pub(super) fn has_own_ids(&mut self, snapshot: &Snapshot) -> bool {
        // After an orderly close, the peer's last packet has only just come.
        const FRESH_ID: u32 = flag::CLOSED | flag::AFTER_FIN | flag::SEQUENTIAL_IDS;
        let address = snapshot.tuple.remote;
        let peer = &mut self.0[FxBuildHasher.hash_one(address) as usize % ROOM];
        if snapshot.flags & FRESH_ID == FRESH_ID {
            let next_ip_id = snapshot.next_ip_id as u16;
            let distance = (next_ip_id.wrapping_sub(peer.next_ip_id) as i16).unsigned_abs();
            let score = match () {
                _ if peer.address != address => 0,
                _ if snapshot.time.abs_diff(peer.ended) > SAME_TIME => peer.score,
                _ if distance > FAR_APART => MAX_SCORE.min(peer.score + 1),
                _ => peer.score.saturating_sub(COST_OF_CLOSE_PAIR),
            };
            *peer = Peer {
                address,
                ended: snapshot.time,
                next_ip_id,
                score,
            };
        }
        peer.address == address && peer.score >= SCORE_THAT_SHOWS
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    /// Ends ten connections, so many milliseconds and IDs apart.
    fn has_own_ids(millis: u64, ids: u32) -> bool {
        let mut peers = Peers::default();
        let mut last = Snapshot::zeroed();
        last.flags = flag::CLOSED | flag::AFTER_FIN | flag::SEQUENTIAL_IDS;
        last.tuple.remote = [1; 4];
        let verdicts = (0..10).map(|_| {
            last.time += millis * 1_000_000;
            last.next_ip_id += ids;
            peers.has_own_ids(&last)
        });
        verdicts.last() == Some(true)
    }

    #[test]
    fn only_ids_that_are_far_apart_at_one_time_show_separate_counters() {
        assert!(has_own_ids(1, 20_000));
        assert!(!has_own_ids(1, 20));
        assert!(!has_own_ids(2000, 20_000));
    }
}

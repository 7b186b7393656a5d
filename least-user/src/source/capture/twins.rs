//! Finds a *twin*: a second view of a connection, as before and after NAT, or in files from both
//! ends whose clocks are far apart. A twin's first packets were seen before, in another connection
//! and at another capture point.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::segment::{SYN, Segment};

/// How many of a connection's first packets are compared. A SYN is enough alone.
const FIRST_PACKETS: usize = 4;
/// The size of one generation of fingerprints.
const GENERATION: usize = 1 << 14;

/// The fingerprints of one connection's first packets.
#[derive(Default)]
pub(super) struct Firsts {
    fingerprints: SmallVec<[u64; 1]>,
    is_complete: bool,
}

/// The connection and the capture point of each fingerprint. A full first map replaces the second.
#[derive(Default)]
pub(super) struct Twins([HashMap<u64, (u64, u32)>; 2]);

impl Twins {
    /// Whether `segment` shows that the connection with this `number` is a twin.
    #[inline]
    pub(super) fn is_twin(&mut self, number: u64, firsts: &mut Firsts, segment: &Segment) -> bool {
        if firsts.is_complete {
            return false;
        }
        let fingerprint = segment.fingerprint(&[]);
        let known = self.0.iter().find_map(|map| map.get(&fingerprint));
        if known.is_some_and(|&(other, point)| other != number && point != segment.point) {
            // Forgets the twin's packets, or the other connection would be taken for a twin in turn.
            for own in firsts.fingerprints.drain(..) {
                self.0.iter_mut().for_each(|map| _ = map.remove(&own));
            }
            firsts.is_complete = true;
            return true;
        }
        if self.0[0].len() == GENERATION {
            self.0.swap(0, 1);
            self.0[0].clear();
        }
        self.0[0].insert(fingerprint, (number, segment.point));
        firsts.fingerprints.push(fingerprint);
        firsts.is_complete = segment.has(SYN) || firsts.fingerprints.len() == FIRST_PACKETS;
        false
    }
}

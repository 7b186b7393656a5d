//! Finds a connection that the capture shows twice: before and after NAT, or in files from both
//! ends whose clocks are far apart. Its first packets are another's, seen at another place.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::segment::{SYN, Segment};

/// The packets of a connection that are compared, if the first is no SYN.
const FIRST_PACKETS: usize = 4;
/// At least so many such packets are remembered.
const GENERATION: usize = 1 << 14;

/// The fingerprints of one connection's first packets.
#[derive(Default)]
pub(super) struct Firsts {
    fingerprints: SmallVec<[u64; 1]>,
    is_complete: bool,
}

/// The connection and the place of each first packet, in a younger and an older generation.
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
        let known = self
            .0
            .iter()
            .find_map(|generation| generation.get(&fingerprint));
        if known.is_some_and(|&(other, place)| other != number && place != segment.place) {
            // Or else the other would be taken for this one's twin in turn.
            for own in firsts.fingerprints.drain(..) {
                self.0
                    .iter_mut()
                    .for_each(|generation| _ = generation.remove(&own));
            }
            firsts.is_complete = true;
            return true;
        }
        if self.0[0].len() == GENERATION {
            self.0.swap(0, 1);
            self.0[0].clear();
        }
        self.0[0].insert(fingerprint, (number, segment.place));
        firsts.fingerprints.push(fingerprint);
        firsts.is_complete = segment.has(SYN) || firsts.fingerprints.len() == FIRST_PACKETS;
        false
    }
}

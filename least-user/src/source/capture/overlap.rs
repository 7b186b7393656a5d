//! Notices when the files of one `read` show the same packets, and so are of two points on a path.

use foldhash::HashMap;

use super::segment::Segment;

/// Of each file so many packets are kept at first, and then one in so many.
const FIRST_PACKETS: u64 = 256;
const ONE_IN: u64 = 64;
/// The most packets that are kept.
const MAX_KEPT: usize = 1 << 16;
/// A duplicate ACK can be alike in every bit on both sides of a rotation, so one packet is too few.
const ENOUGH: u32 = 3;

#[derive(Default)]
pub(super) struct Overlap {
    /// The file of each packet, by its fingerprint.
    files: HashMap<u64, usize>,
    packets: HashMap<usize, u64>,
    shared: u32,
}

impl Overlap {
    /// Only packets without data are compared, since TSO and GRO change the others.
    pub(super) fn take(&mut self, file: usize, segment: &Segment) {
        if segment.len > 0 || self.is_found() {
            return;
        }
        let fingerprint = segment.fingerprint(&[]);
        if self
            .files
            .get(&fingerprint)
            .is_some_and(|&other| other != file)
        {
            self.files.remove(&fingerprint);
            self.shared += 1;
            return;
        }
        let packets = self.packets.entry(file).or_default();
        *packets += 1;
        let is_chosen = *packets <= FIRST_PACKETS || fingerprint.is_multiple_of(ONE_IN);
        if is_chosen && self.files.len() < MAX_KEPT {
            self.files.insert(fingerprint, file);
        }
    }

    pub(super) fn is_found(&self) -> bool {
        self.shared >= ENOUGH
    }
}

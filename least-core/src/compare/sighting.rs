//! One connection as one file has it, and the rows that two such make.

use std::cmp::Ordering;

use super::align::Alignment;
use super::count::count;
use super::stream::Stream;
use crate::event::{Open, Warning, Workload};
use crate::report::Compared;

/// One connection, as one file has it.
pub struct Sighting {
    pub(super) open: Open,
    pub(super) workload: Workload,
    /// What `open.local` sent, and what it received.
    pub(super) streams: [Stream; 2],
    pub(super) signature: Option<u64>,
}

impl Sighting {
    /// `streams` are what `open.local` sent and received. `signature` is a hash of the handshake's
    /// fields that no NAT or firewall changes, if those set it apart from most others.
    pub fn new(open: Open, streams: [Stream; 2], signature: Option<u64>) -> Self {
        Self {
            open,
            workload: Workload::default(),
            streams,
            signature,
        }
    }

    pub(super) fn is_socket(&self) -> bool {
        self.streams[0].socket.is_some()
    }

    pub(super) fn has_data(&self) -> bool {
        self.streams.iter().any(Stream::has_data)
    }

    /// The connection from the side that sends stream `index`.
    fn open_of(&self, index: usize) -> Open {
        let mut open = self.open.clone();
        if index == 1 {
            std::mem::swap(&mut open.local, &mut open.remote);
            open.is_server = open.is_server.map(|is_server| !is_server);
        }
        open
    }
}

/// How two sightings of one connection correspond.
#[derive(Clone, Copy)]
pub(super) struct Fit {
    /// For each stream of the first: the index of the same in the second, and how that lies against it.
    pub(super) streams: [(usize, Alignment); 2],
    /// Another connection fitted as well.
    pub(super) is_ambiguous: bool,
}

/// A row for each direction that carried data, and that both files show.
pub(super) fn rows(first: &Sighting, second: &Sighting, fit: Fit) -> Vec<Compared> {
    let is_first_nearer = is_first_nearer(first, second, fit);
    let mut rows = Vec::new();
    for (index, (other, mut alignment)) in fit.streams.into_iter().enumerate() {
        let mut ends = [(first, index), (second, other)];
        if is_first_nearer != (index == 0) {
            ends.reverse();
            alignment.shift = -alignment.shift;
        }
        let [near, far] = ends.map(|(sighting, index)| &sighting.streams[index]);
        let is_shown = |stream: &Stream| stream.socket.is_some() || stream.ttl.is_some();
        if !near.has_data() || !is_shown(far) {
            continue;
        }
        alignment.is_guess |= fit.is_ambiguous;
        let (mut figures, is_partial) = count(near, far, alignment);
        if alignment.is_guess {
            figures.warnings.insert(Warning::AmbiguousPair);
        }
        let (sender, index) = ends[0];
        let mut open = sender.open_of(index);
        open.partial = is_partial;
        rows.push(Compared {
            open,
            workload: sender.workload.clone(),
            figures,
        });
    }
    rows
}

/// Whether the first file was taken nearer to the sender of its stream 0.
fn is_first_nearer(first: &Sighting, second: &Sighting, fit: Fit) -> bool {
    if first.is_socket() || second.is_socket() {
        return first.is_socket() || fit.streams[0].0 == 1;
    }
    // Each measure is higher nearer to a stream's sender, and the first one that differs decides.
    let measures: [fn(&Stream) -> Option<i128>; 3] = [
        |stream| stream.ttl.map(i128::from),
        |stream| Some(stream.ack_delay?.as_nanos() as i128),
        |stream| Some(stream.repeats.segments().into()),
    ];
    let order = measures.into_iter().map(|measure| {
        let lead = |index: usize| {
            let other = &second.streams[fit.streams[index].0];
            Some(measure(&first.streams[index])? - measure(other)?)
        };
        lead(0).unwrap_or(0).cmp(&lead(1).unwrap_or(0))
    });
    order.fold(Ordering::Equal, Ordering::then).is_ge()
}

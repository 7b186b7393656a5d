//! Turns the records of all connections into events.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use bytemuck::pod_read_unaligned;
use least_ebpf::record::{self, Snapshot, flag};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::btf::Kernel;
use super::connection::{Connection, KernelTraits};
use super::decode::emitter;
use super::overflows::FullQueues;
use super::owners::Owners;
use super::peers::Peers;
use super::{decode, drops};
use crate::event::{Handshake, Kind, Listener, Nanos, Open, Warning};
use crate::source::Sink;

#[derive(Default)]
pub(super) struct Connections {
    known: FxHashMap<u64, Connection>,
    /// Closed connections that await late packets, by the end of the wait.
    lingering: BinaryHeap<Reverse<(Nanos, u64)>>,
    owners: Owners,
    peers: Peers,
    /// Snapshots of listeners that have dropped packets, until [`Connections::report_listeners`].
    listeners: Vec<Snapshot>,
    kernel: KernelTraits,
    has_tcx: bool,
    drop_reasons: FxHashMap<u32, Arc<str>>,
    /// The namespaces of new connections, until the caller takes them.
    pub(super) new_namespaces: FxHashSet<u32>,
    /// Whether any connection has been in a namespace with netfilter hooks.
    pub(super) saw_netfilter: bool,
}

impl Connections {
    pub(super) fn new(kernel: &Kernel, jiffy_us: u32) -> Self {
        Self {
            kernel: KernelTraits {
                jiffy_us,
                traces_failures: kernel.traces_failures,
            },
            has_tcx: kernel.has_tcx,
            drop_reasons: kernel.drop_reasons.clone(),
            ..Self::default()
        }
    }

    /// Takes a record from the ring. Its size tells its kind.
    pub(super) fn on_record(&mut self, bytes: &[u8], sink: &mut impl Sink) {
        const ACK: usize = size_of::<record::Ack>();
        const RETRANSMIT: usize = size_of::<record::Retransmit>();
        const SNAPSHOT: usize = size_of::<Snapshot>();
        const SEGMENT: usize = size_of::<record::Segment>();
        const DROPPED: usize = size_of::<record::Dropped>();
        match bytes.len() {
            SEGMENT => {
                let segment: record::Segment = pod_read_unaligned(bytes);
                if let Some(connection) = self.known.get_mut(&segment.id) {
                    connection.on_segment(&segment, self.kernel, &mut emitter(segment.id, sink));
                }
            }
            DROPPED => {
                let dropped: record::Dropped = pod_read_unaligned(bytes);
                let reason = self.drop_reasons.get(&dropped.reason);
                if let Some(drop) = drops::event(&dropped, reason, self.has_tcx) {
                    sink.emit(dropped.time, dropped.id, drop);
                }
            }
            ACK => {
                let ack: record::Ack = pod_read_unaligned(bytes);
                if let Some(connection) = self.known.get_mut(&ack.id) {
                    connection.on_ack(&ack, &mut emitter(ack.id, sink));
                }
            }
            RETRANSMIT => {
                let record: record::Retransmit = pod_read_unaligned(bytes);
                if let Some(connection) = self.known.get_mut(&record.id) {
                    connection.on_retransmit(&record, self.kernel, &mut emitter(record.id, sink));
                }
            }
            SNAPSHOT => {
                let snapshot = pod_read_unaligned(bytes);
                self.admit(&snapshot, sink);
                self.update(&snapshot, false, sink);
            }
            size => log::debug!("a record of {size} bytes is of no known kind"),
        }
    }

    /// Opens the snapshot's connection if it is new.
    pub(super) fn admit(&mut self, snapshot: &Snapshot, sink: &mut impl Sink) {
        self.saw_netfilter |= snapshot.flags & flag::NETFILTER != 0;
        if snapshot.id == 0 || snapshot.flags & flag::FOREIGN != 0 {
            return;
        }
        if snapshot.flags & flag::LISTENER != 0 {
            return self.listeners.push(*snapshot);
        }
        let Entry::Vacant(slot) = self.known.entry(snapshot.id) else {
            return;
        };
        let open = open(snapshot, &mut self.owners, sink);
        let is_attempt = snapshot.flags & flag::ATTEMPT != 0;
        let mut emit = emitter(snapshot.id, sink);
        if is_attempt || snapshot.retries > 0 {
            let delay = (snapshot.handshake_us > 0)
                .then(|| Duration::from_micros(snapshot.handshake_us.into()));
            let outcome = decode::outcome(snapshot);
            let handshake = Handshake::new(open.clone(), outcome, snapshot.retries, delay);
            emit(snapshot.time, Kind::Handshake(Box::new(handshake)));
        }
        if !is_attempt {
            slot.insert(Connection::new(snapshot, hash(&snapshot.owner)));
            self.new_namespaces.insert(snapshot.tuple.netns);
            emit(snapshot.time, Kind::Open(Box::new(open)));
        }
    }

    /// Passes on the listeners' drops that are overflows. `overflows` gives a namespace's counts.
    pub(super) fn report_listeners(
        &mut self,
        overflows: impl Fn(u32) -> Option<FullQueues>,
        sink: &mut impl Sink,
    ) {
        let mut by_namespace = FxHashMap::default();
        for snapshot in self.listeners.drain(..) {
            let netns = snapshot.tuple.netns;
            let counts = by_namespace
                .entry(netns)
                .or_insert_with(|| overflows(netns));
            let was_crowded = snapshot.flags & flag::QUEUE_CROWDED != 0;
            let count = counts
                .unwrap_or(FullQueues::UNKNOWN)
                .share(snapshot.retries, was_crowded);
            if count > 0 {
                let listener = Listener::new(open(&snapshot, &mut self.owners, sink), count);
                emitter(snapshot.id, sink)(snapshot.time, Kind::Listener(Box::new(listener)));
            }
        }
    }

    /// Applies a snapshot to its connection, unless that has closed since.
    pub(super) fn update(&mut self, snapshot: &Snapshot, watch_ends: bool, sink: &mut impl Sink) {
        let is_attempt = snapshot.flags & flag::ATTEMPT != 0;
        let known = self.known.get_mut(&snapshot.id);
        let Some(connection) = known.filter(|known| !known.is_closed && !is_attempt) else {
            return;
        };
        if snapshot.flags & flag::FOREIGN != 0 {
            self.known.remove(&snapshot.id);
            return sink.emit(snapshot.time, snapshot.id, Kind::Forget);
        }
        let owner = hash(&snapshot.owner);
        let new_owner = (std::mem::replace(&mut connection.owner, owner) != owner)
            .then(|| self.owners.get(&snapshot.owner, snapshot.time, sink));
        let mut emit = emitter(snapshot.id, sink);
        if let Some(owner) = new_owner {
            emit(snapshot.time, Kind::Owner(Box::new(owner)));
        }
        let closed = snapshot.flags & flag::CLOSED != 0;
        connection.missed_sweeps = 0;
        connection.is_closed = closed;
        let peer = self.peers.observe(snapshot);
        connection.on_snapshot(snapshot, peer, closed || watch_ends, self.kernel, &mut emit);
        if closed && snapshot.linger_us > 0 {
            let until = snapshot.time + Nanos::from(snapshot.linger_us) * 1000;
            self.lingering.push(Reverse((until, snapshot.id)));
        } else if closed {
            self.known.remove(&snapshot.id);
            emit(snapshot.time, Kind::Close);
        }
    }

    /// Closes the connections that had lingered long enough by `now`.
    ///
    /// No snapshot follows a close, so none can show that a late record is missing. All lingering
    /// connections are therefore warned of if the ring `has_dropped` records, or if they fill over half
    /// the `room` of the kernel's LRU map, which may then have evicted some.
    pub(super) fn expire(
        &mut self,
        now: Nanos,
        has_dropped: bool,
        room: usize,
        sink: &mut impl Sink,
    ) {
        let warning = if has_dropped {
            Some(Warning::EventsDropped)
        } else {
            (self.lingering.len() > room / 2).then_some(Warning::AcksUnseen)
        };
        if let Some(warning) = warning {
            for &Reverse((_, id)) in &self.lingering {
                if let Some(connection) = self.known.get_mut(&id) {
                    connection.warn_of_gap(warning, now, &mut emitter(id, sink));
                }
            }
        }
        while let Some(&Reverse((until, id))) = self.lingering.peek().filter(|next| next.0.0 <= now)
        {
            self.lingering.pop();
            self.known.remove(&id);
            sink.emit(until, id, Kind::Close);
        }
    }

    pub(super) fn begin_sweep(&mut self) {
        for connection in self.known.values_mut().filter(|it| !it.is_closed) {
            connection.missed_sweeps = connection.missed_sweeps.saturating_add(1);
        }
    }

    /// Whether the last sweep found every open connection.
    pub(super) fn all_found(&self) -> bool {
        self.open().all(|connection| connection.missed_sweeps == 0)
    }

    /// Warns of the connections that `misses` sweeps in a row have not found. If a connection's
    /// namespace was `swept`, it is closed too: its last record did not fit in the ring, if that
    /// `has_dropped` any, or else the kernel skipped the hook.
    pub(super) fn close_missing(
        &mut self,
        misses: u8,
        now: Nanos,
        has_dropped: bool,
        swept: impl Fn(u32) -> bool,
        sink: &mut impl Sink,
    ) {
        self.known.retain(|&id, connection| {
            if connection.is_closed || connection.missed_sweeps < misses {
                return true;
            }
            let mut emit = emitter(id, sink);
            let gone = swept(connection.netns);
            let warning = match (gone, has_dropped) {
                (false, _) => Warning::NamespaceUnseen,
                (true, true) => Warning::EventsDropped,
                (true, false) => Warning::HookSkipped,
            };
            connection.warn_of_gap(warning, now, &mut emit);
            if gone {
                emit(now, Kind::Close);
            }
            !gone
        });
    }

    fn open(&self) -> impl Iterator<Item = &Connection> {
        self.known.values().filter(|it| !it.is_closed)
    }

    /// The namespaces in which ACKs are still expected.
    pub(super) fn namespaces(&self) -> impl Iterator<Item = u32> {
        self.known.values().map(|connection| connection.netns)
    }

    pub(super) fn lingering(&self) -> usize {
        self.lingering.len()
    }

    /// How many had unacknowledged data at their last snapshot.
    pub(super) fn sending(&self) -> usize {
        self.open().filter(|it| it.is_sending).count()
    }
}

fn hash(owner: &record::Owner) -> u32 {
    FxBuildHasher.hash_one(owner) as u32
}

fn open(snapshot: &Snapshot, owners: &mut Owners, sink: &mut impl Sink) -> Open {
    let tuple = &snapshot.tuple;
    let has = |flag| snapshot.flags & flag != 0;
    Open {
        local: decode::address(tuple.local, tuple.local_port),
        remote: decode::address(tuple.remote, tuple.remote_port),
        netns: Some(tuple.netns.into()),
        owner: owners.get(&snapshot.owner, snapshot.time, sink),
        is_server: (!has(flag::PARTIAL)).then_some(has(flag::ACCEPTED | flag::LISTENER)),
        partial: has(flag::PARTIAL),
        sack: has(flag::SACK),
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::{Zeroable, bytes_of};

    use super::*;
    use crate::event::Event;

    /// Keeps the warnings, and counts the closes.
    #[derive(Default)]
    struct Seen(Vec<Warning>, usize);

    impl Sink for Seen {
        fn observe(&mut self, event: &Event) {
            match event.kind {
                Kind::Warning(warning) => self.0.push(warning),
                Kind::Close => self.1 += 1,
                _ => {}
            }
        }
    }

    /// The warnings for `count` connections that linger for 1 ms, where the kernel has room for 8.
    fn warnings(count: u64, retransmits: u32, has_dropped: bool) -> Vec<Warning> {
        let mut connections = Connections::default();
        let mut seen = Seen::default();
        for id in 1..=count {
            let mut last = Snapshot::zeroed();
            last.id = id;
            last.flags = flag::CLOSED;
            last.linger_us = 1000;
            last.total_retrans = retransmits;
            last.traced.data = retransmits;
            connections.on_record(bytes_of(&last), &mut seen);
        }
        connections.expire(999_999, has_dropped, 8, &mut seen);
        assert_eq!(seen.1, 0);
        connections.expire(1_000_000, has_dropped, 8, &mut seen);
        assert_eq!((seen.1, connections.lingering()), (count as usize, 0));
        seen.0
    }

    #[test]
    fn each_lingering_connection_warns_once_if_the_kernel_may_have_evicted_it() {
        assert_eq!(warnings(5, 1, false), [Warning::AcksUnseen; 5]);
    }

    #[test]
    fn none_warns_while_half_the_room_is_free_or_if_it_has_no_verdict_to_spoil() {
        assert_eq!(warnings(4, 1, false), []);
        assert_eq!(warnings(5, 0, false), []);
    }

    #[test]
    fn a_lingering_connection_warns_if_the_ring_has_dropped_records() {
        assert_eq!(warnings(1, 1, true), [Warning::EventsDropped]);
    }
}

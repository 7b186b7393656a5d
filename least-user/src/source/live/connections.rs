//! Turns the records of all connections into events.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::hash_map::Entry;

use bytemuck::pod_read_unaligned;
use least_ebpf::config::MAX_LINGERING;
use least_ebpf::record::{self, Snapshot, flag};
use rustc_hash::{FxHashMap, FxHashSet};

use super::cgroups::Cgroups;
use super::connection::Connection;
use super::decode;
use crate::event::{Event, Kind, Nanos, Open, Owner, Warning};
use crate::source::Sink;

pub(super) struct Connections {
    known: FxHashMap<u64, Box<Connection>>,
    /// Closed connections whose late ACKs are still reported, by when that ends.
    lingering: BinaryHeap<Reverse<(Nanos, u64)>>,
    cgroups: Cgroups,
    jiffy_us: u32,
    traces_failures: bool,
    /// The namespaces of new connections, until the caller takes them.
    pub(super) arrivals: FxHashSet<u32>,
    /// Whether any connection has been in a namespace with netfilter hooks.
    pub(super) saw_netfilter: bool,
}

fn emitter(connection: u64, sink: &mut impl Sink) -> impl FnMut(Nanos, Kind) {
    move |time, kind| {
        sink.observe(&Event {
            time,
            connection,
            kind,
        })
    }
}

impl Connections {
    pub(super) fn new(jiffy_us: u32, traces_failures: bool) -> Self {
        Self {
            known: FxHashMap::default(),
            lingering: BinaryHeap::new(),
            cgroups: Cgroups::default(),
            jiffy_us,
            traces_failures,
            arrivals: FxHashSet::default(),
            saw_netfilter: false,
        }
    }

    /// Takes a record from the ring.
    pub(super) fn on_record(&mut self, bytes: &[u8], sink: &mut impl Sink) {
        const ACK: usize = size_of::<record::Ack>();
        const RETRANSMIT: usize = size_of::<record::Retransmit>();
        const SNAPSHOT: usize = size_of::<Snapshot>();
        match bytes.len() {
            ACK => {
                let ack: record::Ack = pod_read_unaligned(bytes);
                if let Some(connection) = self.known.get_mut(&ack.id) {
                    connection.on_ack(&ack, &mut emitter(ack.id, sink));
                }
            }
            RETRANSMIT => {
                let copy: record::Retransmit = pod_read_unaligned(bytes);
                if let Some(connection) = self.known.get_mut(&copy.id) {
                    connection.on_retransmit(&copy, self.jiffy_us, &mut emitter(copy.id, sink));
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
        let Entry::Vacant(slot) = self.known.entry(snapshot.id) else {
            return;
        };
        if snapshot.id == 0 || snapshot.flags & flag::FOREIGN != 0 {
            return;
        }
        slot.insert(Box::new(Connection::new(snapshot)));
        let tuple = &snapshot.tuple;
        self.arrivals.insert(tuple.netns);
        let open = Open {
            local: decode::address(tuple.local, tuple.local_port),
            remote: decode::address(tuple.remote, tuple.remote_port),
            netns: Some(tuple.netns.into()),
            owner: owner(&snapshot.owner, &mut self.cgroups),
            is_server: (snapshot.flags & flag::PARTIAL == 0)
                .then_some(snapshot.flags & flag::ACCEPTED != 0),
            partial: snapshot.flags & flag::PARTIAL != 0,
            sack: snapshot.flags & flag::SACK != 0,
        };
        emitter(snapshot.id, sink)(snapshot.time, Kind::Open(Box::new(open)));
    }

    /// Applies a snapshot to its connection, unless that has closed since.
    pub(super) fn update(&mut self, snapshot: &Snapshot, watch_ends: bool, sink: &mut impl Sink) {
        let Some(connection) = self
            .known
            .get_mut(&snapshot.id)
            .filter(|known| !known.is_closed)
        else {
            return;
        };
        let mut emit = emitter(snapshot.id, sink);
        if snapshot.flags & flag::FOREIGN != 0 {
            self.known.remove(&snapshot.id);
            return emit(snapshot.time, Kind::Forget);
        }
        if std::mem::replace(&mut connection.owner, snapshot.owner) != snapshot.owner {
            emit(
                snapshot.time,
                Kind::Owner(Box::new(owner(&snapshot.owner, &mut self.cgroups))),
            );
        }
        let closed = snapshot.flags & flag::CLOSED != 0;
        connection.missed_sweeps = 0;
        connection.is_closed = closed;
        connection.on_snapshot(
            snapshot,
            closed || watch_ends,
            self.traces_failures,
            &mut emit,
        );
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
    /// No snapshot follows a close to tell what was missed since. So they are warned of if records have
    /// been dropped meanwhile, or if so many linger that the kernel may have evicted some.
    pub(super) fn expire(&mut self, now: Nanos, has_dropped: bool, sink: &mut impl Sink) {
        let doubt = if has_dropped {
            Some(Warning::EventsDropped)
        } else {
            (self.lingering.len() > MAX_LINGERING as usize / 2).then_some(Warning::AcksUnseen)
        };
        if let Some(warning) = doubt {
            for &Reverse((_, id)) in &self.lingering {
                if let Some(connection) = self.known.get_mut(&id) {
                    connection.warn(warning, now, &mut emitter(id, sink));
                }
            }
        }
        while let Some(&Reverse((until, id))) = self.lingering.peek().filter(|next| next.0.0 <= now)
        {
            self.lingering.pop();
            self.known.remove(&id);
            emitter(id, sink)(until, Kind::Close);
        }
    }

    pub(super) fn begin_sweep(&mut self) {
        for connection in self
            .known
            .values_mut()
            .filter(|connection| !connection.is_closed)
        {
            connection.missed_sweeps = connection.missed_sweeps.saturating_add(1);
        }
    }

    /// Whether the last sweep found every open connection.
    pub(super) fn all_found(&self) -> bool {
        self.open().all(|connection| connection.missed_sweeps == 0)
    }

    /// Deals with the connections that `misses` sweeps in a row have not found. Where the sweeps
    /// could look, the socket has closed and its last record was lost.
    pub(super) fn give_up(
        &mut self,
        misses: u8,
        now: Nanos,
        swept: impl Fn(u32) -> bool,
        sink: &mut impl Sink,
    ) {
        self.known.retain(|&id, connection| {
            if connection.is_closed || connection.missed_sweeps < misses {
                return true;
            }
            let mut emit = emitter(id, sink);
            let gone = swept(connection.netns);
            connection.warn(
                if gone {
                    Warning::EventsDropped
                } else {
                    Warning::NamespaceUnseen
                },
                now,
                &mut emit,
            );
            if gone {
                emit(now, Kind::Close);
            }
            !gone
        });
    }

    fn open(&self) -> impl Iterator<Item = &Connection> {
        self.known
            .values()
            .map(|known| &**known)
            .filter(|connection| !connection.is_closed)
    }

    /// The namespaces in which ACKs are still expected.
    pub(super) fn namespaces(&self) -> impl Iterator<Item = u32> {
        self.known.values().map(|connection| connection.netns)
    }

    pub(super) fn any_lingering(&self) -> bool {
        !self.lingering.is_empty()
    }

    /// How many had unacknowledged data at their last snapshot.
    pub(super) fn sending(&self) -> usize {
        self.open()
            .filter(|connection| connection.is_sending)
            .count()
    }
}

fn owner(owner: &record::Owner, cgroups: &mut Cgroups) -> Owner {
    let comm = owner
        .comm
        .split(|&byte| byte == 0)
        .next()
        .filter(|comm| !comm.is_empty());
    Owner {
        pid: (owner.pid != 0).then_some(owner.pid),
        comm: comm.map(|comm| String::from_utf8_lossy(comm).into()),
        cgroup: cgroups.path(owner.cgroup, owner.pid),
    }
}

//! What this machine dropped of each connection, and the findings that follow from that.

use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use rustc_hash::FxBuildHasher;

use crate::event::{DropSite, Dropped, HostDrop, Open, OtherDrop, Packet, TOO_BIG, is_damage};
use crate::report::{Cause, Code, Direction, Drops, Facts, Finding, HostDrops};
use crate::units::Time;

/// What this machine dropped of one direction's data.
#[derive(Default)]
pub(super) struct DataDrops {
    /// In the connection's own namespace, by reason.
    pub(super) here: HostDrops,
    /// In other namespaces, and the part of that which was damaged or too big before it came there.
    pub(super) elsewhere: u64,
    pub(super) doomed: u64,
    /// The first and the last drop in the connection's own namespace.
    pub(super) between: Option<[Time; 2]>,
}

/// What this machine dropped of one connection.
#[derive(Default)]
pub(super) struct ConnectionDrops {
    pub(super) outbound: DataDrops,
    pub(super) inbound: DataDrops,
    /// The part of `inbound.here` that the source never saw.
    pub(super) inbound_unseen: u64,
    /// The peer's ACKs that the connection's own namespace dropped, and whether any namespace did.
    pub(super) acks: HostDrops,
    pub(super) has_lost_acks: bool,
    /// The last drop of any kind, but for packets that were too big: ICMP should mend those.
    pub(super) last: Option<Time>,
}

impl ConnectionDrops {
    pub(super) fn add(&mut self, time: Time, drop: &HostDrop) {
        let segments = u64::from(drop.segments);
        self.last = Some(time);
        if drop.what == Dropped::InboundUnseen {
            self.inbound_unseen += segments;
        }
        let data = match drop.what {
            Dropped::Outbound => &mut self.outbound,
            Dropped::Inbound | Dropped::InboundUnseen => &mut self.inbound,
            Dropped::Ack => {
                self.has_lost_acks = true;
                return self.acks.add(&drop.reason, segments);
            }
        };
        data.here.add(&drop.reason, segments);
        data.between.get_or_insert([time; 2])[1] = time;
    }

    pub(super) fn add_other(&mut self, time: Time, drop: &OtherDrop) {
        let is_too_big = &*drop.reason == TOO_BIG;
        if !is_too_big {
            self.last = Some(time);
        }
        let data = match (drop.packet, drop.is_inbound) {
            (Packet::Data, false) => &mut self.outbound,
            (Packet::Data, true) => &mut self.inbound,
            (Packet::Ack, true) => return self.has_lost_acks = true,
            _ => return,
        };
        data.elsewhere += u64::from(drop.packets);
        if is_too_big || is_damage(&drop.reason) {
            data.doomed += u64::from(drop.packets);
        }
    }
}

/// A [`HostDrop`] in the terms of the more general [`OtherDrop`].
pub(super) fn generalised(drop: &HostDrop, open: &Open) -> OtherDrop {
    OtherDrop {
        reason: drop.reason.clone(),
        packet: match drop.what {
            Dropped::Ack => Packet::Ack,
            _ => Packet::Data,
        },
        is_inbound: drop.what != Dropped::Outbound,
        packets: drop.segments,
        local: open.local,
        remote: open.remote,
        site: DropSite {
            netns: drop.site.netns.or(open.netns),
            ..drop.site.clone()
        },
    }
}

/// Sends that failed with an error, where the kernel has not said why.
pub(super) fn refused(open: &Open, segments: u64) -> Finding {
    let mut finding = Finding::on(open, Code::DroppedHere, Some(Direction::Out), segments);
    finding.cause = Some(Cause::ThisHost);
    finding.packets = segments;
    finding.facts = Facts::Drops(Drops {
        reason: Arc::from("NOT_SPECIFIED"),
        netns: open.netns,
        segments,
        ..Drops::default()
    });
    finding
}

/// Remembers which connections each site has struck, so that each is counted once. This is a table
/// of hashes that displace each other, so with tens of thousands at once some are counted again.
#[derive(Default)]
pub(super) struct Struck(Vec<u64>);

impl Struck {
    const SIZE: usize = 1 << 16;

    /// The finding on one drop. `open` is its connection, unless it is of a handshake.
    pub(super) fn finding(
        &mut self,
        drop: &OtherDrop,
        open: Option<&Open>,
        at: Option<SystemTime>,
    ) -> Option<Finding> {
        let site = &drop.site;
        // If both ends are watched, the sender's event stands for the packet.
        if site.is_between_watched && drop.is_inbound {
            return None;
        }
        // An ACK concerns the data that goes the other way.
        let direction = if drop.is_inbound == (drop.packet == Packet::Ack) {
            Direction::Out
        } else {
            Direction::In
        };
        let direction = (!site.is_between_watched).then_some(direction);
        let mut finding = Finding::new(Code::DroppedHere, direction, Some(drop.remote.ip()));
        if is_damage(&drop.reason) {
            finding.code = Code::Corruption;
        } else {
            finding.cause = Some(Cause::ThisHost);
        }
        finding.packets = drop.packets.into();
        if self.is_new(drop, [drop.local, drop.remote]) {
            finding.connections = 1;
            finding.example = open.map(|open| (open.clone(), 1));
        }
        let count_of = |packet| {
            if drop.packet == packet {
                finding.packets
            } else {
                0
            }
        };
        finding.facts = Facts::Drops(Drops {
            reason: drop.reason.clone(),
            netns: site.netns,
            device: site.device.clone(),
            segments: count_of(Packet::Data),
            acks: count_of(Packet::Ack),
            handshakes: count_of(Packet::Handshake),
        });
        Some(finding.between(at, at))
    }

    fn is_new(&mut self, drop: &OtherDrop, mut ends: [SocketAddr; 2]) -> bool {
        ends.sort_unstable();
        let site = (&drop.reason, drop.site.netns, &drop.site.device);
        let hash = FxBuildHasher.hash_one((site, ends));
        self.0.resize(Self::SIZE, 0);
        std::mem::replace(&mut self.0[hash as usize % Self::SIZE], hash) != hash
    }
}

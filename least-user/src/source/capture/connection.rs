//! Both directions of one TCP connection: its handshake, its end, and where it was captured.

use std::net::SocketAddr;
use std::time::Duration;

use super::copies::Copies;
use super::handshake::Syn;
use super::segment::{ACK, FIN, RST, SYN, Segment};
use super::sender::Sender;
use super::vantage::{Distance, Vantage};
use crate::event::{EndedBy, Event, Handshake, Kind, Nanos, Open, Outcome, Owner, Warning};
use crate::source::Sink;

const SECOND: Nanos = 1_000_000_000;
/// How long a connection is kept after its last packet: once closed, for late D-SACKs; with no
/// data and no handshake, past the longest wait between two SYNs; and otherwise.
const LINGER: Nanos = 2 * SECOND;
const UNPROVEN: Nanos = 130 * SECOND;
const IDLE: Nanos = 3600 * SECOND;

/// With no handshake to go by, so many filled holes show that the sender is some way off.
const UPSTREAM_HOLES: u32 = 3;

/// One end, and what it sent.
struct Side {
    /// Its number in events.
    id: u64,
    address: SocketAddr,
    /// That of its last packet; absent until one is seen.
    ttl: Option<u8>,
    syn: Option<Syn>,
    is_announced: bool,
    /// The vantage is settled: data has been seen, and a packet of the peer's.
    is_located: bool,
    copies: Copies,
    sender: Sender,
}

impl Side {
    fn emitter<'a, S: Sink>(&self, time: Nanos, sink: &'a mut S) -> impl FnMut(Kind) + use<'a, S> {
        let connection = self.id;
        move |kind| {
            sink.observe(&Event {
                time,
                connection,
                kind,
            })
        }
    }

    fn open(&self, peer: &Side) -> Open {
        let is_server = self
            .syn
            .map(|syn| syn.ack.is_some())
            .or(peer.syn.map(|syn| syn.ack.is_none()));
        Open {
            local: self.address,
            remote: peer.address,
            netns: None,
            owner: Owner::default(),
            is_server,
            partial: is_server.is_none(),
            sack: self.sender.sack == Some(true),
        }
    }

    /// Tells of the connection, as late as can be, so that the handshake is known.
    fn announce(&mut self, peer: &Side, time: Nanos, sink: &mut impl Sink) {
        if !std::mem::replace(&mut self.is_announced, true) {
            self.emitter(time, sink)(Kind::Open(Box::new(self.open(peer))));
        }
    }

    fn answered_in(&self) -> Option<Nanos> {
        self.syn?.answered_in
    }

    fn locate(&mut self, peer: &Side) {
        let near = Distance {
            time: peer.answered_in(),
            ttl: self.ttl,
        };
        let far = Distance {
            time: self.answered_in(),
            ttl: peer.ttl,
        };
        self.sender.vantage = Vantage::between(near, far);
        self.sender.upstream.rtt = near.time.zip(far.time).map(|(near, far)| near + far);
        self.is_located = peer.ttl.is_some();
    }

    fn is_away(&self, peer: &Side) -> bool {
        let is_timed = self.answered_in().is_some() && peer.answered_in().is_some();
        self.sender.vantage != Vantage::Sender
            || !is_timed && self.sender.holes.filled >= UPSTREAM_HOLES
    }

    /// Takes the peer's ACK, if it is one of the handshake.
    fn on_answer(&mut self, peer: &Side, segment: &Segment) {
        let Some(syn) = self.syn.as_mut().filter(|syn| syn.answered_in.is_none()) else {
            return;
        };
        if !self.sender.has_data()
            && let Some(other) = syn.other_seq.take_if(|other| *other + 1 == segment.ack)
        {
            syn.seq = other;
            self.sender.place(segment.ack);
        }
        // Karn's rule. Any later ACK may have been held back.
        let is_clear = syn.repeats == 0 && peer.syn.is_none_or(|syn| syn.repeats == 0);
        if is_clear && syn.is_answered_by(segment.ack) && !self.sender.is_heard() {
            let rtt = segment.time.saturating_sub(syn.time);
            syn.answered_in = Some(rtt);
            self.sender.flight.sample(rtt);
        }
    }
}

pub(super) struct Connection {
    sides: [Side; 2],
    last: Nanos,
    /// The side that has reset it.
    reset_by: Option<usize>,
    is_cut: bool,
    /// The handshake is over, and has been reported if it had to be.
    is_established: bool,
    /// It is another connection's twin, and gives no events.
    is_muted: bool,
}

impl Connection {
    pub(super) fn new(number: u64, addresses: [SocketAddr; 2]) -> Self {
        Self {
            sides: [0, 1].map(|index| Side {
                id: 2 * number + index as u64,
                address: addresses[index],
                ttl: None,
                syn: None,
                is_announced: false,
                is_located: false,
                copies: Copies::default(),
                sender: Sender::default(),
            }),
            last: 0,
            reset_by: None,
            is_cut: false,
            is_established: false,
            is_muted: false,
        }
    }

    fn split(&mut self, side: usize) -> (&mut Side, &mut Side) {
        let [low, high] = &mut self.sides;
        if side == 0 { (low, high) } else { (high, low) }
    }

    /// Whether the segment belongs to a later connection between the same ports.
    pub(super) fn is_superseded(&self, side: usize, segment: &Segment) -> bool {
        let (own, peer) = (&self.sides[side], &self.sides[1 - side]);
        if segment.has(RST) {
            return false;
        } else if !segment.has(SYN) {
            return segment.len > 0 && own.sender.is_foreign(segment.seq);
        }
        match own.syn {
            Some(syn) => !syn.is_like(segment) || !segment.has(ACK) && self.is_finished(),
            // Two taps, or two queues of one card, can record a SYN after what follows it.
            None if own.sender.began_after(segment.seq) => false,
            None => own.ttl.is_some() || peer.ttl.is_some() && peer.syn.is_none(),
        }
    }

    /// Whether a segment from another VLAN or tunnel has this connection's numbers.
    pub(super) fn fits(&self, side: usize, segment: &Segment) -> bool {
        let (own, peer) = (&self.sides[side], &self.sides[1 - side]);
        match (segment.has(SYN), own.syn, peer.syn) {
            (true, Some(syn), _) => syn.seq == segment.seq,
            (true, None, Some(syn)) if segment.has(ACK) => syn.is_answered_by(segment.ack),
            (true, None, _) => own.sender.began_after(segment.seq),
            (false, ..) => {
                let by_ack = peer
                    .sender
                    .is_near(segment.ack)
                    .filter(|_| segment.has(ACK));
                own.sender.is_near(segment.seq) != Some(false) && by_ack != Some(false)
            }
        }
    }

    /// Takes back what was told of it, and tells no more.
    pub(super) fn mute(&mut self, sink: &mut impl Sink) {
        self.is_muted = true;
        for side in self.sides.iter().filter(|side| side.is_announced) {
            side.emitter(self.last, sink)(Kind::Forget);
        }
    }

    pub(super) fn take(&mut self, side: usize, segment: &Segment, sink: &mut impl Sink) {
        let time = segment.time;
        self.last = time;
        if self.is_muted {
            return;
        } else if segment.has(RST) {
            self.reset_by.get_or_insert(side);
            self.sides[side].ttl.get_or_insert(segment.ttl);
            return;
        } else if self.sides[side].copies.is_copy(segment) {
            return;
        }
        self.reset_by.take_if(|_| segment.len > 0);
        self.is_cut |= segment.is_cut;
        if !segment.has(SYN) && !std::mem::replace(&mut self.is_established, true) {
            self.report_handshake(Outcome::Established, sink);
        }
        let (own, peer) = self.split(side);
        own.ttl = Some(segment.ttl);
        peer.copies.note_reply(segment);
        if segment.has(SYN) {
            on_syn(own, peer, segment);
        }
        if segment.has(ACK) {
            peer.on_answer(own, segment);
            let mut emit = peer.emitter(time, sink);
            peer.sender.on_ack(segment, &mut emit);
        }
        if segment.len > 0 {
            own.announce(peer, time, sink);
            // A host that talks to itself can be captured nowhere else.
            if !own.is_located && !segment.from.is_same_host(segment.to) {
                own.locate(peer);
            }
            let mut emit = own.emitter(time, sink);
            own.sender.on_data(segment, own.copies.has_ids(), &mut emit);
        } else if !segment.has(SYN) {
            let mut emit = own.emitter(time, sink);
            own.sender.on_bare(segment, &mut emit);
        }
        if segment.has(FIN) {
            own.sender.on_fin(segment);
        }
    }

    /// Tells of the handshake if it was retried or has failed, as its client saw it.
    fn report_handshake(&self, outcome: Outcome, sink: &mut impl Sink) {
        let [low, high] = &self.sides;
        let is_client = |side: &Side| side.syn.is_some_and(|syn| syn.ack.is_none());
        let (own, peer) = if is_client(low) || high.syn.is_none() {
            (low, high)
        } else {
            (high, low)
        };
        let Some(syn) = own.syn else { return };
        let repeats = syn.repeats.max(peer.syn.map_or(0, |syn| syn.repeats));
        if repeats > 0 || outcome == Outcome::Refused {
            let delay = Duration::from_nanos(self.last.saturating_sub(syn.time));
            let handshake = Handshake::new(own.open(peer), outcome, repeats, Some(delay));
            own.emitter(self.last, sink)(Kind::Handshake(Box::new(handshake)));
        }
    }

    /// Whether each end that was captured has sent a FIN and has no data left to resend.
    fn is_finished(&self) -> bool {
        (self.sides.iter()).all(|side| side.ttl.is_none() || side.sender.is_finished())
    }

    fn is_over(&self) -> bool {
        !self.is_muted && (self.reset_by.is_some() || self.is_finished())
    }

    fn is_unproven(&self) -> bool {
        let [low, high] = &self.sides;
        let is_established = low.answered_in().is_some() && high.answered_in().is_some();
        !(is_established || low.is_announced || high.is_announced)
    }

    /// Whether closing it early would cost little.
    pub(super) fn is_dispensable(&self) -> bool {
        self.is_over() || self.is_unproven() && !self.is_muted
    }

    /// Whether one end acknowledged, and the other was never seen.
    pub(super) fn is_one_sided(&self) -> bool {
        (self.sides.iter()).any(|side| side.ttl.is_none() && side.sender.is_heard())
    }

    /// When to close it, if no other packet comes.
    pub(super) fn expiry(&self) -> Nanos {
        let [low, high] = &self.sides;
        let wait = if self.is_over() {
            let srtt = low.sender.flight.srtt.max(high.sender.flight.srtt);
            IDLE.min(LINGER + 4 * srtt)
        } else if self.is_unproven() {
            UNPROVEN
        } else {
            IDLE
        };
        self.last + wait
    }

    /// The capture has got to `now`. `is_cut_off` if the connection may have gone on.
    pub(super) fn close(&mut self, now: Nanos, is_cut_off: bool, sink: &mut impl Sink) {
        if self.is_muted {
            return;
        }
        if !self.is_established {
            let outcome = match self.reset_by.map(|side| self.sides[side].syn) {
                Some(None) => Outcome::Refused,
                Some(Some(_)) => Outcome::Abandoned,
                None if is_cut_off => Outcome::Pending,
                None => Outcome::TimedOut,
            };
            self.report_handshake(outcome, sink);
        }
        let (time, is_cut, reset_by) = (self.last, self.is_cut, self.reset_by);
        let has_fins = self.sides.iter().all(|side| side.sender.is_finished());
        for side in 0..2 {
            let (own, peer) = self.split(side);
            if own.ttl.is_none() {
                continue;
            }
            own.announce(peer, time, sink);
            let mut emit = own.emitter(time, sink);
            for (warning, applies) in [
                (Warning::NotAtSender, own.is_away(peer)),
                (Warning::OneDirection, peer.ttl.is_none()),
                (Warning::OptionsCut, is_cut),
                (Warning::CaptureGaps, own.sender.has_gaps()),
                (Warning::SizeGuessed, own.sender.sizing.is_guessed),
            ] {
                if applies {
                    emit(Kind::Warning(warning));
                }
            }
            if let Some(in_flight) = own.sender.in_flight().filter(|_| reset_by.is_some()) {
                emit(Kind::Abandoned(in_flight));
            }
            if own.sender.has_data() {
                let mut status = own.sender.status(time);
                status.ended_by = match reset_by {
                    _ if has_fins => Some(EndedBy::Fin),
                    Some(by) if by == side => Some(EndedBy::LocalReset),
                    other => other.map(|_| EndedBy::PeerReset),
                };
                emit(Kind::Status(status));
            }
            // The silence since its last packet is evidence too.
            drop(emit);
            let mut emit = own.emitter(now.max(time), sink);
            emit(Kind::Totals(Box::new(own.sender.totals(&peer.sender))));
            emit(Kind::Close);
        }
    }
}

fn on_syn(own: &mut Side, peer: &mut Side, segment: &Segment) {
    own.sender.on_syn(segment.seq, own.syn.is_some());
    let (syn, other) = (Syn::new(segment, own.syn), peer.syn);
    own.syn = Some(syn);
    let sack = syn.sack && other.is_none_or(|other| other.sack);
    let sack = (sack || !segment.is_cut).then_some(sack);
    (own.sender.sack, peer.sender.sack) = (sack, sack);
    let other_mss = other.and_then(|other| other.mss);
    own.sender.sizing.agree(syn.mss, other_mss);
    peer.sender.sizing.agree(other_mss, syn.mss);
    if let Some(other) = other.filter(|other| !other.is_cut && !syn.is_cut) {
        let scales = other.window_scale.zip(syn.window_scale).unwrap_or((0, 0));
        (own.sender.window.scale, peer.sender.window.scale) = (Some(scales.0), Some(scales.1));
    }
}

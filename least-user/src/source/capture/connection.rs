//! Both directions of one TCP connection: its handshake, its end, and where it was captured.

use std::net::SocketAddr;
use std::time::Duration;

use least_core::units::Time;
use least_ebpf::timers::late_packet_wait;

use super::handshake::Syn;
use super::recaptures::Recaptures;
use super::segment::{ACK, FIN, RST, SYN, Segment, TooBig};
use super::sender::Sender;
use super::vantage::{Distance, Vantage};
use crate::event::{EndedBy, Handshake, Kind, Open, Outcome, Owner, Warning};
use crate::source::Sink;

/// How long a connection with no data and no complete handshake is kept after its last packet:
/// past the longest wait between two SYNs.
const EMBRYONIC_TIMEOUT: Duration = Duration::from_secs(130);
/// How long any connection is kept after its last packet, at most.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3600);

/// Without a handshake to time, so many filled holes show that the capture is not at the sender.
const UPSTREAM_HOLES: u32 = 3;

/// One end, and what it sent.
struct Side {
    /// The `connection` of its events.
    id: u64,
    address: SocketAddr,
    /// The TTL of its last packet; `None` if the capture has shown no packet from this end.
    ttl: Option<u8>,
    syn: Option<Syn>,
    /// Its `Open` event has been given.
    is_announced: bool,
    /// The vantage is settled, since both this end's data and a packet of the peer's were seen.
    is_located: bool,
    recaptures: Recaptures,
    sender: Sender,
}

impl Side {
    fn emitter<'a, S: Sink>(&self, time: Time, sink: &'a mut S) -> impl FnMut(Kind) + use<'a, S> {
        let connection = self.id;
        move |kind| sink.emit(time.0, connection, kind)
    }

    fn open(&self, peer: &Side) -> Open {
        let by_own_syn = self.syn.map(|syn| syn.ack.is_some());
        let is_server = by_own_syn.or(peer.syn.map(|syn| syn.ack.is_none()));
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

    /// Gives the `Open` event, once. Callers wait as long as they can, so that the handshake is known.
    fn announce(&mut self, peer: &Side, time: Time, sink: &mut impl Sink) {
        if !std::mem::replace(&mut self.is_announced, true) {
            self.emitter(time, sink)(Kind::Open(Box::new(self.open(peer))));
        }
    }

    fn answered_in(&self) -> Option<Duration> {
        self.syn?.answered_in
    }

    /// Works out where on the path of this end's data the capture was taken.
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

    /// Whether the capture was taken away from this end.
    fn is_away(&self, peer: &Side) -> bool {
        let is_timed = self.answered_in().is_some() && peer.answered_in().is_some();
        self.sender.vantage != Vantage::Sender
            || !is_timed && self.sender.holes.filled >= UPSTREAM_HOLES
    }

    /// Times the peer's ACK, if it answers this end's SYN.
    fn on_answer(&mut self, peer: &Side, segment: &Segment) {
        let Some(syn) = self.syn.as_mut().filter(|syn| syn.answered_in.is_none()) else {
            return;
        };
        if !self.sender.has_data
            && let Some(other) = syn.other_seq.take_if(|other| *other + 1 == segment.ack)
        {
            syn.seq = other;
            self.sender.start_at(segment.ack);
        }
        // Karn's rule. Only the first ACK counts, since a later one may have been delayed.
        let is_clear = syn.repeats == 0 && peer.syn.is_none_or(|syn| syn.repeats == 0);
        if is_clear && syn.is_answered_by(segment.ack) && !self.sender.has_acks() {
            syn.answered_in = Some(segment.time.since(syn.time));
            self.sender.flight.sample(syn.time, segment.time);
        }
    }
}

pub(super) struct Connection {
    sides: [Side; 2],
    /// The time of the last packet.
    last: Time,
    /// The index of the side that sent a reset.
    reset_by: Option<usize>,
    /// The snap length cut off some packet's options.
    is_cut: bool,
    /// The handshake is over, and has been reported if it had to be.
    is_established: bool,
    /// This is a second view of another connection (see [`twins`](super::twins)), and gives no events.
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
                recaptures: Recaptures::default(),
                sender: Sender::default(),
            }),
            last: Time(0),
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
        let own = &self.sides[side];
        let peer = &self.sides[1 - side];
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

    /// Whether a segment from another VLAN or tunnel has this connection's sequence numbers.
    pub(super) fn fits(&self, side: usize, segment: &Segment) -> bool {
        let own = &self.sides[side];
        let peer = &self.sides[1 - side];
        match (segment.has(SYN), own.syn, peer.syn) {
            (true, Some(syn), _) => syn.seq == segment.seq,
            (true, None, Some(syn)) if segment.has(ACK) => syn.is_answered_by(segment.ack),
            (true, None, _) => own.sender.began_after(segment.seq),
            (false, ..) => {
                let is_ack_far = segment.has(ACK) && peer.sender.is_distant(segment.ack);
                !own.sender.is_distant(segment.seq) && !is_ack_far
            }
        }
    }

    /// Withdraws the connection's events, and gives no more.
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
        } else if self.sides[side].recaptures.is_recapture(segment) {
            return;
        }
        self.reset_by.take_if(|_| segment.len > 0);
        self.is_cut |= segment.is_cut;
        if !segment.has(SYN) && !std::mem::replace(&mut self.is_established, true) {
            self.report_handshake(Outcome::Established, sink);
        }
        let (own, peer) = self.split(side);
        own.ttl = Some(segment.ttl);
        peer.recaptures.note_reply(segment);
        if segment.has(SYN) {
            on_syn(own, peer, segment);
        }
        if segment.has(ACK) {
            peer.on_answer(own, segment);
            peer.sender.on_ack(segment, &mut peer.emitter(time, sink));
        }
        if segment.len > 0 {
            own.announce(peer, time, sink);
            // A host that talks to itself can be captured nowhere else.
            if !own.is_located && !segment.from.is_same_host(segment.to) {
                own.locate(peer);
            }
            let has_ids = own.recaptures.has_ids;
            own.sender
                .on_data(segment, has_ids, &mut own.emitter(time, sink));
        } else if !segment.has(SYN) {
            own.sender.on_empty(segment, &mut own.emitter(time, sink));
        }
        if segment.has(FIN) {
            own.sender.on_fin(segment);
        }
    }

    pub(super) fn on_too_big(&mut self, side: usize, message: &TooBig) {
        self.sides[side].sender.on_too_big(message);
    }

    /// Gives a `Handshake` event, from the client's side, if the handshake was retried or refused.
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
            let delay = self.last.since(syn.time);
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

    /// Whether it has shown neither data nor a complete handshake, as in a scan or a SYN flood.
    fn is_embryonic(&self) -> bool {
        let [low, high] = &self.sides;
        let is_established = low.answered_in().is_some() && high.answered_in().is_some();
        !(is_established || low.is_announced || high.is_announced)
    }

    /// Whether closing it early would cost little.
    pub(super) fn is_dispensable(&self) -> bool {
        self.is_over() || self.is_embryonic() && !self.is_muted
    }

    /// Whether the capture shows ACKs for an end of which it shows no packet.
    pub(super) fn is_one_sided(&self) -> bool {
        (self.sides.iter()).any(|side| side.ttl.is_none() && side.sender.has_acks())
    }

    /// When to close the connection, if no other packet comes.
    pub(super) fn expiry(&self) -> Time {
        let [low, high] = &self.sides;
        if self.is_over() {
            // Late D-SACKs get the longest wait of a live watch, and four round trips more. A packet
            // that came after the expiry would pass for a new connection.
            let longest_wait = Duration::from_nanos(late_packet_wait(u32::MAX));
            let srtt = low.sender.flight.srtt().max(high.sender.flight.srtt());
            self.last + IDLE_TIMEOUT.min(longest_wait + 4 * srtt)
        } else if self.is_embryonic() {
            self.last + EMBRYONIC_TIMEOUT
        } else {
            self.last + IDLE_TIMEOUT
        }
    }

    /// Gives the counters at the `end` of a period, if that had any of the connection's packets.
    pub(super) fn count(&mut self, [start, end]: [Time; 2], sink: &mut impl Sink) {
        if self.is_muted || self.last < start {
            return;
        }
        for side in 0..2 {
            let (own, peer) = self.split(side);
            if own.is_announced {
                let totals = own.sender.totals(&peer.sender);
                own.emitter(end, sink)(Kind::Totals(Box::new(totals)));
            }
        }
    }

    /// Gives the last events at `now`. `is_cut_off` is set if the connection may have gone on.
    pub(super) fn close(&mut self, now: Time, is_cut_off: bool, sink: &mut impl Sink) {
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
        let time = self.last;
        let is_cut = self.is_cut;
        let reset_by = self.reset_by;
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
            if own.sender.has_data {
                let mut status = own.sender.status(time);
                status.ended_by = match reset_by {
                    _ if has_fins => Some(EndedBy::Fin),
                    Some(by) if by == side => Some(EndedBy::LocalReset),
                    other => other.map(|_| EndedBy::PeerReset),
                };
                emit(Kind::Status(status));
            }
            drop(emit);
            // These bear the capture's time, since the silence after the last packet is evidence too.
            let mut emit = own.emitter(now.max(time), sink);
            emit(Kind::Totals(Box::new(own.sender.totals(&peer.sender))));
            emit(Kind::Close);
        }
    }
}

fn on_syn(own: &mut Side, peer: &mut Side, segment: &Segment) {
    own.sender.on_syn(segment.seq, own.syn.is_some());
    let syn = Syn::new(segment, own.syn);
    own.syn = Some(syn);
    let sack = syn.sack && peer.syn.is_none_or(|other| other.sack);
    // A SYN whose options were cut off may have offered SACK.
    own.sender.sack = (sack || !segment.is_cut).then_some(sack);
    peer.sender.sack = own.sender.sack;
    let other_mss = peer.syn.and_then(|other| other.mss);
    own.sender.sizing.agree(syn.mss, other_mss);
    peer.sender.sizing.agree(other_mss, syn.mss);
    if let Some(other) = peer.syn.filter(|other| !other.is_cut && !syn.is_cut) {
        let scales = other.window_scale.zip(syn.window_scale).unwrap_or((0, 0));
        own.sender.window.scale = Some(scales.0);
        peer.sender.window.scale = Some(scales.1);
    }
}

//! Both directions of one TCP connection: its handshake, its end, and where it was captured.

use std::net::SocketAddr;

use super::copies::Copies;
use super::segment::{ACK, FIN, RST, SYN, Segment};
use super::sender::Sender;
use crate::event::{Event, Kind, Nanos, Open, Owner, Seq, Warning};
use crate::source::Sink;
use crate::source::options::Options;

const SECOND: Nanos = 1_000_000_000;
/// How long a connection is kept after its last packet: once closed, for late D-SACKs; with no
/// data and no handshake, past the longest wait between two SYNs; and otherwise.
const LINGER: Nanos = 2 * SECOND;
const UNPROVEN: Nanos = 130 * SECOND;
const IDLE: Nanos = 3600 * SECOND;

#[derive(Clone, Copy)]
struct Syn {
    seq: Seq,
    time: Nanos,
    is_answer: bool,
    is_repeated: bool,
    mss: Option<u16>,
    window_scale: Option<u8>,
    sack: bool,
}

/// One end, and what it sent.
struct Side {
    /// Its number in events.
    id: u64,
    address: SocketAddr,
    /// That of its first packet; absent until one is seen.
    ttl: Option<u8>,
    syn: Option<Syn>,
    /// How long its SYN took to be answered, seen from where the capture was taken.
    answered_in: Option<Nanos>,
    is_announced: bool,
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

    /// Tells of the connection, as late as can be, so that the handshake is known.
    fn announce(&mut self, peer: &Side, time: Nanos, sink: &mut impl Sink) {
        if std::mem::replace(&mut self.is_announced, true) {
            return;
        }
        let is_server = (self.syn.map(|syn| syn.is_answer)).or(peer.syn.map(|syn| !syn.is_answer));
        self.emitter(time, sink)(Kind::Open(Box::new(Open {
            local: self.address,
            remote: peer.address,
            netns: None,
            owner: Owner::default(),
            is_server,
            partial: is_server.is_none(),
            sack: self.sender.sack == Some(true),
        })));
    }

    /// Whether the capture was taken some way down the path from this end.
    fn is_far(&self, peer: &Side) -> bool {
        // A kernel answers a SYN or a SYN-ACK at once, so any longer wait is distance.
        let by_time = (peer.answered_in.zip(self.answered_in)).is_some_and(|(near, far)| {
            near > 1_000_000 && near > far / 2 || near > 200_000 && near / 8 > far
        });
        let is_fresh = |ttl: u8| matches!(ttl, 64 | 128 | 255);
        by_time || self.ttl.is_some_and(|ttl| !is_fresh(ttl)) && peer.ttl.is_none_or(is_fresh)
    }
}

pub(super) struct Connection {
    sides: [Side; 2],
    last: Nanos,
    is_reset: bool,
    is_cut: bool,
}

impl Connection {
    pub(super) fn new(number: u64, addresses: [SocketAddr; 2]) -> Self {
        Self {
            sides: [0, 1].map(|index| Side {
                id: 2 * number + index as u64,
                address: addresses[index],
                ttl: None,
                syn: None,
                answered_in: None,
                is_announced: false,
                copies: Copies::default(),
                sender: Sender::default(),
            }),
            last: 0,
            is_reset: false,
            is_cut: false,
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
            Some(syn) => syn.seq != segment.seq || !segment.has(ACK) && self.is_finished(),
            None => own.ttl.is_some() || peer.ttl.is_some() && peer.syn.is_none(),
        }
    }

    pub(super) fn take(&mut self, side: usize, segment: &Segment, sink: &mut impl Sink) {
        let time = segment.time;
        self.last = time;
        self.is_reset = segment.has(RST) || self.is_reset && segment.len == 0;
        self.is_cut |= segment.is_cut;
        let (own, peer) = self.split(side);
        own.ttl.get_or_insert(segment.ttl);
        if segment.has(RST) || own.copies.is_copy(segment) {
            return;
        }
        peer.copies.note_reply();
        if segment.has(SYN) {
            on_syn(own, peer, segment);
        }
        if segment.has(ACK) {
            if let Some(syn) = peer.syn
                && peer.answered_in.is_none()
                && segment.ack == syn.seq + 1
                && !syn.is_repeated
                && !own.syn.is_some_and(|syn| syn.is_repeated)
                && !peer.is_announced
            {
                let rtt = time.saturating_sub(syn.time);
                peer.answered_in = Some(rtt);
                peer.sender.flight.sample(rtt);
            }
            let mut emit = peer.emitter(time, sink);
            peer.sender.on_ack(segment, &mut emit);
        }
        if segment.len > 0 {
            own.announce(peer, time, sink);
            let mut emit = own.emitter(time, sink);
            own.sender.on_data(segment, own.copies.has_ids(), &mut emit);
        }
        if segment.has(FIN) {
            own.sender.on_fin(segment);
        }
    }

    /// Whether each end that was captured has sent a FIN and has no data left to resend.
    fn is_finished(&self) -> bool {
        (self.sides.iter()).all(|side| side.ttl.is_none() || side.sender.is_finished())
    }

    fn is_unproven(&self) -> bool {
        let [low, high] = &self.sides;
        let is_established = low.answered_in.is_some() && high.answered_in.is_some();
        !(is_established || low.is_announced || high.is_announced)
    }

    /// Whether closing it early would cost little.
    pub(super) fn is_dispensable(&self) -> bool {
        self.is_reset || self.is_finished() || self.is_unproven()
    }

    /// Whether one end acknowledged, and the other was never seen.
    pub(super) fn is_one_sided(&self) -> bool {
        (self.sides.iter()).any(|side| side.ttl.is_none() && side.sender.is_heard())
    }

    /// When to close it, if no other packet comes.
    pub(super) fn expiry(&self) -> Nanos {
        let [low, high] = &self.sides;
        let wait = if self.is_reset || self.is_finished() {
            let srtt = low.sender.flight.srtt.max(high.sender.flight.srtt);
            IDLE.min(LINGER + 4 * srtt)
        } else if self.is_unproven() {
            UNPROVEN
        } else {
            IDLE
        };
        self.last + wait
    }

    pub(super) fn close(&mut self, sink: &mut impl Sink) {
        let (time, is_cut, is_reset) = (self.last, self.is_cut, self.is_reset);
        for side in 0..2 {
            let (own, peer) = self.split(side);
            if own.ttl.is_none() {
                continue;
            }
            own.announce(peer, time, sink);
            let mut emit = own.emitter(time, sink);
            let holes = &own.sender.holes;
            for (warning, applies) in [
                (Warning::NotAtSender, own.is_far(peer) || holes.is_upstream),
                (Warning::OneDirection, peer.ttl.is_none()),
                (Warning::OptionsCut, is_cut),
                (Warning::CaptureGaps, holes.any_unfilled()),
            ] {
                if applies {
                    emit(Kind::Warning(warning));
                }
            }
            if let Some(in_flight) = own.sender.in_flight().filter(|_| is_reset) {
                emit(Kind::Abandoned(in_flight));
            }
            emit(Kind::Totals(Box::new(own.sender.totals(&peer.sender))));
            emit(Kind::Close);
        }
    }
}

fn on_syn(own: &mut Side, peer: &mut Side, segment: &Segment) {
    let options = Options::parse(segment.options);
    let is_repeated = own.syn.is_some();
    own.sender.on_syn(segment.seq, is_repeated);
    let syn = *own.syn.insert(Syn {
        seq: segment.seq,
        time: segment.time,
        is_answer: segment.has(ACK),
        is_repeated,
        mss: options.mss,
        window_scale: options.window_scale,
        sack: options.sack_permitted,
    });
    let other = peer.syn;
    let sack = syn.sack && other.is_none_or(|other| other.sack);
    let sack = (sack || !segment.is_cut).then_some(sack);
    (own.sender.sack, peer.sender.sack) = (sack, sack);
    let other_mss = other.and_then(|other| other.mss);
    own.sender.sizing.agree(syn.mss, other_mss);
    peer.sender.sizing.agree(other_mss, syn.mss);
    if let Some(scales) = (other.and_then(|other| other.window_scale)).zip(syn.window_scale) {
        (own.sender.window_scale, peer.sender.window_scale) = scales;
    }
}

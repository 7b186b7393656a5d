//! The speed of the tracker and its estimators, on events that are built beforehand.

use std::hint::black_box;
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use least_core::Tracker;
use least_core::event::{
    Ack, Event, Kind, Open, Owner, Retransmit, Seq, SeqRange, Timestamps, Totals, Trigger,
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Scale;
use super::stats::Sample;
use super::table::Line;
use super::veth::pin;

const MSS: u32 = 1448;
const HOLES: u32 = 10_000;

/// One connection's events. Positions are in segments.
#[derive(Default)]
struct Sender {
    id: u64,
    events: Vec<Event>,
    micros: u32,
    rtt_us: u32,
    una: u32,
    next: u32,
    resent: u64,
}

fn bytes((start, end): (u32, u32)) -> SeqRange {
    SeqRange::new(start.wrapping_mul(MSS), end.wrapping_mul(MSS))
}

fn seq(segment: u32) -> Seq {
    Seq(segment.wrapping_mul(MSS))
}

impl Sender {
    fn open(id: u16, rtt_us: u32) -> Self {
        let mut sender = Self {
            id: id.into(),
            micros: rtt_us + u32::from(id),
            rtt_us,
            ..Self::default()
        };
        sender.push(Kind::Open(Box::new(Open {
            local: ([10, 0, 0, 1], 1024 + id).into(),
            remote: ([10, 0, 0, 2], 443).into(),
            netns: None,
            owner: Owner::default(),
            is_server: None,
            partial: false,
            sack: true,
        })));
        sender
    }

    fn push(&mut self, kind: Kind) {
        self.micros += 100;
        self.events.push(Event {
            time: u64::from(self.micros) * 1000,
            connection: self.id,
            kind,
        });
    }

    fn ack(&mut self, blocks: impl IntoIterator<Item = (u32, u32)>) {
        self.push(Kind::Ack(Ack {
            ack: seq(self.una),
            window: 4096,
            pure: true,
            sacks: blocks.into_iter().map(bytes).collect(),
            timestamps: Some(Timestamps {
                value: self.micros / 1000,
                echo: (self.micros - self.rtt_us) / 1000,
            }),
            ip_id: Some(self.events.len() as u16),
            snd_nxt: seq(self.next),
            resumes: None,
        }));
    }

    fn resend(&mut self, range: (u32, u32)) {
        self.resent += u64::from(range.1 - range.0);
        self.push(Kind::Retransmit(Retransmit {
            range: bytes(range),
            segment_size: MSS,
            trigger: Trigger::Fast,
            tsval: Some(self.micros / 1000),
            snd_una: seq(self.una),
            snd_nxt: seq(self.next),
            outstanding: self.next - self.una,
            rtt_min_us: self.rtt_us,
            srtt_us: self.rtt_us,
            ..Retransmit::default()
        }));
    }

    /// One fast recovery. If `needless`, the first segment was only late, and draws a D-SACK.
    fn recover(&mut self, missing: u32, window: u32, needless: bool) {
        let hole = (self.una, self.una + missing);
        self.next = hole.1 + window;
        for arrived in 1..=window {
            self.ack([(hole.1, hole.1 + arrived)]);
            if arrived == 3 {
                self.resend(hole);
            }
        }
        self.una = self.next;
        self.next += window;
        if needless {
            self.ack([]);
        }
        self.micros += self.rtt_us;
        self.ack(needless.then_some(hole));
        self.una += 1;
        self.ack([]);
    }

    fn close(mut self) -> Self {
        self.micros += self.rtt_us;
        self.una = self.next;
        self.ack([]);
        self.push(Kind::Totals(Box::new(Totals {
            segments_sent: u64::from(self.next) + self.resent,
            snd_una: Some(seq(self.una)),
            ..Totals::default()
        })));
        self.push(Kind::Close);
        self
    }
}

/// A hundred connections at once, each in one recovery after another.
fn mix(events: usize) -> Vec<Sender> {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let sender = |id| {
        let mut sender = Sender::open(id, 10_000);
        while sender.events.len() < events / 100 {
            let needless = random.random_ratio(1, 10);
            let missing = if needless {
                1
            } else {
                random.random_range(1..=3)
            };
            sender.recover(missing, random.random_range(4..=40), needless);
        }
        sender.close()
    };
    (0..100).map(sender).collect()
}

/// Every other segment is lost. Once [`HOLES`] are open, one is filled for each that opens.
fn holes(events: usize) -> Vec<Sender> {
    let mut sender = Sender::open(0, HOLES * 200);
    let mut hole = 0_u32;
    while sender.events.len() < events {
        sender.next = 2 * hole + 2;
        let latest = || (hole.saturating_sub(2)..=hole).rev();
        let blocks = || latest().map(|hole| (2 * hole + 1, 2 * hole + 2));
        sender.ack(blocks());
        sender.resend((2 * hole, 2 * hole + 1));
        if hole >= HOLES {
            sender.una += 2;
            sender.ack(blocks());
        }
        hole += 1;
    }
    vec![sender.close()]
}

fn line(name: &str, senders: Vec<Sender>) -> Result<Line> {
    let resent: u64 = senders.iter().map(|sender| sender.resent).sum();
    let mut events: Vec<_> = senders.into_iter().flat_map(|one| one.events).collect();
    events.sort_by_key(|event| event.time);
    let mut rates = Vec::new();
    for _ in 0..7 {
        let (mut tracker, begun) = (Tracker::default(), Instant::now());
        for event in &events {
            tracker.observe(black_box(event));
        }
        black_box(tracker.updates().count());
        rates.push(events.len() as f64 / 1e6 / begun.elapsed().as_secs_f64());
        let counted = tracker.summary().figures.retransmitted;
        ensure!(counted == resent, "{counted} of {resent} resends counted");
    }
    let rate = Sample::new(rates).median();
    let measured = format!("{rate:.1} million events a second");
    Ok(Line::new(format!("Estimator, {name}"), measured).target("5 million or more", rate >= 5.0))
}

pub(super) fn speed(scale: Scale) -> Result<Vec<Line>> {
    ensure!(
        scale.quick || !cfg!(debug_assertions),
        "the estimator needs a release build of least-lab: run `cargo xtask bench`"
    );
    let events = scale.pick(1_000_000, 60_000);
    let work = move || {
        pin(0)?;
        Ok(vec![
            line("100 connections in recovery", mix(events))?,
            line("10,000 holes open", holes(events))?,
        ])
    };
    // On a thread of its own, so that the pinning ends with it.
    (thread::spawn(work).join()).map_err(|_| anyhow!("the estimator panicked"))?
}

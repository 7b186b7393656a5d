//! Stands in for the kernel side: tells the tracker what the sender's host would see.

use std::time::Duration;

use least_core::event::{
    self, Event, Kind, Open, Owner, Retransmit, Seq, SeqRange, Timestamps, Totals,
};
use least_core::report::{Figures, Judged, Update};
use least_core::{Tracker, TrackerOptions};

use super::packet::{Ack, Frame, Numbering, RECEIVER, SEGMENT_SIZE, SENDER, tick};
use super::sender::{Order, Sender};
use super::{Feedback, Setup};

pub(super) struct Observer {
    tracker: Tracker,
    numbering: Numbering,
    timestamps: bool,
    segments_sent: u64,
}

impl Observer {
    pub(super) fn open(setup: &Setup) -> Self {
        let mut options = TrackerOptions::default();
        options.judgments = true;
        let mut observer = Self {
            tracker: Tracker::new(options),
            numbering: Numbering::new(setup),
            timestamps: setup.timestamps,
            segments_sent: 0,
        };
        let open = Open {
            local: SENDER,
            remote: RECEIVER,
            netns: None,
            owner: Owner::default(),
            is_server: None,
            partial: false,
            sack: setup.feedback != Feedback::Cumulative,
        };
        observer.emit(Duration::ZERO, Kind::Open(Box::new(open)));
        observer
    }

    pub(super) fn on_send(&mut self, now: Duration, order: &Order, sender: &Sender) {
        self.segments_sent += 1;
        let Some(trigger) = order.trigger else {
            return;
        };
        let micros = |time: Duration| time.as_micros() as u32;
        let copy = Retransmit {
            range: SeqRange {
                start: self.seq(order.segment),
                end: self.seq(order.segment + 1),
            },
            segment_size: SEGMENT_SIZE,
            trigger,
            tsval: self.timestamps.then(|| tick(now)),
            snd_una: self.seq(sender.board.una),
            snd_nxt: self.seq(order.high),
            outstanding: order.high - sender.board.una,
            rtt_min_us: sender.board.rtt_min.map_or(0, micros),
            srtt_us: sender.timer.smoothed().map_or(0, micros),
            waited_us: micros(order.waited),
            paced_us: 0,
        };
        self.emit(now, Kind::Retransmit(copy));
    }

    /// To be called before the sender has acted on the ACK.
    pub(super) fn on_ack(&mut self, now: Duration, ack: &Ack, sender: &Sender) {
        let header = self.numbering.header(&Frame::Ack(ack.clone()));
        let blocks = header.sacks.into_iter().flatten();
        let ack = event::Ack {
            ack: self.seq(ack.next),
            window: header.window,
            pure: true,
            sacks: blocks.map(|(from, to)| SeqRange::new(from, to)).collect(),
            timestamps: (ack.timestamps).map(|(value, echo)| Timestamps { value, echo }),
            ip_id: ack.ip_id,
            snd_nxt: self.seq(sender.board.high()),
            resumes: None,
        };
        self.emit(now, Kind::Ack(ack));
    }

    pub(super) fn close(mut self, now: Duration, sender: &Sender) -> (Figures, Vec<Judged>) {
        let totals = Totals {
            segments_sent: self.segments_sent,
            snd_una: Some(self.seq(sender.board.una)),
            rtt_min: sender.board.rtt_min,
            ..Totals::default()
        };
        self.emit(now, Kind::Totals(Box::new(totals)));
        self.emit(now, Kind::Close);
        let judged = self.tracker.updates().filter_map(|update| match update {
            Update::Judged(judged) => Some(*judged),
            _ => None,
        });
        let judged = judged.collect();
        (self.tracker.summary().figures, judged)
    }

    fn seq(&self, segment: u32) -> Seq {
        Seq(self.numbering.seq(segment))
    }

    fn emit(&mut self, now: Duration, kind: Kind) {
        self.tracker.observe(&Event {
            time: now.as_nanos() as u64,
            connection: 1,
            kind,
        });
    }
}

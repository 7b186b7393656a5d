//! The refined estimator: a ledger of retransmitted segments, and a verdict on every copy.
//!
//! A copy is spurious if some transmission of its segment arrived as a surplus. Two kinds of
//! evidence bear on that. A *proof* shows that a copy was needless, since an earlier transmission
//! had arrived; the copy itself may still have been lost. A *report* shows a surplus arrival: a
//! D-SACK names the segment, and a *sign*, which is an ACK without news, does not.

mod acks;
mod dupacks;
mod judge;
mod ledger;
mod numbering;
mod proofs;
mod receiver;
mod reports;
mod signs;
#[cfg(test)]
mod tests;
mod traits;

use std::collections::VecDeque;
use std::ops::Range;

use self::dupacks::Dupacks;
pub(crate) use self::judge::Estimate;
use self::judge::Judge;
use self::ledger::{Copy, Cover, Ledger, MAX_COPIES, Slot};
use self::receiver::Receiver;
use self::signs::Signs;
use self::traits::Traits;
use super::stream::{Resent, Stream};
use crate::event::{Ack, Nanos, Retransmit, Seq, Warning};
use crate::report::{Evidence, Ruling};

/// The most segments of one event that get an entry, which bounds the work that an event takes.
/// A batch of 512 KiB, the largest that Linux makes, has fewer at any MSS from 256 up.
const MAX_BATCH: usize = 2048;
/// How long a quiet segment waits for a D-SACK: once data sent after its copy has arrived, and
/// while the copy may still be stuck on the path.
const RETENTION: Nanos = 1_000_000_000;
const RETENTION_IN_FLIGHT: Nanos = 10_000_000_000;

/// One connection's estimator.
pub(crate) struct Refined {
    max_ranges: usize,
    now: Nanos,
    last_ack: Nanos,
    rtt_min: Nanos,
    /// The usual size of a segment in flight; 0 until the first retransmission.
    segment_size: i64,
    /// The largest segment resent.
    full_size: i64,
    stream: Stream,
    receiver: Receiver,
    dupacks: Dupacks,
    ledger: Ledger,
    open_copies: usize,
    /// Copies of covered segments that the order of later ACKs may yet prove needless.
    suspects: VecDeque<Slot>,
    /// Needless copies whose report is yet to come.
    due: VecDeque<Slot>,
    /// The last copy proven needless by a SACK beyond all earlier ones.
    leader: Option<Slot>,
    signs: Signs,
    /// The receiver has taken a copy that is newer than the originals below this offset, so PAWS
    /// may discard them.
    newer_than: i64,
    /// Until when a late original of a covered segment would be no surprise.
    expects_until: Nanos,
    traits: Traits,
    judge: Judge,
    rulings: Vec<Ruling>,
}

impl Refined {
    /// `sack` tells whether SACK was agreed; `max_ranges` bounds each list kept.
    pub(crate) fn new(sack: bool, max_ranges: usize) -> Self {
        Self {
            max_ranges: max_ranges.max(1),
            now: 0,
            last_ack: 0,
            rtt_min: 0,
            segment_size: 0,
            full_size: 0,
            stream: Stream::default(),
            receiver: Receiver::new(max_ranges),
            dupacks: Dupacks::default(),
            ledger: Ledger::default(),
            open_copies: 0,
            suspects: VecDeque::new(),
            due: VecDeque::new(),
            leader: None,
            signs: Signs::default(),
            newer_than: i64::MIN,
            expects_until: 0,
            traits: Traits {
                sack,
                ..Traits::default()
            },
            judge: Judge::default(),
            rulings: Vec::new(),
        }
    }

    pub(crate) fn on_retransmit(&mut self, time: Nanos, event: &Retransmit) {
        self.now = self.now.max(time);
        let batch = self.stream.place_retransmit(event);
        self.skip_to(batch.high_ack);
        self.rtt_min = Nanos::from(event.rtt_min_us) * 1000;
        self.learn_size(&batch, event.outstanding);
        let size = i64::from(batch.segment_size);
        let mut starts = batch.bytes.clone().step_by(size as usize);
        for start in starts.by_ref().take(MAX_BATCH) {
            self.enter(
                start..batch.bytes.end.min(start + size),
                time,
                event,
                batch.high_data,
            );
        }
        if starts.next().is_some() {
            self.judge.overflow(batch.segments() - MAX_BATCH as u64);
        }
        self.settle();
    }

    /// Small writes make small segments, which Linux may merge when it resends them.
    fn learn_size(&mut self, batch: &Resent, outstanding: u32) {
        let (size, flight) = (
            i64::from(batch.segment_size),
            batch.high_data - batch.high_ack,
        );
        let others = i64::from(outstanding) - 1;
        let mean = (flight - size)
            .checked_div(others)
            .filter(|&mean| mean > 0 && others >= 2);
        self.full_size = self.full_size.max(size);
        if mean.is_some_and(|mean| 2 * mean <= size) {
            self.judge.warn(Warning::Resegmented);
        }
        self.segment_size = match mean {
            Some(mean) if (mean - self.full_size).abs() > self.full_size / 4 => mean,
            None if self.segment_size > 0 => self.segment_size,
            _ => self.full_size,
        };
    }

    fn enter(&mut self, bytes: Range<i64>, sent: Nanos, event: &Retransmit, high_data: i64) {
        // TC sees an ACK before the socket does, which may even drop it.
        let is_held = self.receiver.holds(&bytes);
        let is_untold = self.receiver.untold.covers(&bytes);
        let is_remainder = self.traits.is_two_way && self.ledger.is_remainder(&bytes);
        let is_selective = bytes.end > self.receiver.acked;
        let entry = self.ledger.entry_for(&bytes);
        if entry.copies.len() == MAX_COPIES {
            return self.judge.overflow(1);
        }
        if entry.bytes != bytes {
            self.judge.warn(Warning::Resegmented);
        }
        let (start, index) = (entry.bytes.start, entry.copies.len());
        entry.srtt_us = event.srtt_us;
        self.open_copies += 1;
        entry.copies.push(Copy {
            sent,
            left: sent.saturating_add(Nanos::from(event.paced_us) * 1000),
            high_data,
            tsval: event.tsval,
            trigger: event.trigger,
            needless: is_held.then_some(Evidence::Timing),
            follows_loss: entry
                .copies
                .last()
                .is_some_and(|last| self.receiver.front > last.high_data),
            is_remainder: is_remainder && index == 0,
            is_untold: is_untold && index == 0,
            is_missed: false,
        });
        if is_held {
            entry.cover.get_or_insert(Cover {
                time: sent,
                is_selective,
                ..Cover::default()
            });
            self.due.push_back(Slot {
                start,
                index,
                high_data,
            });
        }
    }

    pub(crate) fn on_ack(&mut self, time: Nanos, ack: &Ack) {
        self.now = self.now.max(time);
        if let Some(heard) = self.stream.place_ack(ack) {
            self.read_ack(ack, &heard);
        }
        self.settle();
    }

    /// Verdicts also ripen with time alone.
    pub(crate) fn on_time(&mut self, time: Nanos) {
        self.now = self.now.max(time);
        self.settle();
    }

    /// Gives final verdicts on the lowest segments, if no more evidence is to be expected.
    fn settle(&mut self) {
        let acked = self.receiver.acked;
        while let Some(entry) = self.ledger.entries.front() {
            let is_full = self.ledger.entries.len() > self.max_ranges;
            if !is_full && self.now < entry.copies[0].sent.saturating_add(RETENTION) {
                break;
            }
            let quiet_for = self.now.saturating_sub(entry.quiet_after());
            let is_quiet = entry.bytes.end <= acked && quiet_for > 0;
            let retention = if acked > entry.last().high_data {
                RETENTION
            } else {
                RETENTION_IN_FLIGHT
            };
            if !(is_full || is_quiet && quiet_for > retention) {
                break;
            }
            if !is_quiet {
                self.judge.warn(Warning::LedgerFull);
            }
            self.rule_on_first();
        }
        for slots in [&mut self.suspects, &mut self.due] {
            while slots.len() > self.max_ranges {
                slots.pop_front();
            }
        }
    }

    /// The traits to judge by. Signs beyond what the ledger could claim are the path's duplicates too.
    fn traits(&self) -> Traits {
        let excess = self.signs.len().saturating_sub(self.open_copies);
        Traits {
            duplications: self.traits.duplications + excess as u64,
            is_numbered: self.receiver.is_numbered(),
            ..self.traits
        }
    }

    fn rule_on_first(&mut self) {
        let traits = self.traits();
        if let Some(entry) = self.ledger.pop_first() {
            self.open_copies -= entry.copies.len();
            let keep = |ruling| self.rulings.push(ruling);
            self.judge.rule(&entry, &traits, &mut self.signs, keep);
        }
    }

    /// `snd_una` is the sender's last word, which makes up for a last ACK that passed unseen.
    pub(crate) fn finish(&mut self, snd_una: Option<Seq>) {
        if let Some(snd_una) = snd_una {
            self.skip_to(self.stream.offset(snd_una));
        }
        self.pass_dupacks();
        while let Some(entry) = self.ledger.entries.front() {
            if entry.cover.is_none() {
                self.judge.warn(Warning::Unsettled);
            }
            self.rule_on_first();
        }
    }

    pub(crate) fn has_rulings(&self) -> bool {
        !self.rulings.is_empty()
    }

    /// Final verdicts since the last call: in stream order, copies of the same bytes oldest first.
    pub(crate) fn take_rulings(&mut self) -> impl Iterator<Item = Ruling> + '_ {
        self.rulings.drain(..)
    }

    /// The lowest byte that awaits a verdict.
    pub(crate) fn first_open(&self) -> Option<Seq> {
        self.ledger
            .entries
            .front()
            .map(|entry| Seq(entry.bytes.start as u32))
    }

    /// The counts of the final verdicts, which never go down.
    pub(crate) fn settled(&self) -> Estimate {
        self.judge.estimate()
    }

    /// The counts as they stand. `provisional` gets the verdicts that the remaining copies would
    /// have now, in the order of [`Refined::take_rulings`].
    pub(crate) fn estimate(&self, mut provisional: impl FnMut(&Ruling)) -> Estimate {
        let (mut judge, mut signs) = (self.judge.clone(), self.signs.clone());
        let traits = self.traits();
        for entry in &self.ledger.entries {
            judge.rule(entry, &traits, &mut signs, |ruling| provisional(&ruling));
        }
        judge.estimate()
    }
}

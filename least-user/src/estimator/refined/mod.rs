//! The refined estimator: a ledger of retransmitted segments, and a verdict on every copy.
//!
//! A copy is spurious if some transmission of its segment arrived as a surplus. Two kinds of
//! evidence bear on that. A *proof* shows that a copy was needless, since an earlier transmission
//! had arrived; the copy itself may still have been lost. A *report* shows a surplus arrival: a
//! D-SACK names the segment, and a *sign*, which is an ACK without news, does not.

mod dupacks;
mod judge;
mod ledger;
mod numbering;
mod signs;

use std::collections::VecDeque;
use std::ops::Range;

use self::dupacks::Dupacks;
use self::judge::{Traits, judge};
use self::ledger::{Copy, Cover, Entry, Ledger, MAX_COPIES};
use self::numbering::{Numbering, Place};
use self::signs::{Sign, Signs};
use super::range_set::RangeSet;
use super::stream::{Heard, Stream};
use crate::event::{Ack, Nanos, Retransmit, Seq, Trigger, Warning, Warnings};
use crate::report::{Evidence, Ruling, Verdict};

const MAX_BATCH: u64 = 2048;
const RETENTION: Nanos = 1_000_000_000;
const LONG_RETENTION: Nanos = 30_000_000_000;

/// Counts of verdicts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Estimate {
    pub(crate) lost: u64,
    pub(crate) lost_min: u64,
    pub(crate) lost_max: u64,
    pub(crate) lost_settled: u64,
    pub(crate) spurious_settled: u64,
    pub(crate) warnings: Warnings,
}

impl Estimate {
    fn count(&mut self, ruling: &Ruling) {
        let is_loss = ruling.verdict.is_loss();
        self.lost += u64::from(is_loss);
        self.lost_min += u64::from(is_loss && ruling.certain);
        self.lost_max += u64::from(is_loss || !ruling.certain);
    }

    fn count_unjudged(&mut self, copies: u64) {
        self.lost += copies;
        self.lost_max += copies;
        self.lost_settled += copies;
        self.warnings.insert(Warning::LedgerFull);
    }
}

pub(crate) struct Refined {
    max_ranges: usize,
    stream: Stream,
    numbering: Numbering,
    scoreboard: RangeSet,
    dupacks: Dupacks,
    ledger: Ledger,
    /// Needless copies whose report is yet to come, by entry and index.
    due: VecDeque<(i64, usize)>,
    signs: Signs,
    traits: Traits,
    acked: i64,
    /// One past the highest byte acknowledged in any way.
    front: i64,
    /// `front` just after the last ACK that may have gone missing.
    front_at_gap: i64,
    /// Until when a late original of some covered segment would be no surprise.
    expects_until: Nanos,
    segment_size: i64,
    rtt_min: Nanos,
    now: Nanos,
    settled: Estimate,
    rulings: Vec<Ruling>,
}

impl Refined {
    pub(crate) fn new(sack: bool, max_ranges: usize) -> Self {
        Self {
            max_ranges: max_ranges.max(1),
            stream: Stream::default(),
            numbering: Numbering::default(),
            scoreboard: RangeSet::new(max_ranges),
            dupacks: Dupacks::default(),
            ledger: Ledger::default(),
            due: VecDeque::new(),
            signs: Signs::default(),
            traits: Traits {
                sack,
                ..Traits::default()
            },
            acked: i64::MIN,
            front: i64::MIN,
            front_at_gap: i64::MIN,
            expects_until: 0,
            segment_size: 0,
            rtt_min: 0,
            now: 0,
            settled: Estimate::default(),
            rulings: Vec::new(),
        }
    }

    pub(crate) fn on_retransmit(&mut self, sent: Nanos, event: &Retransmit) {
        self.now = self.now.max(sent);
        let batch = self.stream.place_retransmit(event);
        self.skip_to(batch.high_ack);
        self.rtt_min = Nanos::from(event.rtt_min_us) * 1000;
        let size = i64::from(batch.segment_size);
        self.segment_size = self.segment_size.max(size);
        if batch.segments() > MAX_BATCH {
            self.settled.count_unjudged(batch.segments() - MAX_BATCH);
        }
        for start in batch
            .bytes
            .clone()
            .step_by(size as usize)
            .take(MAX_BATCH as usize)
        {
            let bytes = start..batch.bytes.end.min(start + size);
            let is_covered = bytes.end <= self.acked || self.scoreboard.covers(&bytes);
            let entry = self.ledger.entry_for(&bytes);
            if entry.copies.len() == MAX_COPIES {
                self.settled.count_unjudged(1);
                continue;
            }
            if entry.bytes != bytes {
                self.settled.warnings.insert(Warning::Resegmented);
            }
            entry.srtt_us = event.srtt_us;
            entry.copies.push(Copy {
                sent,
                high_data: batch.high_data,
                tsval: event.tsval,
                trigger: event.trigger,
                needless: is_covered.then_some(Evidence::Timing),
                unreported: false,
            });
            if is_covered {
                entry.cover.get_or_insert(Cover {
                    time: sent,
                    by_echo: false,
                });
                self.due
                    .push_back((entry.bytes.start, entry.copies.len() - 1));
            }
        }
        self.settle();
    }

    pub(crate) fn on_ack(&mut self, time: Nanos, ack: &Ack) {
        self.now = self.now.max(time);
        let Some(heard) = self.stream.place_ack(ack) else {
            return;
        };
        let place = self.numbering.place(ack);
        if place == Place::Repeated {
            return;
        }
        self.skip_to(heard.high_ack);
        self.traits.sack |= !ack.sacks.blocks().is_empty();
        let (left_edge, old_front) = (self.acked, self.front);
        let mut is_stale = place == Place::Overtaken || heard.ack < self.acked;
        let mut has_news = heard.ack > self.acked;
        let missing = match place {
            Place::Follows(missing) => missing,
            _ => 0,
        };

        let mut jumped = 0;
        if !self.traits.sack {
            jumped = self.count_dupacks(&heard, missing, is_stale);
        }
        if has_news {
            if self.traits.sack
                && left_edge < old_front
                && self.ledger.at(left_edge).is_none()
                && missing == 0
            {
                self.traits.reorderings += 1;
            }
            self.acked = heard.ack;
            self.scoreboard.remove_below(heard.ack);
            let echo = ack.timestamps.map(|stamps| stamps.echo);
            self.cover(left_edge..heard.ack, echo, jumped);
        }
        for (index, &block) in ack.held().iter().enumerate() {
            let block = self.stream.span(block);
            let block = block.start.max(self.acked)..block.end.min(heard.high_data);
            let mut added = 0..0;
            if self.scoreboard.insert(block.clone(), |part| {
                added = if added.is_empty() {
                    part
                } else {
                    added.start..part.end
                }
            }) {
                has_news = true;
                self.cover(added, None, 0);
            } else if index == 0 && !block.is_empty() {
                // The receiver reports the whole of a block, so a part of one is an old report.
                is_stale |= self.scoreboard.covers(&(block.start..block.end + 1));
            }
        }
        self.front = self.scoreboard.end().unwrap_or(self.acked).max(self.front);
        if !matches!(place, Place::Follows(0) | Place::Overtaken) {
            self.front_at_gap = self.front;
            if missing > 0 {
                self.traits.last_gap = Some(self.now);
            }
        }

        if let Some(duplicate) = ack.dsack() {
            self.on_dsack(self.stream.span(duplicate));
        } else if self.traits.sack && !has_news && !is_stale && ack.pure {
            let evidence = if self.traits.dsack {
                Evidence::ReceiverDiscard
            } else {
                Evidence::RedundantSack
            };
            self.on_sign(self.sign(&heard, evidence), heard.unprompted);
        }
        while let Some(sign) = self.dupacks.left_over(self.acked) {
            self.on_sign(sign, false);
        }
        self.pass_due(left_edge);
        self.settle();
    }

    fn sign(&self, heard: &Heard, evidence: Evidence) -> Sign {
        Sign {
            time: self.now,
            ack: heard.high_ack,
            high_data: heard.high_data,
            evidence,
        }
    }

    fn count_dupacks(&mut self, heard: &Heard, missing: u16, is_stale: bool) -> usize {
        let sign = self.sign(heard, Evidence::DuplicateAck);
        if is_stale {
            return 0;
        }
        let in_disorder = !self.dupacks.is_empty();
        if in_disorder || heard.ack == self.acked {
            (0..missing).for_each(|_| self.dupacks.push(sign, false, self.max_ranges));
        }
        if heard.ack == self.acked {
            if heard.pure {
                self.dupacks.push(sign, !heard.unprompted, self.max_ranges);
            }
            return 0;
        }
        let resent = self.ledger.at(self.acked).is_some();
        if !(resent || self.dupacks.asked_for(self.acked)) {
            return 0;
        }
        let size = if self.segment_size > 0 {
            self.segment_size
        } else {
            1448
        };
        let segments = ((heard.ack - self.acked) as u64).div_ceil(size as u64) as usize;
        let backed = self.dupacks.jump(segments - 1);
        if !resent && backed > 1 {
            self.traits.reorderings += 1;
        }
        backed
    }

    /// Takes note of acknowledgments that the source left out.
    fn skip_to(&mut self, ack: i64) {
        if ack <= self.acked {
            return;
        }
        let time = self.now;
        for entry in self
            .ledger
            .overlapping(self.acked..ack)
            .filter(|entry| entry.bytes.end <= ack)
        {
            entry.cover.get_or_insert(Cover {
                time,
                by_echo: false,
            });
        }
        self.acked = ack;
        self.front = self.front.max(ack);
        self.scoreboard.remove_below(ack);
    }

    fn cover(&mut self, bytes: Range<i64>, echo: Option<u32>, jumped: usize) {
        let (now, too_soon) = (self.now, self.rtt_min / 2);
        for entry in self.ledger.overlapping(bytes.clone()) {
            let rest = entry.bytes.start.max(self.acked)..entry.bytes.end;
            if entry.cover.is_some() || !(rest.is_empty() || self.scoreboard.covers(&rest)) {
                continue;
            }
            let at_edge = entry.bytes.start == bytes.start;
            let mut by_echo = false;
            for (index, copy) in entry.copies.iter_mut().enumerate() {
                let stamps = echo.zip(copy.tsval).filter(|_| at_edge);
                by_echo |= stamps.is_some_and(|(echo, tsval)| echo == tsval);
                let sent_after_filler = echo
                    .zip(copy.tsval)
                    .is_none_or(|(echo, tsval)| !Seq(tsval).before(Seq(echo)));
                copy.needless = if stamps.is_some_and(|(echo, tsval)| Seq(echo).before(Seq(tsval)))
                {
                    Some(Evidence::TimestampEcho)
                } else if now < copy.sent.saturating_add(too_soon) {
                    Some(Evidence::Timing)
                } else if !at_edge && jumped > 0 && sent_after_filler {
                    Some(Evidence::AckJump)
                } else {
                    continue;
                };
                self.due.push_back((entry.bytes.start, index));
            }
            let first = &entry.copies[0];
            if first.needless.is_some() && first.trigger == Trigger::Fast {
                self.traits.reorderings += 1;
            }
            entry.cover = Some(Cover { time: now, by_echo });
            self.expects_until = self.expects_until.max(now.saturating_add(2 * entry.srtt()));
        }
    }

    fn on_dsack(&mut self, duplicate: Range<i64>) {
        self.traits.dsack = true;
        let mut explained = false;
        for entry in self
            .ledger
            .overlapping(duplicate.clone())
            .take(MAX_BATCH as usize)
        {
            explained |= entry.dsacks() < entry.copies.len();
            let both = entry.bytes.end.min(duplicate.end) - entry.bytes.start.max(duplicate.start);
            entry.dsacked = entry.dsacked.saturating_add(both as u32);
        }
        // A keep-alive may carry one old byte.
        if !explained && duplicate.end - duplicate.start > 1 {
            self.traits.duplications += 1;
        }
    }

    fn on_sign(&mut self, sign: Sign, is_weak: bool) {
        while !self.traits.dsack
            && let Some(&(start, index)) = self.due.front()
        {
            let Some(entry) = self
                .ledger
                .at(start)
                .filter(|entry| entry.reported() < entry.needless())
            else {
                self.due.pop_front();
                continue;
            };
            if entry
                .copies
                .get(index)
                .is_some_and(|copy| copy.sent.saturating_add(self.rtt_min / 2) > sign.time)
            {
                break;
            }
            entry.signs += 1;
            self.due.pop_front();
            return;
        }
        if is_weak {
            return;
        }
        let has_hole = self.front > sign.ack
            || self
                .ledger
                .entries
                .back()
                .is_some_and(|entry| entry.bytes.end > sign.ack);
        if !has_hole
            && sign.time > self.expects_until
            && sign.high_data > sign.ack
            && !self.traits.dsack
        {
            self.traits.duplications += 1;
        }
        self.signs.push(sign, self.max_ranges);
    }

    fn pass_due(&mut self, left_edge: i64) {
        while let Some(&(start, index)) = self.due.front() {
            if let Some(entry) = self.ledger.at(start) {
                let (end, len) = (entry.bytes.end, i64::from(entry.len()));
                if let Some(copy) = entry.copies.get_mut(index) {
                    if (self.front <= copy.high_data || !self.dupacks.is_empty())
                        && self.due.len() <= self.max_ranges
                    {
                        break;
                    }
                    copy.unreported = self.traits.dsack
                        && end <= left_edge
                        && self.front_at_gap < copy.high_data - 2 * len;
                }
            }
            self.due.pop_front();
        }
    }

    pub(crate) fn on_time(&mut self, time: Nanos) {
        self.now = self.now.max(time);
        self.settle();
    }

    fn settle(&mut self) {
        while let Some(entry) = self.ledger.entries.front() {
            let is_acked = entry.bytes.end <= self.acked;
            let quiet_for = self.now.saturating_sub(entry.quiet_after());
            let retention = if self.acked > entry.last().high_data {
                RETENTION
            } else {
                LONG_RETENTION
            };
            if !(is_acked && quiet_for > retention) {
                if self.ledger.entries.len() <= self.max_ranges {
                    break;
                }
                if !is_acked || quiet_for == 0 {
                    self.settled.warnings.insert(Warning::LedgerFull);
                }
            }
            if let Some(entry) = self.ledger.entries.pop_front() {
                self.rule_on(&entry);
            }
        }
    }

    fn rule_on(&mut self, entry: &Entry) {
        judge(entry, &self.traits, &mut self.signs, |ruling| {
            self.settled.count(&ruling);
            match ruling.verdict {
                Verdict::Spurious => self.settled.spurious_settled += 1,
                _ => self.settled.lost_settled += 1,
            }
            self.rulings.push(ruling);
        });
    }

    /// `snd_una` is the sender's last word, which makes up for a last ACK that passed unseen.
    pub(crate) fn finish(&mut self, snd_una: Option<Seq>) {
        if let Some(snd_una) = snd_una {
            self.skip_to(self.stream.offset(snd_una));
        }
        while let Some(sign) = self.dupacks.left_over(self.acked) {
            self.on_sign(sign, false);
        }
        while let Some(entry) = self.ledger.entries.pop_front() {
            if entry.cover.is_none() {
                self.settled.warnings.insert(Warning::Unsettled);
            }
            self.rule_on(&entry);
        }
    }

    /// Final verdicts since the last call: in stream order, copies of the same bytes oldest first.
    pub(crate) fn take_rulings(&mut self) -> impl Iterator<Item = Ruling> + '_ {
        self.rulings.drain(..)
    }

    /// The figures as they stand. `provisional` gets the verdicts that the remaining copies would
    /// have now, in the order of [`Refined::take_rulings`].
    pub(crate) fn estimate(&self, mut provisional: impl FnMut(&Ruling)) -> Estimate {
        let (mut estimate, mut signs) = (self.settled, self.signs.clone());
        for entry in &self.ledger.entries {
            judge(entry, &self.traits, &mut signs, |ruling| {
                estimate.count(&ruling);
                provisional(&ruling);
            });
        }
        estimate
    }
}

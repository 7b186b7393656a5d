//! The rules that show a copy to have been needless: an earlier transmission had arrived.

use std::ops::Range;

use super::{Copy, CopyId, FIN, FirstAck, Ledger, Path, Prover};
use crate::estimator::ablation::Part;
use crate::estimator::classify::{ClassifiedAck, Scoreboard};
use crate::event::{Nanos, Retransmit, Seq, Trigger};
use crate::report::Evidence;

/// A round trip as TCP times it includes some time in the two hosts, which a copy may be spared.
const HOST_DELAY: Nanos = 100_000;
/// Timestamps tick each millisecond at the fastest that RFC 7323 recommends (section 5.4).
const TICK: Nanos = 1_000_000;

impl Prover {
    /// `jumps` tells that, without SACK, the ACK jumps over data that the receiver had held.
    pub(super) fn find_needless(&mut self, ack: &ClassifiedAck, jumps: bool, board: &Scoreboard) {
        let suspects = self.suspects.len();
        let acked = (!ack.acked.is_empty()).then_some(&ack.acked);
        for bytes in acked.into_iter().chain(&board.newly_sacked) {
            // A hole that closes with no copy was a late original.
            let first = bytes.start..bytes.start + 1;
            let was_hole = bytes.start < ack.old_fack && !board.is_unlisted(&first);
            self.path.reorderings += u64::from(was_hole && self.ledger.at(bytes.start).is_none());
            self.on_covered(bytes.clone(), ack, jumps, board);
        }
        if suspects > 0 && board.fack > ack.old_fack && self.path.keeps(Part::Order) {
            self.by_order(suspects, ack, board);
        }
    }

    /// Tries the rules on the segments in `bytes` that the receiver now holds whole.
    fn on_covered(
        &mut self,
        bytes: Range<i64>,
        ack: &ClassifiedAck,
        jumps: bool,
        board: &Scoreboard,
    ) {
        let (is_sack, paws_below) = (bytes.start >= board.snd_una, self.paws_below);
        let leads = is_sack && bytes.start >= ack.old_fack;
        let on_way_since = self.leader_left(board).filter(|_| leads);
        let edge_end = self.ledger.at(bytes.start).map(|segment| segment.bytes.end);
        let has_original_above =
            edge_end.is_some_and(|end| end + FIN < bytes.end && self.ledger.at(end).is_none());
        let mut follows_original = false;
        let mut last_end = bytes.start;
        let path = &mut self.path;
        for segment in self.ledger.overlapping(bytes.clone()) {
            if segment.first_ack.is_some() || !board.holds(&segment.bytes) {
                continue;
            }
            let at_edge = !is_sack && segment.bytes.start <= bytes.start;
            let is_echoed = |copy: &&Copy| at_edge && ticks_after_echo(copy, ack) == Some(0);
            let fits_echo = |copy: &Copy| {
                ticks_after_echo(copy, ack).is_some_and(|ticks| ticks as u32 <= copy.max_age)
            };
            path.echoes_timestamps |= segment.copies.iter().any(fits_echo);
            let echoed = segment
                .copies
                .iter()
                .find(is_echoed)
                .map(|copy| copy.snd_nxt);
            self.paws_below = self.paws_below.max(echoed);
            // The same ACK is the first for originals that should have had one long before: for two
            // in order, or for one above a hole (RFC 5681, section 4.2). So the timer fired for a
            // stalled receiver or a lost ACK, and this segment is as likely to have come as they.
            // A receiver that has yet to acknowledge them echoes a duplicate too (RFC 7323, 4.3).
            let oldest = &segment.copies[0];
            let below = segment.bytes.start - std::mem::replace(&mut last_end, segment.bytes.end);
            let is_stretch = match at_edge {
                true => has_original_above && segment.bytes.end < oldest.snd_nxt,
                false => !is_sack && below > path.segment_size,
            };
            follows_original |= !is_sack && below > 0;
            let has_shown_hole = oldest.follows_hole || ack.old_fack > segment.bytes.end;
            for index in 0..segment.copies.len() {
                let (id, copy) = (segment.id(index), &mut segment.copies[index]);
                copy.needless = match at_edge {
                    true => by_echo(copy, ack, path).unwrap_or_else(|| by_timing(copy, ack, path)),
                    false => by_jump(copy, ack, jumps, path).or(by_timing(copy, ack, path)),
                };
                path.timed.whole += u64::from(copy.needless == Some(Evidence::Timing));
                if on_way_since.is_some_and(|since| since <= copy.left) {
                    copy.needless.get_or_insert(Evidence::Order);
                }
                if is_stretch && ack.has_sack && !has_shown_hole && path.keeps(Part::StretchAck) {
                    copy.needless.get_or_insert(Evidence::Untold);
                }
                if copy.needless.is_some() {
                    path.has_needless_copy |= copy.needless != Some(Evidence::Timing);
                    self.due.push_back(id);
                    self.leader = if leads { Some(id) } else { self.leader };
                } else if echoed.is_none() {
                    self.suspects.push_back(id);
                }
            }
            let (first, last) = (&segment.copies[0], segment.last());
            let was_late = first.needless.is_some() && first.follows_hole && !segment.is_unlisted;
            path.reorderings += u64::from(was_late);
            // A segment that fills a hole is acknowledged at once (RFC 5681, section 4.2).
            let fills_hole = at_edge && last.needless.is_none() && last.follows_hole;
            let is_merged = !is_sack && board.fack > last.snd_nxt && ack.old_fack <= last.snd_nxt;
            path.merged
                .add(u64::from(fills_hole && is_merged), fills_hole.into());
            // An ACK has room for one D-SACK, so a later duplicate erases an earlier one's.
            let names_other_duplicate = ack.dsack.as_ref().is_some_and(|duplicate| {
                duplicate.end <= segment.bytes.start || duplicate.start >= segment.bytes.end
            });
            segment.first_ack = Some(FirstAck {
                follows_original,
                is_early: board.fack + FIN < last.snd_nxt,
                has_data: !ack.is_pure,
                time: ack.time,
                is_sack,
                echoes_copy: echoed.is_some() && has_own_timestamp(last, path),
                is_merged: is_merged || names_other_duplicate,
                closes_hole: jumps && at_edge,
                is_jump: jumps && !at_edge,
                is_after_paws: Some(segment.bytes.start) < paws_below,
            });
            follows_original |= !is_sack && segment.copies[0].needless.is_some();
        }
    }

    /// When the leader left, if it is still on its way. Then so is every copy sent after it, and
    /// what is SACKed meanwhile is an original.
    fn leader_left(&mut self, board: &Scoreboard) -> Option<Nanos> {
        let id = self.leader.filter(|id| id.start >= board.snd_una)?;
        let leader = self.ledger.at(id.start)?;
        (leader.awaits_report() && self.path.keeps(Part::Leader)).then(|| leader.last().left)
    }

    /// Data that was sent ahead of a copy arrives ahead of it (RFC 8985, section 3.1). So if such
    /// data arrives, in its original, only after the copy's segment was acknowledged, the copy was
    /// still on its way then. Unlike timing, this holds behind a standing queue.
    ///
    /// Only the first `count` suspects were acknowledged before this ACK.
    fn by_order(&mut self, count: usize, ack: &ClassifiedAck, board: &Scoreboard) {
        let is_original = |ledger: &mut Ledger, offset| {
            ledger.at(offset).is_none_or(|segment| {
                segment.copies[0]
                    .needless
                    .is_some_and(|evidence| evidence != Evidence::Untold)
            })
        };
        // Without SACK, only the left edge is known to have just arrived.
        let newest = if ack.has_sack {
            board.fack - 1 - FIN
        } else {
            ack.old_fack
        };
        let has_witness = is_original(&mut self.ledger, newest);
        for _ in 0..count {
            let is_decided = |id: &mut CopyId| has_witness || id.snd_nxt <= board.fack;
            let Some(id) = self.suspects.pop_front_if(is_decided) else {
                break;
            };
            let witness = newest.min(id.snd_nxt - 1 - FIN);
            if witness >= ack.old_fack
                && board.holds(&(witness..witness + 1))
                && is_original(&mut self.ledger, witness)
                && let Some(segment) = self.ledger.at(id.start)
            {
                segment.copies[id.index].needless = Some(Evidence::Order);
                self.due.push_back(id);
            }
        }
    }
}

/// By how much a copy's timestamp is later than the one that `ack` echoes.
fn ticks_after_echo(copy: &Copy, ack: &ClassifiedAck) -> Option<i32> {
    Some(Seq(copy.tsval?).since(Seq(ack.echo?)))
}

/// How many ticks before a copy its original can have left: a few round trips, the timer's wait
/// and those before it, and a tail probe's wait for a delayed ACK (RFC 8985, section 7.2). A peer
/// whose echoes are all older than that echoes nothing that was sent.
pub(super) fn max_age(copy: &Retransmit) -> u32 {
    const MAX_ACK_DELAY: Nanos = 200_000_000;
    let micros = 4 * Nanos::from(copy.srtt_us) + 2 * Nanos::from(copy.waited_us);
    ((micros * 1000 + MAX_ACK_DELAY) / TICK) as u32
}

/// Whether a copy's timestamp differs from the original's. On a fast path a fast retransmit leaves
/// within the same tick, while a timer always waits for longer.
fn has_own_timestamp(copy: &Copy, path: &Path) -> bool {
    path.rtt_min >= 2 * TICK || !matches!(copy.trigger, Trigger::Fast | Trigger::Other)
}

/// The ACK that moves the left edge echoes the transmission that did so (RFC 3522, section 3.2).
/// An older echo proves the copy needless, and its own that it was not. Gives nothing where the
/// echo cannot decide.
fn by_echo(copy: &Copy, ack: &ClassifiedAck, path: &Path) -> Option<Option<Evidence>> {
    match ticks_after_echo(copy, ack)
        .filter(|_| path.echoes_timestamps && path.keeps(Part::Echo))?
    {
        1.. => Some(Some(Evidence::TimestampEcho)),
        0 if has_own_timestamp(copy, path) => Some(None),
        _ => None,
    }
}

/// An ACK that comes sooner than a round trip after a copy is not that copy's. The shortest round
/// trip seen may not be the shortest there is, so half of it is taken. Where the path has reordered
/// again and again, it is likelier to have done so once more, and the margin narrows.
fn by_timing(copy: &Copy, ack: &ClassifiedAck, path: &Path) -> Option<Evidence> {
    let margin = if path.reorderings < 4 { 0.5 } else { 0.1 };
    let margin = path.ablation.scale(Part::TimingMargin, margin) * path.rtt_min as f64;
    let soonest = path.rtt_min.saturating_sub(HOST_DELAY.max(margin as Nanos));
    // A retransmission is traced once its send returns. An ACK from before that shows the trace
    // to be late, and so tells nothing of the round trip.
    let is_too_soon = (copy.sent..copy.left.saturating_add(soonest)).contains(&ack.time);
    (is_too_soon && path.keeps(Part::Timing)).then_some(Evidence::Timing)
}

/// Without SACK, the ACK that closes a hole jumps over what the receiver held (LEAST, section 4.1).
/// A copy sent before the one that closed the hole may be how it came to hold the segment.
fn by_jump(copy: &Copy, ack: &ClassifiedAck, jumps: bool, path: &Path) -> Option<Evidence> {
    let is_later = ticks_after_echo(copy, ack).is_none_or(|ticks| ticks >= 0);
    (jumps && is_later && path.keeps(Part::AckJump)).then_some(Evidence::AckJump)
}

//! Reconciles an estimate with the socket's counters and this host's drops.
//!
//! An estimator knows only the packets that it was shown, and takes each missing segment for a
//! loss on the path. Other witnesses know more. The socket has counted the retransmissions whose
//! records went missing, the kernel tells which segments it dropped itself, and the source which
//! ones the peer discarded. Each step here corrects the figures by one witness. The order matters,
//! since a step can take off only what the steps before it have left in `lost`.

use super::connection::Detail;
use crate::estimator::inbound::Tally;
use crate::event::{Totals, Trigger, Warning};
use crate::report::{Figures, InboundFigures};

/// No source can miss more retransmissions. The cap keeps a damaged recording from overflowing sums.
const MAX_UNREPORTED: u64 = 1 << 40;

/// Corrects the outbound estimate in `figures`. `duplications` counts the duplicate notices that no
/// known retransmission explains. `upstream` is, in a capture, the loss before the capture point.
pub(super) fn outbound(
    figures: &mut Figures,
    detail: &Detail,
    duplications: u64,
    mtu_remainders: u64,
    upstream: Option<&Tally>,
) {
    let status = &detail.status;
    allow_for_missed_events(figures, &detail.totals, duplications);
    // `Totals` come less often than retransmissions do, so their count may lag.
    figures.segments_sent = figures.segments_sent.max(figures.retransmitted);
    take_off_remainders(figures, mtu_remainders);
    take_off_discarded(figures, status.unaccepted, Warning::PeerNotAccepting);
    take_off_discarded(figures, status.past_window, Warning::PastWindow);
    if let Some(upstream) = upstream {
        add_upstream(figures, upstream);
        figures.lost_max += u64::from(status.possible_tails);
    }
    take_off_local_drops(figures);

    debug_assert!(
        [figures.lost_min, figures.lost, figures.lost_max].is_sorted()
            && figures.lost + figures.discarded_by_peer + figures.mtu_remainders
                <= figures.retransmitted
            && figures.retransmitted <= figures.segments_sent
            && figures.retransmitted == figures.causes.retransmits.iter().sum::<u64>(),
        "{figures:?}"
    );
}

/// Corrects the inbound estimate in `figures`.
pub(super) fn inbound(figures: &mut InboundFigures, detail: &Detail) {
    if let Some(drops) = &detail.drops {
        // A segment that this host dropped before the source saw it left a hole, as a loss does.
        for count in [
            &mut figures.lost_min,
            &mut figures.lost,
            &mut figures.lost_max,
        ] {
            *count = count.saturating_sub(drops.inbound_unseen);
        }
        // If the source saw the segment first, its retransmission looked like a duplicate.
        let seen = drops.inbound.here.total() - drops.inbound_unseen;
        figures.duplicates = figures.duplicates.saturating_sub(seen);
    }
    if !figures.warnings.is_empty() {
        // A missing record may have shown a late original, or any number of holes.
        figures.lost_min = 0;
        figures.lost_max = figures.lost_max.max(figures.segments_received);
    }
    let possible_tails = detail.status.possible_tails.into();
    figures.lost_max = figures.lost_max.saturating_add(possible_tails);

    let range = [figures.lost_min, figures.lost, figures.lost_max];
    debug_assert!(range.is_sorted(), "{figures:?}");
}

/// Allows for the retransmissions and ACKs that the source missed: keeps the verdicts that there
/// are, extrapolates from them, and widens the range.
fn allow_for_missed_events(figures: &mut Figures, totals: &Totals, duplications: u64) {
    let unreported = totals.unreported.min(MAX_UNREPORTED);
    let has = |warning| figures.warnings.contains(warning);
    let sees_no_acks = has(Warning::AcksUnseen) || has(Warning::OneDirection);
    let lacks_acks = sees_no_acks || has(Warning::EventsDropped);
    if unreported == 0 && !lacks_acks {
        return;
    }
    // The socket's count of D-SACKs includes the path's own duplicates, and rewritten SACK blocks.
    let trusts_socket = (sees_no_acks || duplications <= unreported) && !has(Warning::SackInvalid);
    let by_socket = totals.socket_dsacks.filter(|_| trusts_socket).unwrap_or(0);
    if unreported > 0 && !has(Warning::HookSkipped) {
        figures.warnings.insert(Warning::EventsDropped);
    }
    if !sees_no_acks && figures.warnings.contains(Warning::EventsDropped) {
        // The ring dropped those ACKs, not the path.
        figures.warnings.remove(Warning::AcksThinned);
    }

    // The retransmissions without a record are taken to be needless as often as the others.
    let judged = figures.retransmitted.max(1);
    let alike = u128::from(unreported) * u128::from(figures.spurious()) / u128::from(judged);
    let by_ledger = figures.spurious() + alike as u64;
    figures.retransmitted += unreported;
    figures.causes.retransmits[Trigger::Other as usize] += unreported;
    let needless = by_ledger.max(by_socket);
    figures.lost = figures.retransmitted.saturating_sub(needless);
    figures.lost_paper += unreported;
    if lacks_acks {
        figures.lost_min = 0;
        figures.lost_max = figures.retransmitted + figures.unacknowledged;
    } else {
        // With every ACK in hand, an unreported retransmission can sway one verdict besides its own.
        let lost_min = figures.lost_min.saturating_sub(unreported);
        figures.lost_min = lost_min.min(figures.lost);
        figures.lost_max += unreported;
    }
}

/// Takes off the extra segments that a flight took when it was resent for a smaller MTU. The
/// estimator has taken each for a lost original.
fn take_off_remainders(figures: &mut Figures, remainders: u64) {
    let remainders = remainders.min(figures.lost.saturating_sub(1));
    figures.mtu_remainders = remainders;
    figures.lost -= remainders;
    figures.lost_max -= remainders;
    figures.lost_min = figures.lost_min.saturating_sub(remainders);
}

/// Takes off `count` segments that most likely reached the peer and were discarded there. Their
/// retransmissions were needed. They stay in `lost_max`, as the path may have lost them after all.
fn take_off_discarded(figures: &mut Figures, count: u32, warning: Warning) {
    let discarded = figures.lost.min(count.into());
    if discarded > 0 {
        figures.warnings.insert(warning);
        figures.discarded_by_peer += discarded;
        figures.lost -= discarded;
        figures.lost_min = figures.lost_min.saturating_sub(count.into());
    }
}

/// Adds what was lost between the sender and the capture point. Each such loss took one more
/// transmission, and so did each duplicate that the source has not given as a retransmission.
fn add_upstream(figures: &mut Figures, tally: &Tally) {
    let more = tally.lost + tally.duplicates.saturating_sub(figures.retransmitted);
    figures.segments_sent += more;
    figures.retransmitted += more;
    figures.causes.retransmits[Trigger::Other as usize] += more;
    figures.lost += tally.lost;
    figures.lost_paper += tally.lost;
    figures.lost_min += tally.lost_min;
    figures.lost_max += tally.lost_max;
    if tally.is_overfull {
        figures.warnings.insert(Warning::LedgerFull);
    }
}

/// Takes off the data that this host dropped. TCP knows of a send that fails with an error, and
/// does not count it. But a qdisc can drop a segment silently, which TCP then takes for sent and
/// lost. That segment never was on the path, so its retransmission counts as the original.
fn take_off_local_drops(figures: &mut Figures) {
    let refused = figures.local_drops.unwrap_or(0);
    if refused > 0 {
        figures.warnings.insert(Warning::LocalDrops);
    }
    let silent = figures.data_dropped_here.saturating_sub(refused);
    let mut repaired = silent.min(figures.lost);
    figures.retransmitted -= repaired;
    let sent = figures.segments_sent.saturating_sub(silent);
    figures.segments_sent = sent.max(figures.retransmitted);
    figures.lost -= repaired;
    figures.lost_paper = figures.lost_paper.saturating_sub(repaired);
    // A qdisc that refuses a batch may have dropped older segments in its place.
    figures.lost_min = figures.lost_min.saturating_sub(figures.data_dropped_here);
    figures.lost_max -= repaired;
    for count in &mut figures.causes.retransmits {
        let part = repaired.min(*count);
        *count -= part;
        repaired -= part;
    }
}

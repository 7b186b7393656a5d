//! Corrects a row for the retransmissions and ACKs that its source missed.

use crate::event::{Totals, Trigger, Warning};
use crate::report::Figures;

/// Keeps the verdicts that there are, fills in the rest, and opens the range. `duplications` is the
/// count of surplus arrivals that no retransmission in the ledger explains.
pub(super) fn allow_for_gaps(figures: &mut Figures, totals: &Totals, duplications: u64) {
    // No source can miss this many; the cap keeps a damaged recording from overflowing sums.
    let unreported = totals.unreported.min(1 << 40);
    let has = |warning| figures.warnings.contains(warning);
    let sees_no_acks = has(Warning::AcksUnseen) || has(Warning::OneDirection);
    let lacks_acks = sees_no_acks || has(Warning::EventsDropped);
    if unreported == 0 && !lacks_acks {
        return;
    }
    // The socket counts the path's own duplicates too, and D-SACKs that are none.
    let trusts_socket = (sees_no_acks || duplications <= unreported) && !has(Warning::SackInvalid);
    let by_socket = totals.socket_dsacks.filter(|_| trusts_socket).unwrap_or(0);
    if unreported > 0 && !has(Warning::HookSkipped) {
        figures.warnings.insert(Warning::EventsDropped);
    }
    if !sees_no_acks && figures.warnings.contains(Warning::EventsDropped) {
        // The ring dropped those ACKs, not the path.
        figures.warnings.remove(Warning::AcksThinned);
    }

    // The copies without a record are taken to be like those with one.
    let judged = figures.retransmitted.max(1);
    let alike = u128::from(unreported) * u128::from(figures.spurious()) / u128::from(judged);
    let by_ledger = figures.spurious() + alike as u64;
    figures.retransmitted += unreported;
    figures.causes.retransmits[Trigger::Other as usize] += unreported;
    figures.lost = figures
        .retransmitted
        .saturating_sub(by_ledger.max(by_socket));
    figures.lost_paper += unreported;
    if lacks_acks {
        figures.lost_min = 0;
        figures.lost_max = figures.retransmitted + figures.unacknowledged;
    } else {
        // With every ACK in hand, each unreported copy can sway one verdict besides its own.
        figures.lost_min = figures
            .lost_min
            .saturating_sub(unreported)
            .min(figures.lost);
        figures.lost_max += unreported;
    }
}

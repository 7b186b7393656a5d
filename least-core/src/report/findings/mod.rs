//! The findings of a run: one for each distinct fault, the worst first.
//!
//! [`Faults`] gathers signs as rows and drops come. Most faults belong to a [`peer`], and drops on
//! this machine to one of its [`sites`]. Whether the signs amount to a fault is decided only when the
//! findings are asked for, since later connections can confirm or explain earlier ones.

mod finding;
mod loss;
mod needless;
mod peer;
mod sites;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use self::finding::gather;
pub use self::finding::{Code, Drops, Facts, Finding, Loss, Prelude};
pub use self::needless::prelude;
use self::peer::Peer;
pub(crate) use self::peer::during;
use self::sites::Sites;
use super::causes::Cause;
use super::inbound::Inbound;
use super::outbound::Connection;
use super::row::Life;
use crate::event::{Open, Outcome, TOO_BIG};

/// The most peers that are kept apart. Beyond that, the half that was used least recently is dropped,
/// and only its findings are kept.
const MAX_PEERS: usize = 2048;
/// The most findings of one code that are listed on their own. The rest are summed.
const LISTED_PER_CODE: usize = 5;
/// In the order of findings, a connection that broke or was never made counts as so many packets.
const PACKETS_PER_BROKEN: u64 = 100;

/// The signs of faults so far, in bounded memory.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Faults {
    /// By the bits of their addresses, which compare much faster than an `IpAddr` does.
    peers: BTreeMap<(bool, u128), Peer>,
    uses: u64,
    /// The findings of the peers that were dropped, and those that have no peer.
    kept: Vec<Finding>,
    sites: Sites,
    /// How senders got over the packets that this machine found too big.
    too_big_cause: Option<Cause>,
}

impl Faults {
    fn peer(&mut self, open: &Open) -> &mut Peer {
        if self.peers.len() >= MAX_PEERS {
            self.drop_old_peers();
        }
        self.uses += 1;
        let peer = self.peers.entry(key(open.remote.ip())).or_default();
        peer.last_used = self.uses;
        peer
    }

    fn drop_old_peers(&mut self) {
        let mut uses: Vec<_> = self.peers.values().map(|peer| peer.last_used).collect();
        let (_, &mut median, _) = uses.select_nth_unstable(MAX_PEERS / 2);
        for (_, peer) in self.peers.extract_if(.., |_, peer| peer.last_used < median) {
            self.kept.extend(peer.findings());
        }
        self.kept = shortened(std::mem::take(&mut self.kept));
    }

    pub(super) fn add_outbound(&mut self, row: &Connection) {
        let is_of_mtu = matches!(row.cause, Some(Cause::PathMtu | Cause::MtuBlackHole));
        if is_of_mtu && row.figures.dropped_elsewhere > 0 {
            self.too_big_cause = row.cause;
        }
        self.peer(&row.open).add_outbound(row);
    }

    pub(super) fn add_inbound(&mut self, row: &Inbound) {
        self.peer(&row.open).add_inbound(row);
    }

    /// Counts a connection that this host opened.
    pub(crate) fn add_opened(&mut self, open: &Open, life: &Life) {
        self.peer(open).add_opened(open, life);
    }

    /// Adds a fault of its example's peer.
    pub(crate) fn add_to_peer(&mut self, open: &Open, finding: Finding) {
        self.peer(open).add(finding);
    }

    /// Adds a fault of this host's own, whichever peers it struck.
    pub(crate) fn add_own(&mut self, finding: Finding) {
        gather(&mut self.kept, finding);
    }

    /// Adds a fault that is distinct from all others.
    pub(crate) fn add_distinct(&mut self, finding: Finding) {
        self.kept.push(finding);
    }

    pub(crate) fn add_drop(&mut self, drop: Finding) {
        self.sites.add(drop);
    }

    pub(super) fn findings(&self) -> Vec<Finding> {
        let mut all = self.kept.clone();
        all.extend(self.peers.values().flat_map(Peer::findings));
        for mut drop in self.sites.findings() {
            if drop.drops().is_some_and(|drops| &*drops.reason == TOO_BIG) {
                drop.cause = self.too_big_cause;
            }
            all.push(drop);
        }
        shortened(all)
    }

    /// The cause of the outbound loss to this peer, if its connections prove any.
    pub(super) fn cause_of_loss_to(&self, peer: IpAddr) -> Option<Option<Cause>> {
        self.peers
            .get(&key(peer))?
            .outbound_loss()
            .map(|it| it.cause)
    }
}

fn key(address: IpAddr) -> (bool, u128) {
    match address {
        IpAddr::V4(address) => (false, address.to_bits().into()),
        IpAddr::V6(address) => (true, address.to_bits()),
    }
}

/// Sorts the findings, and sums those that are alike beyond the worst few of each code.
fn shortened(mut findings: Vec<Finding>) -> Vec<Finding> {
    findings.sort_by_key(|finding| Reverse(severity(finding)));
    let mut listed: Vec<Finding> = Vec::new();
    let mut summed = Vec::new();
    for mut finding in findings {
        let same_code = listed.iter().filter(|it| it.code == finding.code);
        if !finding.is_rest && same_code.count() < LISTED_PER_CODE {
            listed.push(finding);
        } else {
            finding.is_rest = true;
            gather(&mut summed, finding);
        }
    }
    listed.extend(summed);
    listed.sort_by_key(|finding| Reverse(severity(finding)));
    listed
}

/// The higher, the worse: first what loses data or connections, then what only slows them down.
fn severity(finding: &Finding) -> (u8, u64) {
    let broken = finding.connections.saturating_mul(PACKETS_PER_BROKEN);
    match finding.code {
        _ if finding.cause == Some(Cause::PathMtu) => (0, finding.packets),
        Code::Needless => (0, finding.packets),
        Code::ZeroWindow | Code::Middlebox => (1, finding.connections),
        _ if finding.facts == Facts::Attempts(Outcome::Established) => (1, finding.connections),
        Code::PeerSilent | Code::ConnectFailed | Code::Resets => (2, broken),
        Code::PathLoss | Code::DroppedHere | Code::Corruption | Code::ListenOverflow => {
            (2, finding.packets)
        }
    }
}

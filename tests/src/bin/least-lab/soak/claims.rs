//! Checks what a report says in words: its conclusion, warnings, causes and findings.

use std::collections::BTreeSet;

use least_tests::watch::{Report, Row};
use serde_json::Value;

use super::kernel::LISTEN_OVERFLOWS;
use super::scene::{End, Fault, Peer, Scene, Tso};
use super::truth::Truth;

/// From this many drops on, an end whose peer has SACK must conclude `loss`.
pub(super) const PLAIN_LOSS: u64 = 20;

/// The ways in which a report's words can be wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// It calls loss proven where nothing was dropped.
    FalseLoss,
    /// It names something that the scene did not have.
    NamesAbsent,
    /// The same, for thinned ACKs. They are inferred from a pattern, and chance can produce any.
    MisreadsPattern,
    /// The same, for a cause of loss.
    WrongCause,
    /// It does not conclude `loss` where that is plain.
    MissedLoss,
    /// The same at an end that only received the lossy direction, where that end cannot always tell:
    /// a lost tail leaves no hole, and without IP IDs a quick copy looks like a late original.
    MissedInboundLoss,
}

#[derive(Clone, Debug)]
pub(super) struct WrongClaim {
    pub(super) kind: Kind,
    pub(super) host: End,
    pub(super) what: String,
}

/// One namespace's report, and what it is held against.
pub(super) struct Claims<'a> {
    pub(super) scene: &'a Scene,
    pub(super) truth: &'a Truth,
    pub(super) host: End,
    pub(super) report: &'a Report,
}

/// The codes in a `warnings` field.
pub(super) fn warnings(field: &Value) -> impl Iterator<Item = &str> {
    let codes = field.as_array().into_iter().flatten();
    codes.filter_map(Value::as_str)
}

impl Claims<'_> {
    pub(super) fn wrong(&self) -> Vec<WrongClaim> {
        let mut wrong = Vec::new();
        let mut add = |kind, what| {
            let host = self.host;
            wrong.push(WrongClaim { kind, host, what });
        };
        let conclusion = self.summary()["conclusion"].as_str().unwrap_or("nothing");
        let dropped = self.truth.dropped();
        if conclusion == "loss" && dropped == 0 {
            add(Kind::FalseLoss, "conclusion loss".to_owned());
        }
        let dropped_inbound: u64 = self.peers().map(|it| self.truth.dropped_from(it)).sum();
        if is_positive(&self.summary()["inbound"]["lost_min"]) && dropped_inbound == 0 {
            add(Kind::FalseLoss, "inbound lost_min".to_owned());
        }
        if conclusion != "loss" && dropped >= PLAIN_LOSS && self.scene.peer != Peer::NoSack {
            let kind = match self.can_prove_loss() {
                true => Kind::MissedLoss,
                false => Kind::MissedInboundLoss,
            };
            add(kind, format!("conclusion {conclusion}"));
        }
        for what in self.absent_things() {
            if what.starts_with("cause ") {
                add(Kind::WrongCause, what);
            } else if what == "warning acks_thinned" {
                add(Kind::MisreadsPattern, what);
            } else {
                add(Kind::NamesAbsent, what);
            }
        }
        wrong
    }

    /// Whether a finding names the path's loss, if there was plain loss that this end can see.
    pub(super) fn names_visible_loss(&self) -> Option<bool> {
        let is_visible = self.truth.dropped() >= PLAIN_LOSS && self.can_prove_loss();
        is_visible.then(|| self.findings().iter().any(|it| it["code"] == "path_loss"))
    }

    fn findings(&self) -> &[Value] {
        self.summary()["findings"]
            .as_array()
            .map_or(&[], Vec::as_slice)
    }

    /// The causes that the summary and its findings name.
    pub(super) fn causes(&self) -> impl Iterator<Item = &str> {
        let causes = self.findings().iter().map(|finding| &finding["cause"]);
        causes
            .chain([&self.summary()["cause"]])
            .filter_map(Value::as_str)
    }

    /// The warnings that nothing here can confirm or refute.
    pub(super) fn unchecked_warnings(&self) -> impl Iterator<Item = &str> {
        let codes = self.warnings().into_iter();
        codes.filter(|code| self.is_warning_true(code).is_none())
    }

    /// Whether this namespace sent at least half of what was dropped, or saw many holes with IP IDs.
    fn can_prove_loss(&self) -> bool {
        let own = End::BOTH
            .into_iter()
            .filter(|&end| self.scene.host_of(end) == self.host);
        let sent: u64 = own.map(|end| self.truth.dropped_from(end)).sum();
        let has_ids =
            !self.scene.ipv6 && !matches!(self.scene.peer, Peer::Smoltcp | Peer::SharedIpIds);
        let out_of_order = self.truth.counted(self.host, &["TcpExtTCPOFOQueue"]);
        2 * sent >= self.truth.dropped() || has_ids && out_of_order >= PLAIN_LOSS
    }

    fn summary(&self) -> &Row {
        &self.report.summary
    }

    /// The ends that send to this namespace.
    fn peers(&self) -> impl Iterator<Item = End> {
        let ends = End::BOTH.into_iter();
        ends.filter(|end| self.scene.host_of(end.other()) == self.host)
    }

    fn counted_here(&self, names: &[&str]) -> bool {
        self.truth.counted(self.host, names) > 0
    }

    fn counted_at_peer(&self, names: &[&str]) -> bool {
        let peer = self.scene.host_of(self.host.other());
        self.truth.counted(peer, names) > 0
    }

    fn warnings(&self) -> BTreeSet<&str> {
        let summary = self.summary();
        let inbound = warnings(&summary["inbound"]["warnings"]);
        warnings(&summary["warnings"]).chain(inbound).collect()
    }

    fn absent_things(&self) -> BTreeSet<String> {
        let summary = self.summary();
        let mut absent = BTreeSet::new();
        for code in self.warnings() {
            if self.is_warning_true(code) == Some(false) {
                absent.insert(format!("warning {code}"));
            }
        }
        for finding in self.findings() {
            if !self.may_finding_be_true(finding) {
                absent.insert(format!("finding {}", finding["text"]));
            }
        }
        for cause in self.causes() {
            if !self.may_cause_be_true(cause) {
                absent.insert(format!("cause {cause}"));
            }
        }
        let text = summary["finding"].as_str().unwrap_or_default();
        if text.contains("middlebox") || text.contains("rewrites") {
            absent.insert("a middlebox".to_owned());
        }
        let claims_overflow = is_positive(&summary["handshakes"]["listen_overflows"]);
        if claims_overflow && !self.counted_here(&LISTEN_OVERFLOWS) {
            absent.insert("listen_overflows".to_owned());
        }
        for drops in [&summary["host_drops"], &summary["inbound"]["host_drops"]] {
            for (reason, count) in drops.as_object().into_iter().flatten() {
                if is_positive(count) && !self.is_host_drop_confirmed(reason) {
                    absent.insert(format!("host_drops {reason}"));
                }
            }
        }
        absent
    }

    /// `None` where the scene does not tell, as for a code that is not known here.
    fn is_warning_true(&self, code: &str) -> Option<bool> {
        let summary = self.summary();
        Some(match code {
            "events_dropped" | "connections_missed" => is_positive(&summary[code]),
            "sack_invalid" => self.counted_here(&["TcpExtTCPSACKDiscard"]),
            "acks_thinned" => self.were_acks_lost_or_merged(),
            "peer_not_accepting" => self.counted_at_peer(&LISTEN_OVERFLOWS),
            // smoltcp keeps no count of what it discards.
            "past_window" if self.scene.peer == Peer::Smoltcp => return None,
            "past_window" => self.counted_at_peer(&["TcpExtBeyondWindow"]),
            // Every connection has closed, so only a reset can have left data unacknowledged.
            "unsettled" => self.was_any_reset(),
            "resegmented" if !self.counted_here(&["TcpRetransSegs"]) => false,
            // Both hosts have plain devices that exist before the watch, and a scene in which a
            // host refused a send is not scored.
            "acks_unseen" | "data_unseen" | "local_drops" | "namespace_unseen"
            | "shared_listener" => false,
            // These are about damaged files and captures.
            "truncated" | "not_at_sender" | "one_direction" | "options_cut" | "capture_gaps"
            | "packets_skipped" | "size_guessed" => false,
            _ => return None,
        })
    }

    fn was_any_reset(&self) -> bool {
        self.counted_here(&["TcpOutRsts"]) || self.counted_at_peer(&["TcpOutRsts"])
    }

    /// A receiver sends one ACK for many segments if they reach TCP as one packet, or if it
    /// compresses its ACKs. smoltcp sends one for all that it takes in at a time.
    fn were_acks_lost_or_merged(&self) -> bool {
        let scene = self.scene;
        let mut peers = self.peers();
        peers.any(|peer| self.truth.acks_dropped.contains_key(&peer))
            || scene.gro
            || scene.tso == Tso::Whole
            || matches!(scene.peer, Peer::Coalescing | Peer::Smoltcp)
            || self.counted_at_peer(&["TcpExtTCPAckCompressed", "TcpExtTCPBacklogCoalesce"])
    }

    fn may_finding_be_true(&self, finding: &Value) -> bool {
        let anywhere = |names: &[&str]| self.counted_here(names) || self.counted_at_peer(names);
        let reverse_path = self.scene.named_path().unwrap_or_default().reverse;
        match finding["code"].as_str().unwrap_or_default() {
            "path_loss" => self.truth.dropped() > 0,
            "listen_overflow" => anywhere(&LISTEN_OVERFLOWS),
            "dropped_here" => {
                finding["reason"] == "TCP_OVERWINDOW" && anywhere(&["TcpExtBeyondWindow"])
            }
            // An orphan gives up after a few lost FINs.
            "peer_silent" => self.counted_here(&["TcpExtTCPAbortOnTimeout"]),
            "resets" => self.was_any_reset(),
            // The lab's link drops SYNs and SYN-ACKs too, and holds them back.
            "connect_failed" => self.counted_here(&["TcpExtTCPSynRetrans"]),
            "middlebox" => reverse_path.loss > 0.0 && self.were_acks_lost_or_merged(),
            // smoltcp keeps no count of its closed windows.
            "zero_window" => {
                self.scene.peer == Peer::Smoltcp || anywhere(&["TcpExtTCPToZeroWindowAdv"])
            }
            "needless" => self.were_most_retransmissions_needless(),
            _ => false,
        }
    }

    /// With a margin, since the share is an estimate: at least a third were for nothing that was dropped.
    fn were_most_retransmissions_needless(&self) -> bool {
        let own = End::BOTH
            .into_iter()
            .filter(|&end| self.scene.host_of(end) == self.host);
        let dropped: u64 = own.map(|end| self.truth.dropped_from(end)).sum();
        2 * self.truth.counted(self.host, &["TcpRetransSegs"]) >= 3 * dropped
    }

    fn may_cause_be_true(&self, cause: &str) -> bool {
        let path = self.scene.named_path().unwrap_or_default().forward;
        let is_by_chance = matches!(self.scene.fault, Fault::Loss(_)) || path.loss > 0.0;
        match cause {
            "random" => is_by_chance,
            "full_queue" => path.bottleneck.is_some(),
            "outage" => path.blackout.is_some() || path.hold.is_some(),
            "policer" | "mtu_black_hole" | "path_mtu" | "idle_timeout" | "this_host" => false,
            _ => true,
        }
    }

    /// A scene is not scored if a queue or a buffer overflowed. That leaves the segments that TCP
    /// discards for what they hold.
    fn is_host_drop_confirmed(&self, reason: &str) -> bool {
        if reason.contains("PAWS") {
            self.counted_here(&["TcpExtPAWSEstab", "TcpExtPAWSOldAck"])
        } else {
            reason == "TCP_OVERWINDOW" && self.counted_here(&["TcpExtBeyondWindow"])
        }
    }
}

fn is_positive(count: &Value) -> bool {
    count.as_u64().is_some_and(|count| count > 0)
}

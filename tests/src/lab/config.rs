//! How a lab is set up.

use std::time::Duration;

use super::Medium;
use crate::wire::Path;

/// What the receiver tells the sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum ReceiverKind {
    /// SACK, D-SACK and timestamps, as Linux does by default.
    Dsack,
    /// SACK and D-SACK, without timestamps.
    DsackNoTimestamps,
    /// SACK and timestamps, without D-SACK.
    Sack,
    /// Timestamps alone.
    NoSack,
}

impl ReceiverKind {
    /// Every kind.
    pub const ALL: [Self; 4] = [
        Self::Dsack,
        Self::DsackNoTimestamps,
        Self::Sack,
        Self::NoSack,
    ];

    /// The settings that make Linux such a receiver.
    pub fn sysctls(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Dsack => &[],
            Self::DsackNoTimestamps => &[("ipv4/tcp_timestamps", "0")],
            Self::Sack => &[("ipv4/tcp_dsack", "0")],
            Self::NoSack => &[("ipv4/tcp_sack", "0")],
        }
    }
}

/// The link, and TCP at its two ends.
#[derive(Clone, Debug)]
pub struct Config {
    /// What the link does to the packets that its script lets pass.
    pub path: Path,
    /// Decides all that is random on the path.
    pub seed: u64,
    /// What a firewall adds to the sender's sequence numbers, leaving the SACK blocks as they
    /// are. It works on [`Medium::Tun`].
    pub shift: u32,
    /// With or without Ethernet headers.
    pub medium: Medium,
    /// The MTU. Below 1280 there is no IPv6.
    pub mtu: u32,
    /// Whether the receiver merges segments that arrive close together.
    pub gro: bool,
    /// What the receiver tells the sender.
    pub receiver: ReceiverKind,
    /// The congestion control, where a socket does not choose its own.
    pub congestion: &'static str,
    /// Whether tail loss probes are sent.
    pub tail_probes: bool,
    /// The least retransmission timeout; `None` keeps the kernel's.
    pub rto_min: Option<Duration>,
    /// The initial congestion window, in segments.
    pub initial_window: u32,
    /// Takes timing out of TCP's choices: every segment gets its own ACK at once, and the
    /// buffers are wide from the start.
    pub lockstep: bool,
}

impl Config {
    /// TCP as Linux ships it, over a path that draws its fates from `seed`.
    pub fn seeded(path: Path, seed: u64) -> Self {
        Self {
            path,
            seed,
            shift: 0,
            medium: Medium::Tun,
            mtu: 1500,
            gro: false,
            receiver: ReceiverKind::Dsack,
            congestion: "cubic",
            tail_probes: true,
            rto_min: None,
            initial_window: 10,
            lockstep: false,
        }
    }

    /// A clean path, and TCP that resends only what a script provokes. No timer fires however
    /// slow the machine, so a case that needs one must turn it back on.
    pub fn scripted() -> Self {
        Self {
            tail_probes: false,
            rto_min: Some(Duration::from_secs(20)),
            lockstep: true,
            ..Self::seeded(Path::clean(Duration::from_millis(10)), 0)
        }
    }

    /// As [`Config::scripted`], with a timeout short enough to wait for, yet longer than the
    /// stalls of a busy emulator.
    pub fn scripted_with_timeouts() -> Self {
        Self {
            rto_min: Some(Duration::from_secs(1)),
            ..Self::scripted()
        }
    }

    /// The sysctls that both ends share.
    pub fn sysctls(&self) -> Vec<(&'static str, &'static str)> {
        // Without this, one transfer's losses would shape the next.
        let mut settings = vec![("ipv4/tcp_no_metrics_save", "1")];
        if !self.tail_probes {
            settings.push(("ipv4/tcp_early_retrans", "0"));
        }
        if self.lockstep {
            settings.extend([
                ("ipv4/tcp_comp_sack_nr", "0"),
                ("ipv4/tcp_rmem", "4096 2097152 4194304"),
                ("ipv4/tcp_wmem", "4096 2097152 4194304"),
            ]);
        }
        settings
    }

    /// The part of the set-up that Linux keeps on a route, in the words of `ip route`.
    pub fn route_options(&self) -> String {
        let (congestion, window) = (self.congestion, self.initial_window);
        let mut options = format!("congctl {congestion} initcwnd {window}");
        if let Some(rto_min) = self.rto_min {
            options += &format!(" rto_min {}ms", rto_min.as_millis());
        }
        if self.lockstep {
            options += " quickack 1";
        }
        options
    }
}

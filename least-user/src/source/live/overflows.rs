//! Tells a listener's overflows from its other drops.
//!
//! A listener's `sk_drops` also rises for deferred accepts, stray resets and failed MD5 checks. Only
//! the namespace counts full queues apart, so no listener is given more overflows than its namespace.
//! Nor is it given those of another listener's accept queue, if its own never came near to full.

use std::fs::File;
use std::io::{Read, Seek};

/// A namespace's counts of the packets that a full queue turned away.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct FullQueues {
    accept: u64,
    syn: u64,
}

impl FullQueues {
    /// Where the counts cannot be read, a crowded accept queue is the only sign.
    pub(super) const UNKNOWN: Self = Self {
        accept: u64::MAX,
        syn: 0,
    };

    /// How many of a listener's `drops` are overflows.
    pub(super) fn share(self, drops: u32, was_crowded: bool) -> u64 {
        let accept = if was_crowded { self.accept } else { 0 };
        accept.saturating_add(self.syn).min(drops.into())
    }
}

/// Follows one namespace's [`FullQueues`].
pub(super) struct Overflows {
    /// Its `/proc/net/netstat`, which stays that namespace's whichever thread reads it.
    netstat: File,
    at_start: FullQueues,
}

impl Overflows {
    /// The calling thread must be in the namespace.
    pub(super) fn open() -> Option<Self> {
        let netstat = File::open("/proc/thread-self/net/netstat").ok()?;
        let at_start = read(&netstat)?;
        Some(Self { netstat, at_start })
    }

    pub(super) fn since_start(&self) -> Option<FullQueues> {
        let now = read(&self.netstat)?;
        Some(FullQueues {
            accept: now.accept.saturating_sub(self.at_start.accept),
            syn: now.syn.saturating_sub(self.at_start.syn),
        })
    }
}

fn read(mut netstat: &File) -> Option<FullQueues> {
    let mut text = String::new();
    netstat.rewind().ok()?;
    netstat.read_to_string(&mut text).ok()?;
    parse(&text)
}

/// The file has a line of names for each group of counters, and then a line of values.
fn parse(netstat: &str) -> Option<FullQueues> {
    let mut lines = netstat.lines().filter(|line| line.starts_with("TcpExt:"));
    let counters = lines.next()?.split(' ').zip(lines.next()?.split(' '));
    let value = |wanted| {
        counters
            .clone()
            .find(|&(name, _)| name == wanted)?
            .1
            .parse()
            .ok()
    };
    Some(FullQueues {
        accept: value("ListenOverflows")?,
        syn: value("TCPReqQFullDrop")?,
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_full_queues_count_and_an_accept_queue_only_if_it_was_crowded() {
        let netstat = "TcpExt: ListenOverflows ListenDrops TCPReqQFullDrop\nTcpExt: 2 50 3\n\
                       IpExt: InNoRoutes\nIpExt: 7\n";
        let counts = super::parse(netstat).unwrap();
        assert_eq!([counts.share(50, true), counts.share(50, false)], [5, 3]);
        assert_eq!(counts.share(1, true), 1);
    }
}

//! Tells a listener's overflows from its other drops.
//!
//! A listener's `sk_drops` also rises for deferred accepts, stray resets and failed MD5 checks. Only
//! the namespace counts full queues apart, so no listener is given more overflows than its namespace.

use std::fs::File;
use std::io::{Read, Seek};

/// The `TcpExt` counters of a full accept queue and of a full SYN queue.
const COUNTERS: [&str; 2] = ["ListenOverflows", "TCPReqQFullDrop"];

/// One namespace's count of connections that a full queue turned away.
pub(super) struct Overflows {
    /// Its `/proc/net/netstat`, which stays that namespace's whichever thread reads it.
    netstat: File,
    at_start: u64,
}

impl Overflows {
    /// The calling thread must be in the namespace.
    pub(super) fn open() -> Option<Self> {
        let netstat = File::open("/proc/thread-self/net/netstat").ok()?;
        let at_start = read(&netstat)?;
        Some(Self { netstat, at_start })
    }

    pub(super) fn since_start(&self) -> Option<u64> {
        Some(read(&self.netstat)?.saturating_sub(self.at_start))
    }
}

fn read(mut netstat: &File) -> Option<u64> {
    let mut text = String::new();
    netstat.rewind().ok()?;
    netstat.read_to_string(&mut text).ok()?;
    sum(&text)
}

/// The file has a line of names for each group of counters, and then a line of values.
fn sum(netstat: &str) -> Option<u64> {
    let mut lines = netstat.lines().filter(|line| line.starts_with("TcpExt:"));
    let names = lines.next()?.split(' ');
    let values = lines.next()?.split(' ');
    let counters = names.zip(values);
    let wanted = counters.filter(|(name, _)| COUNTERS.contains(name));
    wanted.map(|(_, value)| value.parse::<u64>().ok()).sum()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_full_queues_count() {
        let netstat = "TcpExt: ListenOverflows ListenDrops TCPReqQFullDrop\nTcpExt: 2 50 3\n\
                       IpExt: InNoRoutes\nIpExt: 7\n";
        assert_eq!(super::sum(netstat), Some(5));
    }
}

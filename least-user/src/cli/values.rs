//! Reads the values of options.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

/// The items of a list, which commas or spaces set apart. A list with none is refused.
fn list<T>(text: &str, item: impl Fn(&str) -> Option<T>) -> Option<Vec<T>> {
    let words = text.split(|c: char| c == ',' || c.is_whitespace());
    let items: Option<Vec<_>> = words.filter(|word| !word.is_empty()).map(item).collect();
    items.filter(|items| !items.is_empty())
}

pub(super) fn pids(text: &str) -> Result<Vec<u32>, &'static str> {
    /// Linux's `PID_MAX_LIMIT`.
    const MAX_PID: u32 = 1 << 22;
    let pid = |word: &str| word.parse().ok().filter(|pid| (1..=MAX_PID).contains(pid));
    list(text, pid).ok_or("give process ids from 1 to 4194304, such as 1234 or 1234,1235")
}

pub(super) fn ports(text: &str) -> Result<Vec<RangeInclusive<u16>>, &'static str> {
    let range = |word: &str| {
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        let range = first.parse().ok()?..=last.parse().ok()?;
        (*range.start() > 0 && !range.is_empty()).then_some(range)
    };
    list(text, range).ok_or("give ports from 1 to 65535, such as 443, 80,443 or 8000-8100")
}

/// A bare number is in seconds.
pub(super) fn duration(text: &str) -> Result<Duration, &'static str> {
    const YEAR: Duration = Duration::from_secs(365 * 86_400);
    let number = text.parse().ok();
    number
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .or_else(|| humantime::parse_duration(text).ok())
        .filter(|time| (Duration::from_millis(10)..=YEAR).contains(time))
        .ok_or("give a time from 10ms to a year, such as 500ms, 30s or 5m")
}

/// A percentage, as a fraction. A bare number other than 0 could mean either, and is refused.
pub(super) fn rate(text: &str) -> Result<f64, &'static str> {
    let percent = text.strip_suffix('%').or((text == "0").then_some(text));
    percent
        .and_then(|percent| percent.parse::<f64>().ok())
        .filter(|percent| (0.0..=100.0).contains(percent))
        .map(|percent| percent / 100.0)
        .ok_or("give a percentage from 0% to 100%, with its sign, such as 0.5%")
}

pub(super) fn ring_size(text: &str) -> Result<u32, &'static str> {
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let suffix = text[digits.len()..].to_ascii_uppercase();
    let unit = match suffix.trim_end_matches('B').trim_end_matches('I') {
        "" => Some(1),
        "K" => Some(1 << 10),
        "M" => Some(1 << 20),
        "G" => Some(1 << 30),
        _ => None,
    };
    unit.and_then(|unit| digits.parse::<u32>().ok()?.checked_mul(unit))
        .filter(|size| size.is_power_of_two() && (4 << 10..=1 << 30).contains(size))
        .ok_or("give a power of two from 4K to 1G, such as 16M")
}

/// An IPv4-mapped address is taken as IPv4, as in reports.
pub(super) fn network(text: &str) -> Result<IpNet, &'static str> {
    let address = text.trim_matches(['[', ']']).parse::<IpAddr>();
    let network = text.parse().or(address.map(IpNet::from));
    let network: IpNet = network.or(Err(
        "give an address or a network, such as 10.0.0.7 or fd00::/64",
    ))?;
    let ipv4_prefix = network.prefix_len().checked_sub(96);
    match (network.addr().to_canonical(), ipv4_prefix) {
        (address @ IpAddr::V4(_), Some(prefix)) => Ok(IpNet::new_assert(address, prefix)),
        _ => Ok(network),
    }
}

/// A bare port is on loopback.
pub(super) fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = |port: u16| (Ipv4Addr::LOCALHOST, port).into();
    (text.parse().map(on_loopback).or(text.parse())).or(Err(
        "give a port, or a numeric address and a port, such as 19464, 0.0.0.0:19464 or [::]:19464",
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_times() {
        assert_eq!(duration("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(duration("2m"), Ok(Duration::from_secs(120)));
        assert!(
            ["0", "-1", "NaN", "1e30", "soon", "", "900y"]
                .iter()
                .all(|text| duration(text).is_err())
        );
    }

    #[test]
    fn reads_lists() {
        assert_eq!(pids("7,8 9\n10"), Ok(vec![7, 8, 9, 10]));
        assert_eq!(ports("80, 8000-8100"), Ok(vec![80..=80, 8000..=8100]));
        for text in ["", ",", "0", "7,x", "-7", "9-7", "7-", "4194305"] {
            assert!(pids(text).is_err() && ports(text).is_err(), "{text}");
        }
    }

    #[test]
    fn reads_rates() {
        assert_eq!(
            ["1%", "0", "0.5%"].map(rate),
            [Ok(0.01), Ok(0.0), Ok(0.005)]
        );
        assert!(
            ["1", "0.01", "101%", "-1%", "NaN%", "%"]
                .iter()
                .all(|text| rate(text).is_err())
        );
    }

    #[test]
    fn reads_sizes() {
        assert_eq!(
            ["4096", "64k", "16MiB"].map(ring_size),
            [Ok(4096), Ok(65_536), Ok(16 << 20)]
        );
        assert!(
            ["0", "3M", "8G", "M", "4X", "é"]
                .iter()
                .all(|text| ring_size(text).is_err())
        );
    }

    #[test]
    fn reads_listen_addresses() {
        let read = |text| listen_address(text).map(|address| address.to_string());
        assert_eq!(read("9464").unwrap(), "127.0.0.1:9464");
        assert_eq!(read("[::]:0").unwrap(), "[::]:0");
        for text in ["", ":9464", "65536", "10.0.0.1", "localhost:9464"] {
            assert!(read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn reads_networks() {
        let read = |text| network(text).map(|network| network.to_string());
        assert_eq!(read("10.0.0.7").unwrap(), "10.0.0.7/32");
        assert_eq!(read("[fd00::1]").unwrap(), "fd00::1/128");
        assert_eq!(read("::ffff:10.0.0.0/104").unwrap(), "10.0.0.0/8");
        assert!(read("example.com").is_err() && read("10.0.0.0/33").is_err());
    }
}

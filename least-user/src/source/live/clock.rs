//! The clock that the programs use.

use std::sync::LazyLock;
use std::time::Duration;

use nix::time::{ClockId, clock_getres, clock_gettime};

use crate::event::Nanos;

/// What a time namespace adds to this process's monotonic clock. The programs read the host's.
static OFFSET: LazyLock<i64> = LazyLock::new(|| {
    let offsets = std::fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    monotonic_offset(&offsets).unwrap_or(0)
});

fn monotonic_offset(offsets: &str) -> Option<i64> {
    let mut lines = offsets.lines();
    let line = lines.find_map(|line| line.strip_prefix("monotonic"))?;
    let mut numbers = line.split_whitespace().map(str::parse::<i64>);
    let seconds = numbers.next()?.ok()?;
    let nanos = numbers.next()?.ok()?;
    seconds.checked_mul(1_000_000_000)?.checked_add(nanos)
}

/// The length of the kernel's tick.
pub(super) fn jiffy_us() -> nix::Result<u32> {
    Ok(Duration::from(clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?).as_micros() as u32)
}

pub(super) fn now() -> Nanos {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
    (now.as_nanos() as Nanos).wrapping_sub(*OFFSET as Nanos)
}

//! The waits that the eBPF programs, the capture source and the estimators must agree on.

/// No stack's retransmission timer runs for less than 200 ms (Linux's `TCP_RTO_MIN`). This is that
/// time in microseconds, less one tick of a 100 Hz clock.
pub const MIN_RTO_US: u32 = 190_000;

/// How long to wait for a late packet, or for an ACK that reveals a duplicate, in nanoseconds.
///
/// Four round trips allow for a queue that has grown, 100 ms for a delayed ACK or a stalled CPU,
/// and the cap of 2 s bounds how long a closed connection is kept.
#[inline(always)]
pub fn late_packet_wait(rtt_us: u32) -> u64 {
    (4 * u64::from(rtt_us) + 100_000).min(2_000_000) * 1000
}

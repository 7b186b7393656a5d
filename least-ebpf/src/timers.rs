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

/// For how long a tail loss probe waits, in microseconds, unless the retransmission timer is due
/// sooner. For a lone segment it allows for a delayed ACK (RFC 8985, section 7.2).
pub const fn probe_timeout_us(srtt_us: u32, outstanding: u32) -> u32 {
    /// Linux's `TCP_RTO_MIN` and `TCP_TIMEOUT_MIN_US`.
    const ACK_DELAY_US: u32 = 200_000;
    const LEAST_MARGIN_US: u32 = 2000;
    let margin = match outstanding {
        1 => ACK_DELAY_US,
        _ => LEAST_MARGIN_US,
    };
    srtt_us.saturating_mul(2).saturating_add(margin)
}

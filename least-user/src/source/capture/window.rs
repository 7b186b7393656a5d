//! The receiver's window: how long it was closed, and what the sender put beyond it.

use std::ops::Range;

use crate::event::Nanos;

#[derive(Default)]
pub(super) struct Window {
    /// Absent unless the handshake was seen.
    pub(super) scale: Option<u8>,
    /// The last one offered, in bytes.
    pub(super) size: u32,
    /// One past the highest byte that any has allowed.
    edge: Option<i64>,
    /// From the first to the last byte of the latest flight that went beyond the edge.
    overrun: Range<i64>,
    /// The segments of such flights that were resent.
    pub(super) resent: u32,
    closed_at: Option<Nanos>,
    closed_for: Nanos,
}

impl Window {
    /// `acked` is the ACK's offset. The window of a SYN is never scaled (RFC 7323, section 2.2).
    pub(super) fn on_ack(&mut self, now: Nanos, acked: i64, field: u16, is_syn: bool) {
        let scale = self.scale.filter(|_| !is_syn).unwrap_or(0);
        self.size = u32::from(field) << scale.min(14);
        self.edge = self
            .edge
            .max(self.scale.map(|_| acked + i64::from(self.size)));
        if field == 0 {
            self.closed_at.get_or_insert(now);
        } else if let Some(then) = self.closed_at.take() {
            self.closed_for = self.closed_for.saturating_add(now.saturating_sub(then));
        }
    }

    /// Whether data up to `end` lies inside the window. With its scale unknown, the window is
    /// taken to be no wider than Linux's largest send buffer by default (`tcp_wmem`).
    pub(super) fn may_allow(&self, una: i64, end: i64) -> bool {
        const WIDEST: i64 = 4 << 20;
        end <= self
            .edge
            .unwrap_or(una + WIDEST.min(i64::from(self.size) << 14))
    }

    pub(super) fn on_new_data(&mut self, bytes: &Range<i64>, una: i64) {
        if let Some(edge) = self.edge.filter(|&edge| bytes.end > edge) {
            let start = if self.overrun.end > una {
                self.overrun.start
            } else {
                edge.max(bytes.start)
            };
            self.overrun = start..bytes.end;
        }
    }

    /// A receiver discards what lies beyond its window (RFC 9293, section 3.10.7.4).
    pub(super) fn on_resend(&mut self, bytes: &Range<i64>, size: u32) {
        let beyond = bytes.start.max(self.overrun.start)..bytes.end.min(self.overrun.end);
        if !beyond.is_empty() {
            self.resent = self
                .resent
                .saturating_add(((beyond.end - beyond.start) as u32).div_ceil(size));
            if self.edge.is_some_and(|edge| beyond.end <= edge) {
                self.overrun.start = beyond.end;
            }
        }
    }

    /// For how long it has been closed, in milliseconds.
    pub(super) fn closed_ms(&self, now: Nanos) -> u32 {
        let still = self.closed_at.map_or(0, |then| now.saturating_sub(then));
        (self.closed_for.saturating_add(still) / 1_000_000).min(u32::MAX.into()) as u32
    }
}

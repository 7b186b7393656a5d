//! The receiver's window: how long it was closed, and what the sender put beyond it.

use std::ops::Range;
use std::time::Duration;

use least_core::units::{Offset, Time};

use super::segment::{SYN, Segment};
use crate::source::options::MAX_WINDOW_SCALE;

#[derive(Default)]
pub(super) struct Window {
    /// Absent unless the handshake was seen.
    pub(super) scale: Option<u8>,
    /// The last window offered, in bytes.
    pub(super) size: u32,
    /// One past the highest byte that any window has allowed.
    edge: Option<Offset>,
    /// From the first to the last byte of the latest flight that went beyond the edge.
    overrun: Range<Offset>,
    /// The segments of such flights that were resent.
    pub(super) resent: u32,
    closed_at: Option<Time>,
    closed_for: Duration,
}

impl Window {
    /// `acked` is the ACK's offset. The window of a SYN is never scaled (RFC 7323, section 2.2).
    pub(super) fn on_ack(&mut self, acked: Offset, ack: &Segment) {
        let scale = self.scale.filter(|_| !ack.has(SYN)).unwrap_or(0);
        self.size = u32::from(ack.window) << scale;
        if self.scale.is_some() {
            self.edge = self.edge.max(Some(acked + i64::from(self.size)));
        }
        if ack.window == 0 {
            self.closed_at.get_or_insert(ack.time);
        } else if let Some(then) = self.closed_at.take() {
            self.closed_for = self.closed_for.saturating_add(ack.time.since(then));
        }
    }

    /// Whether data up to `end` lies inside the window. With its scale unknown, the window is
    /// taken to be no wider than Linux's largest send buffer by default (`tcp_wmem`).
    pub(super) fn may_allow(&self, una: Offset, end: Offset) -> bool {
        const WIDEST: i64 = 4 << 20;
        let widest = WIDEST.min(i64::from(self.size) << MAX_WINDOW_SCALE);
        end <= self.edge.unwrap_or(una + widest)
    }

    pub(super) fn on_new_data(&mut self, bytes: &Range<Offset>, una: Offset) {
        if let Some(edge) = self.edge.filter(|&edge| bytes.end > edge) {
            if self.overrun.end <= una {
                self.overrun.start = edge.max(bytes.start);
            }
            self.overrun.end = bytes.end;
        }
    }

    /// A receiver discards what lies beyond its window (RFC 9293, section 3.10.7.4).
    pub(super) fn on_retransmit(&mut self, bytes: &Range<Offset>, size: u32) {
        let beyond = bytes.start.max(self.overrun.start)..bytes.end.min(self.overrun.end);
        if !beyond.is_empty() {
            let segments = ((beyond.end - beyond.start) as u32).div_ceil(size);
            self.resent = self.resent.saturating_add(segments);
            if self.edge.is_some_and(|edge| beyond.end <= edge) {
                self.overrun.start = beyond.end;
            }
        }
    }

    /// For how long the window has been closed in all, in milliseconds.
    pub(super) fn closed_ms(&self, now: Time) -> u32 {
        let still = now.since(self.closed_at.unwrap_or(now));
        u32::try_from(self.closed_for.saturating_add(still).as_millis()).unwrap_or(u32::MAX)
    }
}

//! Puts a connection's ACKs and retransmissions in the order in which they happened.
//!
//! The tracepoint fires after the send, so over veth or loopback an ACK can reach the ring before the
//! retransmission that drew it. The socket's `total_retrans` rises before the send, and each record
//! bears it.

use crate::event::{Ack, Kind, Nanos, Seq};

/// No send takes this long, or draws this many ACKs, before its tracepoint fires.
const MAX_HOLD: Nanos = 20_000_000;
const MAX_HELD: usize = 256;

#[derive(Default)]
pub(super) struct Order {
    /// `total_retrans`, as far as retransmissions have been accounted for.
    pub(super) mark: Seq,
    /// The ACKs that wait for a retransmission's record, each with the `total_retrans` that it saw.
    held: Vec<(Seq, Nanos, Ack)>,
}

impl Order {
    /// Passes an ACK on, or holds it if its `total_retrans`, `mark`, is ahead of the records.
    pub(super) fn on_ack(
        &mut self,
        mark: Seq,
        time: Nanos,
        ack: Ack,
        emit: &mut impl FnMut(Nanos, Kind),
    ) {
        if self.held.is_empty() && !mark.after(self.mark) {
            return emit(time, Kind::Ack(ack));
        }
        self.held.push((mark, time, ack));
        // A refused send, or a FIN, raises the count too and has no record.
        if self.held.len() >= MAX_HELD || time.saturating_sub(self.held[0].1) > MAX_HOLD {
            self.release(mark, emit);
        }
    }

    /// Passes on the held ACKs that saw a `total_retrans` of `mark` or less.
    pub(super) fn release(&mut self, mark: Seq, emit: &mut impl FnMut(Nanos, Kind)) {
        if mark.after(self.mark) {
            self.mark = mark;
        }
        let is_due = |(mark, ..): &&(Seq, _, _)| !mark.after(self.mark);
        let due = self.held.iter().take_while(is_due).count();
        for (_, time, ack) in self.held.drain(..due) {
            emit(time, Kind::Ack(ack));
        }
    }
}

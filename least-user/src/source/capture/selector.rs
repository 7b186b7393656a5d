//! Leaves out the ACKs that can bear on no verdict, as the kernel side does.

use crate::event::{Ack, Nanos, Resume, Seq};

/// How long after a retransmission, beside four round trips, an ACK without news may report it.
const PATIENCE: Nanos = 2_000_000_000;

#[derive(Default)]
pub(super) struct Selector {
    /// Where the ACKs have got to.
    last: Option<Resume>,
    has_skipped: bool,
    is_in_disorder: bool,
    /// The highest byte sent at the last retransmission, until later data is acknowledged.
    recovery_point: Option<Seq>,
    patient_until: Nanos,
}

impl Selector {
    pub(super) fn on_retransmit(&mut self, now: Nanos, snd_nxt: Seq, srtt: Nanos) {
        self.recovery_point = Some(snd_nxt);
        self.patient_until = now + PATIENCE + 4 * srtt;
    }

    /// Tells whether to pass `ack` on, and if so notes in it what was left out before.
    pub(super) fn select(&mut self, now: Nanos, ack: &mut Ack, shows_hole: bool) -> bool {
        let mut last = self.last.unwrap_or(Resume {
            ack: ack.ack,
            ..Resume::default()
        });
        let advances = self.last.is_none() || ack.ack.after(last.ack);
        let is_idle = !advances && ack.pure;
        let is_amiss = shows_hole || !ack.sacks.blocks().is_empty();
        let is_wanted = is_amiss
            || self.is_in_disorder
            || self.recovery_point.is_some()
            || is_idle && now < self.patient_until;
        if is_wanted && self.has_skipped {
            ack.resumes = Some(last);
        }
        self.has_skipped = !is_wanted;
        self.is_in_disorder = is_amiss || self.is_in_disorder && !advances;
        self.recovery_point.take_if(|point| ack.ack.after(*point));
        last.duplicates = match is_wanted || advances {
            true => 0,
            false => last.duplicates.saturating_add(is_idle.into()),
        };
        last.ip_id = ack.ip_id;
        if !ack.ack.before(last.ack) {
            (last.ack, last.window) = (ack.ack, ack.window);
        }
        self.last = Some(last);
        is_wanted
    }
}

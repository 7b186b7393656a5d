//! Leaves out the ACKs that can bear on no verdict, by the rule that the TC program follows.

use bytemuck::Zeroable;
use least_ebpf::record::AckFields;
use least_ebpf::selector::{self, Arrival, Sender};
use least_ebpf::timers::late_packet_wait;

use crate::event::{Ack, Nanos, Resume, Seq};

#[derive(Default)]
pub(super) struct Selector {
    /// Absent until the first ACK.
    rule: Option<selector::Selector>,
    resends: u32,
    recovery_point: Seq,
    patient_until: Nanos,
}

impl Selector {
    pub(super) fn on_retransmit(&mut self, now: Nanos, snd_nxt: Seq, srtt_us: u32) {
        self.resends = self.resends.wrapping_add(1);
        (self.recovery_point, self.patient_until) = (snd_nxt, now + late_packet_wait(srtt_us));
    }

    /// Tells whether to pass `ack` on, and if so notes in it what was left out before.
    pub(super) fn select(&mut self, now: Nanos, ack: &mut Ack, has_sack: bool) -> bool {
        let rule = self.rule.get_or_insert_with(|| {
            // The first ACK of all is news.
            let mut rule = selector::Selector::zeroed();
            rule.last.ack = ack.ack.0.wrapping_sub(1);
            rule
        });
        ack.resumes = (rule.has_skipped != 0).then(|| Resume {
            ack: Seq(rule.last.ack),
            window: rule.last.window,
            duplicates: rule.repeats,
            ip_id: ack.ip_id.and(Some(rule.last.ip_id)),
        });
        let arrival = Arrival {
            fields: AckFields {
                ack: ack.ack.0,
                window: ack.window,
                ip_id: ack.ip_id.unwrap_or(0),
            },
            is_pure: ack.pure,
            has_blocks: !ack.sacks.blocks().is_empty(),
        };
        let sender = Sender {
            snd_nxt: ack.snd_nxt.0,
            retransmits: self.resends,
            recovery_point: self.recovery_point.0,
            awaits_notice: now < self.patient_until,
            has_sack,
        };
        rule.select(&arrival, &sender)
    }
}

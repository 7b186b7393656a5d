//! Leaves out the ACKs that can bear on no verdict, by the rule that the TC program follows.

use bytemuck::Zeroable;
use least_core::units::Time;
use least_ebpf::record::AckFields;
use least_ebpf::selector::{self, Arrival, Sender};
use least_ebpf::timers::late_packet_wait;

use crate::event::{Ack, Resume, Seq};

#[derive(Default)]
pub(super) struct Selector {
    /// Absent until the first ACK.
    rule: Option<selector::Selector>,
    retransmits: u32,
    recovery_point: Seq,
    /// Until this time, a duplicate notice for the last retransmission may still come.
    wait_until: Time,
}

impl Selector {
    pub(super) fn on_retransmit(&mut self, now: Time, snd_nxt: Seq, srtt_us: u32) {
        self.retransmits = self.retransmits.wrapping_add(1);
        self.recovery_point = snd_nxt;
        self.wait_until = Time(now.0 + late_packet_wait(srtt_us));
    }

    /// Tells whether to pass `ack` on, and if so notes in it what was left out before.
    pub(super) fn select(&mut self, now: Time, ack: &mut Ack, has_sack: bool) -> bool {
        let rule = self.rule.get_or_insert_with(|| {
            // The first ACK of all counts as one that advances.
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
            retransmits: self.retransmits,
            recovery_point: self.recovery_point.0,
            awaits_notice: now < self.wait_until,
            has_sack,
        };
        rule.select(&arrival, &sender)
    }
}

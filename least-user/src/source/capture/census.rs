//! Counts and names the packets that could not be read.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::frame::Skip;
use super::links;
use crate::event::{Skipped, Warning, Warnings};

#[derive(Default)]
pub(super) struct Census {
    pub(super) tcp: u64,
    skipped: BTreeMap<Skip, u64>,
}

impl Census {
    pub(super) fn skip(&mut self, skip: Skip) {
        if skip != Skip::NotTcp {
            *self.skipped.entry(skip).or_default() += 1;
        }
    }

    /// Warns of the packets that were skipped. Fails if no TCP packet was readable, for a reason
    /// that another capture can mend.
    pub(super) fn finish(self, warnings: &mut Warnings) -> Result<Vec<Skipped>> {
        let mut all = Vec::new();
        for (skip, count) in self.skipped {
            let (name, why) = match skip {
                Skip::Link(link) => (links::name(link), links::refusal(link)),
                Skip::Cut => ("cut short".into(), "the snap length cut off the TCP header; capture with -s 128 or more, and 256 in a tunnel".into()),
                Skip::Fragment => ("IP fragments".into(), "IP fragments are not put together; capture at the sender".into()),
                Skip::Opaque(name) => (name.into(), format!("{name} may hide TCP; capture on the device inside it")),
                _ => ("malformed".into(), "the IP or TCP header makes no sense; check the file with tcpdump -r".into()),
            };
            if !matches!(skip, Skip::Opaque(_)) {
                if self.tcp == 0 {
                    bail!("no TCP packet is readable: {why}");
                }
                warnings.insert(Warning::CaptureGaps);
            }
            log::warn!("skipped {count} of the packets: {why}");
            warnings.insert(Warning::PacketsSkipped);
            all.push(Skipped::new(name.into(), count));
        }
        Ok(all)
    }
}

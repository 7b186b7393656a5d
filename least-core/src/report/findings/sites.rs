//! Sums this machine's drops by their *site*: the kernel's reason, the namespace and the device.

use std::sync::Arc;

use super::finding::{Facts, Finding, gather};

/// The most sites that are kept apart. A new one displaces the one that has been quiet for longest.
const MAX_SITES: usize = 256;
/// Linux has some 130 reasons. Any beyond this many are summed as `OTHER`.
const MAX_REASONS: usize = 256;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Sites {
    recent: Vec<Finding>,
    /// The displaced sites, summed by reason.
    displaced: Vec<Finding>,
}

impl Sites {
    /// `drop` must have the facts of a drop.
    pub(super) fn add(&mut self, drop: Finding) {
        let site = |finding: &Finding| {
            let drops = finding.drops()?;
            Some((drops.reason.clone(), drops.netns, drops.device.clone()))
        };
        let new = site(&drop);
        // The list is in the order of use, so a search for a busy site ends at once.
        let sum = match self.recent.iter().rposition(|kept| site(kept) == new) {
            Some(index) => {
                let mut sum = self.recent.remove(index);
                sum.absorb(&drop);
                sum
            }
            None => drop,
        };
        self.recent.push(sum);
        if self.recent.len() > MAX_SITES {
            let mut oldest = self.recent.remove(0);
            if self.displaced.len() >= MAX_REASONS
                && let Facts::Drops(drops) = &mut oldest.facts
            {
                drops.reason = Arc::from("OTHER");
            }
            gather(&mut self.displaced, oldest);
        }
    }

    pub(super) fn findings(&self) -> impl Iterator<Item = Finding> {
        self.recent.iter().chain(&self.displaced).cloned()
    }
}

//! The scenes in which an incident, or its healthy twin, is staged and the findings are judged.

use std::fmt;

use least_tests::incident::{self, Incident, Variant};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// One scene in so many is an incident.
const ONE_IN: u64 = 4;

pub(super) struct Staged {
    pub(super) name: String,
    pub(super) incident: Incident,
    pub(super) variant: Variant,
}

impl Staged {
    /// The incident with this index, unless that is a scene of another kind. As in those, a third
    /// have no fault.
    pub(super) fn draw(seed: u64, index: u64) -> Option<Self> {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        random.set_stream(index);
        let incident = *incident::ALL.choose(random)?;
        let variant = Variant {
            is_faulty: !random.random_ratio(1, 3),
            ipv6: random.random(),
            nat: random.random(),
            congestion: ["cubic", "bbr", "reno"].choose(random)?,
        };
        (index % ONE_IN == ONE_IN - 1).then(|| Self {
            name: format!("{seed}-{index:03}"),
            incident,
            variant: incident.fit(variant),
        })
    }
}

impl fmt::Display for Staged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let variant = self.variant;
        write!(f, "{} {}", self.incident.name, variant.congestion)?;
        for (word, applies) in [
            ("v6", variant.ipv6),
            ("nat", variant.nat),
            ("twin", !variant.is_faulty),
        ] {
            if applies {
                write!(f, " {word}")?;
            }
        }
        Ok(())
    }
}

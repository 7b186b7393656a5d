//! Paths, and the ten that accuracy is measured on.

use std::time::Duration;

use super::{Bottleneck, Impairment, Periodic};

/// What happens to packets in each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Path {
    /// The way that the sender's data takes.
    pub forward: Impairment,
    /// The way that its ACKs take.
    pub reverse: Impairment,
}

impl Path {
    /// The names that [`Path::named`] knows.
    pub const NAMES: [&str; 10] = [
        "clean",
        "random",
        "bursty",
        "droptail",
        "ackloss",
        "reorder",
        "spikes",
        "outage",
        "duplicate",
        "mobile",
    ];

    /// A path that delays each way, and does nothing else.
    pub fn clean(delay: Duration) -> Self {
        let each_way = Impairment {
            delay,
            ..Impairment::default()
        };
        Self {
            forward: each_way,
            reverse: each_way,
        }
    }

    /// One of the standard paths.
    pub fn named(name: &str) -> Option<Self> {
        let ms = Duration::from_millis;
        let spell = |length, every| {
            Some(Periodic {
                length: ms(length),
                every: ms(every),
            })
        };
        let lossy = |loss| {
            let mut path = Self::clean(ms(2));
            path.forward.loss = loss;
            path
        };
        let narrow = |loss, megabits_per_second, queue| {
            let mut path = Self::clean(ms(3));
            path.forward.loss = loss;
            path.forward.bottleneck = Some(Bottleneck {
                megabits_per_second,
                queue,
            });
            path
        };
        Some(match name {
            "clean" => lossy(0.0),
            "random" => lossy(0.01),
            "bursty" => lossy(0.01).with(|p| p.forward.burst = Some(3.0)),
            "droptail" => narrow(0.0, 30.0, 20),
            "ackloss" => lossy(0.01).with(|p| p.reverse.loss = 0.05),
            "reorder" => lossy(0.003).with(|p| (p.forward.late, p.forward.late_by) = (0.02, ms(8))),
            "spikes" => narrow(0.002, 20.0, 200).with(|p| p.forward.hold = spell(450, 1500)),
            "outage" => narrow(0.002, 20.0, 200).with(|p| p.forward.blackout = spell(150, 1500)),
            "duplicate" => lossy(0.005).with(|p| p.forward.duplicate = 0.01),
            "mobile" => narrow(0.005, 20.0, 100).with(|p| {
                p.forward.hold = spell(400, 2000);
                p.reverse.loss = 0.05;
                for way in [&mut p.forward, &mut p.reverse] {
                    (way.late, way.late_by) = (0.01, ms(10));
                }
            }),
            _ => return None,
        })
    }

    /// This path, after `change`.
    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }
}

//! The links and the traffic that accuracy is measured on.

use std::net::IpAddr;
use std::time::Duration;

use least_tests::lab::{Config, RECEIVER_V4, RECEIVER_V6};
use least_tests::peer::Step;
use least_tests::wire::{Bottleneck, Path, Periodic};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Set {
    /// Bulk transfers over the ten standard paths
    Paths,
    /// Other traffic, devices and round trips, and harsher paths
    Other,
}

impl Set {
    pub(super) fn scenarios(self) -> Vec<Scenario> {
        match self {
            Self::Paths => (Path::NAMES.into_iter())
                .map(|name| bulk(name, 5000, Path::named(name).expect("a standard path")))
                .collect(),
            Self::Other => other(),
        }
    }
}

#[derive(Clone)]
pub(super) struct Scenario {
    pub(super) name: &'static str,
    pub(super) config: Config,
    pub(super) address: IpAddr,
    /// What the watched end does.
    pub(super) send: Step,
    /// What the far end does.
    pub(super) receive: Step,
}

impl Scenario {
    pub(super) fn all() -> Vec<Self> {
        [Set::Paths.scenarios(), Set::Other.scenarios()].concat()
    }

    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }
}

/// Each is sized to take a few seconds.
#[rustfmt::skip]
fn other() -> Vec<Scenario> {
    let (request, response) = (6000, 2000);
    let ask = Step::Ask { count: 300, request, response };
    let answer = Step::Answer { request, response };
    let writes = Step::Writes { count: 3000, size: 200, gap: us(500) };
    let both = Step::BothWays(3_000_000);
    // mix(one-way delay, share lost, share late, late by up to)
    let usual = mix(ms(2), 0.007, 0.01, ms(6));
    let each_way = usual.with(|p| p.reverse = p.forward);
    vec![
        traffic("request-response", ask, answer, each_way),
        traffic("small-writes", writes, Step::Drain, spiky(usual)),
        traffic("both-ways", both.clone(), both, each_way),
        bulk("gro", 4000, usual).with(|s| s.config.gro = true),
        bulk("mtu-576", 4000, spiky(usual)).with(|s| s.config.mtu = 576),
        bulk("mtu-9000", 2000, usual).with(|s| s.config.mtu = 9000),
        bulk("ipv6", 3000, spiky(usual)).with(|s| s.address = RECEIVER_V6),
        bulk("long-rtt", 700, mix(ms(50), 0.007, 0.01, ms(60))),
        bulk("short-rtt", 5000, mix(us(50), 0.007, 0.01, us(500))),
        bulk("heavy-loss", 1000, mix(ms(2), 0.05, 0.01, ms(6))),
        bulk("heavy-ackloss", 2000, usual.with(|p| p.reverse.loss = 0.2)),
        bulk("heavy-reorder", 3000, mix(ms(2), 0.005, 0.15, ms(10))),
    ]
}

fn bulk(name: &'static str, segments: u32, path: Path) -> Scenario {
    traffic(name, Step::Segments(segments), Step::Drain, path)
}

fn traffic(name: &'static str, send: Step, receive: Step, path: Path) -> Scenario {
    Scenario {
        name,
        config: Config::seeded(path, 0),
        address: RECEIVER_V4,
        send,
        receive,
    }
}

fn mix(delay: Duration, loss: f64, late: f64, late_by: Duration) -> Path {
    Path::clean(delay).with(|path| {
        path.forward.loss = loss;
        (path.forward.late, path.forward.late_by) = (late, late_by);
    })
}

/// Adds delay spikes longer than the least timeout, and a rate low enough to meet them.
fn spiky(path: Path) -> Path {
    path.with(|path| {
        path.forward.bottleneck = Some(Bottleneck {
            megabits_per_second: 20.0,
            queue: 200,
        });
        path.forward.hold = Some(Periodic {
            length: ms(400),
            every: ms(1500),
        });
    })
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn us(count: u64) -> Duration {
    Duration::from_micros(count)
}

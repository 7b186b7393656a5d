//! The links and the traffic that accuracy is measured on.

use std::net::IpAddr;
use std::time::Duration;

use clap::ValueEnum;
use least_tests::lab::{Config, RECEIVER_V4, RECEIVER_V6};
use least_tests::peer::Step;
use least_tests::wire::{Bottleneck, Impairment, Path, Periodic, Policer};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(super) enum Set {
    /// Bulk transfers over the ten standard paths
    Paths,
    /// Other traffic, devices and round trips, and harsher paths
    Other,
    /// The ten paths, with the ACKs thinned to the last of every 1 to 4 ms
    Thinned,
    /// The ten paths, behind a firewall that shifts sequence numbers but not SACK blocks
    Shifted,
    /// The ten paths, watched through a ring of 4K
    SmallRing,
    /// The ten paths, to a reader that keeps its socket locked
    Busy,
    /// Paths that die for good, so that the socket times out
    Dead,
    /// 600 answers of 20 kB over a bare veth pair, 3% dropped by nftables
    Veth,
    /// The ten paths, watched at the receiver
    Inbound,
    /// The same, with requests and answers
    Requests,
    /// The same in bulk over IPv6, which numbers no packet
    Unnumbered,
    /// Policers, full queues, random loss, outages and MTU black holes, to be told apart
    Causes,
    /// Bulk and requests over the paths that lose and keep order, for the time that loss costs
    Delays,
}

impl Set {
    pub(super) fn name(self) -> String {
        value_name(self)
    }

    /// The set that a scenario is in. All but the first two put their name before it.
    pub(super) fn of(scenario: &str) -> Self {
        let mut sets = Self::value_variants().iter().copied();
        match sets.find(|set| scenario.starts_with(&set.name())) {
            Some(set) => set,
            None if Path::NAMES.contains(&scenario) => Self::Paths,
            None => Self::Other,
        }
    }

    /// Whether the receiver is the end that is watched.
    pub(super) fn is_inbound(self) -> bool {
        matches!(self, Self::Inbound | Self::Requests | Self::Unnumbered)
    }

    /// Transfers for each scenario, congestion control and receiver, unless more are asked for.
    pub(super) fn rounds(self) -> u32 {
        match self {
            Self::Paths => 4,
            Self::Other | Self::Thinned | Self::Delays => 2,
            _ => 1,
        }
    }

    pub(super) fn scenarios(self) -> Vec<Scenario> {
        let ten = |segments| {
            let path = |name| Path::named(name).expect("a standard path");
            Vec::from(Path::NAMES.map(|name| bulk(name, segments, path(name))))
        };
        let mut scenarios = match self {
            Self::Paths => return ten(5000),
            Self::Other => return other(),
            // With SACK useless, most losses take a timeout.
            Self::Shifted => ten(2000),
            Self::Thinned | Self::SmallRing | Self::Busy | Self::Inbound | Self::Unnumbered => {
                ten(5000)
            }
            Self::Requests => ten(0),
            Self::Causes => causes(),
            Self::Delays => delays(),
            Self::Dead => dead(),
            Self::Veth => vec![bulk("answers", 0, Path::default())],
        };
        for scenario in &mut scenarios {
            scenario.name = format!("{}-{}", self.name(), scenario.name);
            if self == Self::Unnumbered {
                scenario.address = RECEIVER_V6;
            } else if self == Self::Requests {
                let (request, response) = (6000, 2000);
                scenario.send = Step::Ask {
                    count: 200,
                    request,
                    response,
                };
                scenario.receive = Step::Answer { request, response };
            }
        }
        scenarios
    }
}

/// How the command line spells a value.
pub(super) fn value_name(value: impl ValueEnum) -> String {
    let value = value.to_possible_value().expect("no value is hidden");
    value.get_name().to_owned()
}

#[derive(Clone)]
pub(super) struct Scenario {
    pub(super) name: String,
    pub(super) config: Config,
    pub(super) address: IpAddr,
    /// What the watched end does.
    pub(super) send: Step,
    /// What the far end does.
    pub(super) receive: Step,
}

impl Scenario {
    pub(super) fn all() -> Vec<Self> {
        let sets = Set::value_variants().iter();
        sets.flat_map(|set| set.scenarios()).collect()
    }

    /// Seeds the link, and with it what the set varies from one transfer to the next.
    pub(super) fn seed(&mut self, seed: u64) {
        let mut random = ChaCha8Rng::seed_from_u64(!seed);
        self.config.seed = seed;
        match Set::of(&self.name) {
            Set::Thinned => {
                self.config.path.reverse.thinning = Some(ms(random.random_range(1..=4)))
            }
            // Of any size from a few segments up, either way.
            Set::Shifted => {
                let shift = random.random::<i32>() >> random.random_range(0..16);
                self.config.shift = (shift | 1) as u32;
            }
            Set::Busy => self.receive = Step::DrainBusily(us(random.random_range(100..=1000))),
            _ => {}
        }
    }

    pub(super) fn use_ipv6(&mut self) {
        /// No link of IPv6 is narrower (RFC 8200, section 5).
        const LEAST_MTU: u32 = 1280;
        self.address = RECEIVER_V6;
        self.config.mtu = self.config.mtu.max(LEAST_MTU);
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

/// Each is named after what `cause` must be, and takes a few seconds.
#[rustfmt::skip]
fn causes() -> Vec<Scenario> {
    let path = |delay, change: &dyn Fn(&mut Impairment)| Path::clean(ms(delay)).with(|p| change(&mut p.forward));
    let policer = |megabits_per_second, burst| move |it: &mut Impairment| it.policer = Some(Policer { megabits_per_second, burst });
    let queue = |megabits_per_second, queue| move |it: &mut Impairment| it.bottleneck = Some(Bottleneck { megabits_per_second, queue });
    let outages = |length, every| Some(Periodic { length: ms(length), every: ms(every) });
    vec![
        bulk("policer-5", 1500, path(5, &policer(5.0, 30_000))),
        bulk("policer-20", 4000, path(10, &policer(20.0, 200_000))),
        bulk("policer-50", 8000, path(2, &policer(50.0, 60_000))),
        bulk("full_queue-10", 2500, path(5, &queue(10.0, 15))),
        bulk("full_queue-20", 4000, path(10, &queue(20.0, 60))),
        bulk("full_queue-50", 8000, path(2, &queue(50.0, 30))),
        bulk("random-2", 2000, path(5, &|it| it.loss = 0.02)),
        bulk("random-bursts", 3000, path(2, &|it| (it.loss, it.burst) = (0.02, Some(2.0)))),
        bulk("random-narrow", 3000, path(3, &|it| { queue(20.0, 1000)(it); it.loss = 0.01 })),
        bulk("outage-200", 4000, path(3, &|it| { queue(20.0, 2000)(it); it.blackout = outages(200, 1000) })),
        bulk("outage-500", 4000, path(10, &|it| { queue(20.0, 2000)(it); it.blackout = outages(500, 1500) })),
        bulk("mtu_black_hole", 100, path(5, &|it| it.largest = Some(1400))),
    ]
}

fn delays() -> Vec<Scenario> {
    let (request, response) = (6000, 2000);
    let mut scenarios = Vec::new();
    for name in Path::NAMES {
        let path = Path::named(name).expect("a standard path");
        if path.forward.late > 0.0 || name == "clean" {
            continue;
        }
        let ask = Step::Ask {
            count: 200,
            request,
            response,
        };
        let answer = Step::Answer { request, response };
        scenarios.push(bulk(&format!("bulk-{name}"), 5000, path));
        scenarios.push(traffic(&format!("requests-{name}"), ask, answer, path));
    }
    scenarios
}

/// Each dies within its first 300 ms, and has more to send than it can by then.
fn dead() -> Vec<Scenario> {
    let length = Duration::from_secs(3600);
    let for_good = Some(Periodic {
        length,
        every: length + ms(300),
    });
    let one_way = mix(ms(2), 0.005, 0.0, ms(0)).with(|p| p.forward.blackout = for_good);
    let both_ways = one_way.with(|p| p.reverse.blackout = for_good);
    let writes = Step::Writes {
        count: 100_000,
        size: 200,
        gap: us(500),
    };
    vec![
        bulk("one-way", 1_000_000, one_way),
        bulk("both-ways", 1_000_000, both_ways),
        traffic("small-writes", writes, Step::Drain, both_ways),
    ]
}

fn bulk(name: &str, segments: u32, path: Path) -> Scenario {
    traffic(name, Step::Segments(segments), Step::Drain, path)
}

fn traffic(name: &str, send: Step, receive: Step, path: Path) -> Scenario {
    Scenario {
        name: name.into(),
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

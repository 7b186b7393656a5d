//! The fixed scenes that `cargo xtask test` plays.
//!
//! Each is either clean, or drops dozens of segments or more at random, so that what a report must
//! conclude does not depend on chance or on the speed of the machine. None has GRO on a veth
//! device, whose ring overflows on older kernels.

use std::time::Duration;

use super::draw::{KERNEL_BYTES, LINK_BYTES};
use super::scene::{Congestion, End, Fault, Loss, Peer, Scene, Topology, Traffic, Tso};

pub(super) fn scenes() -> Vec<Scene> {
    let mut scenes = clean();
    scenes.extend(lossy());
    for (index, scene) in scenes.iter_mut().enumerate() {
        scene.name = format!("ci-{index:03}");
    }
    scenes
}

fn clean() -> Vec<Scene> {
    vec![
        // Two containers, as they are by default.
        Scene {
            tso: Tso::Whole,
            ..plain(Topology::Veth, Traffic::Bulk)
        },
        // One connection's packets pass TC on several cores at once.
        Scene {
            congestion: Congestion::Bbr,
            ..plain(Topology::Router, Traffic::Bulk)
        },
        Scene {
            tso: Tso::Cut,
            rps: true,
            ipv6: true,
            connections: 32,
            ..plain(Topology::Bridge, Traffic::Proxy)
        },
        Scene {
            tso: Tso::Whole,
            ..plain(Topology::Loopback, Traffic::Short)
        },
        // Neither peer's gaps in IP IDs are losses.
        Scene {
            peer: Peer::SharedIpIds,
            connections: 4,
            request: 300,
            response: 200,
            pauses: true,
            ..on_link(Traffic::Requests)
        },
        Scene {
            peer: Peer::Coalescing,
            ..on_link(Traffic::Requests)
        },
    ]
}

fn lossy() -> Vec<Scene> {
    let mut scenes = vec![
        // SACK blocks come back while the batch that drew them is still being sent.
        Scene {
            tso: Tso::Cut,
            ..plain(Topology::Router, Traffic::Bulk)
        },
        Scene {
            connections: 200,
            ..plain(Topology::Veth, Traffic::Proxy)
        },
        Scene {
            ipv6: true,
            peer: Peer::Sack,
            congestion: Congestion::Reno,
            ..plain(Topology::Bridge, Traffic::Bulk)
        },
        Scene {
            peer: Peer::Smoltcp,
            ..on_link(Traffic::Bulk)
        },
    ];
    for scene in &mut scenes {
        scene.fault = Fault::Loss(Loss {
            share: 0.02,
            in_bursts: false,
            senders: End::BOTH.to_vec(),
            drops_acks: matches!(scene.topology, Topology::Link { .. }),
        });
    }
    scenes
}

fn on_link(traffic: Traffic) -> Scene {
    let delay = Duration::from_millis(2);
    Scene {
        bytes: LINK_BYTES,
        ..plain(Topology::Link { delay }, traffic)
    }
}

fn plain(topology: Topology, traffic: Traffic) -> Scene {
    Scene {
        name: String::new(),
        seed: 1,
        topology,
        tso: Tso::Off,
        gro: false,
        rps: false,
        busy: false,
        ipv6: false,
        traffic,
        connections: 8,
        bytes: KERNEL_BYTES,
        request: 2000,
        response: 20_000,
        pauses: false,
        congestion: Congestion::Cubic,
        peer: Peer::Dsack,
        fault: Fault::None,
    }
}

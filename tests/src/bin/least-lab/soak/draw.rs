//! Draws scenes at random. Each choice is even among what the earlier choices leave possible.

use std::time::Duration;

use least_tests::wire::Path;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::scene::{Congestion, End, Fault, Loss, Peer, Scene, Topology, Traffic, Tso};

const CONNECTIONS: [u64; 6] = [1, 2, 8, 32, 200, 2000];
/// The most connections over a link of 20 Mbit/s, or to smoltcp, which searches all its sockets
/// for each packet. More would take minutes.
const MOST_CONNECTIONS_WHEN_SLOW: u64 = 200;
const LOSS_SHARES: [f64; 5] = [0.001, 0.005, 0.01, 0.02, 0.05];
const REQUEST_BYTES: [u64; 3] = [200, 2000, 12_000];
const RESPONSE_BYTES: [u64; 4] = [200, 2000, 20_000, 100_000];
/// The payload of a scene: about what crosses the lab's link in a second, and a veth pair.
pub(super) const LINK_BYTES: u64 = 4_000_000;
pub(super) const KERNEL_BYTES: u64 = 40_000_000;

/// The scene depends on `seed` and `index` alone.
pub(super) fn scene(seed: u64, index: u64) -> Scene {
    let random = &mut ChaCha8Rng::seed_from_u64(seed);
    random.set_stream(index);
    let topology = topology(random);
    let is_link = matches!(topology, Topology::Link { .. });
    let peer = peer(random, topology);
    let traffic = traffic(random, peer);
    let fault = fault(random, is_link, traffic);
    let tso = tso(random, topology, &fault);
    let connections = connections(random, peer, &fault);
    let mut bytes = if is_link { LINK_BYTES } else { KERNEL_BYTES };
    if traffic == Traffic::Proxy {
        // Each byte crosses the path twice.
        bytes /= 2;
    }
    // Every connection has room for one request and its response.
    let largest_message = bytes / connections / 2;
    Scene {
        name: format!("{seed}-{index:03}"),
        seed: random.random(),
        topology,
        tso,
        // Loopback has no GRO, and whole batches leave it nothing to merge.
        gro: random.random() && topology != Topology::Loopback && tso != Tso::Whole,
        rps: random.random(),
        busy: random.random(),
        // IPv6 has no IP IDs to share.
        ipv6: random.random() && peer != Peer::SharedIpIds,
        traffic,
        connections,
        bytes,
        request: pick(random, &REQUEST_BYTES).min(largest_message),
        response: pick(random, &RESPONSE_BYTES).min(largest_message),
        congestion: pick(
            random,
            &[Congestion::Cubic, Congestion::Bbr, Congestion::Reno],
        ),
        pauses: random.random() && matches!(traffic, Traffic::Requests | Traffic::Proxy),
        peer,
        fault,
    }
}

fn pick<T: Clone>(random: &mut impl Rng, choices: &[T]) -> T {
    choices.choose(random).expect("there is a choice").clone()
}

/// The link has two shares, since it alone has the named paths and two of the peers.
fn topology(random: &mut impl Rng) -> Topology {
    let delay = Duration::from_micros(pick(random, &[50, 2000, 10_000]));
    let choices = [
        Topology::Veth,
        Topology::Router,
        Topology::Bridge,
        Topology::Loopback,
        Topology::Link { delay },
        Topology::Link { delay },
    ];
    pick(random, &choices)
}

fn peer(random: &mut impl Rng, topology: Topology) -> Peer {
    let mut choices = vec![
        Peer::Dsack,
        Peer::DsackNoTimestamps,
        Peer::Sack,
        Peer::NoSack,
    ];
    if topology != Topology::Loopback {
        choices.push(Peer::Smoltcp);
    }
    if matches!(topology, Topology::Link { .. }) {
        choices.extend([Peer::SharedIpIds, Peer::Coalescing]);
    }
    pick(random, &choices)
}

fn traffic(random: &mut impl Rng, peer: Peer) -> Traffic {
    let mut choices = vec![Traffic::Bulk, Traffic::Requests, Traffic::Short];
    if peer != Peer::Smoltcp {
        choices.push(Traffic::Proxy);
    }
    pick(random, &choices)
}

fn fault(random: &mut impl Rng, is_link: bool, traffic: Traffic) -> Fault {
    if random.random_ratio(1, 3) {
        return Fault::None;
    }
    if is_link && random.random() {
        let mut names = Path::NAMES.to_vec();
        names.retain(|&name| name != "clean");
        return Fault::Named(pick(random, &names).to_owned());
    }
    let senders = pick(random, &[&[End::Client][..], &[End::Server], &End::BOTH]);
    let has_only_acks_to_drop = traffic == Traffic::Bulk && senders == [End::Server];
    Fault::Loss(Loss {
        share: pick(random, &LOSS_SHARES),
        in_bursts: random.random(),
        senders: senders.to_vec(),
        // The link cannot spare ACKs.
        drops_acks: random.random() || is_link || has_only_acks_to_drop,
    })
}

/// nftables counts a batch as one packet, so batches must be cut before the drop point. On a bare
/// veth pair and on loopback, no device comes before it.
fn tso(random: &mut impl Rng, topology: Topology, fault: &Fault) -> Tso {
    let choices = match (topology, fault) {
        (Topology::Link { .. }, _) => &[Tso::Off, Tso::Cut][..],
        (_, Fault::None) => &[Tso::Off, Tso::Cut, Tso::Whole],
        (Topology::Router | Topology::Bridge, _) => &[Tso::Off, Tso::Cut],
        (Topology::Veth | Topology::Loopback, _) => &[Tso::Off],
    };
    pick(random, choices)
}

fn connections(random: &mut impl Rng, peer: Peer, fault: &Fault) -> u64 {
    let is_narrow = match fault {
        Fault::Named(name) => Path::named(name).is_some_and(|it| it.forward.bottleneck.is_some()),
        _ => false,
    };
    let mut choices = CONNECTIONS.to_vec();
    if is_narrow || peer == Peer::Smoltcp {
        choices.retain(|&count| count <= MOST_CONNECTIONS_WHEN_SLOW);
    }
    pick(random, &choices)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scene_depends_on_its_seed_and_index() {
        assert_eq!(scene(7, 3), scene(7, 3));
        assert_ne!(scene(7, 3).seed, scene(7, 4).seed);
        assert_ne!(scene(7, 3).seed, scene(8, 3).seed);
    }

    #[test]
    fn a_third_of_the_scenes_have_no_fault() {
        let clean = (0..3000).filter(|&index| scene(1, index).fault == Fault::None);
        assert!((900..1100).contains(&clean.count()));
    }
}

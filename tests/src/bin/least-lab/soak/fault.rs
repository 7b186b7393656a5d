//! Puts a scene's fault in the terms of its drop point: the lab's link, or an nftables rule.

use std::time::Duration;

use least_tests::wire::Path;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::scene::{End, Fault, Loss, Scene};

/// The mean number of packets in a burst.
const BURST: u32 = 3;
/// nftables keeps no state between packets but a count, so its bursts repeat after this many.
const BURST_PERIOD: u32 = 20_011;

pub(super) fn link_path(scene: &Scene, delay: Duration) -> Path {
    let mut path = scene.named_path().unwrap_or(Path::clean(delay));
    if let Fault::Loss(loss) = &scene.fault {
        for sender in &loss.senders {
            let impairment = match sender {
                End::Client => &mut path.forward,
                End::Server => &mut path.reverse,
            };
            impairment.loss = loss.share;
            impairment.burst = loss.in_bursts.then_some(BURST.into());
        }
    }
    path
}

/// An nftables expression that matches the packets to drop.
pub(super) fn nft_match(loss: &Loss, seed: u64) -> String {
    if !loss.in_bursts {
        let per_million = (loss.share * 1e6).round();
        return format!("numgen random mod 1000000 < {per_million}");
    }
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let bursts = (loss.share * f64::from(BURST_PERIOD / BURST)).ceil() as u32;
    let mut positions = Vec::new();
    for _ in 0..bursts {
        let length = random.random_range(1..2 * BURST);
        let start = random.random_range(0..BURST_PERIOD - length);
        positions.extend(start..start + length);
    }
    positions.sort_unstable();
    positions.dedup();
    let positions: Vec<_> = positions.iter().map(u32::to_string).collect();
    format!(
        "numgen inc mod {BURST_PERIOD} {{ {} }}",
        positions.join(", ")
    )
}

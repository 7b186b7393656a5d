//! The SACK+ paper's model of the chance that a loss is repaired without a timeout (section 3).
//!
//! The scanned text has lost equations 1 to 4 and 13, and garbles 9. Each is derived here from the
//! conditions that the text gives for it. The paper takes the window's distribution from Kumar's
//! analysis and does not repeat it, so that is derived too.
//!
//! A loss window is `u` packets, of which the first is lost, and each other with the chance `p`.

use crate::sim::Recovery;

/// The duplicate ACKs that draw a fast retransmit.
const K: i32 = 3;

/// A sender, a receiver's window and a rate of loss.
#[derive(Clone, Copy)]
pub struct Model {
    /// `Reno`, `Sack1` or `SackPlus`.
    pub recovery: Recovery,
    /// Whether it uses Limited Transmit.
    pub limited_transmit: bool,
    /// In packets.
    pub max_window: i32,
    /// The chance that a packet is lost.
    pub loss: f64,
}

fn choose(all: i32, some: i32) -> f64 {
    (0..some)
        .map(|index| f64::from(all - index) / f64::from(index + 1))
        .product()
}

impl Model {
    /// The chances that a loss window of `u` is repaired with the window halved once, and twice.
    pub fn repairs(self, u: i32) -> [f64; 2] {
        let (p, q, half) = (self.loss, 1.0 - self.loss, u / 2);
        let when = |holds: bool, chance: f64| if holds { chance } else { 0.0 };
        if self.recovery == Recovery::Reno {
            // (1): the other packets and the retransmission arrive. (3): so do two new ones.
            let one = when(u > K, q.powi(u))
                + when(self.limited_transmit && (2..=K).contains(&u), q.powi(u + 2));
            // (2): both retransmissions arrive, and enough new packets to draw the second.
            return [
                one,
                when(half - 2 >= K, f64::from(u - 1) * p * q.powi(u + half - 2)),
            ];
        }
        // (4): n are lost, and the others and n retransmissions arrive.
        let most = (half + 1).min(u - if self.limited_transmit { 1 } else { K });
        let sack = (1..=most).map(|n| choose(u - 1, n - 1) * p.powi(n - 1) * q.powi(u));
        // (9) and (13): the last packet arrives. One retransmission of the last round is lost, and
        // the new packets that follow it arrive, as does the second retransmission.
        let plus = (1..=most).map(|n| {
            let (first_round, second_round) = (half - n + 1, 2 * n - half - 1);
            let (resent, new) = if n <= u / 4 {
                (n, first_round - n)
            } else {
                (second_round, 2 * first_round - second_round)
            };
            let chance = choose(u - 2, n - 1) * f64::from(resent) * p.powi(n) * q.powi(u + new);
            when(
                self.recovery == Recovery::SackPlus && resent > 0 && new > 0,
                chance,
            )
        });
        [sack.sum(), plus.sum()]
    }

    /// The chance of each size of the next loss window, from 0 up. The window begins at `start`,
    /// and grows with each packet that arrives until one is lost.
    fn next_loss(self, start: i32, threshold: i32) -> Vec<f64> {
        let mut chances = vec![0.0; self.max_window as usize + 1];
        let mut unharmed = 1.0;
        for window in start.max(1)..self.max_window {
            let passes = (1.0 - self.loss).powi(if window < threshold { 1 } else { window });
            chances[window as usize] = unharmed * (1.0 - passes);
            unharmed *= passes;
        }
        chances[self.max_window as usize] = unharmed;
        chances
    }

    /// The chance of a repair, over the loss windows' stationary distribution.
    pub fn recovery_probability(self) -> f64 {
        let sizes = 0..=self.max_window;
        let transition = |u: i32| {
            let [once, twice] = self.repairs(u);
            let mut row = vec![0.0; sizes.clone().count()];
            for (chance, start) in [(once, u / 2), (twice, u / 4), (1.0 - once - twice, 1)] {
                let threshold = if start == 1 { (u / 2).max(2) } else { 0 };
                row.iter_mut()
                    .zip(self.next_loss(start, threshold))
                    .for_each(|(sum, next)| *sum += chance * next);
            }
            row
        };
        let rows: Vec<_> = sizes.clone().map(transition).collect();
        let mut shares = self.next_loss(1, 0);
        for _ in 0..200 {
            let arriving = |to: usize| {
                rows.iter()
                    .zip(&shares)
                    .map(|(row, share)| row[to] * share)
                    .sum()
            };
            shares = (0..rows.len()).map(arriving).collect();
        }
        sizes
            .zip(shares)
            .map(|(u, share)| share * self.repairs(u).iter().sum::<f64>())
            .sum()
    }
}

//! RFC 3042: one loss in a window of three.

use std::io::{Result, Write};

use super::table;
use crate::sim::{Outcome, Recovery, Setup};
use crate::wire::script::lose;

/// The first of three segments is lost, and more data is waiting.
pub fn one_of_three(recovery: Recovery, limited_transmit: bool) -> Outcome {
    let setup = Setup {
        limited_transmit,
        initial_window: 3,
        segments: 10,
        ..Setup::new(recovery)
    };
    setup.run_with(lose([1]))
}

pub(super) fn report(out: &mut dyn Write) -> Result<()> {
    let rows = [(false, "off", "1"), (true, "on", "0")].map(|(limited, name, published)| {
        let ours = [Recovery::Reno, Recovery::Sack1].map(|recovery| {
            let outcome = one_of_three(recovery, limited);
            let ms = outcome.elapsed.as_millis();
            format!("{} (done in {ms} ms)", outcome.timeouts())
        });
        [[name, published].map(String::from), ours].concat()
    });
    let title = "RFC 3042: timeouts for one loss in a window of three";
    let columns = ["Limited Transmit", "Published", "Reno", "sack1"];
    table(out, title, &columns, rows)
}

//! The real estimators on the whole grid, against a snapshot of their scores.

use std::{env, fs, thread};

use least_tests::sim::grid::{Case, PAIRS};
use least_tests::sim::{Feedback, Recovery, Score};
use least_tests::wire::Path;

const SNAPSHOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sim/scores.txt");
const REFRESH: &str = "UPDATE_SNAPSHOT=1 cargo test --workspace --profile lab --test sim";

fn scores(pair: (Recovery, Feedback)) -> String {
    let line = |path: &str, score: Score| {
        format!("{:7} {:5} {path:9}{score}\n", pair.0.name(), pair.1.name())
    };
    let (mut lines, mut total) = (String::new(), Score::default());
    for path in Path::NAMES {
        let mut score = Score::default();
        for case in Case::cell(pair, path) {
            let outcome = case.setup().run();
            let (figures, truth) = (&outcome.figures, outcome.truth);
            assert_eq!(truth.pending, 0, "{case}");
            assert_eq!(truth.segments - truth.retransmitted, 2000, "{case}");
            assert_eq!(figures.segments_sent, truth.segments, "{case}");
            assert_eq!(figures.retransmitted, truth.retransmitted, "{case}");
            let range = figures.lost_min..=figures.lost_max;
            assert!(range.contains(&figures.lost), "{case}");
            let timeouts = figures.causes.timeout_count();
            assert_eq!(timeouts, outcome.timeouts() as u64, "{case}");
            score.add(&outcome);
            total.add(&outcome);
        }
        lines += &line(path, score);
    }
    lines + &line("ALL", total)
}

#[test]
fn the_scores_match_the_snapshot() {
    let rows = thread::scope(|scope| {
        let rows = PAIRS.map(|pair| scope.spawn(move || scores(pair)));
        rows.map(|row| row.join().unwrap())
    });
    let heading = format!(
        "# Refresh: {REFRESH}\n# sender, receiver, path{}",
        Score::HEADING
    );
    let now = format!("{heading}\n{}", rows.join("\n"));
    if env::var_os("UPDATE_SNAPSHOT").is_some_and(|value| value == "1") {
        fs::write(SNAPSHOT, &now).unwrap();
    }
    let before = fs::read_to_string(SNAPSHOT).unwrap();
    for (old, new) in before.lines().zip(now.lines()).filter(|(a, b)| a != b) {
        println!("-{old}\n+{new}");
    }
    assert!(
        before == now,
        "the scores changed; to accept that: {REFRESH}"
    );
}

#[test]
fn a_seed_decides_the_whole_transfer() {
    let run = |seed| {
        let (pair, path) = (PAIRS[3], "mobile");
        Case { pair, path, seed }.setup().run().log.entries
    };
    assert!(run(1) == run(1));
    assert!(run(1) != run(17));
}

//! The demo, which is the first thing that a new user runs.

use anyhow::{Context, Result};
use least_tests::demo;
use least_tests::peer::DEFAULT_LIMIT;

#[test]
fn the_demo_shows_a_range_that_holds_what_the_link_dropped() -> Result<()> {
    let shown = demo::run(1, DEFAULT_LIMIT)?;
    let is_sum = |line: &&str| line.contains(" retransmitted: ");
    let sum = shown
        .table
        .lines()
        .find(is_sum)
        .context("there is no sum")?;
    let (_, range) = sum.split_once("could be ").context("there is no range")?;
    let numbers = range.replace(',', "");
    let mut numbers = numbers
        .split([' ', ')'])
        .filter_map(|word| word.parse::<u64>().ok());
    let (least, most) = (numbers.next(), numbers.next());
    let dropped = Some(shown.dropped);
    assert!(least <= dropped && dropped <= most, "{}", shown.table);
    assert!(
        shown.table.contains("Inbound, as estimated at this end"),
        "{}",
        shown.table
    );
    Ok(())
}

use std::time::Duration;

use super::*;
use crate::Tracker;
use crate::event::{Owner, Warning};
use crate::output::OpenRows;
use crate::output::samples::inbound_row;
use crate::output::samples::{choice, play, report_open, row, summary, tracker};
use crate::output::text::width;
use crate::output::{Format, GroupBy};
use crate::report::Connection;
use crate::report::Delays;

const LONG: &str = "[2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff]:65535";

fn shown_with(rows: &[Connection], summary: &Summary) -> String {
    let mut table = Table::new(Vec::new(), Look::default());
    play(&mut table, choice(Format::Table, None), None, rows, summary).unwrap();
    let text = String::from_utf8(table.out).unwrap();
    assert!(text.lines().all(|line| width(line) <= 100), "{text}");
    text
}

fn shown(rows: &[Connection]) -> String {
    shown_with(rows, &summary(rows))
}

/// `expected` starts with a line break, so that its columns line up in the source.
#[track_caller]
fn assert_text(text: &str, expected: &str) {
    assert!(text == &expected[1..], "the report reads:\n{text}");
}

#[test]
fn the_worst_row_comes_first_and_the_findings_last() {
    let rows = [
        row(1, 90_000, 0, 0),
        row(2, 5000, 610, 3),
        row(3, 5000, 52, 50),
    ];
    let expected = "
  SENT  RETRANS  LOST   LOSS  PROCESS     SENDER -> RECEIVER
 5,000       52    50  1.00%  nginx[812]  10.0.0.1:40003 -> 10.0.0.2:443
 5,000      610     3  0.06%  nginx[812]  10.0.0.1:40002 -> 10.0.0.2:443
90,000        0     0     0%  nginx[812]  10.0.0.1:40001 -> 10.0.0.2:443

3 connections sent 100,000 segments in 10.0 s.
662 retransmitted: 53 really lost (0.05% of all sent), 609 needless.

1. The path to 10.0.0.2:443 (nginx) lost 53 segments (0.05%) on 2 connections.
2. 91% of 662 retransmissions to 10.0.0.2:443 (nginx) were needless.
";
    assert_text(&shown(&rows), expected);
}

#[test]
fn doubts_are_marked_and_explained() {
    let mut rows = [row(1, 5000, 120, 52), row(2, 800, 4, 4)];
    (rows[0].figures.lost_min, rows[0].figures.lost_max) = (50, 55);
    rows[0].figures.warnings.insert(Warning::Unsettled);
    rows[0].open.partial = true;
    rows[1].figures.warnings.insert(Warning::LocalDrops);
    rows[1].figures.local_drops = Some(7);
    let mut summary = summary(&rows);
    summary.figures.warnings.insert(Warning::ConnectionsMissed);
    let expected = "
 SENT  RETRANS  LOST   LOSS  RANGE  NOTE  PROCESS     SENDER -> RECEIVER
5,000      120    52  1.04%  50-55  *a    nginx[812]  10.0.0.1:40001 -> 10.0.0.2:443
  800        4     4  0.50%         b     nginx[812]  10.0.0.1:40002 -> 10.0.0.2:443

*  partial: older than the watch; the counts cover the watched time only
a  unsettled: data is unacknowledged after a timeout or at the end: its retransmissions count as
   lost, and the rest raises lost_max
b  local_drops: this host refused some sends: they are no path loss, and segments_sent is
   approximate
!  connections_missed: some connections have no row because a table was full; raise
   --max-connections

2 connections sent 5,800 segments in 10.0 s; this host refused to send 7 more.
124 retransmitted: 56 really lost (0.97% of all sent; could be 54 to 59), 68 needless.

1. The path to 10.0.0.2:443 (nginx) lost 56 segments (0.97%; could be 54 to 59) on 2 connections.
2. 54% of 124 retransmissions to 10.0.0.2:443 (nginx) were needless.
";
    assert_text(&shown_with(&rows, &summary), expected);
}

#[test]
fn long_addresses_go_on_to_a_second_line() {
    let mut rows = [row(1, 100, 0, 0)];
    rows[0].open.local = LONG.parse().unwrap();
    rows[0].open.remote = LONG.parse().unwrap();
    let expected = "
SENT  RETRANS  LOST  LOSS  PROCESS     SENDER -> RECEIVER
 100        0     0    0%  nginx[812]  [2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff]:65535
                                       -> [2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff]:65535

1 connection sent 100 segments in 10.0 s.
0 retransmitted: 0 really lost, 0 needless.
Nothing was retransmitted: none of the data sent was lost.
";
    assert_text(&shown(&rows), expected);
}

#[test]
fn the_widest_of_everything_still_fits_uncut() {
    let scoped = LONG.replace(']', "%4294967295]");
    for count in [9, 999_999, 999_999_999, u64::MAX] {
        for address in ["255.255.255.255:65535", LONG, &scoped] {
            let mut row = row(1, count, count, count);
            row.figures.lost_min = count - 1;
            Warning::ALL
                .iter()
                .for_each(|&warning| row.figures.warnings.insert(warning));
            row.open.owner.pid = Some(u32::MAX);
            row.open.owner.comm = Some("語".repeat(99).into());
            row.open.local = address.parse().unwrap();
            row.open.remote = row.open.local;
            let rows = shown(&[row]);
            assert_eq!(
                rows.split("\n\n").next().unwrap().matches(address).count(),
                2
            );
        }
    }
}

#[test]
fn names_stay_harmless_and_aligned() {
    let names = [
        Some("\x1b[2Ja\nb"),
        Some("\u{202e}gpj"),
        Some("日本語"),
        None,
    ];
    let mut rows = [1, 2, 3, 4].map(|id| row(id, 1, 0, 0));
    for (row, name) in rows.iter_mut().zip(names) {
        row.open.owner = Owner {
            comm: name.map(Into::into),
            ..Owner::default()
        };
    }
    let expected = r"
SENT  RETRANS  LOST  LOSS  PROCESS      SENDER -> RECEIVER
   1        0     0    0%  \x1b[2Ja\nb  10.0.0.1:40001 -> 10.0.0.2:443
   1        0     0    0%  \u{202e}gpj  10.0.0.1:40002 -> 10.0.0.2:443
   1        0     0    0%  日本語       10.0.0.1:40003 -> 10.0.0.2:443
   1        0     0    0%               10.0.0.1:40004 -> 10.0.0.2:443

4 connections sent 4 segments in 10.0 s.
0 retransmitted: 0 really lost, 0 needless.
Nothing was retransmitted: none of the data sent was lost.
";
    assert_text(&shown(&rows), expected);
}

#[test]
fn only_the_worst_are_kept_and_the_rest_counted() {
    let losses = (0..2000).map(|n| n * 7 % 2000);
    let rows: Vec<_> = losses.map(|lost| row(lost, 9000, lost, lost)).collect();
    let text = shown(&rows);
    let lines: Vec<_> = text.lines().collect();
    for (line, lost) in lines[1..=30].iter().zip((1970..2000).rev()) {
        assert_eq!(line.split_whitespace().nth(2), Some(&*grouped(lost)));
    }
    assert_eq!(
        lines[31],
        "... and 1,970 more connections, 1,969 with loss; --format json lists all."
    );
}

#[test]
fn an_empty_run_gives_the_notice_alone() {
    assert_eq!(
        shown(&[]),
        "No TCP connection matched. Check the selection, or watch for longer.\n"
    );
}

#[test]
fn an_interim_report_shows_open_connections_without_keeping_them() {
    let mut table = Table::new(Vec::new(), Look::default());
    let choice = choice(Format::Table, None);
    report_open(&mut table, choice.printed(), &tracker(300)).unwrap();
    let rows = [row(1, 400, 2, 0)];
    play(&mut table, choice, None, &rows, &summary(&rows)).unwrap();
    let expected = "
--- So far, after 2.0 s ---
SENT  RETRANS  LOST  LOSS  PROCESS     SENDER -> RECEIVER
 300        0     0    0%  nginx[812]  10.0.0.1:40001 -> 10.0.0.2:443

1 connection sent 300 segments in 2.0 s.
0 retransmitted: 0 really lost, 0 needless.
Nothing was retransmitted: none of the data sent was lost.

--- Final report ---
SENT  RETRANS  LOST  LOSS  PROCESS     SENDER -> RECEIVER
 400        2     0    0%  nginx[812]  10.0.0.1:40001 -> 10.0.0.2:443

1 connection sent 400 segments in 10.0 s.
2 retransmitted: 0 really lost, 2 needless.
100% of retransmissions were needless: none of the data sent was lost.
";
    assert_text(&String::from_utf8(table.out).unwrap(), expected);
}

#[test]
fn the_causes_stand_between_the_rows_and_the_finding() {
    let mut lossy = row(1, 5000, 12, 12);
    let causes = &mut lossy.figures.causes;
    (causes.retransmits, causes.timeouts) = ([9, 0, 2, 1, 0], [0, 0, 0, 0, 2, 0]);
    (causes.stalled, causes.max_backoff) = (std::time::Duration::from_millis(612), 2);
    (
        causes.repaired,
        causes.repaired_without_timeout,
        causes.lost_retransmits,
    ) = (11, 9, 1);
    causes.loss_periods.0[0] = 9;
    let expected = "
 SENT  RETRANS  LOST   LOSS  PROCESS     SENDER -> RECEIVER
5,000       12    12  0.24%  nginx[812]  10.0.0.1:40001 -> 10.0.0.2:443

Triggers       fast 9, timeout 2, after_timeout 1
Timeouts       silence 2; stalled 612 ms; longest back-off 2
Repairs        81% without a timeout; lost retransmissions 1

1 connection sent 5,000 segments in 10.0 s.
12 retransmitted: 12 really lost (0.24% of all sent), 0 needless.

1. The path to 10.0.0.2:443 (nginx) lost 12 segments (0.24%) on 1 connection.
";
    assert_text(&shown(&[lossy]), expected);
}

fn shown_as(look: Look, by: Option<GroupBy>, rows: &[Row]) -> String {
    let mut table = Table::new(Vec::new(), look);
    let (mut groups, mut summary) = (by.map(Groups::new), summary(&[]));
    for row in rows {
        match row {
            Row::Out(row) => summary.add(row),
            Row::In(row) => summary.add_inbound(row),
        }
        match &mut groups {
            Some(groups) => groups.add(row),
            None => table.take(&Item::Row(row.clone())).unwrap(),
        }
    }
    let (tracker, scope) = (&Tracker::default(), choice(Format::Table, by).printed());
    let report = Report {
        summary: &summary,
        open: OpenRows { tracker, scope },
        groups: groups.as_ref(),
        is_final: true,
    };
    table.report(&report).unwrap();
    String::from_utf8(table.out).unwrap()
}

#[test]
fn groups_show_a_peer_that_loses_only_inbound() {
    let rows = [Row::Out(row(1, 10, 0, 0)), Row::In(inbound_row(1, 990, 10))];
    let text = shown_as(Look::default(), Some(GroupBy::Remote), &rows);
    let expected = "\
SENT  RETRANS  LOST  LOSS  CONNS  REMOTE
  10        0     0    0%      1  10.0.0.2

Inbound, as estimated at this end:
RECEIVED  TWICE  LOST   LOSS  CONNS  REMOTE
     990      0    10  1.00%      1  10.0.0.2
";
    assert!(text.starts_with(expected), "{text}");
}

#[test]
fn rows_can_go_by_their_delay_and_fit_a_narrow_terminal() {
    let mut rows = [row(1, 5000, 50, 50), row(2, 100, 2, 2)];
    rows[0].figures.delays = Some(Delays::one(Duration::from_millis(30)));
    rows[1].figures.delays = Some(Delays::one(Duration::from_millis(1200)));
    let look = Look {
        sort: SortBy::Delay,
        width: 60,
        ..Look::default()
    };
    let text = shown_as(look, None, &rows.map(Row::Out));
    assert!(text.find(":40002").unwrap() < text.find(":40001").unwrap());
    assert!(text.lines().all(|line| width(line) <= 60), "{text}");
    let words = Vec::from_iter(text.split_whitespace()).join(" ");
    let cost = "That held data up 2 times, for 1.2 s in all and 1.2 s at most.";
    assert!(words.ends_with(cost), "{text}");
}

#[test]
fn a_file_with_no_tcp_says_so() {
    let look = Look {
        is_whole_file: true,
        ..Look::default()
    };
    assert_eq!(
        shown_as(look, None, &[]),
        "The file holds no TCP connection.\n"
    );
}

#[test]
fn groups_take_the_place_of_connections() {
    let mut rows = [row(1, 100, 5, 2), row(2, 300, 1, 1), row(3, 50, 0, 0)];
    rows[2].open.owner.comm = None;
    let mut table = Table::new(Vec::new(), Look::default());
    let by = Some(GroupBy::Process);
    play(
        &mut table,
        choice(Format::Table, by),
        by,
        &rows,
        &summary(&rows),
    )
    .unwrap();
    let expected = "\
SENT  RETRANS  LOST   LOSS  CONNS  PROCESS
 400        6     3  0.75%      2  nginx
  50        0     0     0%      1  (unknown)

3 connections";
    let text = String::from_utf8(table.out).unwrap();
    assert!(text.starts_with(expected), "{text}");
}

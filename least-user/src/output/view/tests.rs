use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::buffer::Buffer;
use ratatui::style::Color;

use super::board::CLOSED;
use super::*;
use crate::Tracker;
use crate::event::{Event, Kind, Open, Totals, Trigger, Warning};
use crate::output::row::Row;
use crate::output::samples::{choice, closed, inbound_row, report_open, row};
use crate::output::{Format, Scope};
use crate::report::{Connection, Update};
use least_core::testing::script::Script;

struct Run {
    view: View,
    tracker: Tracker,
    scope: Scope,
    second: u32,
}

impl Run {
    fn new(group_by: Option<GroupBy>, rows: &[Connection]) -> Self {
        let view = View::new("pid 812".into(), group_by, Directions::Both, true);
        let mut run = Self {
            view,
            tracker: Tracker::default(),
            scope: choice(Format::Table, group_by).viewed(),
            second: 0,
        };
        for row in rows {
            // The tracker counts it, and the view gets the figures that the test made up.
            run.send(row.id, &row.open, row.figures.segments_sent);
            run.observe(row.id, Kind::Close);
            run.tracker.updates().for_each(drop);
            run.view.take(&closed(row)).unwrap();
        }
        run.tick();
        run
    }

    fn observe(&mut self, connection: u64, kind: Kind) {
        self.tracker.observe(&Event {
            time: 0,
            connection,
            kind,
        });
    }

    fn send(&mut self, id: u64, open: &Open, segments_sent: u64) {
        let totals = Totals {
            segments_sent,
            ..Totals::default()
        };
        self.observe(id, Kind::Open(Box::new(open.clone())));
        self.observe(id, Kind::Totals(Box::new(totals)));
    }

    fn tick(&mut self) {
        self.second += 1;
        self.view.set_second(self.second);
        report_open(&mut self.view, self.scope, &self.tracker).unwrap();
    }

    fn press(&mut self, keys: &str) -> Option<Request> {
        let keys = Key::parse(keys.as_bytes()).into_iter();
        let open = OpenRows {
            tracker: &self.tracker,
            scope: self.scope,
        };
        keys.fold(None, |_, key| self.view.press(key, open))
    }

    fn buffer(&mut self, width: u16, height: u16) -> Buffer {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| self.view.draw(frame)).unwrap();
        terminal.backend().buffer().clone()
    }

    fn screen(&mut self) -> String {
        let buffer = self.buffer(80, 24);
        let lines = buffer.content.chunks(80);
        let lines = lines.map(|cells| cells.iter().map(|cell| cell.symbol()).collect::<String>());
        lines
            .map(|line| line.trim_end().to_owned() + "\n")
            .collect()
    }

    #[track_caller]
    fn shows(&mut self, texts: &[&str]) {
        let screen = self.screen();
        texts
            .iter()
            .for_each(|text| assert!(screen.contains(text), "no {text:?} in\n{screen}"));
    }

    fn listed(&mut self) -> Vec<u64> {
        let View { list, snapshot, .. } = &mut self.view;
        list.arrange(snapshot);
        list.window(usize::MAX, snapshot)
            .iter()
            .map(|row| row.number)
            .collect()
    }
}

fn three() -> [Connection; 3] {
    let mut rows = [row(1, 9000, 300, 2), row(2, 5000, 60, 50), row(3, 20, 5, 5)];
    rows[1].figures.lost_min = 48;
    rows[2].figures.warnings.insert(Warning::Unsettled);
    rows[2].open.owner.comm = Some("Redis".into());
    rows[2].open.local = "[2001:db8:1111:2222:3333:4444:5555:6666]:40003"
        .parse()
        .unwrap();
    rows[2].open.remote = "[2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff]:6379"
        .parse()
        .unwrap();
    rows
}

#[test]
fn the_list_fits_80_columns_and_the_selected_row_is_spelt_out() {
    let mut run = Run::new(None, &three());
    run.shows(&[
        "0 open, 3 closed  0:00:01",
        " LOST   LOSS RETRANS RANGE LAST 10s      PROCESS PORT -> PEER\n\
         >  50  1.00%      60 48-50 ·········█ x  nginx   40002 -> 10.0.0.2:443\n    \
         5 25.00%       5       ·········▁ !x Redis   40003 -> [2001:d…eee:ffff]:6379\n",
    ]);
    run.press("j");
    let ends = &three()[2].open;
    run.shows(&[
        &ends.local.to_string(),
        &ends.remote.to_string(),
        "! unsettled",
    ]);
}

#[test]
fn sorting_and_filtering() {
    let mut run = Run::new(None, &three());
    assert_eq!(run.listed(), [2, 3, 1]);
    for (keys, order) in [
        ("s", &[3, 2, 1][..]),
        ("s", &[1, 2, 3]),
        ("SS", &[2, 3, 1]),
        ("/NGINX", &[2, 1]),
        (" 40001\r", &[1]),
        ("\x1b", &[2, 3, 1]),
        ("/unsettled\r", &[3]),
        ("c", &[]),
    ] {
        run.press(keys);
        assert_eq!(run.listed(), order, "after {keys:?}");
    }
    run.shows(&["Nothing matches.", "[/unsettled, open only]"]);
}

#[test]
fn q_quits_except_in_a_filter_and_ctrl_c_always() {
    let mut run = Run::new(None, &[]);
    assert_eq!(run.press("/q"), None);
    assert_eq!(run.press("\x03"), Some(Request::Quit));
    assert_eq!(run.press("\r?q"), Some(Request::Quit));
    run.shows(&["pause the display"]);
}

#[test]
fn the_cursor_stays_with_its_row() {
    let mut run = Run::new(None, &three());
    run.press("j");
    run.view.take(&closed(&row(4, 900, 99, 99))).unwrap();
    run.tick();
    assert_eq!(run.listed(), [4, 2, 3, 1]);
    assert_eq!(run.view.list.cursor, 2);
}

#[test]
fn a_pause_holds_the_display_and_loses_nothing() {
    let mut run = Run::new(None, &three());
    run.press("p");
    let paused = run.screen();
    assert!(paused.contains("PAUSED"));
    run.view.take(&closed(&row(4, 900, 99, 99))).unwrap();
    (0..3).for_each(|_| run.tick());
    assert_eq!(run.screen(), paused);
    run.press("p");
    run.shows(&["·······█··", "0:00:04"]);
}

#[test]
fn the_detail_has_the_timeline_the_causes_and_the_evidence() {
    let mut lossy = row(1, 100, 31, 30);
    lossy.figures.causes.retransmits[Trigger::Fast as usize] = 31;
    let mut run = Run::new(None, std::slice::from_ref(&lossy));
    let mut script = Script::sent(0..40).rtt(10);
    for n in 0..30 {
        let ms = u64::from(n) * 20;
        script = script.at(ms).resend(n, Trigger::Fast).tsval(n);
        script = script.at(ms + 10).ack(n + 1).echo(n);
    }
    let mut tracker = Tracker::default();
    tracker.give_judgments();
    let open = (0, Kind::Open(Box::new(lossy.open.clone())));
    for (time, kind) in [open].into_iter().chain(script.steps(0)) {
        tracker.observe(&Event {
            time,
            connection: 1,
            kind,
        });
    }
    tracker.finish();
    let judged = tracker
        .updates()
        .filter(|update| matches!(update, Update::Judged(_)));
    judged.for_each(|update| run.view.take(&Item::new(update).unwrap()).unwrap());
    run.press("\r");
    run.shows(&[
        "nginx[812], closed, method dsack",
        "···█\n",
        "peak 31/s",
        "Triggers       fast 31",
        "Needed         30, by timestamp_echo 30",
        "No verdict     1,",
        "fast seq 29000+1000 copy 1: needed (timestamp_echo)",
    ]);
    run.press("G");
    run.shows(&["seq 18000+1000"]);
    assert!(!run.screen().contains("seq 17000+1000"));
    run.press("\x1b");
    run.shows(&["RETRANS"]);
}

#[test]
fn groups_sum_their_members_and_open_on_them() {
    let mut run = Run::new(Some(GroupBy::Process), &three());
    run.shows(&["CONNS", ">  52   0.37%      360", "nginx  2 connections"]);
    run.press("\r");
    assert_eq!(run.listed(), [2, 1]);
    run.shows(&["[in nginx]"]);
    run.press("\x1b");
    run.shows(&["CONNS"]);
}

#[test]
fn names_and_messages_stay_text() {
    let mut evil = row(1, 10, 1, 1);
    evil.open.owner.comm = Some("\x1b[2J\n日本".into());
    for group_by in [None, Some(GroupBy::Process)] {
        let mut run = Run::new(group_by, std::slice::from_ref(&evil));
        run.view.tell("warning: \x07".into());
        run.shows(&[r"\x1b[2J\n", r"warning: \x07"]);
        run.press("\r\r");
        run.shows(&[r"\x1b[2J\n"]);
    }
}

#[test]
fn every_page_draws_at_every_size_and_without_colour() {
    let mut run = Run::new(None, &three());
    let coloured = |buffer: Buffer| buffer.content.iter().any(|cell| cell.fg != Color::Reset);
    assert!(coloured(run.buffer(80, 24)));
    run.view.colour = false;
    for keys in ["j", "\r", "?", "\x1b\x1b/x"] {
        run.press(keys);
        for width in (0..60).chain([80, 300]) {
            for height in [0, 1, 2, 3, 5, 16, 24] {
                assert!(!coloured(run.buffer(width, height)));
            }
        }
    }
}

#[test]
fn of_the_closed_the_worst_and_the_latest_stay() {
    let rows: Vec<_> = (1..=5000)
        .map(|id| row(id, 10, 1, (id == 7).into()))
        .collect();
    let mut run = Run::new(None, &rows);
    let listed = run.listed();
    assert!(listed.len() < 3 * CLOSED);
    assert_eq!((listed[0], listed.last()), (7, Some(&5000)));
    run.shows(&["5,000 closed", "closed connections only in the totals"]);
}

#[test]
fn a_hundred_thousand_connections_take_small_rows() {
    assert!(size_of::<entry::Entry>() <= 176);
    let (mut run, open) = (Run::new(None, &[]), row(1, 0, 0, 0).open);
    run.shows(&["Waiting for a connection"]);
    (1..=100_000).for_each(|id| run.send(id, &open, id));
    run.tick();
    run.view.expect_report_in(4);
    run.press("G");
    run.shows(&["updates every 4 s  100,000 open", "100,000/100,000"]);
    run.press("\r");
    run.shows(&["nginx[812], open", "sent 1\n"]);
}

#[test]
fn inbound_rows_and_groups_show_the_peer() {
    let shows = |by, text| {
        let mut run = Run::new(by, &[row(1, 10, 0, 0)]);
        let inbound = inbound_row(1, 9900, 100);
        run.view.take(&Item::Row(Row::In(inbound))).unwrap();
        run.tick();
        let screen = run.screen();
        let selected = screen.lines().find(|line| line.starts_with('>')).unwrap();
        assert!(
            selected.contains("100 ") && selected.ends_with(text),
            "{screen}"
        );
    };
    shows(None, "40001 <- 10.0.0.2:443");
    shows(Some(GroupBy::Remote), " 10.0.0.2");
}

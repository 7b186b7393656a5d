use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use proptest::prelude::{Rng, RngExt};
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::server::{MAX_CLIENTS, MAX_REQUEST};
use super::*;
use crate::event::{Health, Owner, Totals, Trigger, Warning};
use crate::output::row::Row;
use crate::output::samples::{row, summary};
use crate::report::{Connection, DelayHistogram, TimeoutCause, Update};
use least_core::testing::script::Script;

fn scrape(totals: &Registry) -> Scrape {
    super::scrape(totals, &Registry::new(None, cap(1)))
}

/// The series of a page, by name and labels, without the common prefix.
fn series(counters: &Registry) -> BTreeMap<String, f64> {
    let mut all = BTreeMap::new();
    for line in scrape(counters).text().lines() {
        if let Some(line) = line.strip_prefix("least_bpf_") {
            let (name, value) = line.rsplit_once(' ').unwrap();
            let twice = all.insert(name.to_owned(), value.parse().unwrap());
            assert_eq!(twice, None, "{name}");
        }
    }
    all
}

fn sum(series: &BTreeMap<String, f64>, wanted: impl Fn(&str) -> bool) -> f64 {
    let wanted = series.iter().filter(|(name, _)| wanted(name));
    wanted.map(|(_, value)| value).sum()
}

fn cap(groups: usize) -> GroupLimit {
    GroupLimit {
        groups,
        ttl: Duration::from_secs(600),
    }
}

fn of_process(id: u64, name: &str, sent: u64) -> Connection {
    let mut row = row(id, sent, 0, 0);
    row.open.owner.comm = Some(name.into());
    row
}

/// A connection's events. An unruly one also takes back what it has said.
fn life(rng: &mut impl Rng, unruly: bool) -> Vec<Kind> {
    let mut script = Script::sent(1..200).rtt(10);
    for round in 0..rng.random_range(0..8) {
        let (first, now) = (1 + round * 10, u64::from(round) * 1000);
        let trigger = Trigger::ALL[rng.random_range(0..5)];
        script = script.at(now + 300).ack(first).resend(first, trigger);
        script = script.amend_resend(|copy| copy.waited_us = 200_001);
        script = script.at(now + 320).ack(first + 10);
        if rng.random() {
            script = script.dsack(first..first + 1);
        }
    }
    let mut kinds = vec![Kind::Open(Box::new(row(1, 0, 0, 0).open))];
    let mut totals = Totals::default();
    for (_, kind) in script.steps(0) {
        kinds.push(kind);
        totals.segments_sent += rng.random_range(1..30);
        match rng.random_range(0..if unruly { 12 } else { 6 }) {
            0 => kinds.push(Kind::Owner(Box::new(Owner {
                comm: Some(rng.random_range(0..6).to_string().into()),
                ..Owner::default()
            }))),
            1 => totals.local_drops = Some(totals.local_drops.unwrap_or(0) + 1),
            6 => totals.segments_sent /= 2,
            7 => totals.unreported += 2,
            8 => totals.socket_dsacks = Some(totals.socket_dsacks.unwrap_or(0) + 3),
            9 => kinds.push(Kind::Warning(Warning::AcksUnseen)),
            _ => {}
        }
        kinds.push(Kind::Totals(Box::new(totals)));
    }
    let forgotten = unruly && rng.random_ratio(1, 4);
    kinds.push(if forgotten { Kind::Forget } else { Kind::Close });
    kinds
}

/// Plays interleaved connections, and tells whether anything was overcounted.
fn play(seed: u8, unruly: bool) -> bool {
    let rng = &mut TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
    let mut lives: Vec<_> = (0..6).map(|_| life(rng, unruly).into_iter()).collect();
    let mut tracker = Tracker::default();
    let mut counters = Registry::new(Some(GroupBy::Process), cap(4));
    let mut before = series(&counters);
    for time in (0..).step_by(10_000_000) {
        let which = rng.random_range(0..lives.len());
        if let Some(kind) = lives[which].next() {
            let connection = which as u64;
            tracker.observe(&Event {
                time,
                connection,
                kind,
            });
        }
        for update in tracker.updates() {
            if let Update::Closed(row) = update {
                counters.closed(&Row::Out(*row));
            }
        }
        let ended = lives.iter().all(|life| life.len() == 0);
        if ended || rng.random_ratio(1, 8) {
            counters.refresh(tracker.connections().map(Row::Out));
            let now = series(&counters);
            for (name, value) in before.iter().filter(|(name, _)| name.contains("_total")) {
                assert!(now[name] >= *value, "seed {seed}: {name} fell");
            }
            before = now;
        }
        if ended {
            break;
        }
    }

    let summary = tracker.summary();
    let (figures, causes) = (&summary.figures, &summary.figures.causes);
    for (counter, reported) in [
        ("connections", summary.connections as f64),
        ("segments_sent", figures.segments_sent as f64),
        ("segments_retransmitted", figures.retransmitted as f64),
        ("segments_lost", figures.lost as f64),
        ("segments_spurious", figures.spurious() as f64),
        ("local_drops", figures.local_drops.unwrap_or(0) as f64),
        ("stalled_seconds", causes.stalled.as_secs_f64()),
        ("timeouts", causes.timeout_count() as f64),
    ] {
        let counted = sum(&before, |name| {
            name.starts_with(&format!("{counter}_total"))
        });
        let excess = before[&format!("overcounted_total{{counter=\"{counter}\"}}")];
        let error = counted - excess - reported;
        assert!(
            error.abs() < 1e-7,
            "seed {seed}: {counter} is off by {error}"
        );
    }
    for cause in TimeoutCause::ALL.into_iter().filter(|_| !unruly) {
        let label = format!("cause=\"{}\"", cause.code());
        let counted = sum(&before, |name| name.contains(&label));
        assert_eq!(counted, causes.timeouts[cause as usize] as f64);
    }
    sum(&before, |name| name.starts_with("overcounted")) > 0.0
}

#[test]
fn counters_rise_to_the_final_report() {
    assert!((0..50).all(|seed| !play(seed, false)));
}

#[test]
fn what_is_taken_back_is_told_apart() {
    assert!((0..50).filter(|&seed| play(seed, true)).count() > 25);
}

#[test]
fn a_new_owner_gets_only_what_comes_later() {
    let mut counters = Registry::new(Some(GroupBy::Process), cap(9));
    counters.refresh([Row::Out(of_process(1, "parent", 10))].into_iter());
    counters.closed(&Row::Out(of_process(1, "child", 25)));
    let series = series(&counters);
    assert_eq!(series[r#"segments_sent_total{process="parent"}"#], 10.0);
    assert_eq!(series[r#"segments_sent_total{process="child"}"#], 15.0);
}

#[test]
fn groups_past_the_cap_share_a_bucket() {
    let mut counters = Registry::new(Some(GroupBy::Process), cap(2));
    let (others, fixed) = (
        r#"segments_sent_total{process="(all others)"}"#,
        series(&counters),
    );
    assert_eq!(fixed[others], 0.0);
    for (id, name) in (1..).zip(["a", "b", "c", "d", "a"]) {
        counters.closed(&Row::Out(of_process(id, name, id)));
    }
    let series = series(&counters);
    assert_eq!(series[r#"segments_sent_total{process="a"}"#], 6.0);
    assert_eq!(series[others], 7.0);
    assert_eq!(series.len(), fixed.len() + 2 * series::SERIES.len());
}

#[test]
fn doubts_have_series_from_the_start() {
    let mut counters = Registry::new(None, cap(1));
    let start = series(&counters);
    let mut doubtful = row(1, 5, 0, 0);
    doubtful.figures.warnings.insert(Warning::AcksUnseen);
    counters.health(&Health {
        events_dropped: 3,
        connections_missed: 2,
        ..Health::default()
    });
    (0..2).for_each(|_| counters.refresh([Row::Out(doubtful.clone())].into_iter()));
    let open = series(&counters);
    assert!(open.keys().eq(start.keys()));
    assert_eq!(open["events_dropped_total"], 3.0);
    assert_eq!(open["connections_missed_total"], 2.0);
    assert_eq!(open[r#"warning_active{warning="connections_missed"}"#], 1.0);
    assert_eq!(open[r#"warning_active{warning="acks_unseen"}"#], 1.0);

    counters.closed(&Row::Out(doubtful.clone()));
    counters.refresh([].into_iter());
    let closed = series(&counters);
    assert_eq!(closed[r#"warning_active{warning="acks_unseen"}"#], 0.0);
    assert_eq!(
        closed[r#"connections_warned_total{warning="acks_unseen"}"#],
        1.0
    );
}

#[test]
fn names_stay_text() {
    let mut counters = Registry::new(Some(GroupBy::Process), cap(9));
    let long = ["a", "b"].map(|end| "x".repeat(300) + end);
    for name in ["\"} 1\n\x1b[2J\\", "(all others)", &long[0], &long[1]] {
        counters.closed(&Row::Out(of_process(1, name, 1)));
    }
    let series = series(&counters);
    let of = |label: &str| series[&format!("segments_sent_total{{process=\"{label}\"}}")];
    assert_eq!(of(r#"\"} 1\\n\\x1b[2J\\\\"#), 1.0);
    assert_eq!((of(r"\\x28all others)"), of("(all others)")), (1.0, 0.0));
    assert_eq!(of(&("x".repeat(254) + "..")), 2.0);
}

fn server(counters: &Registry) -> Server {
    Server::start(([127, 0, 0, 1], 0).into(), scrape(counters)).unwrap()
}

fn send(server: &Server, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server.address).unwrap();
    // Less than the server's own limit, so that no test passes by waiting that out.
    stream
        .set_read_timeout(Some(Duration::from_secs(8)))
        .unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

fn ask(server: &Server, request: &str) -> String {
    std::io::read_to_string(send(server, request)).unwrap()
}

const GET: &str = "GET /metrics HTTP/1.1\r\n\r\n";

#[test]
fn requests_get_their_status() {
    let server = server(&Registry::new(None, cap(1)));
    let endless = format!("GET /{}", "x".repeat(MAX_REQUEST));
    for (request, status) in [
        (GET, "200"),
        ("GET /metrics?a=b HTTP/1.0\r\n\r\n", "200"),
        ("GET / HTTP/1.1\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("\x16\x03\x01", "400"),
        (&endless, "431"),
    ] {
        assert_eq!(&ask(&server, request)[9..12], status);
    }
    assert!(ask(&server, "HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
}

#[test]
fn a_client_that_stops_reading_holds_nobody_up() {
    // Some 16 MB, which is more than the sockets' buffers take.
    let mut large = Registry::new(Some(GroupBy::Process), cap(4000));
    (0..4000).for_each(|id| large.closed(&Row::Out(of_process(id, &format!("{id:250}"), 1))));
    let server = server(&large);
    let mut stuck = send(&server, GET);
    stuck.read_exact(&mut [0]).unwrap();
    server.publish(scrape(&Registry::new(None, cap(1))));
    assert!(ask(&server, GET).contains("\nleast_bpf_segments_sent_total 0\n"));
}

#[test]
fn findings_are_summed_over_their_peers_and_a_clean_run_has_none() {
    let gauges = |lost| {
        let mut rows = [row(1, 1000, lost, lost), row(2, 1000, lost, lost)];
        rows[1].open.remote = "10.0.0.3:443".parse().unwrap();
        let mut counters = Registry::new(None, cap(1));
        counters.summary(&summary(&rows));
        let mut all = series(&counters);
        all.retain(|name, _| name.starts_with("finding_"));
        all
    };
    let labels = r#"{code="path_loss",direction="out",cause="",reason="",device=""}"#;
    assert_eq!(gauges(7)[&format!("finding_packets{labels}")], 14.0);
    assert_eq!(gauges(7)[&format!("finding_connections{labels}")], 2.0);
    assert_eq!(gauges(0), BTreeMap::new());
}

#[test]
fn the_histogram_of_delays_is_cumulative_and_never_falls() {
    let mut delays = DelayHistogram::default();
    (delays.counts[1], delays.counts[5], delays.counts[10]) = (3, 2, 1);
    delays.total = Duration::from_millis(70_500);
    let mut lossy = row(1, 1000, 6, 6);
    lossy.figures.delays_settled = Some(Box::new(delays));
    let mut counters = Registry::new(None, cap(1));
    counters.summary(&summary(&[lossy]));
    counters.summary(&summary(&[]));
    let all = series(&counters);
    let up_to =
        |bound| all[&format!(r#"loss_delay_seconds_bucket{{direction="out",le="{bound}"}}"#)];
    assert_eq!(
        ["0.001", "0.005", "0.3", "+Inf"].map(up_to),
        [0.0, 3.0, 5.0, 6.0]
    );
    assert_eq!(all[r#"loss_delay_seconds_sum{direction="out"}"#], 70.5);
}

#[test]
fn the_oldest_client_gives_way() {
    let server = server(&Registry::new(None, cap(1)));
    let mut idle: Vec<_> = (0..MAX_CLIENTS).map(|_| send(&server, "")).collect();
    assert!(ask(&server, GET).starts_with("HTTP/1.1 200"));
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn idle_groups_give_their_places_up_and_the_sum_holds() {
    const SECOND: u64 = 1_000_000_000;
    let mut counters = Registry::new(Some(GroupBy::Process), cap(1000));
    let mut steady = of_process(0, "steady", 5);
    steady.is_final = false;
    counters.refresh([Row::Out(steady.clone())].into_iter());
    let (mut brief, mut sizes) = (of_process(1, "", 3), Vec::new());
    for index in 1..=100_000 {
        counters.set_time(Time(index * SECOND));
        brief.open.owner.comm = Some(format!("pod-{index:06}").into());
        counters.closed(&Row::Out(brief.clone()));
        sizes.extend((index % 20_000 == 0).then(|| series(&counters).len()));
    }
    assert_eq!(sizes, [sizes[0]; 5]);
    let all = series(&counters);
    let sent = |label: &str| all[&format!("segments_sent_total{{process={label}}}")];
    // A group with an open connection is not idle.
    assert_eq!(
        [r#""steady""#, r#""pod-100000""#, r#""(all others)""#].map(sent),
        [5.0, 3.0, 0.0]
    );
    assert_eq!(
        sum(&all, |name| name.starts_with("segments_sent_total")),
        300_005.0
    );
}

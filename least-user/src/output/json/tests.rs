use std::time::Duration;

use serde_json::Value;

use super::*;
use crate::event::Warning;
use crate::output::samples::{choice, closed, play, report_open, row, summary, tracker};
use crate::output::{Format, GroupBy};
use crate::report::Connection;

fn finish(json: &mut dyn Output, by: Option<GroupBy>, rows: &[Connection]) -> io::Result<()> {
    play(json, choice(Format::Json, by), by, rows, &summary(rows))
}

fn written(write: impl FnOnce(&mut dyn Output) -> io::Result<()>) -> String {
    let mut out = Vec::new();
    write(&mut Json::new(&mut out)).unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn a_connection_and_its_summary() {
    let mut row = row(7, 5000, 120, 50);
    row.open.remote = "[fd00::1]:443".parse().unwrap();
    row.open.owner.cgroup = Some("/system.slice/nginx.service".into());
    row.figures.lost_max = 55;
    row.figures.causes.loss_periods.0[2] = 1;
    row.figures.lost_paper = 61;
    row.figures.causes.retransmits = [100, 2, 3, 14, 1];
    row.figures.rtt_min = Some(Duration::from_micros(4250));
    row.figures.warnings.insert(Warning::Unsettled);
    let counters = concat!(
        r#""segments_sent":5000,"retransmitted":120,"spurious":70,"lost":50,"loss_rate":0.01,"#,
        r#""lost_min":50,"lost_max":55,"unacknowledged":0,"discarded_by_peer":0,"#,
        r#""lost_paper":61,"retransmits":{"fast":100,"#,
        r#""tail_probe":2,"timeout":3,"after_timeout":14,"other":1},"timeouts":{"total":0,"#,
        r#""spurious":0,"lost_retransmit":0,"small_window":0,"multiple_losses":0,"#,
        r#""silence":0,"other":0},"lost_retransmits":0,"max_backoff":0,"#,
        r#""stalled_ms":0.0,"repaired_without_timeout":null,"loss_periods":{"3-4":1},"#,
        r#""loss_distances":{},"control_retransmits":0,"#,
        r#""rtt_min_ms":4.25,"local_drops":null,"avoidable_timeouts":null,"#,
        r#""host_drops":null,"zero_window_ms":0,"warnings":["unsettled"],"#,
        r#""mtu_remainders":0,"dropped_elsewhere":0,"delays":0,"delayed_ms":0.0,"#,
        r#""max_delay_ms":0.0,"first_loss_at":null,"last_loss_at":null"#,
    );
    let loss = "The path to [fd00::1]:443 (nginx) lost 50 segments (1.00%; could be 50 to 55) \
                on 1 connection.";
    let needless = "58% of 120 retransmissions to [fd00::1]:443 (nginx) were needless.";
    let finding = |code, text, packets, [count, time]: [&str; 2]| {
        format!(r#"{{"code":"{code}","text":"{text}","direction":"out","remote":"fd00::1","#)
            + &format!(r#""cause":null,"packets":{packets},"connections":1,"since":null,"#)
            + &format!(r#""until":null,"ongoing":false,"delays":{count},"delayed_ms":{time},"#)
            + &format!(r#""max_delay_ms":{time},"#)
            + r#""reason":null,"netns":null,"device":null}"#
    };
    let expected = [
        r#"{"schema":1,"type":"connection","final":true,"id":7,"local":"10.0.0.1:40007","#,
        r#""remote":"[fd00::1]:443","pid":812,"comm":"nginx","#,
        r#""cgroup":"/system.slice/nginx.service","netns":null,"#,
        r#""unit":null,"container":null,"pod":null,"partial":false,"#,
        r#""method":"dsack","limited_transmit":null,"#,
        counters,
        r#","cause":null,"policed_bps":null,"ended_by":null,"started_at":null,"ended_at":null}"#,
        "\n",
        r#"{"schema":1,"type":"summary","final":true,"elapsed_s":10.0,"connections":1,"#,
        r#""segments_received":0,"#,
        counters,
        r#","events_dropped":0,"connections_missed":0,"programs_skipped":0,"#,
        r#""packets_skipped":{},"#,
        r#""inbound":null,"handshakes":{"retried":0,"failed":0,"unlisted":0,"#,
        r#""listen_overflows":0,"dropped_here":0,"delayed_ms":0},"listeners":[],"ended_by":{"fin":0,"peer_reset":0,"#,
        r#""local_reset":0,"timeout":0},"cause":null,"conclusion":"loss","#,
        &format!(r#""finding":"{loss} {needless}","findings":["#),
        &finding("path_loss", loss, 50, ["0", "0.0"]),
        ",",
        &finding("needless", needless, 70, ["null"; 2]),
        "]}",
        "\n",
    ];
    let text = written(|json| finish(json, None, &[row]));
    assert_eq!(text, expected.concat());
}

#[test]
fn a_run_that_sent_nothing_has_no_loss_rate() {
    let line: Value = written(|json| finish(json, None, &[])).parse().unwrap();
    assert_eq!(line.get("loss_rate"), Some(&Value::Null));
}

#[test]
fn an_interim_report_is_not_final() {
    let text =
        written(|json| report_open(json, choice(Format::Json, None).printed(), &tracker(300)));
    let lines: Vec<Value> = text.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(lines.len(), 2);
    for (line, kind) in lines.iter().zip(["connection", "summary"]) {
        assert_eq!(line["type"], kind);
        assert_eq!(line["final"], false);
        assert_eq!(line["segments_sent"], 300);
    }
}

#[test]
fn a_hostile_name_is_written_in_ascii_and_reads_back_whole() {
    let name = "\x1b[2J\n\"\\\x7f\u{9b}\u{202e}日🦀";
    let mut row = row(1, 1, 0, 0);
    row.open.owner.comm = Some(name.into());
    let text = written(|json| json.take(&closed(&row)));
    assert!(text.trim_end().bytes().all(|byte| byte.is_ascii_graphic()));
    assert_eq!(text.parse::<Value>().unwrap()["comm"], name);
}

#[test]
fn a_write_error_keeps_its_kind() {
    let full: &mut [u8] = &mut [0; 10];
    let error = finish(&mut Json::new(full), None, &[]).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::WriteZero);
}

#[test]
fn groups_come_between_the_connections_and_the_summary() {
    let rows = [row(1, 100, 5, 2), row(2, 300, 1, 1)];
    let text = written(|json| finish(json, Some(GroupBy::Port), &rows));
    let lines: Vec<Value> = text.lines().map(|line| line.parse().unwrap()).collect();
    let types: Vec<_> = lines.iter().map(|line| &line["type"]).collect();
    assert_eq!(types, ["connection", "connection", "group", "summary"]);
    assert_eq!([&lines[2]["group_by"], &lines[2]["group"]], ["port", "443"]);
    assert_eq!([&lines[2]["connections"], &lines[2]["lost"]], [2, 3]);
}

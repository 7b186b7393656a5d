//! JSON Lines. The types here are the schema, so that no change to the core can alter it.

use std::io::{self, Write};
use std::net::SocketAddr;

use serde::{Serialize, Serializer};

use super::Output;
use super::finding::finding;
use crate::Tracker;
use crate::event::{Trigger, Warning, Warnings};
use crate::report::{
    Connection, Figures, Histogram, Judged, Judgment, Summary, TimeoutCause, Update,
};

/// Goes up when a field is removed or changes its meaning, not when one is added.
const SCHEMA: u32 = 1;

pub(super) struct Json<W> {
    out: W,
}

impl<W: Write> Json<W> {
    pub(super) fn new(out: W) -> Self {
        Self { out }
    }

    fn line(&mut self, object: &impl Serialize) -> io::Result<()> {
        object.serialize(&mut serde_json::Serializer::with_formatter(
            &mut self.out,
            Ascii,
        ))?;
        self.out.write_all(b"\n")
    }
}

impl<W: Write> Output for Json<W> {
    fn update(&mut self, update: &Update) -> io::Result<()> {
        match update {
            Update::Closed(row) => self.line(&ConnectionLine::new(row)),
            Update::Judged(judged) => self.line(&EventLine::new(judged)),
        }
    }

    fn interim(&mut self, tracker: &Tracker) -> io::Result<()> {
        for row in tracker.connections() {
            self.line(&ConnectionLine::new(&row))?;
        }
        self.line(&SummaryLine::new(&tracker.summary(), false))?;
        self.flush()
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        self.line(&SummaryLine::new(summary, true))?;
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[derive(Serialize)]
struct ConnectionLine<'a> {
    schema: u32,
    r#type: &'static str,
    r#final: bool,
    id: u64,
    local: SocketAddr,
    remote: SocketAddr,
    pid: Option<u32>,
    comm: Option<&'a str>,
    cgroup: Option<&'a str>,
    netns: Option<u64>,
    partial: bool,
    method: &'static str,
    #[serde(flatten)]
    counters: Counters,
}

impl<'a> ConnectionLine<'a> {
    fn new(row: &'a Connection) -> Self {
        let (open, owner) = (&row.open, &row.open.owner);
        Self {
            schema: SCHEMA,
            r#type: "connection",
            r#final: row.is_final,
            id: row.id,
            local: open.local,
            remote: open.remote,
            pid: owner.pid,
            comm: owner.comm.as_deref(),
            cgroup: owner.cgroup.as_deref(),
            netns: open.netns,
            partial: open.partial,
            method: row.method.code(),
            counters: Counters::new(&row.figures),
        }
    }
}

#[derive(Serialize)]
struct SummaryLine {
    schema: u32,
    r#type: &'static str,
    r#final: bool,
    elapsed_s: f64,
    connections: u64,
    segments_received: u64,
    #[serde(flatten)]
    counters: Counters,
    events_dropped: u64,
    connections_missed: u64,
    programs_skipped: u64,
    finding: Option<String>,
}

impl SummaryLine {
    fn new(summary: &Summary, is_final: bool) -> Self {
        Self {
            schema: SCHEMA,
            r#type: "summary",
            r#final: is_final,
            elapsed_s: summary.elapsed.as_micros() as f64 / 1e6,
            connections: summary.connections,
            segments_received: summary.segments_received,
            counters: Counters::new(&summary.figures),
            events_dropped: summary.health.events_dropped,
            connections_missed: summary.health.connections_missed,
            programs_skipped: summary.health.programs_skipped,
            finding: (summary.connections > 0).then(|| finding(&summary.figures)),
        }
    }
}

#[derive(Serialize)]
struct EventLine {
    schema: u32,
    r#type: &'static str,
    id: u64,
    local: SocketAddr,
    remote: SocketAddr,
    at_s: f64,
    #[serde(flatten)]
    detail: Detail,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Detail {
    Retransmit {
        seq: u32,
        bytes: u32,
        trigger: &'static str,
        attempt: u32,
        verdict: &'static str,
        evidence: &'static str,
        certain: bool,
    },
    Timeout {
        cause: &'static str,
        stalled_ms: f64,
        backoff: u32,
        outstanding: u32,
    },
}

impl EventLine {
    fn new(judged: &Judged) -> Self {
        let (r#type, detail) = match judged.what {
            Judgment::Retransmit(ruling) => (
                "retransmit",
                Detail::Retransmit {
                    seq: ruling.range.start.0,
                    bytes: ruling.range.len(),
                    trigger: ruling.trigger.code(),
                    attempt: ruling.attempt,
                    verdict: ruling.verdict.code(),
                    evidence: ruling.evidence.code(),
                    certain: ruling.certain,
                },
            ),
            Judgment::Timeout(timeout) => (
                "timeout",
                Detail::Timeout {
                    cause: timeout.cause.code(),
                    stalled_ms: timeout.stalled.as_micros() as f64 / 1e3,
                    backoff: timeout.backoff,
                    outstanding: timeout.outstanding,
                },
            ),
        };
        Self {
            schema: SCHEMA,
            r#type,
            id: judged.id,
            local: judged.open.local,
            remote: judged.open.remote,
            at_s: (judged.at / 1000) as f64 / 1e6,
            detail,
        }
    }
}

/// What a connection and the summary have in common.
#[derive(Serialize)]
struct Counters {
    segments_sent: u64,
    retransmitted: u64,
    spurious: u64,
    lost: u64,
    loss_rate: Option<f64>,
    lost_min: u64,
    lost_max: u64,
    lost_paper: u64,
    #[serde(serialize_with = "by_trigger")]
    retransmits: [u64; Trigger::ALL.len()],
    #[serde(serialize_with = "by_cause")]
    timeouts: [u64; TimeoutCause::ALL.len()],
    lost_retransmits: u64,
    max_backoff: u32,
    stalled_ms: f64,
    repaired_without_timeout: Option<f64>,
    #[serde(serialize_with = "by_size")]
    loss_periods: Histogram,
    #[serde(serialize_with = "by_size")]
    loss_distances: Histogram,
    control_retransmits: u64,
    rtt_min_ms: Option<f64>,
    local_drops: Option<u64>,
    #[serde(serialize_with = "codes")]
    warnings: Warnings,
}

impl Counters {
    fn new(figures: &Figures) -> Self {
        Self {
            segments_sent: figures.segments_sent,
            retransmitted: figures.retransmitted,
            spurious: figures.spurious(),
            lost: figures.lost,
            loss_rate: figures.loss_rate(),
            lost_min: figures.lost_min,
            lost_max: figures.lost_max,
            lost_paper: figures.lost_paper,
            retransmits: figures.causes.retransmits,
            timeouts: figures.causes.timeouts,
            lost_retransmits: figures.causes.lost_retransmits,
            max_backoff: figures.causes.max_backoff,
            stalled_ms: figures.causes.stalled.as_micros() as f64 / 1e3,
            repaired_without_timeout: figures.causes.share_without_timeout(),
            loss_periods: figures.causes.loss_periods,
            loss_distances: figures.causes.loss_distances,
            control_retransmits: figures.control_retransmits,
            rtt_min_ms: figures.rtt_min.map(|rtt| rtt.as_nanos() as f64 / 1e6),
            local_drops: figures.local_drops,
            warnings: figures.warnings,
        }
    }
}

fn by_trigger<S: Serializer>(counts: &[u64], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(Trigger::ALL.into_iter().map(Trigger::code).zip(counts))
}

fn by_cause<S: Serializer>(counts: &[u64], out: S) -> Result<S::Ok, S::Error> {
    let total = counts.iter().sum();
    let causes = TimeoutCause::ALL.into_iter().map(TimeoutCause::code);
    out.collect_map([("total", &total)].into_iter().chain(causes.zip(counts)))
}

/// Leaves the empty buckets out.
fn by_size<S: Serializer>(histogram: &Histogram, out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(histogram.buckets().filter(|&(_, count)| count > 0))
}

fn codes<S: Serializer>(warnings: &Warnings, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(warnings.iter().map(Warning::code))
}

/// Escapes all but ASCII: JSON allows bare C1 and bidirectional controls, which a terminal obeys.
struct Ascii;

impl serde_json::ser::Formatter for Ascii {
    fn write_string_fragment<W>(&mut self, out: &mut W, text: &str) -> io::Result<()>
    where
        W: Write + ?Sized,
    {
        if text.bytes().all(|byte| byte < 0x7f) {
            return out.write_all(text.as_bytes());
        }
        text.encode_utf16().try_for_each(|unit| match unit {
            ..0x7f => out.write_all(&[unit as u8]),
            _ => write!(out, "\\u{unit:04x}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use serde_json::Value;

    use super::super::samples::{closed, row, summary, tracker};
    use super::*;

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
        row.figures.causes.loss_periods.add(3);
        row.figures.lost_paper = 61;
        row.figures.causes.retransmits = [100, 2, 3, 14, 1];
        row.figures.rtt_min = Some(Duration::from_micros(4250));
        row.figures.warnings.insert(Warning::Unsettled);
        let counters = concat!(
            r#""segments_sent":5000,"retransmitted":120,"spurious":70,"lost":50,"loss_rate":0.01,"#,
            r#""lost_min":50,"lost_max":55,"lost_paper":61,"retransmits":{"fast":100,"#,
            r#""tail_probe":2,"timeout":3,"after_timeout":14,"other":1},"timeouts":{"total":0,"#,
            r#""spurious":0,"lost_retransmit":0,"small_window":0,"multiple_losses":0,"#,
            r#""silence":0,"other":0},"lost_retransmits":0,"max_backoff":0,"#,
            r#""stalled_ms":0.0,"repaired_without_timeout":null,"loss_periods":{"3-4":1},"#,
            r#""loss_distances":{},"control_retransmits":0,"#,
            r#""rtt_min_ms":4.25,"local_drops":null,"warnings":["unsettled"]"#,
        );
        let expected = [
            r#"{"schema":1,"type":"connection","final":true,"id":7,"local":"10.0.0.1:40007","#,
            r#""remote":"[fd00::1]:443","pid":812,"comm":"nginx","#,
            r#""cgroup":"/system.slice/nginx.service","netns":null,"partial":false,"#,
            r#""method":"dsack","#,
            counters,
            "}\n",
            r#"{"schema":1,"type":"summary","final":true,"elapsed_s":10.0,"connections":1,"#,
            r#""segments_received":0,"#,
            counters,
            r#","events_dropped":0,"connections_missed":0,"programs_skipped":0,"#,
            r#""finding":"58% of retransmissions were needless: the path lost about 1.00% of the "#,
            r#"segments."}"#,
            "\n",
        ];
        let text = written(|json| {
            json.update(&closed(&row))?;
            json.finish(&summary(&[row]))
        });
        assert_eq!(text, expected.concat());
    }

    #[test]
    fn a_run_that_sent_nothing_has_no_loss_rate() {
        let line: Value = written(|json| json.finish(&summary(&[]))).parse().unwrap();
        assert_eq!(line.get("loss_rate"), Some(&Value::Null));
    }

    #[test]
    fn an_interim_report_is_not_final() {
        let text = written(|json| json.interim(&tracker(300)));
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
        let text = written(|json| json.update(&closed(&row)));
        assert!(text.trim_end().bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(text.parse::<Value>().unwrap()["comm"], name);
    }

    #[test]
    fn a_write_error_keeps_its_kind() {
        let full: &mut [u8] = &mut [0; 10];
        let error = Json::new(full).finish(&summary(&[])).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::WriteZero);
    }
}

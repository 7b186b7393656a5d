//! Prometheus's text format, version 0.0.4.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;

use super::counters::{Count, Counts, RETIRED, Snapshot};
use crate::event::{EndedBy, Warning};
use crate::report::{Cause, TimeoutCause};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The counters that have series for each group: what, the middle of the name, and the help.
#[rustfmt::skip]
const GROUPED: [(Count, &str, &str); 15] = [
    (Count::Connections, "connections", "Connections that sent data."),
    (Count::Sent, "segments_sent", "Data segments put on the path, retransmissions included."),
    (Count::Retransmitted, "segments_retransmitted", "Data segments sent again."),
    (Count::Lost, "segments_lost", "Segments that never reached the receiver, once settled."),
    (Count::Spurious, "segments_spurious", "Surplus copies that reached the receiver, once settled."),
    (Count::LocalDrops, "local_drops", "Segments that this host refused to send."),
    (Count::StalledMicros, "stalled_seconds", "Time spent waiting for the retransmission timer."),
    (Count::Timeouts, "timeouts", "Retransmission timeouts by cause, once settled."),
    (Count::LostByCause, "segments_lost_by_cause", "Lost segments of the connections whose loss has a named cause."),
    (Count::Received, "segments_received", "Data segments that came from peers."),
    (Count::InboundLost, "inbound_segments_lost", "Segments from peers that never reached this host, once settled."),
    (Count::HostDrops, "host_drops", "Data segments that this host's kernel dropped, in either direction."),
    (Count::ZeroWindowMicros, "zero_window_seconds", "Time that data waited behind a peer's closed window."),
    (Count::HandshakesRetried, "handshakes_retried", "Handshakes that sent a SYN or a SYN-ACK again."),
    (Count::HandshakesFailed, "handshakes_failed", "Attempts to connect that made no connection."),
];

impl Display for Snapshot {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.groups(out)?;
        self.peers.iter().try_for_each(|peers| peers.by_peer(out))?;
        self.host(out)?;
        self.doubts(out)
    }
}

impl Snapshot {
    /// Each group's labels and counts. The retired ones' were counted under their own names before,
    /// so they bear a second label, by which a rate can leave them out.
    fn labelled(&self) -> impl Iterator<Item = ([Option<(&str, &str)>; 2], &Counts)> {
        let named = |label| self.by.map(|by| (by.code(), label));
        let living = self
            .groups
            .iter()
            .map(move |(label, counts)| ([named(&**label), None], counts));
        living.chain(
            self.retired
                .iter()
                .map(move |counts| ([named(RETIRED), Some(("retired", "true"))], counts)),
        )
    }

    fn by_peer(&self, out: &mut Formatter) -> fmt::Result {
        let help = "Lost segments by peer and direction, for the peers that have lost any.";
        let mut family = Family::counter(out, "peer_segments_lost", help)?;
        for (peer, counts) in self.labelled() {
            for (direction, count) in [("out", Count::Lost), ("in", Count::InboundLost)] {
                family.sample(
                    peer.into_iter().flatten().chain([("direction", direction)]),
                    counts[count as usize],
                )?;
            }
        }
        Ok(())
    }

    fn groups(&self, out: &mut Formatter) -> fmt::Result {
        for (count, name, help) in GROUPED {
            let mut family = Family::counter(out, name, help)?;
            for (group, counts) in self.labelled() {
                for (index, &value) in counts[span(count)].iter().enumerate() {
                    let cause = match count {
                        Count::Timeouts => Some(("cause", TimeoutCause::ALL[index].code())),
                        Count::LostByCause => Some(("cause", Cause::ALL[index].code())),
                        _ => None,
                    };
                    family.sample(
                        group.into_iter().chain([cause]).flatten(),
                        Value(count, value),
                    )?;
                }
            }
        }
        Ok(())
    }

    fn host(&self, out: &mut Formatter) -> fmt::Result {
        let help = "Segments and ACKs that this host's kernel dropped, by its own reason.";
        let mut family = Family::counter(out, "host_drop_reasons", help)?;
        for ((direction, reason), count) in &self.drops {
            family.sample([("direction", *direction), ("reason", reason)], count)?;
        }
        let mut family =
            Family::counter(out, "connections_ended", "Connections by how they ended.")?;
        for (end, count) in EndedBy::ALL.into_iter().zip(self.ends) {
            family.sample([("by", end.code())], count)?;
        }
        let help = "SYNs and last ACKs of handshakes that listeners dropped.";
        Family::counter(out, "listen_overflows", help)?.sample([], self.listen_overflows)
    }

    fn doubts(&self, out: &mut Formatter) -> fmt::Result {
        let help = "The part of a counter that later proved too much, in that counter's unit.";
        let mut family = Family::counter(out, "overcounted", help)?;
        for (count, name, _) in GROUPED {
            let excess = self.overcounted[span(count)].iter().sum();
            family.sample([("counter", name)], Value(count, excess))?;
        }

        let help = "Connections that got this warning.";
        let mut family = Family::counter(out, "connections_warned", help)?;
        for &warning in Warning::ALL {
            family.sample([("warning", warning.code())], self.warned[warning as usize])?;
        }
        let help = "1 while the run or an open connection has this warning.";
        let mut family = Family::new(out, "least_bpf_warning_active".into(), "gauge", help)?;
        for &warning in Warning::ALL {
            let active = u8::from(self.active.contains(warning));
            family.sample([("warning", warning.code())], active)?;
        }

        let health = &self.health;
        #[rustfmt::skip]
        let whole_run = [
            ("events_dropped", health.events_dropped, "Records that did not fit in the ring."),
            ("connections_missed", health.connections_missed, "Connections and processes that did not fit in a table."),
            ("programs_skipped", health.programs_skipped, "Runs of an eBPF program that the kernel skipped."),
            ("refreshes", self.refreshes, "Times that these metrics were brought up to date."),
        ];
        for (name, value, help) in whole_run {
            Family::counter(out, name, help)?.sample([], value)?;
        }
        Ok(())
    }
}

fn span(count: Count) -> Range<usize> {
    let first = count as usize;
    match count {
        Count::Timeouts => first..first + TimeoutCause::ALL.len(),
        Count::LostByCause => first..first + Cause::ALL.len(),
        _ => first..first + 1,
    }
}

/// A count in the unit of its metric.
struct Value(Count, u64);

impl Display for Value {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match *self {
            Self(Count::StalledMicros | Count::ZeroWindowMicros, micros) => {
                (micros as f64 / 1e6).fmt(out)
            }
            Self(_, count) => count.fmt(out),
        }
    }
}

/// A metric whose heading has been written.
struct Family<'a, 'b> {
    out: &'a mut Formatter<'b>,
    name: String,
}

impl<'a, 'b> Family<'a, 'b> {
    fn new(
        out: &'a mut Formatter<'b>,
        name: String,
        kind: &str,
        help: &str,
    ) -> Result<Self, fmt::Error> {
        writeln!(out, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
        Ok(Self { out, name })
    }

    fn counter(out: &'a mut Formatter<'b>, name: &str, help: &str) -> Result<Self, fmt::Error> {
        Self::new(out, format!("least_bpf_{name}_total"), "counter", help)
    }

    /// The labels' values must hold no line break.
    fn sample<'l>(
        &mut self,
        labels: impl IntoIterator<Item = (&'l str, &'l str)>,
        value: impl Display,
    ) -> fmt::Result {
        self.out.write_str(&self.name)?;
        let (mut before, mut end) = ('{', "");
        for (name, text) in labels {
            let text = text.replace('\\', r"\\").replace('"', "\\\"");
            write!(self.out, "{before}{name}=\"{text}\"")?;
            (before, end) = (',', "}");
        }
        writeln!(self.out, "{end} {value}")
    }
}

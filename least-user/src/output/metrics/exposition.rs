//! Writes the metrics in Prometheus's text format, version 0.0.4.

use std::fmt::{self, Display, Formatter};

use super::registry::{RETIRED, Registry, Snapshot};
use super::series::{SERIES, Series, Values, index_of};
use crate::event::{EndedBy, Warning};
use crate::output::counters::{INBOUND_LOST, LOST};
use crate::report::Direction;

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// All that a scrape shows.
pub(super) struct Scrape {
    all: Snapshot,
    by_peer: Snapshot,
}

impl Scrape {
    pub(super) fn new(all: &Registry, by_peer: &Registry) -> Self {
        Self {
            all: all.snapshot.clone(),
            by_peer: by_peer.snapshot.clone(),
        }
    }
}

impl Display for Scrape {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.all.groups(out)?;
        self.by_peer.loss_by_peer(out)?;
        self.all.host(out)?;
        self.all.warnings(out)
    }
}

impl Snapshot {
    /// Each group's labels and values. Retired groups were counted under their own names before, so
    /// their sum bears a second label, by which a query can leave it out.
    fn labelled(&self) -> impl Iterator<Item = ([Option<(&str, &str)>; 2], &Values)> {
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

    fn loss_by_peer(&self, out: &mut Formatter) -> fmt::Result {
        let help = "Lost segments by peer and direction, for the peers that have lost any.";
        let mut family = Family::counter(out, "peer_segments_lost", help)?;
        for (direction, metric) in [(Direction::Out, LOST), (Direction::In, INBOUND_LOST)] {
            let index = index_of(metric);
            for (peer, values) in self.labelled() {
                let labels = peer
                    .into_iter()
                    .flatten()
                    .chain([("direction", direction.code())]);
                family.sample(labels, values[index])?;
            }
        }
        Ok(())
    }

    fn groups(&self, out: &mut Formatter) -> fmt::Result {
        for (first, metric) in metrics() {
            let mut family = Family::counter(out, metric[0].name, metric[0].help)?;
            for (group, values) in self.labelled() {
                for (series, &value) in metric.iter().zip(&values[first..]) {
                    let cause = series.cause.map(|cause| ("cause", cause));
                    let labels = group.into_iter().chain([cause]).flatten();
                    family.sample(labels, in_unit(series, value))?;
                }
            }
        }
        Ok(())
    }

    fn host(&self, out: &mut Formatter) -> fmt::Result {
        let help = "Segments and ACKs that this host's kernel dropped, by its own reason.";
        let mut family = Family::counter(out, "host_drop_reasons", help)?;
        for ((direction, reason), count) in &self.drops {
            family.sample([("direction", direction.code()), ("reason", reason)], count)?;
        }
        let mut family =
            Family::counter(out, "connections_ended", "Connections by how they ended.")?;
        for (end, count) in EndedBy::ALL.into_iter().zip(self.ends) {
            family.sample([("by", end.code())], count)?;
        }
        let help = "SYNs and last ACKs of handshakes that listeners dropped.";
        Family::counter(out, "listen_overflows", help)?.sample([], self.listen_overflows)
    }

    fn warnings(&self, out: &mut Formatter) -> fmt::Result {
        let help = "The part of a counter that later proved too much, in that counter's unit.";
        let mut family = Family::counter(out, "overcounted", help)?;
        for (first, metric) in metrics() {
            let excess = self.overcounted[first..][..metric.len()].iter().sum();
            family.sample([("counter", metric[0].name)], in_unit(&metric[0], excess))?;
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

/// The series of each metric that groups have, with the index of the first.
fn metrics() -> impl Iterator<Item = (usize, &'static [Series])> {
    let metrics = SERIES.chunk_by(|a, b| a.name == b.name);
    metrics.map(|metric| (index_of(metric[0].name), metric))
}

fn in_unit(series: &Series, value: u64) -> String {
    if series.is_time {
        (value as f64 / 1e6).to_string()
    } else {
        value.to_string()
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
        let mut separator = '{';
        for (name, text) in labels {
            let text = text.replace('\\', r"\\").replace('"', "\\\"");
            write!(self.out, "{separator}{name}=\"{text}\"")?;
            separator = ',';
        }
        let end = if separator == ',' { "}" } else { "" };
        writeln!(self.out, "{end} {value}")
    }
}

//! Lists the metrics of a snapshot, for prometheus-client to write in Prometheus's text format.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{Counter, Gauge, Histogram};

use super::findings::{LABELS, Sum};
use super::registry::{RETIRED, Snapshot};
use super::series::{SERIES, Series, Values, index_of};
use crate::event::{EndedBy, Warning};
use crate::output::counters::{INBOUND_LOST, LOST};
use crate::report::{DelayHistogram, Direction};

type Labels<'a> = Vec<(&'a str, &'a str)>;

/// All that a scrape shows.
#[derive(Clone, Debug)]
pub(super) struct Scrape {
    pub(super) all: Snapshot,
    /// The rows that have settled loss, grouped by peer.
    pub(super) by_peer: Snapshot,
}

impl Scrape {
    pub(super) fn text(&self) -> String {
        let mut registry = prometheus_client::registry::Registry::with_prefix("least_bpf");
        registry.register_collector(Box::new(self.clone()));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
        text
    }
}

impl Collector for Scrape {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        by_group(&mut out, &self.all)?;
        loss_by_peer(&mut out, &self.by_peer)?;
        delays(&mut out, &self.all)?;
        host(&mut out, &self.all)?;
        findings(&mut out, &self.all)?;
        warnings(&mut out, &self.all)
    }
}

/// Each group's labels and values. Retired groups were counted under their own names before, so
/// their sum bears a second label, by which a query can leave it out.
fn groups(snapshot: &Snapshot) -> impl Iterator<Item = (Labels<'_>, &Values)> {
    let named = |label| Vec::from_iter(snapshot.by.map(|by| (by.code(), label)));
    let present = snapshot
        .groups
        .iter()
        .map(move |(label, values)| (named(&**label), values));
    let retired = [named(RETIRED), vec![("retired", "true")]].concat();
    present.chain(snapshot.retired.as_ref().map(|values| (retired, values)))
}

fn by_group(out: &mut DescriptorEncoder, snapshot: &Snapshot) -> fmt::Result {
    let mut excesses = Vec::new();
    for all_series in SERIES.chunk_by(|a, b| a.name == b.name) {
        let head = &all_series[0];
        let first = index_of(head.name);
        let mut metric = out.encode_descriptor(head.name, head.help, None, Counter)?;
        for (group, values) in groups(snapshot) {
            for (series, &value) in all_series.iter().zip(&values[first..]) {
                let mut labels = group.clone();
                labels.extend(series.cause.map(|cause| ("cause", cause)));
                sample_of(series, &mut metric, labels, value)?;
            }
        }
        let overcounted = &snapshot.overcounted[first..][..all_series.len()];
        excesses.push((head, overcounted.iter().sum()));
    }
    let help = "The part of a counter that later proved too much, in that counter's unit.";
    let mut metric = out.encode_descriptor("overcounted", help, None, Counter)?;
    for (series, excess) in excesses {
        sample_of(series, &mut metric, vec![("counter", series.name)], excess)?;
    }
    Ok(())
}

fn loss_by_peer(out: &mut DescriptorEncoder, snapshot: &Snapshot) -> fmt::Result {
    let help = "Lost segments by peer and direction, for the peers that have lost any.";
    let mut metric = out.encode_descriptor("peer_segments_lost", help, None, Counter)?;
    for (direction, name) in [(Direction::Out, LOST), (Direction::In, INBOUND_LOST)] {
        let index = index_of(name);
        for (mut labels, values) in groups(snapshot) {
            labels.push(("direction", direction.code()));
            sample(&mut metric, labels, values[index])?;
        }
    }
    Ok(())
}

fn delays(out: &mut DescriptorEncoder, snapshot: &Snapshot) -> fmt::Result {
    let help = "For how long lost data held a stream up each time, once settled.";
    let mut metric = out.encode_descriptor("loss_delay_seconds", help, None, Histogram)?;
    for (direction, delays) in [Direction::Out, Direction::In].iter().zip(&snapshot.delays) {
        let bounds = DelayHistogram::BOUNDS_MS.map(|bound| bound as f64 / 1e3);
        let buckets: Vec<_> = bounds.into_iter().zip(delays.counts).collect();
        let (sum, count) = (delays.total.as_secs_f64(), delays.counts.iter().sum());
        let labels = [("direction", direction.code())];
        let mut series = metric.encode_family(&labels)?;
        series.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
    }
    Ok(())
}

fn host(out: &mut DescriptorEncoder, snapshot: &Snapshot) -> fmt::Result {
    let help = "Segments and ACKs that this host's kernel dropped, by its own reason.";
    let mut metric = out.encode_descriptor("host_drop_reasons", help, None, Counter)?;
    for ((direction, reason), &count) in &snapshot.drops {
        let labels = vec![("direction", direction.code()), ("reason", reason)];
        sample(&mut metric, labels, count)?;
    }
    let help = "Connections by how they ended.";
    let mut metric = out.encode_descriptor("connections_ended", help, None, Counter)?;
    for (end, count) in EndedBy::ALL.into_iter().zip(snapshot.ends) {
        sample(&mut metric, vec![("by", end.code())], count)?;
    }
    let help = "SYNs and last ACKs of handshakes that listeners dropped.";
    total(out, "listen_overflows", help, snapshot.listen_overflows)
}

fn findings(out: &mut DescriptorEncoder, snapshot: &Snapshot) -> fmt::Result {
    let mut gauge = |name, help, read: fn(&Sum) -> u64| {
        let mut metric = out.encode_descriptor(name, help, None, Gauge)?;
        for (values, sum) in &snapshot.findings {
            let labels: Labels = LABELS
                .into_iter()
                .zip(values.iter().map(String::as_str))
                .collect();
            let value = i64::try_from(read(sum)).unwrap_or(i64::MAX);
            metric.encode_family(&labels)?.encode_gauge(&value)?;
        }
        Ok(())
    };
    let help = "The packets that such findings concern, since the watch began.";
    gauge("finding_packets", help, |sum| sum.packets)?;
    let help = "The connections that such findings concern, since the watch began.";
    gauge("finding_connections", help, |sum| sum.connections)?;
    let help = "The Unix time of the last sign of such a finding.";
    gauge("finding_last_sign_timestamp_seconds", help, |sum| {
        sum.last_sign
    })
}

fn warnings(out: &mut DescriptorEncoder, snapshot: &Snapshot) -> fmt::Result {
    let help = "Connections that got this warning.";
    let mut metric = out.encode_descriptor("connections_warned", help, None, Counter)?;
    for &warning in Warning::ALL {
        let count = snapshot.warned[warning as usize];
        sample(&mut metric, vec![("warning", warning.code())], count)?;
    }
    let help = "1 while the run or an open connection has this warning.";
    let mut metric = out.encode_descriptor("warning_active", help, None, Gauge)?;
    for &warning in Warning::ALL {
        let is_active = i64::from(snapshot.active.contains(warning));
        let labels = [("warning", warning.code())];
        metric.encode_family(&labels)?.encode_gauge(&is_active)?;
    }
    let health = &snapshot.health;
    let help = "Records that did not fit in the ring.";
    total(out, "events_dropped", help, health.events_dropped)?;
    let help = "Connections and processes that did not fit in a table.";
    total(out, "connections_missed", help, health.connections_missed)?;
    let help = "Runs of an eBPF program that the kernel skipped.";
    total(out, "programs_skipped", help, health.programs_skipped)?;
    let help = "Times that these metrics were brought up to date.";
    total(out, "refreshes", help, snapshot.refreshes)
}

/// A counter with no labels.
fn total(out: &mut DescriptorEncoder, name: &str, help: &str, count: u64) -> fmt::Result {
    let mut metric = out.encode_descriptor(name, help, None, Counter)?;
    sample(&mut metric, Vec::new(), count)
}

fn sample(metric: &mut MetricEncoder, labels: Labels, count: u64) -> fmt::Result {
    let mut series = metric.encode_family(&labels)?;
    series.encode_counter::<NoLabelSet, _, u64>(&count, None)
}

/// A sample in the unit of `series`.
fn sample_of(
    series: &Series,
    metric: &mut MetricEncoder,
    labels: Labels,
    value: u64,
) -> fmt::Result {
    if !series.is_time {
        return sample(metric, labels, value);
    }
    let mut series = metric.encode_family(&labels)?;
    series.encode_counter::<NoLabelSet, _, u64>(&(value as f64 / 1e6), None)
}

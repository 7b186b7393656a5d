//! Reads the JSON output as a script would, and holds it to what the interface promises.

use std::fmt;
use std::ops::Index;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::peer::Socket;

/// One object of the output. Index it by field name.
#[derive(Clone, Debug)]
pub struct Row(Value);

impl Row {
    pub(super) fn parse(line: &str) -> Result<Self> {
        let row = Self(serde_json::from_str(line).with_context(|| format!("not JSON: {line}"))?);
        ensure!(row["schema"] == 1, "not schema 1: {row}");
        ensure!(row["type"].is_string(), "no type: {row}");
        Ok(row)
    }

    /// A field that must be a count.
    pub fn count(&self, field: &str) -> Result<u64> {
        let count = self[field].as_u64();
        count.with_context(|| format!("{field} is no count: {self}"))
    }

    /// Whether this is a row, interim or final, of that socket.
    pub fn is_of(&self, socket: Socket) -> bool {
        self["type"] == "connection"
            && self["local"] == socket.local.to_string()
            && self["remote"] == socket.remote.to_string()
    }

    fn check_invariants(&self) -> Result<()> {
        let [min, lost, max, resent, spurious] =
            ["lost_min", "lost", "lost_max", "retransmitted", "spurious"].map(|f| self.count(f));
        let (lost, resent) = (lost?, resent?);
        // Only what was never acknowledged can take `lost_max` past the retransmissions.
        let most = resent + self.count("unacknowledged")?;
        let ordered = [min?, lost, max?, most].is_sorted() && lost <= resent;
        ensure!(ordered, "the range is out of order: {self}");
        let neither = ["discarded_by_peer", "mtu_remainders"].map(|field| self[field].as_u64());
        let neither: u64 = neither.into_iter().flatten().sum();
        ensure!(
            lost + spurious? + neither == resent,
            "the sum is off: {self}"
        );
        let triggers = self["retransmits"].as_object().into_iter().flatten();
        let by_trigger: u64 = triggers.filter_map(|(_, count)| count.as_u64()).sum();
        ensure!(by_trigger == resent, "the triggers do not add up: {self}");
        Ok(())
    }
}

impl Index<&str> for Row {
    type Output = Value;

    fn index(&self, field: &str) -> &Value {
        &self.0[field]
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The JSON output of a whole run.
#[derive(Clone, Debug)]
pub struct Report {
    /// The final row of each connection.
    pub connections: Vec<Row>,
    /// The last object.
    pub summary: Row,
    /// The rest, in order: interim rows and events.
    pub others: Vec<Row>,
}

impl Report {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let mut rows = text.lines().map(Row::parse).collect::<Result<Vec<_>>>()?;
        let summary = rows.pop().context("there is no output")?;
        ensure!(summary["type"] == "summary", "no summary comes last");
        let (connections, others): (Vec<_>, _) = rows
            .into_iter()
            .partition(|row| row["type"] == "connection" && row["final"] == true);
        connections.iter().try_for_each(Row::check_invariants)?;
        for field in ["segments_sent", "retransmitted", "spurious", "lost"] {
            let counts = connections.iter().map(|row| row.count(field));
            let sum = counts.sum::<Result<u64>>()?;
            ensure!(summary[field] == sum, "the summary's {field} is not {sum}");
        }
        Ok(Self {
            connections,
            summary,
            others,
        })
    }

    /// The final objects of a type other than `connection`.
    pub fn all(&self, kind: &str) -> Vec<&Row> {
        self.others
            .iter()
            .filter(|row| row["type"] == kind && row["final"] != false)
            .collect()
    }

    /// The final row of what came from a socket, which is the peer's.
    pub fn inbound_of(&self, sender: Socket) -> Result<&Row> {
        let is_it = |row: &&Row| {
            row["local"] == sender.remote.to_string() && row["remote"] == sender.local.to_string()
        };
        let row = self.all("inbound").into_iter().find(is_it);
        row.with_context(|| format!("no inbound row for {sender:?} among {:?}", self.others))
    }

    /// The final row of a socket, of which there must be exactly one.
    pub fn of(&self, socket: Socket) -> Result<&Row> {
        let mut rows = self.connections.iter().filter(|row| row.is_of(socket));
        match (rows.next(), rows.next()) {
            (Some(row), None) => Ok(row),
            (Some(_), Some(_)) => bail!("more than one final row for {socket:?}"),
            (None, _) => bail!("no row for {socket:?} among {:?}", self.connections),
        }
    }
}

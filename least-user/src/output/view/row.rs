//! A line of the list, in a fraction of the memory that a `Connection` takes.

use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::event::Warnings;
use crate::output::groups::Key;
use crate::output::text::harmless;
use crate::report::{Connection, Figures};

/// Set in the id of a row that stands for what its connection received.
pub(super) const INBOUND: u64 = 1 << 63;

/// The seconds in a sparkline.
pub(super) const RECENT: usize = 10;

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) sent: u64,
    pub(super) retransmitted: u64,
    pub(super) lost: u64,
    pub(super) lost_min: u64,
    pub(super) lost_max: u64,
    pub(super) warnings: Warnings,
}

impl Counts {
    pub(super) fn of(figures: &Figures) -> Self {
        let mut counts = Self::default();
        counts.add(figures);
        counts
    }

    pub(super) fn add(&mut self, figures: &Figures) {
        self.sent += figures.segments_sent;
        self.retransmitted += figures.retransmitted;
        self.lost += figures.lost;
        self.lost_min += figures.lost_min;
        self.lost_max += figures.lost_max;
        self.warnings.merge(figures.warnings);
    }

    pub(super) fn loss_rate(&self) -> Option<f64> {
        (self.sent > 0).then(|| self.lost as f64 / self.sent as f64)
    }
}

#[derive(Clone)]
pub(super) struct Ends {
    pub(super) local: SocketAddr,
    pub(super) remote: SocketAddr,
    pid: Option<u32>,
    comm: Option<Arc<str>>,
    pub(super) partial: bool,
    pub(super) is_inbound: bool,
}

impl Ends {
    /// For an inbound row, `local` is the sender, as on every row.
    pub(super) fn of(row: &Connection) -> Self {
        let (open, is_inbound) = (&row.open, row.id & INBOUND != 0);
        Self {
            is_inbound,
            local: if is_inbound { open.remote } else { open.local },
            remote: if is_inbound { open.local } else { open.remote },
            pid: open.owner.pid,
            comm: open.owner.comm.clone(),
            partial: open.partial,
        }
    }

    pub(super) fn comm(&self, columns: usize) -> String {
        harmless(self.comm.as_deref().unwrap_or(""), columns)
    }

    pub(super) fn process(&self) -> String {
        let pid = self.pid.map_or(String::new(), |pid| format!("[{pid}]"));
        self.comm(32) + &pid
    }
}

pub(super) enum Name {
    Connection(Ends),
    Group { key: Key, connections: u64 },
}

pub(super) struct Row {
    /// The connection's id, or the group's number.
    pub(super) id: u64,
    /// The number of a connection's group.
    pub(super) group: u32,
    pub(super) closed: bool,
    pub(super) name: Name,
    pub(super) counts: Counts,
    /// Losses in each recent second, unless there were none.
    pub(super) recent: Option<Box<[f32; RECENT]>>,
}

impl Row {
    pub(super) fn recent(&self) -> &[f32; RECENT] {
        self.recent.as_deref().unwrap_or(&[0.0; RECENT])
    }

    /// Writes all that a filter can match, in lower case.
    pub(super) fn words(&self, text: &mut String) {
        text.clear();
        match &self.name {
            Name::Connection(ends) => {
                let _ = write!(text, "{} {} ", ends.local, ends.remote);
                text.push_str(if ends.is_inbound { "inbound " } else { "" });
                text.push_str(ends.comm.as_deref().unwrap_or(""));
                let _ = ends.pid.map(|pid| write!(text, "[{pid}]"));
            }
            Name::Group { key, .. } => text.push_str(key.name().unwrap_or("")),
        }
        for warning in self.counts.warnings.iter() {
            text.extend([" ", warning.code()]);
        }
        text.make_ascii_lowercase();
    }
}

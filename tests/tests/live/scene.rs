//! The set-up and the checks that the live tests share.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use least_tests::lab::{Config, Lab, RECEIVER_V4};
use least_tests::peer::{Peer, Socket, Stats, Step};
use least_tests::watch::{Output, Row, Watch};
use least_tests::wire::Log;
use least_tests::wire::script::Script;
use serde_json::json;

/// Forty segments fit the first receive window, so nothing but the script shapes the transfer.
pub(crate) const FORTY: &[Step] = &[Step::Segments(40), Step::Finish];

/// What a test expects of a connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Figures {
    pub(crate) sent: u64,
    pub(crate) retransmitted: u64,
    pub(crate) lost: u64,
}

pub(crate) fn figures(sent: u64, retransmitted: u64, lost: u64) -> Figures {
    Figures {
        sent,
        retransmitted,
        lost,
    }
}

impl Figures {
    pub(crate) fn on_link(log: &Log, socket: Socket) -> Self {
        let truth = log.truth(socket.local, socket.remote);
        figures(truth.segments, truth.retransmitted, truth.dropped)
    }

    /// Checks that the link saw all that the socket sent. Holds where only data was resent.
    #[track_caller]
    pub(crate) fn assert_socket(self, stats: &Stats) {
        assert!(!stats.timed_out, "the transfer did not end");
        assert_eq!(
            (stats.data_segs_out, stats.total_retrans),
            (self.sent, self.retransmitted),
            "the socket's counters"
        );
    }

    #[track_caller]
    pub(crate) fn assert_row(self, row: &Row) -> Result<()> {
        let reported = figures(
            row.count("segments_sent")?,
            row.count("retransmitted")?,
            row.count("lost")?,
        );
        assert_eq!(reported, self, "{row}");
        let rate = self.lost as f64 / self.sent as f64;
        let close = |reported: f64| (reported - rate).abs() < 1e-4;
        assert!(row["loss_rate"].as_f64().is_some_and(close), "{row}");
        assert_eq!(row["warnings"], json!([]), "{row}");
        Ok(())
    }

    /// Checks the link's log, and then the report, and returns the socket's row.
    #[track_caller]
    pub(crate) fn assert(self, ending: &Ending, socket: Socket) -> Result<Row> {
        assert_eq!(Self::on_link(&ending.log, socket), self, "the link's log");
        let row = ending.output.report()?.of(socket)?.clone();
        self.assert_row(&row)?;
        Ok(row)
    }
}

/// A lab with an idle sender, and a receiver that discards all that comes to `sink`.
pub(crate) struct Scene {
    pub(crate) sender: Peer,
    pub(crate) receiver: Peer,
    pub(crate) sink: SocketAddr,
    pub(crate) lab: Lab,
}

/// What the link and the tool have to say after a scene.
pub(crate) struct Ending {
    pub(crate) log: Log,
    pub(crate) output: Output,
}

impl Ending {
    pub(crate) fn new(lab: &Lab, output: Output) -> Result<Self> {
        let log = lab.link.drained()?;
        // The test runner shows this only on failure.
        println!("{log}\n{}\n{}", output.stderr, output.stdout);
        Ok(Self { log, output })
    }
}

impl Scene {
    pub(crate) fn new(config: &Config, script: Script) -> Result<Self> {
        Self::at(RECEIVER_V4, config, script)
    }

    pub(crate) fn at(address: IpAddr, config: &Config, script: Script) -> Result<Self> {
        let lab = Lab::new(config)?;
        lab.link.script(script);
        let mut receiver = Peer::spawn(&lab.receiver)?;
        Ok(Self {
            sender: Peer::spawn(&lab.sender)?,
            sink: receiver.serve(address, &[Step::Drain])?,
            receiver,
            lab,
        })
    }

    pub(crate) fn watch(&self) -> Result<Watch> {
        Watch::pid(self.sender.pid())
    }

    /// Ends the sender, which must make the watch end by itself.
    pub(crate) fn end(self, watch: Watch) -> Result<Ending> {
        self.sender.exit()?;
        Ending::new(&self.lab, watch.finish()?)
    }

    /// Watches one transfer, and holds the socket, the link and the report to the same figures.
    #[track_caller]
    pub(crate) fn expect(mut self, steps: &[Step], expected: Figures) -> Result<Row> {
        let watch = self.watch()?;
        let stats = self.sender.transfer(self.sink, steps)?;
        let ending = self.end(watch)?;
        expected.assert_socket(&stats);
        let row = expected.assert(&ending, stats.socket)?;
        assert_eq!(ending.output.report()?.connections.len(), 1);
        assert_eq!(row["pid"], stats.pid);
        assert_eq!(row["partial"], false);
        Ok(row)
    }
}

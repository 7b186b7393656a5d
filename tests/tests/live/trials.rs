//! Transfers whose figures come out wrong if an ACK is missed or seen twice, many to one watch.

use std::net::SocketAddr;

use anyhow::Result;
use least_tests::lab::{Config, Medium};
use least_tests::peer::{Socket, Step};
use least_tests::watch::Watch;
use least_tests::wire::script::{Script, both, hold_until_resent, lose};

use crate::scene::{FORTY, Figures, Scene, figures};

pub(crate) struct Trials {
    pub(crate) scene: Scene,
    pub(crate) config: Config,
    /// Each socket, with its figures and the method that must have given them.
    done: Vec<(Socket, Figures, &'static str)>,
}

impl Trials {
    pub(crate) fn new(medium: Medium) -> Result<Self> {
        let config = Config {
            medium,
            ..Config::scripted_with_timeouts()
        };
        Ok(Self {
            scene: Scene::new(&config, lose([]))?,
            config,
            done: Vec::new(),
        })
    }

    /// Connects to `address`, which the link sees as `on_link`.
    pub(crate) fn with_sack(&mut self, address: SocketAddr, on_link: SocketAddr) -> Result<()> {
        let socket = self.scene.sender.connect(address)?;
        self.with_sack_on(socket, on_link)
    }

    /// One segment is late and one is lost. Only a D-SACK tells them apart.
    pub(crate) fn with_sack_on(&mut self, socket: Socket, on_link: SocketAddr) -> Result<()> {
        let script = both(hold_until_resent(5..=5), lose([30]));
        self.run(socket, on_link, script, FORTY, figures(42, 2, 1), "dsack")
    }

    pub(crate) fn with_and_without_sack(&mut self) -> Result<()> {
        let sink = self.scene.sink;
        self.with_sack(sink, sink)?;
        self.without_sack(sink, sink)
    }

    /// Two timeouts, of which the second is needless and so draws a duplicate ACK. An ACK seen
    /// twice would make the first look the same.
    pub(crate) fn without_sack(&mut self, address: SocketAddr, on_link: SocketAddr) -> Result<()> {
        let far = &self.scene.lab.receiver;
        far.sysctl(&[("ipv4/tcp_sack", "0")])?;
        let socket = self.scene.sender.connect(address)?;
        far.sysctl(&[("ipv4/tcp_sack", "1")])?;
        let script = both(lose([5]), hold_until_resent(6..));
        let steps = [
            Step::Segments(5),
            Step::Settle,
            Step::Segments(1),
            Step::Finish,
        ];
        self.run(socket, on_link, script, &steps, figures(8, 2, 1), "reno")
    }

    fn run(
        &mut self,
        socket: Socket,
        remote: SocketAddr,
        script: Script,
        steps: &[Step],
        expected: Figures,
        method: &'static str,
    ) -> Result<()> {
        let Scene { sender, lab, .. } = &mut self.scene;
        lab.link.script(script);
        let stats = sender.run(socket, steps)?;
        sender.close(socket)?;
        let log = lab.link.drained()?;
        let on_link = Figures::on_link(&log, Socket { remote, ..socket });
        assert_eq!(on_link, expected, "the link's log:\n{log}");
        expected.assert_socket(&stats);
        self.done.push((socket, expected, method));
        Ok(())
    }

    /// Ends the watch, and holds its report to what the link did.
    pub(crate) fn check(self, watch: Watch) -> Result<()> {
        let report = self.scene.end(watch)?.output.report()?;
        assert_eq!(report.connections.len(), self.done.len());
        for (socket, expected, method) in self.done {
            let row = report.of(socket)?;
            expected.assert_row(row)?;
            assert_eq!(row["method"], method, "{row}");
            assert_eq!(row["lost_paper"], expected.lost, "{row}");
        }
        Ok(())
    }
}

//! Steers `least-peer`, the workload: a process that opens sockets and moves data when told to.

mod protocol;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;

pub use protocol::{Request, Socket, Stats, Step};

use crate::DEADLINE;
use crate::lab::Netns;
use crate::process::{Process, locate};

/// How long steps may take when no [`Step::Limit`] says otherwise.
pub const DEFAULT_LIMIT: Duration = Duration::from_secs(50);

/// Every byte that a peer sends.
pub const FILLER: u8 = 0xa5;

/// A running `least-peer`. Dropping it kills the process.
pub struct Peer {
    process: Process,
    /// How long to wait for a reply. Raise it along with a long [`Step::Limit`].
    pub patience: Duration,
}

impl Peer {
    /// Starts one in `netns`, from `LEAST_PEER` or else from this executable's build directory.
    pub fn spawn(netns: &Netns) -> Result<Self> {
        Self::start(&mut netns.command(Self::program()?))
    }

    /// The path of the binary.
    pub fn program() -> Result<PathBuf> {
        locate("least-peer", "LEAST_PEER")
    }

    /// Starts a command that runs [`Peer::program`] in its turn.
    pub fn start(command: &mut Command) -> Result<Self> {
        Ok(Self {
            process: Process::spawn(command)?,
            patience: DEADLINE,
        })
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    /// Listens on a free port, and runs `steps` on every connection in the background.
    pub fn serve(&mut self, address: IpAddr, steps: &[Step]) -> Result<SocketAddr> {
        self.ask(&Request::Listen((address, 0).into(), Some(steps.to_vec())))
    }

    /// Waits for `count` more of the connections that it serves to end.
    pub fn served(&mut self, count: usize) -> Result<Vec<Stats>> {
        self.ask(&Request::Served(count))
    }

    /// Listens on a free port.
    pub fn listen(&mut self, address: IpAddr) -> Result<SocketAddr> {
        self.ask(&Request::Listen((address, 0).into(), None))
    }

    /// Accepts one connection.
    pub fn accept(&mut self, listener: SocketAddr) -> Result<Socket> {
        self.ask(&Request::Accept(listener))
    }

    /// Opens a connection.
    pub fn connect(&mut self, to: SocketAddr) -> Result<Socket> {
        self.ask(&Request::Connect(to))
    }

    /// Runs steps on an open socket.
    pub fn run(&mut self, socket: Socket, steps: &[Step]) -> Result<Stats> {
        self.ask(&Request::Run(socket, steps.to_vec()))
    }

    /// Closes a socket, and leaves what is unsent to the kernel.
    pub fn close(&mut self, socket: Socket) -> Result<()> {
        self.ask(&Request::Close(socket))
    }

    /// Connects, runs the steps and closes.
    pub fn transfer(&mut self, to: SocketAddr, steps: &[Step]) -> Result<Stats> {
        let [stats] = self.ask(&Request::Transfers(to, 1, steps.to_vec()))?;
        Ok(stats)
    }

    /// Makes any request, and waits for the reply.
    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        self.tell(request)?;
        self.reply()
            .with_context(|| format!("least-peer failed at {request:?}"))
    }

    /// Makes a request without waiting; [`Peer::reply`] must follow.
    pub fn tell(&mut self, request: &Request) -> Result<()> {
        self.process.say(&serde_json::to_string(request)?)
    }

    /// Waits for the reply to the oldest open request.
    pub fn reply<T: DeserializeOwned>(&mut self) -> Result<T> {
        let Some(line) = self.process.stdout.next(Instant::now() + self.patience)? else {
            bail!("it exited: {}", self.process.stderr.rest()?.join("\n"));
        };
        serde_json::from_str::<Result<T, String>>(&line)?.map_err(|error| anyhow!(error))
    }

    /// Has it exit at once, whatever its sockets still hold.
    pub fn exit(mut self) -> Result<()> {
        let status = self.process.wait()?;
        ensure!(status.success(), "least-peer ended with {status}");
        Ok(())
    }
}

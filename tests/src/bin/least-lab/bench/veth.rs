//! Two namespaces on a veth pair, with no user-space link to slow a flow down.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use least_tests::DEADLINE;
use least_tests::lab::Netns;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Pid;

/// The name of both ends.
pub(super) const DEVICE: &str = "bench0";
const CHUNK: usize = 128 << 10;

pub(super) struct Veth {
    /// The sender's side, which the tools watch.
    pub(super) near: Netns,
    pub(super) far: Netns,
    /// Whether both ends of a flow share a core. On two, veth can reorder packets.
    pub(super) one_core: bool,
    /// The sender's congestion control. CUBIC at first: BBR's pacing would hide a CPU's cost.
    pub(super) congestion: &'static str,
}

/// When a flow ends.
#[derive(Clone, Copy)]
pub(super) enum Until {
    Time(Duration),
    Bytes(u64),
}

/// What a flow delivered.
#[derive(Clone, Copy)]
pub(super) struct Flow {
    pub(super) bytes: u64,
    pub(super) gbit_s: f64,
}

/// Keeps the calling thread on the `index`th of the cores that it may use, or on the last.
pub(super) fn pin(index: usize) -> Result<()> {
    let this_thread = Pid::from_raw(0);
    let allowed = sched_getaffinity(this_thread)?;
    let cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
    let mut only = CpuSet::new();
    only.set(cores.take(index + 1).last().context("no core")?)?;
    Ok(sched_setaffinity(this_thread, &only)?)
}

impl Veth {
    pub(super) fn new(gso: bool) -> Result<Self> {
        let (near, far) = (Netns::new()?, Netns::new()?);
        let limit = if gso { "" } else { "gso_max_segs 1" };
        let peer = far.path();
        near.ip(&format!(
            "link add {DEVICE} {limit} type veth peer name {DEVICE} {limit} netns {}",
            peer.display()
        ))?;
        for (netns, host) in [(&near, 1), (&far, 2)] {
            // Closed connections must neither use up the ports nor shape the next flow.
            netns.sysctl(&[
                ("ipv4/tcp_max_tw_buckets", "0"),
                ("ipv4/tcp_no_metrics_save", "1"),
            ])?;
            netns.ip(&format!(
                "address add 10.0.0.{host}/24 dev {DEVICE}\nlink set {DEVICE} up\nlink set lo up"
            ))?;
        }
        Ok(Self {
            near,
            far,
            one_core: false,
            congestion: "cubic",
        })
    }

    /// The near and the far end of a new connection.
    pub(super) fn connect(&self) -> Result<(TcpStream, TcpStream)> {
        let listener = self.far.enter(|| Ok(TcpListener::bind("10.0.0.2:0")?))?;
        let address = listener.local_addr()?;
        let near = (self.near).enter(|| Ok(TcpStream::connect_timeout(&address, DEADLINE)?))?;
        let (far, _) = listener.accept()?;
        for end in [&near, &far] {
            setsockopt(end, sockopt::TcpCongestion, &self.congestion.into())
                .with_context(|| format!("this kernel offers no {}", self.congestion))?;
        }
        near.set_write_timeout(Some(DEADLINE))?;
        far.set_read_timeout(Some(DEADLINE))?;
        Ok((near, far))
    }

    /// Sends flat out from near to far, on a new connection.
    pub(super) fn flow(&self, until: Until) -> Result<Flow> {
        let (near, far) = self.connect()?;

        let begun = Instant::now();
        let (sent, received) = thread::scope(|scope| {
            let sender = scope.spawn(|| send(&near, until));
            let receiver = scope.spawn(|| receive(&far, usize::from(!self.one_core)));
            (sender.join(), receiver.join())
        });
        let seconds = begun.elapsed().as_secs_f64();
        sent.map_err(|_| anyhow!("the sender panicked"))??;
        let bytes = received.map_err(|_| anyhow!("the receiver panicked"))??;
        let gbit_s = bytes as f64 * 8e-9 / seconds;
        Ok(Flow { bytes, gbit_s })
    }
}

fn send(mut stream: &TcpStream, until: Until) -> Result<()> {
    pin(0)?;
    let (chunk, begun, mut sent) = (vec![1; CHUNK], Instant::now(), 0);
    while match until {
        Until::Time(time) => begun.elapsed() < time,
        Until::Bytes(bytes) => sent < bytes,
    } {
        stream.write_all(&chunk)?;
        sent += CHUNK as u64;
    }
    Ok(stream.shutdown(Shutdown::Write)?)
}

fn receive(mut stream: &TcpStream, core: usize) -> Result<u64> {
    pin(core)?;
    let (mut chunk, mut received) = (vec![0; CHUNK], 0);
    loop {
        match stream.read(&mut chunk)? {
            0 => return Ok(received),
            bytes => received += bytes as u64,
        }
    }
}

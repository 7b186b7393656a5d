//! Starts least-bpf or a rival on one namespace, and reads what it uses from `/proc`.

use std::fs;
use std::io::{self, BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use least_tests::lab::Netns;
use least_tests::watch::Watch;
use least_tests::{DEADLINE, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

const CAPTURE: &str = "bench.pcap";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Tool {
    None,
    Least,
    /// With `-v`, which makes it count the ring's records.
    LeastVerbose,
    Tcpdump,
    Bpftrace,
}

/// A tool at work. Unlike a [`Watch`], it keeps no rows: a million would not fit.
pub(super) struct Running {
    child: Child,
    messages: Receiver<String>,
    rows: Option<JoinHandle<(u64, String)>>,
    /// From the spawn until it said that it was ready.
    pub(super) start_time: Duration,
    capture: Option<TempDir>,
}

/// What a tool left.
pub(super) struct Ended {
    /// The number of final `connection` objects.
    pub(super) rows: u64,
    last_row: String,
    messages: Vec<String>,
    capture: Option<TempDir>,
}

/// The CPU time of a process, in seconds.
#[derive(Clone, Copy)]
pub(super) struct Cpu {
    pub(super) user: f64,
    pub(super) system: f64,
    /// Their sum, from a clock that is finer than their ticks of 10 ms.
    pub(super) total: f64,
}

impl Tool {
    /// The command, and part of the line by which it says that it is ready.
    fn command(self, netns: &Netns, capture: &TempDir) -> Result<(Command, &'static str)> {
        Ok(match self {
            Self::None => bail!("there is no tool to start"),
            Self::Least | Self::LeastVerbose => {
                let mut command = Watch::command()?;
                command.args(["--format=json", "--netns"]).arg(netns.path());
                command.args((self == Self::LeastVerbose).then_some("-v"));
                (command, "least-bpf: watching")
            }
            Self::Tcpdump => {
                let mut command = netns.command("tcpdump");
                command.args(["-Z", "root", "-i", super::veth::DEVICE, "-s", "128", "-w"]);
                command.arg(capture.path().join(CAPTURE));
                (command, "listening on")
            }
            Self::Bpftrace => {
                // Its own "Attaching" comes too early, and BEGIN needs uprobes.
                let program = format!(
                    "tracepoint:tcp:tcp_retransmit_skb \
                     /((struct sock *)args->skaddr)->__sk_common.skc_net.net->ns.inum == {}/ \
                     {{ @[args->sport, args->dport] = count(); }} \
                     interval:ms:20 /!@up/ {{ @up = 1; printf(\"up %d\\n\", @up); }}",
                    netns.inode()?
                );
                let script = "mountpoint -q /sys/kernel/tracing \
                              || mount -t tracefs tracefs /sys/kernel/tracing \
                              && exec bpftrace -B line -e \"$0\" >&2";
                let mut command = Command::new("unshare");
                command.args(["--mount", "--propagation=private", "sh", "-c", script]);
                command.arg(program);
                (command, "up 1")
            }
        })
    }

    /// Returns once it is watching.
    pub(super) fn start(self, netns: &Netns) -> Result<Running> {
        let capture = TempDir::new()?;
        let (mut command, ready) = self.command(netns, &capture)?;
        let begun = Instant::now();
        let mut child = (command.stdin(Stdio::null()))
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot run {:?}; is it installed?", command.get_program()))?;
        let stdout = child.stdout.take().context("no stdout")?;
        let stderr = child.stderr.take().context("no stderr")?;
        let (sender, messages) = mpsc::channel();
        thread::spawn(move || lines(stderr).try_for_each(|line| sender.send(line)));
        let mut running = Running {
            child,
            messages,
            rows: Some(thread::spawn(|| count_rows(stdout))),
            start_time: Duration::ZERO,
            capture: Some(capture),
        };
        let mut said = Vec::new();
        while let Ok(line) = running.messages.recv_timeout(DEADLINE) {
            if line.contains(ready) {
                running.start_time = begun.elapsed();
                return Ok(running);
            }
            said.push(line);
        }
        bail!("{self:?} did not start: {}", said.join("\n"))
    }
}

fn lines(pipe: impl Read) -> impl Iterator<Item = String> {
    let reader = BufReader::with_capacity(1 << 16, pipe);
    reader.lines().map_while(io::Result::ok)
}

/// Parses nothing, so as to leave the cores to what is being measured.
fn count_rows(stdout: impl Read) -> (u64, String) {
    lines(stdout).fold((0, String::new()), |(rows, _), line| {
        let is_row = line.contains(r#""type":"connection""#) && line.contains(r#""final":true"#);
        (rows + u64::from(is_row), line)
    })
}

/// The number in a line of `/proc` such as `VmRSS: 12 kB`.
fn field(text: &str, name: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}

impl Running {
    fn proc(&self, file: &str) -> String {
        format!("/proc/{}/{file}", self.child.id())
    }

    pub(super) fn resident_mb(&self) -> Result<f64> {
        let status = fs::read_to_string(self.proc("status"))?;
        let kibibytes = field(&status, "VmRSS:").context("the tool has exited")?;
        Ok(kibibytes as f64 * 1024.0 / 1e6)
    }

    pub(super) fn cpu(&self) -> Result<Cpu> {
        const TICKS_A_SECOND: f64 = 100.0;
        let stat = fs::read_to_string(self.proc("stat"))?;
        let (_, after_name) = stat.rsplit_once(')').context("no name in stat")?;
        let seconds = |index| -> Result<f64> {
            let ticks = after_name.split_whitespace().nth(index);
            Ok(ticks.context("stat is too short")?.parse::<f64>()? / TICKS_A_SECOND)
        };
        let clock = clock_getcpuclockid(Pid::from_raw(self.child.id() as i32))?;
        Ok(Cpu {
            total: Duration::from(clock.now()?).as_secs_f64(),
            user: seconds(11)?,
            system: seconds(12)?,
        })
    }

    fn descriptors(&self) -> Result<impl Iterator<Item = String>> {
        let entries = fs::read_dir(self.proc("fdinfo"))?;
        Ok(entries.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok()))
    }

    /// The ids of the eBPF programs that it holds.
    pub(super) fn programs(&self) -> Result<Vec<u64>> {
        let id = |info: String| field(&info, "prog_id:");
        Ok(self.descriptors()?.filter_map(id).collect())
    }

    /// What its maps take in the kernel. Before Linux 6.4 this is their greatest size instead.
    pub(super) fn maps_mb(&self) -> Result<f64> {
        let size = |info: String| field(&info, "map_id:").zip(field(&info, "memlock:"));
        let maps: std::collections::BTreeMap<_, _> = self.descriptors()?.filter_map(size).collect();
        Ok(maps.values().sum::<u64>() as f64 / 1e6)
    }

    fn interrupt(&mut self) -> Result<()> {
        // Once reaped, its pid may be another process's.
        if self.child.try_wait()?.is_none() {
            kill(Pid::from_raw(self.child.id() as i32), Signal::SIGINT)?;
        }
        wait_until("a tool to exit", || Ok(self.child.try_wait()?.is_some()))
    }

    /// Interrupts it, and requires success.
    pub(super) fn stop(mut self) -> Result<Ended> {
        self.interrupt()?;
        let (status, messages) = (self.child.wait()?, Vec::from_iter(&self.messages));
        ensure!(status.success(), "{status}: {}", messages.join("\n"));
        let reader = self.rows.take().context("stopped twice")?;
        let (rows, last_row) = reader.join().map_err(|_| anyhow!("the reader panicked"))?;
        Ok(Ended {
            rows,
            last_row,
            messages,
            capture: self.capture.take(),
        })
    }
}

impl Drop for Running {
    /// Asks before the kill, so that it can end what it has started.
    fn drop(&mut self) {
        let _ = self.interrupt();
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Ended {
    /// What tcpdump saved.
    pub(super) fn capture(&self) -> Result<Vec<u8>> {
        let directory = self.capture.as_ref().context("there is no capture")?;
        Ok(fs::read(directory.path().join(CAPTURE))?)
    }

    /// A count in least-bpf's summary.
    pub(super) fn summary(&self, name: &str) -> Result<u64> {
        let summary: Value = serde_json::from_str(&self.last_row).context("no summary")?;
        (summary[name].as_u64()).with_context(|| format!("no {name} in {summary}"))
    }

    /// The number that stands before `words` in its messages.
    pub(super) fn count_of(&self, words: &str) -> Result<u64> {
        let count = |line: &String| {
            let (before, _) = line.split_once(words)?;
            before.split_whitespace().next_back()?.parse().ok()
        };
        (self.messages.iter().find_map(count)).with_context(|| format!("no count of {words}"))
    }

    pub(super) fn ring_records(&self) -> Result<u64> {
        self.count_of("records came through the ring")
    }
}

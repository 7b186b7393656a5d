//! Pumps frames between two devices, through a [`Wire`], in real time.

mod imitate;

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::{Config, Medium, firewall};
use crate::wire::script::Script;
use crate::wire::{Direction, Fate, Log, Wire};
use imitate::{Coalescer, IpIds};

/// Frames read from one device before those due get their turn.
const BATCH: usize = 64;
/// The largest IP packet, and room for link headers.
const MAX_FRAME: usize = 65_536 + 64;

/// The running link. Frames other than TCP cross it at once, and are not logged.
pub struct Link {
    shared: Arc<Shared>,
    /// A byte wakes the pump, and the end of the stream stops it.
    bell: UnixStream,
    pump: Option<JoinHandle<()>>,
}

struct Shared {
    wire: Mutex<Wire<Vec<u8>>>,
    origin: Instant,
    rewrite: OnceLock<fn(&mut Vec<u8>)>,
    shares_ip_ids: AtomicBool,
    coalesces: AtomicBool,
}

impl Shared {
    fn wire(&self) -> MutexGuard<'_, Wire<Vec<u8>>> {
        self.wire.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Link {
    /// `devices` are the sender's and the receiver's.
    pub(super) fn start(devices: [File; 2], config: &Config, wire: Wire<Vec<u8>>) -> Result<Self> {
        let (bell, ear) = UnixStream::pair()?;
        let shared = Arc::new(Shared {
            wire: Mutex::new(wire),
            origin: Instant::now(),
            rewrite: OnceLock::new(),
            shares_ip_ids: AtomicBool::new(false),
            coalesces: AtomicBool::new(false),
        });
        let mut pump = Pump {
            shared: Arc::clone(&shared),
            devices,
            medium: config.medium,
            shift: config.shift,
            ear,
            buffer: vec![0; MAX_FRAME],
            spare: Vec::new(),
            ip_ids: Default::default(),
            coalescers: Default::default(),
        };
        let pump = thread::Builder::new().name("link".into()).spawn(move || {
            if let Err(error) = pump.run() {
                eprintln!("the link failed: {error:#}");
            }
        })?;
        Ok(Self {
            shared,
            bell,
            pump: Some(pump),
        })
    }

    /// Replaces the script. What the last one holds stays held.
    pub fn script(&self, script: Script) {
        self.shared.wire().set_script(script);
    }

    /// From now on, changes each TCP frame just before it reaches the sender's side.
    pub fn rewrite_replies(&self, rewrite: fn(&mut Vec<u8>)) -> Result<()> {
        let is_first = self.shared.rewrite.set(rewrite).is_ok();
        ensure!(is_first, "the link rewrites replies already");
        Ok(())
    }

    /// From now on, numbers each side's IPv4 packets from one counter for all its connections,
    /// before any is dropped. It works on [`Medium::Tun`].
    pub fn share_ip_ids(&self) {
        self.shared.shares_ip_ids.store(true, Ordering::Relaxed);
    }

    /// From now on, delivers consecutive segments to either side as one packet with no GSO size.
    /// The log still has each segment. It works on [`Medium::Tun`].
    pub fn coalesce(&self) {
        self.shared.coalesces.store(true, Ordering::Relaxed);
    }

    /// Sends on all that is held and changes to `script`, with no packet in between.
    pub fn release(&self, script: Script) -> Result<()> {
        let mut wire = self.shared.wire();
        wire.set_script(script);
        wire.release(self.shared.origin.elapsed());
        drop(wire);
        (&self.bell).write_all(&[0]).context("the link has failed")
    }

    /// Waits until the log shows `what`.
    pub fn wait_for(&self, what: &str, mut seen: impl FnMut(&Log) -> bool) -> Result<()> {
        crate::wait_until(what, || {
            self.check()?;
            Ok(seen(self.shared.wire().log()))
        })
    }

    /// Waits until nothing is held or under way, and returns the log.
    pub fn drained(&self) -> Result<Log> {
        self.wait_for("the link to drain", |log| {
            log.entries.iter().rev().all(|e| e.fate != Fate::Pending)
        })?;
        self.log()
    }

    /// The log so far. It fails if the link did, for the log would not be the truth then.
    pub fn log(&self) -> Result<Log> {
        self.check()?;
        Ok(self.shared.wire().log().clone())
    }

    fn check(&self) -> Result<()> {
        let running = self.pump.as_ref().is_some_and(|pump| !pump.is_finished());
        ensure!(running, "the link has failed");
        Ok(())
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let _ = self.bell.shutdown(std::net::Shutdown::Both);
        if let Some(pump) = self.pump.take() {
            let _ = pump.join();
        }
    }
}

struct Pump {
    shared: Arc<Shared>,
    /// Indexed by the direction of the frames read from it.
    devices: [File; 2],
    medium: Medium,
    shift: u32,
    ear: UnixStream,
    buffer: Vec<u8>,
    /// Delivered frames, whose memory serves again.
    spare: Vec<Vec<u8>>,
    /// These two are indexed by direction too.
    ip_ids: [IpIds; 2],
    coalescers: [Coalescer; 2],
}

/// Keeps the link on time while the machine is busy. Where that is refused, the link adds
/// jitter of its own, and its log stays true.
fn take_priority() {
    let lowest = libc::sched_param { sched_priority: 1 };
    // SAFETY: the call only reads its argument, and acts on this thread.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &lowest) };
}

impl Pump {
    fn run(&mut self) -> Result<()> {
        take_priority();
        loop {
            let [forward, reverse, rung] = self.sleep()?;
            if rung && self.ear.read(&mut self.buffer)? == 0 {
                return Ok(());
            }
            if forward {
                self.take_in(Direction::Forward)?;
            }
            if reverse {
                self.take_in(Direction::Reverse)?;
            }
            self.deliver()?;
        }
    }

    /// Sleeps until a frame is due, and tells which of the devices and the bell can be read.
    fn sleep(&self) -> Result<[bool; 3]> {
        let flushes = self.coalescers.iter().filter_map(Coalescer::due);
        let due = flushes.chain(self.shared.wire().next_arrival()).min();
        let timeout = due.map(|due| due.saturating_sub(self.shared.origin.elapsed()).into());
        let [sender, receiver] = &self.devices;
        let mut fds = [sender.as_fd(), receiver.as_fd(), self.ear.as_fd()]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match ppoll(&mut fds, timeout, None) {
            Ok(_) | Err(Errno::EINTR) => Ok(fds.map(|fd| fd.any() == Some(true))),
            Err(error) => Err(error.into()),
        }
    }

    fn take_in(&mut self, direction: Direction) -> Result<()> {
        let mut wire = self.shared.wire();
        for _ in 0..BATCH {
            let len = match (&self.devices[direction as usize]).read(&mut self.buffer) {
                Ok(len) => len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error).context("cannot read a frame"),
            };
            // The firewall stands at the receiver's end, so the log has the sender's numbers.
            if direction == Direction::Reverse {
                firewall::inward(&mut self.buffer[..len], self.shift);
            }
            let frame = &self.buffer[..len];
            match self.medium.parse(frame) {
                Some(header) => {
                    let mut copy = self.spare.pop().unwrap_or_default();
                    frame.clone_into(&mut copy);
                    if self.shared.shares_ip_ids.load(Ordering::Relaxed) {
                        self.ip_ids[direction as usize].number(&mut copy);
                    }
                    wire.send(self.shared.origin.elapsed(), direction, header, copy);
                }
                None => match self.write(direction, frame) {
                    // Neighbour discovery goes on while a test has the other device down.
                    Err(error) if error.raw_os_error() == Some(libc::EIO) => {}
                    other => other.context("cannot pass a frame on")?,
                },
            }
        }
        Ok(())
    }

    fn deliver(&mut self) -> Result<()> {
        let mut wire = self.shared.wire();
        let now = self.shared.origin.elapsed();
        while let Some((direction, mut frame)) = wire.receive(now) {
            if direction == Direction::Forward {
                firewall::outward(&mut frame, self.shift);
            } else if let Some(rewrite) = self.shared.rewrite.get() {
                rewrite(&mut frame);
            }
            if self.shared.coalesces.load(Ordering::Relaxed) {
                for packet in self.coalescers[direction as usize].push(now, frame) {
                    self.write(direction, &packet)
                        .context("cannot deliver a frame")?;
                }
            } else {
                self.write(direction, &frame)
                    .context("cannot deliver a frame")?;
                self.spare.push(frame);
            }
        }
        for direction in [Direction::Forward, Direction::Reverse] {
            let coalescer = &mut self.coalescers[direction as usize];
            if coalescer.due().is_some_and(|due| due <= now)
                && let Some(packet) = coalescer.flush()
            {
                self.write(direction, &packet)
                    .context("cannot deliver a frame")?;
            }
        }
        Ok(())
    }

    fn write(&self, direction: Direction, frame: &[u8]) -> io::Result<()> {
        let device = &self.devices[1 - direction as usize];
        self.medium.deliver(device, frame)
    }
}

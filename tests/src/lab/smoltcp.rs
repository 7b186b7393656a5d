//! A peer that is not Linux: the smoltcp stack, on a TUN device of its own.
//!
//! smoltcp sends one SACK block at a time, no D-SACK and no timestamps, and leaves the SACK option
//! off its window updates and delayed ACKs. Its IPv4 packets all have the ID 0.

use std::collections::HashMap;
use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use smoltcp::iface::{self, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, DeviceCapabilities};
use smoltcp::socket::tcp;
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr};

use super::{DEVICE_QUEUE, Medium, Netns};
use crate::peer::FILLER;
use crate::wire::Header;

/// The name of the TUN device. A namespace has room for one server.
const DEVICE: &str = "smoltcp0";
const PORT: u16 = 7000;
/// Each socket's buffers. smoltcp tracks at most 32 holes, and silently discards a segment that
/// would open another, which no link's log would show. A window of 64 full segments has no room
/// for so many.
const BUFFER: usize = 64 * 1460;
/// Packets taken in before the sockets are read and their ACKs sent.
const BATCH: usize = 64;

/// What the server does on each connection. It closes once the client has.
#[derive(Clone, Copy, Debug)]
pub enum Service {
    /// Read to the end of the stream.
    Drain,
    /// Write a response for each whole request.
    Answer {
        /// The bytes in a request.
        request: u64,
        /// The bytes in a response.
        response: u64,
    },
}

/// The data segments that have arrived from each client, duplicates included.
type Arrivals = Arc<Mutex<HashMap<SocketAddr, u64>>>;

/// A running server, which accepts any number of connections. Dropping it stops it.
pub struct Server {
    address: SocketAddr,
    arrivals: Arrivals,
    /// The thread ends when this is shut down.
    stop: UnixStream,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    /// Starts a server behind `netns`, which is made to forward packets for `address` to it.
    ///
    /// `address` must be none of the namespace's own, and clients must route it there.
    pub fn start(netns: &Netns, address: IpAddr, mtu: u32, service: Service) -> Result<Self> {
        let file = netns.enter(|| Medium::Tun.open_as(DEVICE, false))?;
        let forwarding = match address {
            IpAddr::V4(_) => "ipv4/ip_forward",
            IpAddr::V6(_) => "ipv6/conf/all/forwarding",
        };
        netns.sysctl(&[(forwarding, "1")])?;
        netns.ip(&format!(
            "link set {DEVICE} mtu {mtu} txqueuelen {DEVICE_QUEUE} up
             route add {address} dev {DEVICE}"
        ))?;
        let arrivals = Arrivals::default();
        let device = Tun {
            file,
            mtu: mtu as usize,
            arrived: None,
            arrivals: Arc::clone(&arrivals),
        };
        let (stop, stopped) = UnixStream::pair()?;
        let thread = thread::Builder::new().name("smoltcp".into());
        let thread = thread.spawn(move || {
            if let Err(error) = Stack::new(device, address, service).run(&stopped) {
                eprintln!("the smoltcp server failed: {error:#}");
            }
        })?;
        Ok(Self {
            address: SocketAddr::new(address, PORT),
            arrivals,
            stop,
            thread: Some(thread),
        })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The data segments that have arrived from `client`, duplicates included.
    pub fn data_segs_in(&self, client: SocketAddr) -> u64 {
        let arrivals = self.arrivals.lock().unwrap_or_else(PoisonError::into_inner);
        arrivals.get(&client).copied().unwrap_or(0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.stop.shutdown(std::net::Shutdown::Both);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

struct Stack {
    device: Tun,
    interface: Interface,
    sockets: SocketSet<'static>,
    connections: HashMap<SocketAddr, Connection>,
    service: Service,
}

struct Connection {
    socket: SocketHandle,
    bytes_read: u64,
    bytes_written: u64,
}

impl Stack {
    fn new(mut device: Tun, address: IpAddr, service: Service) -> Self {
        let config = iface::Config::new(HardwareAddress::Ip);
        let mut interface = Interface::new(config, &mut device, Instant::now());
        // With a prefix of length 0 every client is on the link, and no route is needed.
        interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(address.into(), 0)]));
        Self {
            device,
            interface,
            sockets: SocketSet::new(Vec::new()),
            connections: HashMap::new(),
            service,
        }
    }

    fn run(mut self, stopped: &UnixStream) -> Result<()> {
        loop {
            let delay = self.interface.poll_delay(Instant::now(), &self.sockets);
            let timeout = delay.map(|delay| std::time::Duration::from(delay).into());
            let mut fds = [self.device.file.as_fd(), stopped.as_fd()]
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            match ppoll(&mut fds, timeout, None) {
                Ok(_) | Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
            if fds[1].any() == Some(true) {
                return Ok(());
            }
            self.take_in()?;
            for connection in self.connections.values_mut() {
                connection.serve(self.sockets.get_mut(connection.socket), self.service);
            }
            (self.interface).poll(Instant::now(), &mut self.device, &mut self.sockets);
            self.connections.retain(|_, connection| {
                let socket: &tcp::Socket = self.sockets.get(connection.socket);
                let is_active = socket.is_active();
                if !is_active {
                    self.sockets.remove(connection.socket);
                }
                is_active
            });
        }
    }

    fn take_in(&mut self) -> Result<()> {
        for _ in 0..BATCH {
            let mut packet = vec![0; self.device.mtu];
            match self.device.file.read(&mut packet) {
                Ok(len) => packet.truncate(len),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error).context("cannot read a packet"),
            }
            let Some(header) = Header::parse(&packet) else {
                continue;
            };
            if header.syn && !self.connections.contains_key(&header.source) {
                self.listen_for(header.source)?;
            }
            if header.len > 0 {
                let arrivals = self.device.arrivals.lock();
                let mut arrivals = arrivals.unwrap_or_else(PoisonError::into_inner);
                *arrivals.entry(header.source).or_default() += 1;
            }
            self.device.arrived = Some(packet);
            let now = Instant::now();
            (self.interface).poll_ingress_single(now, &mut self.device, &mut self.sockets);
        }
        Ok(())
    }

    /// smoltcp has no accept queue: a listening socket becomes the connection.
    fn listen_for(&mut self, client: SocketAddr) -> Result<()> {
        let buffer = || tcp::SocketBuffer::new(vec![0; BUFFER]);
        let mut socket = tcp::Socket::new(buffer(), buffer());
        socket.set_nagle_enabled(false);
        let listening = socket.listen(PORT);
        listening.map_err(|error| anyhow!("cannot listen: {error}"))?;
        let connection = Connection {
            socket: self.sockets.add(socket),
            bytes_read: 0,
            bytes_written: 0,
        };
        self.connections.insert(client, connection);
        Ok(())
    }
}

impl Connection {
    fn serve(&mut self, socket: &mut tcp::Socket, service: Service) {
        while let Ok(len @ 1..) = socket.recv(|data| (data.len(), data.len())) {
            self.bytes_read += len as u64;
        }
        let owed = match service {
            Service::Drain => 0,
            Service::Answer { request, response } => self.bytes_read / request * response,
        };
        while self.bytes_written < owed {
            let wanted = (owed - self.bytes_written) as usize;
            let fill = |room: &mut [u8]| {
                let len = wanted.min(room.len());
                room[..len].fill(FILLER);
                (len, len)
            };
            match socket.send(fill) {
                Ok(len @ 1..) => self.bytes_written += len as u64,
                _ => return,
            }
        }
        if socket.state() == tcp::State::CloseWait {
            socket.close();
        }
    }
}

/// The TUN device, as smoltcp wants it.
struct Tun {
    file: File,
    mtu: usize,
    /// The packet that smoltcp is to process next.
    arrived: Option<Vec<u8>>,
    arrivals: Arrivals,
}

struct Arrived(Vec<u8>);

impl phy::Device for Tun {
    type RxToken<'a> = Arrived;
    type TxToken<'a> = &'a Tun;

    fn receive(&mut self, _: Instant) -> Option<(Arrived, &Tun)> {
        let packet = self.arrived.take()?;
        Some((Arrived(packet), self))
    }

    fn transmit(&mut self, _: Instant) -> Option<&Tun> {
        Some(self)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = phy::Medium::Ip;
        capabilities.max_transmission_unit = self.mtu;
        capabilities
    }
}

impl phy::RxToken for Arrived {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, process: F) -> R {
        process(&self.0)
    }
}

impl phy::TxToken for &Tun {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, build: F) -> R {
        let mut packet = vec![0; len];
        let result = build(&mut packet);
        if let Err(error) = (&self.file).write_all(&packet) {
            eprintln!("the smoltcp server cannot send: {error}");
        }
        result
    }
}

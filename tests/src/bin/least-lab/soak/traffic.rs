//! Runs a scene's traffic: a thread for each end of each connection.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};
use std::{hint, io};

use anyhow::{Context, Result};
use least_tests::lab::smoltcp::{self, Service};
use nix::sys::socket::{Backlog, Shutdown, listen, shutdown};

use super::connection::Connection;
use super::network::{self, MTU, Network};
use super::nginx::Nginx;
use super::scene::{End, Peer, SERVER_PORT, Scene, Traffic, UPSTREAM_PORT};

/// After this long the clients begin no further write, request or connection.
const SENDING_TIME: Duration = Duration::from_millis(1000);
/// The most short connections of a scene, one after another and side by side.
const MOST_SHORT: u64 = 2000;
/// A connection that pauses does so after one request in this many, and for up to this long.
const PAUSE_ONE_IN: u32 = 8;
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
const STACK_BYTES: usize = 128 * 1024;

/// Starts smoltcp, if it is the scene's server. It must outlive the last FIN.
pub(super) fn start_smoltcp(scene: &Scene, network: &Network) -> Result<Option<smoltcp::Server>> {
    if scene.peer != Peer::Smoltcp {
        return Ok(None);
    }
    let service = match scene.traffic {
        Traffic::Bulk => Service::Drain,
        _ => Service::Answer {
            request: scene.request,
            response: scene.response,
        },
    };
    let address = network::address(scene, End::Server);
    smoltcp::Server::start(network.host(End::Server), address, MTU, service).map(Some)
}

/// Returns once every socket has been closed. The inner error is that of a client, which is
/// mostly that its connection was not done by `deadline`.
pub(super) fn run(scene: &Scene, network: &Network, deadline: Instant) -> Result<io::Result<()>> {
    let listener = match (scene.peer, scene.traffic) {
        (Peer::Smoltcp, _) => None,
        (_, Traffic::Proxy) => Some(bind(scene, network, End::Client, UPSTREAM_PORT)?),
        _ => Some(bind(scene, network, End::Server, SERVER_PORT)?),
    };
    let nginx = (scene.traffic == Traffic::Proxy)
        .then(|| Nginx::start(scene, network.host(End::Server)))
        .transpose()?;
    let cores = thread::available_parallelism()?.get();
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        if let Some(listener) = &listener {
            scope.spawn(move || serve(scope, scene, listener, deadline));
        }
        if scene.busy {
            for _ in 0..cores {
                scope.spawn(|| spin(&is_over));
            }
        }
        let client = network.host(End::Client);
        let outcome = client.enter(|| Ok(run_clients(scene, deadline)));
        is_over.store(true, Ordering::Relaxed);
        // As nginx exits, it closes the connections that it kept to its upstream.
        drop(nginx);
        if let Some(listener) = &listener {
            // This makes the waiting `accept` fail.
            shutdown(listener.as_raw_fd(), Shutdown::Both)?;
        }
        outcome
    })
}

/// Keeps a core busy while the clients send, and not while they wait out their last timeouts.
fn spin(is_over: &AtomicBool) {
    let started = Instant::now();
    while !is_over.load(Ordering::Relaxed) && started.elapsed() < 2 * SENDING_TIME {
        hint::spin_loop();
    }
}

fn bind(scene: &Scene, network: &Network, end: End, port: u16) -> Result<TcpListener> {
    let address = SocketAddr::new(network::address(scene, end), port);
    network.host(end).enter(|| {
        let listener =
            TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
        // The standard library's backlog is too short for thousands of clients at once.
        listen(&listener, Backlog::MAXALLOWABLE)?;
        Ok(listener)
    })
}

fn spawn<'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> io::Result<()> + Send + 'scope,
) -> io::Result<ScopedJoinHandle<'scope, io::Result<()>>> {
    let builder = thread::Builder::new().stack_size(STACK_BYTES);
    builder.spawn_scoped(scope, work)
}

/// Whatever fails here makes the client fail too, which is where it is reported.
fn serve<'scope>(
    scope: &'scope Scope<'scope, '_>,
    scene: &'scope Scene,
    listener: &TcpListener,
    deadline: Instant,
) {
    while let Ok((stream, _)) = listener.accept() {
        let _ = spawn(scope, move || {
            let mut connection = Connection::new(stream, scene, deadline)?;
            match scene.traffic {
                Traffic::Bulk => connection.drain(),
                // The server closes with its response still unacknowledged.
                Traffic::Short => connection.answer().map(drop),
                Traffic::Requests | Traffic::Proxy => {
                    while connection.answer()? {}
                    Ok(())
                }
            }
        });
    }
}

fn run_clients(scene: &Scene, deadline: Instant) -> io::Result<()> {
    let clients = Clients {
        scene,
        deadline,
        stop_at: OnceLock::new(),
        short_begun: AtomicU64::new(0),
    };
    thread::scope(|scope| {
        let threads: io::Result<Vec<_>> = (0..scene.connections)
            .map(|_| spawn(scope, || clients.run()))
            .collect();
        clients
            .stop_at
            .get_or_init(|| Instant::now() + SENDING_TIME);
        threads?
            .into_iter()
            .try_for_each(|thread| thread.join().expect("a client does not panic"))
    })
}

/// What the clients' threads share.
struct Clients<'a> {
    scene: &'a Scene,
    deadline: Instant,
    /// When to stop sending. It is set once all threads exist, and they wait for that, so that
    /// their connections are open at the same time.
    stop_at: OnceLock<Instant>,
    short_begun: AtomicU64,
}

impl Clients<'_> {
    fn run(&self) -> io::Result<()> {
        let scene = self.scene;
        if scene.traffic == Traffic::Short {
            return self.run_short();
        }
        let mut connection = self.connect()?;
        let stop_at = *self.stop_at.wait();
        let mut remaining = scene.bytes / scene.connections;
        loop {
            let moved = match scene.traffic {
                Traffic::Bulk => connection.upload(remaining)?,
                _ => connection.ask()?,
            };
            remaining = remaining.saturating_sub(moved);
            if remaining == 0 || Instant::now() > stop_at {
                return connection.finish();
            }
            if scene.pauses && rand::random_ratio(1, PAUSE_ONE_IN) {
                thread::sleep(LONGEST_PAUSE.mul_f64(rand::random()));
            }
        }
    }

    fn run_short(&self) -> io::Result<()> {
        let stop_at = *self.stop_at.wait();
        let scene = self.scene;
        let count = MOST_SHORT.min(scene.bytes / (scene.request + scene.response));
        while self.short_begun.fetch_add(1, Ordering::Relaxed) < count {
            let mut connection = self.connect()?;
            connection.ask()?;
            connection.finish()?;
            if Instant::now() > stop_at {
                break;
            }
        }
        Ok(())
    }

    fn connect(&self) -> io::Result<Connection<'_>> {
        let server = SocketAddr::new(network::address(self.scene, End::Server), SERVER_PORT);
        let timeout = self.deadline.saturating_duration_since(Instant::now());
        let stream = TcpStream::connect_timeout(&server, timeout)?;
        Connection::new(stream, self.scene, self.deadline)
    }
}

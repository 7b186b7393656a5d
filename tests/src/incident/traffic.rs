//! Small clients and servers, on threads of this process.

use std::io::{self, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use nix::sys::socket;

use crate::DEADLINE;
use crate::lab::Netns;

/// Ten full segments.
pub(super) const WRITE: [u8; 14_480] = [0; 14_480];

/// Accepts connections until it is dropped, and gives each a thread.
pub struct Server(TcpListener);

impl Server {
    /// Listens in `host`, and has `handle` serve each connection.
    pub fn start(host: &Netns, address: SocketAddr, handle: Handler) -> Result<Self> {
        Self::on(listen(host, address)?, handle)
    }

    pub(super) fn on(listener: TcpListener, handle: Handler) -> Result<Self> {
        let accepting = listener.try_clone()?;
        thread::spawn(move || {
            while let Ok((stream, _)) = accepting.accept() {
                // A connection that a fault has cut off must not keep its thread for ever.
                let _ = stream.set_read_timeout(Some(DEADLINE));
                thread::spawn(move || handle(&stream));
            }
        });
        Ok(Self(listener))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // This makes the waiting `accept` fail.
        let _ = socket::shutdown(self.0.as_raw_fd(), socket::Shutdown::Both);
    }
}

type Handler = fn(&TcpStream) -> io::Result<()>;

pub(super) fn listen(host: &Netns, address: SocketAddr) -> Result<TcpListener> {
    host.enter(|| Ok(TcpListener::bind(address)?))
}

/// Connects from `host`.
pub fn connect(host: &Netns, address: SocketAddr) -> Result<TcpStream> {
    let stream = try_connect(host, address, DEADLINE)?;
    stream.set_read_timeout(Some(DEADLINE))?;
    Ok(stream)
}

pub(super) fn try_connect(host: &Netns, address: SocketAddr, wait: Duration) -> Result<TcpStream> {
    host.enter(|| Ok(TcpStream::connect_timeout(&address, wait)?))
}

/// Reads up to the end of the stream.
pub fn drain(mut stream: &TcpStream) -> io::Result<()> {
    io::copy(&mut stream, &mut io::sink()).map(drop)
}

pub(super) fn echo(stream: &TcpStream) -> io::Result<()> {
    io::copy(&mut &*stream, &mut &*stream).map(drop)
}

/// Writes ten segments so many times, with a pause after each that keeps queues empty, and closes.
pub fn upload(mut stream: &TcpStream, writes: u32) -> io::Result<()> {
    for _ in 0..writes {
        stream.write_all(&WRITE)?;
        thread::sleep(Duration::from_millis(2));
    }
    finish(stream)
}

/// Writes so many bytes as fast as TCP takes them, and closes.
pub(super) fn flood(mut stream: &TcpStream, bytes: usize) -> io::Result<()> {
    stream.write_all(&vec![0; bytes])?;
    finish(stream)
}

/// Sends a FIN, and waits for the peer's.
pub(super) fn finish(stream: &TcpStream) -> io::Result<()> {
    stream.shutdown(Shutdown::Write)?;
    drain(stream)
}

/// Uploads on all the streams at once.
pub(super) fn upload_on_all(streams: &[TcpStream], writes: u32) -> io::Result<()> {
    thread::scope(|scope| {
        let start = |stream| scope.spawn(move || upload(stream, writes));
        let threads: Vec<_> = streams.iter().map(start).collect();
        let mut outcomes = threads.into_iter().map(|thread| thread.join());
        outcomes.try_for_each(|outcome| outcome.expect("an upload does not panic"))
    })
}

//! Moves a scene's messages over one socket, until a deadline.
//!
//! A message is a run of bytes whose length both ends know. Through nginx, which changes the
//! headers, an HTTP head comes before it.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use least_tests::peer::FILLER;

use super::scene::{Scene, Traffic};

/// The most that one write of an upload holds.
const UPLOAD_BYTES: u64 = 64 * 1024;
const READ_BYTES: usize = 32 * 1024;

pub(super) struct Connection<'a> {
    socket: BufReader<Socket>,
    scene: &'a Scene,
}

impl<'a> Connection<'a> {
    pub(super) fn new(stream: TcpStream, scene: &'a Scene, deadline: Instant) -> io::Result<Self> {
        stream.set_nodelay(scene.traffic != Traffic::Bulk)?;
        let socket = BufReader::with_capacity(READ_BYTES, Socket { stream, deadline });
        Ok(Self { socket, scene })
    }

    /// Writes up to `most` bytes, and returns how many.
    pub(super) fn upload(&mut self, most: u64) -> io::Result<u64> {
        let bytes = most.min(UPLOAD_BYTES);
        self.send("", bytes)?;
        Ok(bytes)
    }

    /// Sends a request and reads the response. Returns the bytes in both.
    pub(super) fn ask(&mut self) -> io::Result<u64> {
        self.send("POST / HTTP/1.1\r\nHost: soak", self.scene.request)?;
        if !self.receive("HTTP/1.1 200", self.scene.response)? {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(self.scene.request + self.scene.response)
    }

    /// Reads a request and sends the response. Returns false if the stream ended instead.
    pub(super) fn answer(&mut self) -> io::Result<bool> {
        let was_asked = self.receive("POST", self.scene.request)?;
        if was_asked {
            self.send("HTTP/1.1 200 OK", self.scene.response)?;
        }
        Ok(was_asked)
    }

    pub(super) fn drain(&mut self) -> io::Result<()> {
        io::copy(&mut self.socket, &mut io::sink()).map(drop)
    }

    /// Sends a FIN, and waits for the peer's.
    pub(super) fn finish(mut self) -> io::Result<()> {
        self.socket.get_ref().stream.shutdown(Shutdown::Write)?;
        self.drain()
    }

    fn send(&mut self, http_head: &str, bytes: u64) -> io::Result<()> {
        let mut message = Vec::new();
        if self.scene.traffic == Traffic::Proxy {
            write!(message, "{http_head}\r\nContent-Length: {bytes}\r\n\r\n")?;
        }
        message.resize(message.len() + bytes as usize, FILLER);
        self.socket.get_mut().write_all(&message)
    }

    /// Returns false if the stream ended before the message began.
    fn receive(&mut self, http_start: &str, bytes: u64) -> io::Result<bool> {
        if self.socket.fill_buf()?.is_empty() {
            return Ok(false);
        }
        if self.scene.traffic == Traffic::Proxy {
            self.skip_http_head(http_start)?;
        }
        if io::copy(&mut (&mut self.socket).take(bytes), &mut io::sink())? < bytes {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(true)
    }

    fn skip_http_head(&mut self, start: &str) -> io::Result<()> {
        let mut lines = (&mut self.socket).lines();
        let first = lines.next().transpose()?.unwrap_or_default();
        if !first.starts_with(start) {
            return Err(io::Error::other(format!("nginx sent {first:?}")));
        }
        for line in lines {
            if line?.is_empty() {
                break;
            }
        }
        Ok(())
    }
}

/// A stream whose reads and writes fail at a deadline.
struct Socket {
    stream: TcpStream,
    deadline: Instant,
}

impl Socket {
    fn remaining(&self) -> io::Result<Duration> {
        match self.deadline.saturating_duration_since(Instant::now()) {
            Duration::ZERO => Err(ErrorKind::TimedOut.into()),
            remaining => Ok(remaining),
        }
    }
}

/// An expired socket timeout reads as "would block".
fn name_timeout(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock => ErrorKind::TimedOut.into(),
        _ => error,
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            self.stream.set_read_timeout(Some(self.remaining()?))?;
            match self.stream.read(buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => return outcome.map_err(name_timeout),
            }
        }
    }
}

impl Write for Socket {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(Some(self.remaining()?))?;
        self.stream.write(buffer).map_err(name_timeout)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

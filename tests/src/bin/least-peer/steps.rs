//! Carries out steps on one socket, within a time limit.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use least_tests::peer::{DEFAULT_LIMIT, FILLER, Socket, Stats, Step};
use nix::sys::socket::{setsockopt, sockopt};

use crate::seize::seize;
use crate::tcp::{self, Info};

/// The most that one call writes or reads.
const CHUNK: usize = 256 * 1024;
static PAYLOAD: [u8; CHUNK] = [FILLER; CHUNK];

pub(crate) fn run(stream: &TcpStream, socket: Socket, steps: &[Step]) -> Result<Stats> {
    let mut run = Run {
        stream,
        deadline: Instant::now() + DEFAULT_LIMIT,
    };
    let mut timed_out = false;
    for step in steps {
        match run.step(step) {
            // An expired socket timeout reads as "would block".
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {
                timed_out = true;
                break;
            }
            outcome => outcome.with_context(|| format!("{step:?}"))?,
        }
    }
    let info = Info::of(stream)?;
    Ok(Stats {
        socket,
        pid: std::process::id(),
        data_segs_out: info.data_segs_out(),
        total_retrans: info.total_retrans(),
        dsack_dups: info.dsack_dups(),
        timed_out,
    })
}

struct Run<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl Run<'_> {
    fn step(&mut self, step: &Step) -> io::Result<()> {
        match *step {
            Step::Segments(count) => {
                self.write(u64::from(count) * Info::of(self.stream)?.snd_mss())
            }
            Step::Bytes(count) => self.write(count),
            Step::Writes { count, size, gap } => {
                self.stream.set_nodelay(true)?;
                (0..count).try_for_each(|_| self.write(size).map(|()| thread::sleep(gap)))
            }
            Step::Ask {
                count,
                request,
                response,
            } => {
                self.stream.set_nodelay(true)?;
                (0..count).try_for_each(|_| self.write(request).and_then(|()| self.read(response)))
            }
            Step::Answer { request, response } => {
                self.stream.set_nodelay(true)?;
                while self.read_up_to(request)? > 0 {
                    self.write(response)?;
                }
                Ok(())
            }
            Step::BothWays(count) => thread::scope(|scope| {
                let reader = scope.spawn(|| self.read(count));
                self.write(count)?;
                reader.join().map_err(|_| ErrorKind::Other)?
            }),
            Step::Read(count) => self.read(count),
            Step::Drain => self.read_up_to(u64::MAX).map(drop),
            Step::DrainBusily(time) => {
                let (mut stream, mut buffer) = (self.stream, vec![0; CHUNK]);
                stream.set_read_timeout(Some(self.remaining()?))?;
                while stream.peek(&mut buffer[..1])? > 0 {
                    seize(stream, time)?;
                    let _ = stream.read(&mut buffer)?;
                }
                Ok(())
            }
            Step::Settle => self.settle(),
            Step::Finish => {
                self.settle()?;
                self.stream.shutdown(Shutdown::Write)?;
                self.step(&Step::Drain)
            }
            Step::Congestion(ref name) => tcp::set_congestion(self.stream, name),
            Step::KeepAlive => tcp::keep_alive_each_second(self.stream),
            Step::Ttl(ttl) => self.stream.set_ttl(ttl),
            Step::MinTtl(ttl) => tcp::set_min_ttl(self.stream, ttl),
            Step::UserTimeout(time) => {
                let ms = time.as_millis() as u32;
                Ok(setsockopt(self.stream, sockopt::TcpUserTimeout, &ms)?)
            }
            Step::Limit(limit) => {
                self.deadline = Instant::now() + limit;
                Ok(())
            }
        }
    }

    fn remaining(&self) -> io::Result<Duration> {
        match self.deadline.saturating_duration_since(Instant::now()) {
            Duration::ZERO => Err(ErrorKind::WouldBlock.into()),
            remaining => Ok(remaining),
        }
    }

    fn write(&self, mut count: u64) -> io::Result<()> {
        let mut stream = self.stream;
        // Whole segments, so that no short one goes out between two calls.
        let chunk = CHUNK as u64 - CHUNK as u64 % Info::of(stream)?.snd_mss().max(1);
        while count > 0 {
            stream.set_write_timeout(Some(self.remaining()?))?;
            count -= stream.write(&PAYLOAD[..count.min(chunk) as usize])? as u64;
        }
        Ok(())
    }

    fn read(&self, count: u64) -> io::Result<()> {
        if self.read_up_to(count)? < count {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    fn read_up_to(&self, count: u64) -> io::Result<u64> {
        let mut stream = self.stream.take(count);
        let mut buffer = vec![0; count.min(CHUNK as u64) as usize];
        loop {
            self.stream.set_read_timeout(Some(self.remaining()?))?;
            if stream.read(&mut buffer)? == 0 {
                return Ok(count - stream.limit());
            }
        }
    }

    fn settle(&self) -> io::Result<()> {
        while !Info::of(self.stream)?.all_acknowledged() {
            if let Some(error) = self.stream.take_error()? {
                return Err(error);
            }
            thread::sleep(self.remaining()?.min(Duration::from_millis(5)));
        }
        Ok(())
    }
}

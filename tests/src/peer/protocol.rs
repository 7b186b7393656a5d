//! What `least-peer` is told and what it answers: one line of JSON each way.

use std::net::{SocketAddr, SocketAddrV4};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// One thing to do with a connected socket.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Step {
    /// Write this many full segments.
    Segments(u32),
    /// Write this many bytes.
    Bytes(u64),
    /// Make small writes, with Nagle's algorithm off.
    Writes {
        /// How many.
        count: u32,
        /// The bytes in each.
        size: u64,
        /// The pause after each.
        gap: Duration,
    },
    /// Write a request and read its response, over and over.
    Ask {
        /// How often.
        count: u32,
        /// The bytes in a request.
        request: u64,
        /// The bytes in a response.
        response: u64,
    },
    /// Be the other end of [`Step::Ask`], until the end of the stream.
    Answer {
        /// The bytes in a request.
        request: u64,
        /// The bytes in a response.
        response: u64,
    },
    /// Write this many bytes while reading as many.
    BothWays(u64),
    /// Read this many bytes.
    Read(u64),
    /// Read to the end of the stream.
    Drain,
    /// The same, and keep the socket locked for this long before each read, as a reader that
    /// is preempted does. What arrives meanwhile waits in the backlog, and draws one ACK.
    DrainBusily(Duration),
    /// Wait until all that was written is acknowledged.
    Settle,
    /// Settle, send a bare FIN and drain. After this the socket's counters are final.
    Finish,
    /// Change the congestion control.
    Congestion(String),
    /// Send a keep-alive after each idle second.
    KeepAlive,
    /// Send with this IPv4 time to live.
    Ttl(u32),
    /// Discard what arrives with a lower time to live: a way to lose a segment on loopback.
    MinTtl(u32),
    /// Have the kernel end the connection once data has gone unacknowledged for this long.
    UserTimeout(Duration),
    /// Give up on the later steps after this long, which [`Stats::timed_out`] then tells.
    Limit(Duration),
}

/// A command. Each gets a `Result<T, String>` in reply, with `T` as told here.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Request {
    /// Listen, and reply with the address. With steps, run them on each connection in the
    /// background and close it; without, leave connections for [`Request::Accept`].
    Listen(SocketAddr, Option<Vec<Step>>),
    /// Accept on the listener with this address, and reply with a [`Socket`].
    Accept(SocketAddr),
    /// Wait for this many more background connections to end, and reply with their [`Stats`].
    Served(usize),
    /// Connect, and reply with a [`Socket`].
    Connect(SocketAddr),
    /// As [`Request::Listen`] with steps, for Multipath TCP over IPv4.
    ListenMultipath(SocketAddrV4, Vec<Step>),
    /// As [`Request::Connect`], for Multipath TCP over IPv4. The socket is the first subflow.
    ConnectMultipath(SocketAddrV4),
    /// Run steps, and reply with [`Stats`].
    Run(Socket, Vec<Step>),
    /// Lock a socket that has unread data, for so long. Reply with nothing once it is locked.
    Seize(Socket, Duration),
    /// Close without waiting, and reply with nothing.
    Close(Socket),
    /// So many times in a row, connect, run the steps and close. Reply with all their [`Stats`].
    Transfers(SocketAddr, usize, Vec<Step>),
    /// Have a new child process carry this out, and pass its reply on once it has exited.
    InChild(Box<Request>),
}

/// An open socket of a peer.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, Hash)]
pub struct Socket {
    /// Its own address. An IPv4-mapped address is given as IPv4.
    pub local: SocketAddr,
    /// The other end's.
    pub remote: SocketAddr,
}

/// A socket's own counters, from `TCP_INFO`.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Stats {
    /// Which socket.
    pub socket: Socket,
    /// The process that ran the steps.
    pub pid: u32,
    /// `tcpi_data_segs_out`.
    pub data_segs_out: u64,
    /// `tcpi_total_retrans`.
    pub total_retrans: u64,
    /// `tcpi_dsack_dups`.
    pub dsack_dups: u64,
    /// The steps were cut short by their limit, or by the connection's own timeout.
    pub timed_out: bool,
}

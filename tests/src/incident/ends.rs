//! Incidents at the two ends: listeners, ports, resets and readers.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::socket::{self, Backlog, setsockopt, sockopt};

use super::route::Route;
use super::traffic::{Server, WRITE, connect, drain, finish, flood, listen, try_connect, upload};
use super::verdict::{Expected, Watched};

/// Has the listener drop each handshake's bare last ACK, as nginx's `listen deferred` does.
fn defer_accept(listener: &TcpListener) -> Result<()> {
    let seconds: libc::c_int = 5;
    let value = (&raw const seconds).cast();
    let descriptor = listener.as_raw_fd();
    // SAFETY: the call only reads the four bytes of `seconds`.
    let status = unsafe {
        libc::setsockopt(
            descriptor,
            libc::IPPROTO_TCP,
            libc::TCP_DEFER_ACCEPT,
            value,
            4,
        )
    };
    ensure!(status == 0, "cannot defer accepts");
    Ok(())
}

/// One listener accepts nothing, and another defers its accepts, which is no overflow.
pub(super) fn full_listen_queue(route: &Route) -> Result<Vec<Watched>> {
    let mut deferring = route.server_address();
    deferring.set_port(Route::PORT + 1);
    let listener = listen(&route.server, deferring)?;
    defer_accept(&listener)?;
    let _server = Server::on(listener, drain)?;
    let full = listen(&route.server, route.server_address())?;
    socket::listen(
        &full,
        Backlog::new(if route.variant.is_faulty { 2 } else { 100 })?,
    )?;
    let watch = Route::watch(&route.server)?;
    let mut queued = Vec::new();
    for _ in 0..8 {
        upload(&connect(&route.client, deferring)?, 1)?;
        let wait = Duration::from_millis(200);
        queued.extend(try_connect(&route.client, route.server_address(), wait));
    }
    let overflows = route.server.counter("TcpExt", "ListenOverflows")?;
    let expected = Expected::new("listen_overflow")
        .packets(overflows)
        .saying(":7000");
    Ok(vec![Watched::new(watch, [expected])?])
}

/// A listener closes with connections in its queue. The twin accepts them first.
pub(super) fn closing_listener(route: &Route) -> Result<Vec<Watched>> {
    let listener = listen(&route.server, route.server_address())?;
    let watches = [Route::watch(&route.client)?, Route::watch(&route.server)?];
    let streams = (0..8).map(|_| connect(&route.client, route.server_address()));
    let streams = streams.collect::<Result<Vec<_>>>()?;
    if !route.variant.is_faulty {
        for _ in &streams {
            listener.accept()?;
        }
    }
    drop(listener);
    for stream in &streams {
        ensure!(
            drain(stream).is_ok() != route.variant.is_faulty,
            "no reset came"
        );
    }
    let expected = Expected::new("resets").packets(8);
    let [client, server] = watches;
    Ok(vec![
        Watched::new(client, [expected.clone().saying("the peer's reset")])?,
        Watched::new(server, [expected.saying("still in its queue")])?,
    ])
}

/// The server resets each connection. In the twin the clients do, by abandoning their downloads.
pub(super) fn resets(route: &Route) -> Result<Vec<Watched>> {
    let _server = Server::start(&route.server, route.server_address(), |mut stream| {
        let mut request = [0];
        stream.read_exact(&mut request)?;
        if request == *b"R" {
            let at_once = libc::linger {
                l_onoff: 1,
                l_linger: 0,
            };
            return Ok(setsockopt(stream, sockopt::Linger, &at_once)?);
        }
        (0..100).try_for_each(|_| stream.write_all(&WRITE))
    })?;
    let watches = [Route::watch(&route.client)?, Route::watch(&route.server)?];
    for _ in 0..20 {
        let mut stream = connect(&route.client, route.server_address())?;
        stream.write_all(if route.variant.is_faulty { b"R" } else { b"D" })?;
        ensure!(
            stream.read_exact(&mut [0]).is_ok() != route.variant.is_faulty,
            "no reset came"
        );
    }
    let [client, server] = watches;
    let expected = Expected::new("resets").packets(20);
    Ok(vec![
        Watched::new(client, [expected])?,
        Watched::new(server, [])?,
    ])
}

pub(super) fn no_local_port(route: &Route) -> Result<Vec<Watched>> {
    let range = if route.variant.is_faulty {
        "40000 40009"
    } else {
        "40000 40099"
    };
    route
        .client
        .sysctl(&[("ipv4/ip_local_port_range", range)])?;
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let watch = Route::watch(&route.client)?;
    let streams = (0..30).filter_map(|_| connect(&route.client, route.server_address()).ok());
    let streams: Vec<_> = streams.collect();
    streams.iter().try_for_each(finish)?;
    let watched = Watched::new(
        watch,
        [Expected::new("connect_failed").saying("no free local port")],
    )?;
    let outcomes = watched.report.all("handshake").into_iter();
    let without_port = outcomes
        .filter(|row| row["outcome"] == "no_local_port")
        .count();
    ensure!(
        without_port + streams.len() == 30,
        "{without_port} attempts had no port"
    );
    Ok(vec![watched])
}

/// The server reads nothing for a second and a half. The twin's pauses only for a moment.
pub(super) fn stalled_reader(route: &Route) -> Result<Vec<Watched>> {
    let listener = listen(&route.server, route.server_address())?;
    setsockopt(&listener, sockopt::RcvBuf, &50_000)?;
    let watches = [Route::watch(&route.client)?, Route::watch(&route.server)?];
    let stream = connect(&route.client, route.server_address())?;
    let pause = Duration::from_millis(if route.variant.is_faulty { 1500 } else { 20 });
    let reader = thread::spawn(move || {
        thread::sleep(pause);
        drain(&listener.accept()?.0)
    });
    flood(&stream, 1_000_000)?;
    reader.join().expect("the reader does not panic")?;
    let expected = Expected::new("zero_window").saying("not reading");
    let stop = |watch| Watched::new(watch, [expected.clone()]);
    watches.into_iter().map(stop).collect()
}

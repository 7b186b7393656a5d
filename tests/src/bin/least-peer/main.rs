//! The lab's workload. It reads one [`Request`] a line, replies to each, and exits at the end of
//! its input.

mod seize;
mod steps;
mod tcp;

use std::collections::HashMap;
use std::io::{Write, stdin, stdout};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::{env, thread};

use anyhow::{Context, Result, anyhow};
use least_tests::peer::{DEFAULT_LIMIT, Request, Socket, Stats, Step};
use serde_json::{Value, json};

fn main() -> Result<()> {
    let (report, served) = channel();
    let mut peer = Peer {
        listeners: HashMap::new(),
        streams: HashMap::new(),
        report,
        served,
    };
    for line in stdin().lines() {
        let reply = serde_json::from_str(&line?)
            .context("not a request")
            .and_then(|request| peer.handle(request))
            .map_err(|error| format!("{error:#}"));
        writeln!(stdout(), "{}", json!(reply))?;
    }
    Ok(())
}

struct Peer {
    listeners: HashMap<SocketAddr, TcpListener>,
    streams: HashMap<Socket, TcpStream>,
    report: Sender<Result<Stats>>,
    served: Receiver<Result<Stats>>,
}

impl Peer {
    fn handle(&mut self, request: Request) -> Result<Value> {
        Ok(match request {
            Request::Listen(address, steps) => {
                let listener = TcpListener::bind(address)?;
                let address = listener.local_addr()?;
                if let Some(steps) = steps {
                    let report = self.report.clone();
                    thread::spawn(move || serve(&listener, &steps, &report));
                } else {
                    self.listeners.insert(address, listener);
                }
                json!(address)
            }
            Request::Accept(address) => {
                let listener = self.listeners.get(&address).context("no such listener")?;
                let (stream, remote) = listener.accept()?;
                self.keep(stream, remote)?
            }
            Request::Served(count) => {
                let all = (0..count).map(|_| self.served.recv_timeout(DEFAULT_LIMIT)?);
                json!(all.collect::<Result<Vec<_>>>()?)
            }
            Request::Connect(to) => self.keep(connect(to)?, to)?,
            Request::ListenMultipath(address, steps) => {
                let (listener, report) = (tcp::listen_multipath(address)?, self.report.clone());
                let address = listener.local_addr()?;
                thread::spawn(move || serve(&listener, &steps, &report));
                json!(address)
            }
            Request::ConnectMultipath(to) => self.keep(tcp::connect_multipath(to)?, to.into())?,
            Request::Run(socket, steps) => {
                let stream = self.streams.get(&socket).context("no such socket")?;
                json!(steps::run(stream, socket, &steps)?)
            }
            Request::Seize(socket, time) => {
                seize::seize(self.streams.get(&socket).context("no such socket")?, time)?;
                Value::Null
            }
            Request::Close(socket) => {
                self.streams.remove(&socket).context("no such socket")?;
                Value::Null
            }
            Request::Transfers(to, count, steps) => {
                let all = (0..count).map(|_| run_and_close(connect(to)?, to, &steps));
                json!(all.collect::<Result<Vec<_>>>()?)
            }
            Request::InChild(request) => in_child(&request)?,
        })
    }

    fn keep(&mut self, stream: TcpStream, remote: SocketAddr) -> Result<Value> {
        let socket = name(&stream, remote)?;
        self.streams.insert(socket, stream);
        Ok(json!(socket))
    }
}

fn connect(to: SocketAddr) -> Result<TcpStream> {
    TcpStream::connect_timeout(&to, DEFAULT_LIMIT).with_context(|| format!("cannot reach {to}"))
}

fn name(stream: &TcpStream, remote: SocketAddr) -> Result<Socket> {
    let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    Ok(Socket {
        local: plain(stream.local_addr()?),
        remote: plain(remote),
    })
}

fn run_and_close(stream: TcpStream, remote: SocketAddr, steps: &[Step]) -> Result<Stats> {
    steps::run(&stream, name(&stream, remote)?, steps)
}

fn serve(listener: &TcpListener, steps: &[Step], report: &Sender<Result<Stats>>) {
    loop {
        let (stream, remote) = match listener.accept() {
            Ok(accepted) => accepted,
            Err(error) => return drop(report.send(Err(error.into()))),
        };
        let (steps, report) = (steps.to_vec(), report.clone());
        thread::spawn(move || drop(report.send(run_and_close(stream, remote, &steps))));
    }
}

fn in_child(request: &Request) -> Result<Value> {
    let mut child = Command::new(env::current_exe()?)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let input = child.stdin.as_mut().context("no stdin")?;
    writeln!(input, "{}", json!(request))?;
    let output = child.wait_with_output()?;
    serde_json::from_slice::<Result<Value, String>>(&output.stdout)?.map_err(|error| anyhow!(error))
}

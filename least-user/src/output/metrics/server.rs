//! Serves the latest snapshot over HTTP, on a thread that the reader of the ring never waits for.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::exposition::Scrape;

pub(super) const MAX_CLIENTS: usize = 32;
pub(super) const MAX_REQUEST: usize = 8192;
/// The time for a request and its response together, which is Prometheus's default scrape timeout.
const MAX_TIME: Duration = Duration::from_secs(10);

/// A snapshot, and its text once somebody has asked for it.
struct Page(Scrape, OnceLock<String>);

impl Page {
    fn new(snapshot: Scrape) -> Arc<Self> {
        Arc::new(Self(snapshot, OnceLock::new()))
    }

    fn text(&self) -> &str {
        self.1.get_or_init(|| self.0.text())
    }
}

type Latest = watch::Receiver<Arc<Page>>;

/// Serves until it is dropped.
pub(super) struct Server {
    pub(super) address: SocketAddr,
    latest: watch::Sender<Arc<Page>>,
}

impl Server {
    pub(super) fn start(address: SocketAddr, first: Scrape) -> Result<Self> {
        let listener = std::net::TcpListener::bind(address).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::AddrInUse => "give --listen another port; `ss -ltnp` shows who has this",
                ErrorKind::PermissionDenied => "give --listen a port from 1024 up",
                _ => "give --listen an address of this host",
            };
            anyhow!("cannot listen on {address} ({error}); {remedy}")
        })?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let (latest, pages) = watch::channel(Page::new(first));
        let (started, outcome) = std::sync::mpsc::channel();
        // The runtime is made on the server's thread, since tokio cannot drop one inside another.
        let run = move || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            let served = builder.enable_all().build().and_then(|runtime| {
                runtime.block_on(async {
                    let listener = TcpListener::from_std(listener)?;
                    let _ = started.send(Ok(()));
                    accept(listener, pages).await;
                    Ok(())
                })
            });
            let _ = started.send(served);
        };
        let thread = std::thread::Builder::new().name("metrics".into());
        thread
            .spawn(run)
            .and_then(|_| outcome.recv().map_err(io::Error::other)?)
            .context("cannot start the metrics server")?;
        Ok(Self { address, latest })
    }

    pub(super) fn publish(&self, snapshot: Scrape) {
        self.latest.send_replace(Page::new(snapshot));
    }
}

async fn accept(listener: TcpListener, mut pages: Latest) {
    let mut clients = VecDeque::<JoinHandle<_>>::new();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            changed = pages.changed() => match changed {
                Ok(()) => continue,
                Err(_) => return,
            },
        };
        let Ok((stream, _)) = accepted else {
            // Out of descriptors, say, which an immediate retry would not mend.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        clients.retain(|client| !client.is_finished());
        // The oldest gives way, so that stuck clients cannot keep a scraper out.
        if clients.len() >= MAX_CLIENTS
            && let Some(oldest) = clients.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        let client = timeout(MAX_TIME, serve(stream, pages.clone()));
        clients.push_back(tokio::spawn(client));
    }
}

/// Answers one request, and closes.
async fn serve(mut stream: TcpStream, pages: Latest) -> io::Result<()> {
    let mut buffer = vec![0; MAX_REQUEST];
    let mut filled = 0;
    let (refusal, wants_body) = loop {
        match stream.read(&mut buffer[filled..]).await? {
            0 => return Ok(()),
            more => filled += more,
        }
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..filled]) {
            Ok(httparse::Status::Complete(_)) => {
                break (refusal(&request), request.method != Some("HEAD"));
            }
            Ok(_) if filled < MAX_REQUEST => {}
            Ok(_) | Err(httparse::Error::TooManyHeaders) => {
                break (Some("431 Request Header Fields Too Large"), true);
            }
            Err(_) => break (Some("400 Bad Request"), true),
        }
    };
    // The lock that `publish` needs is held for this one line.
    let page = Arc::clone(&pages.borrow());
    let (status, body) = match refusal {
        Some(status) => (status, "least-bpf answers GET /metrics\n"),
        None => ("200 OK", page.text()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {CONTENT_TYPE}\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all(head.as_bytes()).await?;
    if wants_body {
        stream.write_all(body.as_bytes()).await?;
    }
    stream.shutdown().await?;
    // To close with input unread would send a reset, which can overtake the response.
    let mut rest = stream.take(MAX_REQUEST as u64);
    while rest.read(&mut buffer).await? > 0 {}
    Ok(())
}

fn refusal(request: &httparse::Request) -> Option<&'static str> {
    let path = request.path.and_then(|path| path.split('?').next());
    match (request.method, path) {
        (Some("GET" | "HEAD"), Some("/metrics")) => None,
        (Some("GET" | "HEAD"), _) => Some("404 Not Found"),
        _ => Some("405 Method Not Allowed"),
    }
}

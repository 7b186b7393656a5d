//! `least-bpf probe`.

use std::io::Write;
use std::net::SocketAddr;
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::json;

use super::args::{Probe, ProbeFormat};
use super::caller;
use crate::probe::{Abilities, probe};

pub(super) fn run(args: &Probe) -> Result<ExitCode> {
    let name = &args.peer;
    let peer = resolve(name).with_context(|| {
        format!("cannot find {name:?}; give HOST:PORT, such as db:5432 or [::1]:443")
    })?;
    let found = probe(peer)?;
    let (method, accuracy) = expectation(found);
    let mut out = std::io::stdout().lock();
    if args.format == ProbeFormat::Json {
        let line = json!({
            "schema": 1, "type": "probe", "remote": peer, "sack": found.sack, "timestamps": found.timestamps,
            "dsack": found.dsack, "method": method, "accuracy": accuracy,
        });
        writeln!(out, "{line}")?;
    } else {
        writeln!(out, "peer        {peer}")?;
        for (name, answer) in [
            ("SACK", found.sack),
            ("timestamps", found.timestamps),
            ("D-SACK", found.dsack),
        ] {
            let answer = answer.map_or("unknown", |yes| if yes { "yes" } else { "no" });
            writeln!(out, "{name:<11} {answer}")?;
        }
        writeln!(out, "\n{accuracy}")?;
    }
    Ok(ExitCode::SUCCESS)
}

/// A name is looked up by the host's own `getent`, for the reason given in [`caller`].
fn resolve(peer: &str) -> Option<SocketAddr> {
    let mut address = peer.parse().ok().or_else(|| {
        let (host, port) = peer.rsplit_once(':')?;
        let port = port.parse().ok()?;
        let hosts = caller::ask("getent", &["ahosts".as_ref(), "--".as_ref(), host.as_ref()])?;
        let hosts = String::from_utf8(hosts).ok()?;
        let first = hosts.split_whitespace().next()?.parse().ok()?;
        Some(SocketAddr::new(first, port))
    })?;
    address.set_ip(address.ip().to_canonical());
    Some(address)
}

/// The `method` that a connection to such a peer would have, and the accuracy to expect.
fn expectation(found: Abilities) -> (Option<&'static str>, &'static str) {
    match (found.sack, found.dsack) {
        (_, Some(true)) => (
            Some("dsack"),
            "Expect the best accuracy: this peer reports each duplicate, so lost is mostly exact.",
        ),
        (Some(true), Some(false)) => (
            Some("sack"),
            "Expect good accuracy: duplicates are inferred from SACKs, so under reordering go by the range.",
        ),
        (Some(false), _) => (
            Some("reno"),
            "Expect fair accuracy: only duplicate ACKs tell of duplicates, so lost is mostly within 10%; go by the range.",
        ),
        (Some(true), None) => (
            None,
            "Expect good accuracy or better. The overlap drew no clear answer; try again.",
        ),
        (None, _) if found.has_answered => (
            None,
            "The accuracy is unknown: SACK could not be tried; set net.ipv4.tcp_sack=1 here.",
        ),
        (None, _) => (
            None,
            "The accuracy is unknown: the peer did not answer; check the address, and try again.",
        ),
    }
}
